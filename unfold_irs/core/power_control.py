"""The groups' powers, with the beams' directions and the phases held."""

from collections.abc import Callable

import torch
from torch import Tensor

from unfold_irs.core.algebra import negligible
from unfold_irs.core.constants import POWER_CONTROL_DAMPING, POWER_CONTROL_ROUNDS
from unfold_irs.core.problem import Problem
from unfold_irs.core.rates import Reception, split_gains, worst_in_group, worst_ratio


def reception_with(problem: Problem, gains: Tensor, factors: Tensor) -> Reception:
    """The reception when |Y|^2 = ``gains`` [B, K, G] has its columns times ``factors`` [B, G].

    Its amplitudes are the real gains, for lack of phases.
    """
    scaled = gains * factors[:, None]
    return Reception(scaled, *split_gains(problem, scaled))


def levelling_factors(sinr: Tensor, shares: Tensor) -> Tensor:
    """The SINR that would put every group at the mean of R_g / share_g, over its own: [B, G]."""
    level = torch.log1p(sinr).where(shares > 0, 0).sum(1, keepdim=True) / (
        shares.sum(1, keepdim=True) + negligible(sinr)
    )
    return (torch.expm1(level * shares) + negligible(sinr)) / (sinr + negligible(sinr))


def balanced_powers(
    problem: Problem,
    gains: Tensor,
    loads: Tensor,
    shares: Tensor,
    power_factor: Callable[[Problem, Reception, Tensor], Tensor],
) -> Tensor:
    """Factors [B, G] on the powers that bring the groups' rates into the proportions ``shares``.

    Args:
        gains: |Y|^2, [B, K, G].
        loads: |f_g|^2 / P, [B, G].
        power_factor: sets the total power after each round.
    """
    best = factors = torch.ones_like(loads)
    best_worth = torch.full_like(loads[:, 0], -torch.inf)
    for _ in range(POWER_CONTROL_ROUNDS):
        load = (loads * factors).sum(1) + negligible(loads)
        total = power_factor(problem, reception_with(problem, gains, factors), load)
        factors = factors * total[:, None]
        reception = reception_with(problem, gains, factors)
        sinr = worst_in_group(problem, reception.signal / reception.interference)
        # Either the power is full and the rates vary, or the rates are met and the power varies.
        worth = worst_ratio(torch.log1p(sinr), shares) / (load * total)
        better = worth > best_worth
        best, best_worth = factors.where(better[:, None], best), worth.where(better, best_worth)
        factors = (
            factors * levelling_factors(sinr, shares).clamp(1e-4, 1e4) ** POWER_CONTROL_DAMPING
        )
    return best
