"""The objective. Public rates are in bit/s/Hz; the smoothed objective is in nats."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfold_irs.core.algebra import abs2
from unfold_irs.core.problem import Point, Problem, conform_point

NATS_PER_BIT = math.log(2)


class Reception(NamedTuple):
    """What the users receive at a point, in units of the noise."""

    amplitudes: Tensor  #: Y = Z F, complex [B, K, G]
    signal: Tensor  #: |Y_k,g(k)|^2, [B, K]
    interference: Tensor  #: I_k = 1 + sum over l != g(k) of |Y_kl|^2, [B, K]

    @property
    def nats(self) -> Tensor:
        """R_k = ln(1 + signal / I_k), [B, K]."""
        return torch.log1p(self.signal / self.interference)


def effective_channel(problem: Problem, reflection: Tensor) -> Tensor:
    """Z = direct + (irs_user * theta) @ tx_irs, complex [B, K, N]."""
    return problem.direct + (problem.irs_user * reflection[:, None, :]) @ problem.tx_irs


def receive(problem: Problem, amplitudes: Tensor) -> Reception:
    """Split Y [B, K, G] into each user's signal and interference."""
    powers = abs2(amplitudes)
    # Summed directly: total minus signal cancels in single precision at high SNR.
    interference = 1 + (powers * ~problem.membership).sum(-1)
    return Reception(amplitudes, (powers * problem.membership).sum(-1), interference)


def reception_at(problem: Problem, point: Point) -> Reception:
    """The reception at a point that is already checked."""
    return receive(problem, effective_channel(problem, point.reflection) @ point.beamformers)


def by_group(problem: Problem, values: Tensor, fill: float) -> Tensor:
    """Spread [B, K] over [B, K, G], with ``fill`` where user k is not in group g."""
    return torch.where(problem.membership, values[..., None], fill)


def worst_in_group(problem: Problem, rates: Tensor) -> Tensor:
    """min over k in g of ``rates``: [B, K] -> [B, G]."""
    return by_group(problem, rates, math.inf).amin(1)


def true_objective(problem: Problem, reception: Reception) -> Tensor:
    """sum_g weight_g min_{k in g} R_k, [B], in bit/s/Hz."""
    return (worst_in_group(problem, reception.nats) * problem.weights).sum(-1) / NATS_PER_BIT


def smoothed_objective(problem: Problem, reception: Reception, tau: Tensor | float) -> Tensor:
    """sum_g weight_g (-1/tau) logsumexp_{k in g}(-tau R_k), [B], in nats; tau a number or [B]."""
    sharpness = tau[:, None] if isinstance(tau, Tensor) else tau
    soft_minimum = -by_group(problem, -sharpness * reception.nats, -math.inf).logsumexp(1)
    return (soft_minimum / sharpness * problem.weights).sum(-1)


def user_rates(problem: Problem, point: Point) -> Tensor:
    """log2(1 + |Y_k,g(k)|^2 / I_k) for every user: [B, K], bit/s/Hz."""
    return reception_at(problem, conform_point(problem, point)).nats / NATS_PER_BIT


def group_rates(problem: Problem, point: Point) -> Tensor:
    """The worst user's rate in every group, unweighted: [B, G], bit/s/Hz."""
    return worst_in_group(problem, user_rates(problem, point))


def sum_rate(problem: Problem, point: Point) -> Tensor:
    """sum_g weight_g min_{k in g} R_k with the true minimum: [B], bit/s/Hz, differentiable."""
    return true_objective(problem, reception_at(problem, conform_point(problem, point)))
