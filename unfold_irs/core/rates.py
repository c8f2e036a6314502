"""What the users receive, and their rates in nats."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfold_irs.core.algebra import abs2
from unfold_irs.core.constants import NATS_PER_BIT
from unfold_irs.core.outage import outage_nats
from unfold_irs.core.problem import Point, Problem


class Reception(NamedTuple):
    """What the users receive at a point, in units of the noise."""

    amplitudes: Tensor  #: Y = Z F, complex [B, K, G]
    signal: Tensor  #: |Y_k,g(k)|^2, [B, K]
    leakage: Tensor  #: the sum over l != g(k) of |Y_kl|^2, and any extra noise, [B, K]

    @property
    def gains(self) -> Tensor:
        """|Y|^2, [B, K, G]."""
        return abs2(self.amplitudes)

    @property
    def interference(self) -> Tensor:
        """I_k = 1 + leakage, [B, K]."""
        return 1 + self.leakage

    @property
    def nats(self) -> Tensor:
        """R_k = ln(1 + signal / I_k), [B, K]."""
        return torch.log1p(self.signal / self.interference)


def effective_channel(problem: Problem, reflection: Tensor) -> Tensor:
    """Z = direct + (irs_user * theta) @ tx_irs, complex [B, K, N]."""
    return torch.baddbmm(problem.direct, problem.irs_user * reflection.unsqueeze(1), problem.tx_irs)


def scaled_channel(problem: Problem, reflection: Tensor) -> Tensor:
    """sqrt(P) Z, [B, K, N]: the channel of beams whose full power is 1."""
    return effective_channel(problem, reflection) * problem.power.sqrt()[:, None, None]


def receive(problem: Problem, amplitudes: Tensor) -> Reception:
    """Split Y [B, K, G] into each user's signal and interference."""
    parts = torch.view_as_real(amplitudes.resolve_conj())  # `abs2`, in fewer operators
    signal, leakage = split_gains(problem, (parts * parts).sum(-1))
    if problem.noise is not None:
        leakage = leakage + (problem.noise - 1)
    return Reception(amplitudes, signal, leakage)


def with_unit_noise(problem: Problem) -> Problem:
    """The same rates without a ``noise``: each user's channels are divided by its root."""
    if problem.noise is None:
        return problem
    factor, covariance = problem.noise.rsqrt()[..., None], problem.error_covariance
    if covariance is not None:
        covariance = covariance / problem.noise[..., None, None]
    return problem.snapshot(
        direct=problem.direct * factor,
        irs_user=problem.irs_user * factor,
        error_covariance=covariance,
        noise=None,
    )


def split_gains(problem: Problem, gains: Tensor) -> tuple[Tensor, Tensor]:
    """Each user's signal and leakage [B, K], from |Y|^2 [B, K, G]."""
    # Summed directly: total minus signal cancels in single precision at high SNR.
    own = problem.membership
    return gains.where(own, 0).sum(-1), gains.masked_fill(own, 0).sum(-1)


def reception_at(problem: Problem, point: Point) -> Reception:
    """The reception at a point that is already checked."""
    return receive(problem, effective_channel(problem, point.reflection) @ point.beamformers)


def by_group(problem: Problem, values: Tensor, fill: float) -> Tensor:
    """Spread [B, K] over [B, K, G], with ``fill`` where user k is not in group g."""
    return torch.where(problem.membership, values[..., None], fill)


def worst_in_group(problem: Problem, rates: Tensor) -> Tensor:
    """min over k in g of ``rates``: [B, K] -> [B, G]."""
    return by_group(problem, rates, math.inf).amin(1)


def sum_in_group(problem: Problem, values: Tensor) -> Tensor:
    """The sum over k in g: [B, K, ...] -> [B, G, ...]. Autocast would round a matrix product."""
    total = values.new_zeros(values.shape[0], problem.num_groups, *values.shape[2:])
    return total.index_add(1, problem.groups, values)


def softmax_in_group(problem: Problem, scores: Tensor) -> Tensor:
    """The softmax of ``scores`` within each group: [B, K] -> [B, K]."""
    return by_group(problem, scores, -math.inf).softmax(1).sum(-1)


def worst_ratio(rates: Tensor, shares: Tensor) -> Tensor:
    """min_g rates_g / shares_g over the groups with a positive share: [B, G] -> [B]."""
    return (rates / shares.where(shares > 0, 1)).where(shares > 0, math.inf).amin(1)


def weighted_sum(problem: Problem, reception: Reception) -> Tensor:
    """sum_g weight_g min_{k in g} R_k, [B], in bit/s/Hz."""
    return (worst_in_group(problem, reception.nats) * problem.weights).sum(-1) / NATS_PER_BIT


def user_nats(problem: Problem, point: Point) -> Tensor:
    """Every user's rate at a checked point, [B, K]; with ``outage``, the rate that holds."""
    if problem.outage is None:
        return reception_at(problem, point).nats
    problem = with_unit_noise(problem)
    amplitudes = effective_channel(problem, point.reflection) @ point.beamformers
    return outage_nats(problem, amplitudes, point.beamformers)


def group_nats(problem: Problem, nats: Tensor, tau: Tensor | None = None) -> Tensor:
    """Each group's worst of ``nats``, [B, G]; with ``tau`` [B], -ln(mean_k exp(-tau R_k)) / tau."""
    worst = worst_in_group(problem, nats)
    if tau is None:
        return worst
    # The mean keeps it between the worst and the mean rate, so that a logarithm of it is finite.
    tau, worst = tau[:, None], worst.detach()
    below_one = torch.expm1(-tau * (nats - worst[:, problem.groups]))
    return worst - torch.log1p(sum_in_group(problem, below_one) / problem.membership.sum(0)) / tau
