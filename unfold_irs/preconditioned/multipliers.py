"""How much each group counts in a step, and how power moves between groups after it.

The objective enters the preconditioned layer only here, by its shares and its targets.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfold_irs.core.objectives import RateObjective
from unfold_irs.core.objectives.targets import target_nats
from unfold_irs.core.power_control import levelling_factors
from unfold_irs.core.problem import Problem
from unfold_irs.core.rates import Reception, sum_in_group, worst_in_group
from unfold_irs.kernels.preconditioned.interface import (
    GUARD,
    MOST_FACTOR,
    MOST_LIFT,
    MULTIPLIER_ROUNDS,
    MULTIPLIER_STEP,
    Extras,
)


class Aims(NamedTuple):
    """What the objective asks of the groups that have power."""

    weights: Tensor  #: [B, G]
    shares: Tensor  #: [B, G], the proportions in which rates are levelled
    balance: Tensor | float  #: [B, 1]; 1 levels the rates, and 0 leaves them to the weights
    floors: Tensor | None  #: [B, G], the SINR to keep


def aims_of(
    problem: Problem, objective: RateObjective, served: Tensor, extras: Extras[Tensor]
) -> Aims:
    """The aims for the ``served`` groups, [B, G] of ones and zeros."""
    floors = None
    if problem.min_rate is not None and objective.maximised:
        floors = torch.expm1(target_nats(problem) * (1 + extras.reserve)) * served
    shares = objective.shares(problem)
    if shares is not None:
        return Aims((shares > 0) * served, shares * served, 1.0, floors)
    weights = problem.weights * served
    return Aims(weights, (weights > 0) * served, extras.balance / (1 + extras.balance), floors)


def group_multipliers(
    problem: Problem,
    aims: Aims,
    reception: Reception,
    harm: Tensor,
    loads: Tensor,
    duals: Tensor,
    lifts: Tensor,
    floor_gain: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """The groups' multipliers [B, G], and the new ``duals`` and ``lifts`` to remember.

    With levelled rates, the multipliers are those at which no group would trade power with
    another. As in uplink-downlink duality they are a Markov chain's stationary distribution.

    Args:
        harm: [B, K], each user's attention within its group, times S / (T I).
        loads: [B, G], the groups' shares of the power in use.
    """
    own = problem.membership
    flow = sum_in_group(problem, harm[..., None] * (reception.gains * ~own + loads[:, None]))
    outflow = flow.sum(2) + GUARD

    def implied(multipliers: Tensor) -> Tensor:
        return (multipliers[..., None] * flow).sum(1) / outflow

    counted = aims.shares > 0
    fair = (duals + GUARD) * counted / outflow
    for _ in range(MULTIPLIER_ROUNDS):
        fair = (fair + MULTIPLIER_STEP * (implied(fair) - fair)) * counted
    duals = fair * outflow
    duals = duals / (duals.sum(1, keepdim=True) + GUARD**2)
    mass = aims.weights.sum(1, keepdim=True)
    fair = fair / (fair.sum(1, keepdim=True) + GUARD**2) * mass + GUARD
    base = aims.weights * (fair / aims.weights.where(counted, 1)) ** aims.balance
    if aims.floors is None:
        return base, duals, lifts
    urge = _shortfall(problem, aims.floors, reception) ** floor_gain * (aims.floors > 0)
    for _ in range(MULTIPLIER_ROUNDS):
        wanted = (implied(base + lifts) * urge - base).clamp_min(0).minimum(MOST_LIFT * mass)
        lifts = lifts + MULTIPLIER_STEP * (wanted - lifts)
    return base + lifts, duals, lifts


def levelled_powers(problem: Problem, aims: Aims, reception: Reception, odds: Tensor) -> Tensor:
    """Factors [B, G] on the beams' powers, a step towards the rates of ``aims``."""
    sinr = worst_in_group(problem, reception.signal / reception.interference)
    factors = levelling_factors(sinr, aims.shares).clamp(1 / MOST_FACTOR, MOST_FACTOR)
    factors = factors**aims.balance
    if aims.floors is not None:
        # A group below its floor rises to it, and no group is levelled to below its floor.
        factors = factors.maximum(_shortfall(problem, aims.floors, reception))
    return factors ** (odds / (1 + odds))


def _shortfall(problem: Problem, floors: Tensor, reception: Reception) -> Tensor:
    sinr = worst_in_group(problem, reception.signal / reception.interference)
    return (floors / (sinr + GUARD)).clamp(1 / MOST_FACTOR, MOST_FACTOR)
