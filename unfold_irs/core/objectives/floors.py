"""A goal that also has to give every group a minimum rate."""

import torch
from torch import Tensor
from torch.nn.functional import softplus

from unfold_irs.core.algebra import negligible
from unfold_irs.core.constants import MARGIN, PENALTY
from unfold_irs.core.objectives.base import RateObjective, over_users
from unfold_irs.core.objectives.targets import nearness, target_nats
from unfold_irs.core.power_control import balanced_powers, reception_with
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.rates import Reception


class WithFloors(RateObjective):
    """``goal`` subject to R_g >= min_rate_g.

    Smoothed, it pays `PENALTY` softplus(tau (min_rate - R_k)) / tau for each user. A point that
    misses a target has the merit `nearness` - 1, and shows as 0 in a history.
    """

    def __init__(self, goal: RateObjective) -> None:
        self.goal = goal
        self.name, self.label, self.unit = goal.name, goal.label, goal.unit

    def value(self, problem: Problem, point: Point) -> Tensor:
        return self.goal.value(problem, point)

    def merit_of(self, problem: Problem, reception: Reception, load: Tensor) -> Tensor:
        near = nearness(problem, reception.nats)
        return self.goal.merit_of(problem, reception, load).where(near >= 1, near - 1)

    def value_of_merit(self, problem: Problem, merit: Tensor) -> Tensor:
        return merit.clamp_min(0)

    def soft(self, problem: Problem, nats: Tensor, tau: Tensor | float) -> Tensor:
        price, shortfall = self._penalty(problem, nats, tau)
        return self.goal.soft(problem, nats, tau) - (price * softplus(shortfall)).sum(1) / tau

    def attention(self, problem: Problem, nats: Tensor, tau: Tensor | float) -> Tensor:
        price, shortfall = self._penalty(problem, nats, tau)
        return self.goal.attention(problem, nats, tau) + price * shortfall.sigmoid()

    def value_per_nat(self, problem: Problem) -> Tensor | float:
        return self.goal.value_per_nat(problem)

    def shares(self, problem: Problem) -> Tensor | None:
        return self.goal.shares(problem)

    def powers(self, problem: Problem, gains: Tensor, loads: Tensor) -> Tensor:
        """Move towards the powers that come nearest to the targets, until these are met.

        SINR_k >= target is linear in the powers, so the least move has a closed form.
        """
        tiny = negligible(loads)
        own = (1 / (loads.sum(1, keepdim=True) + tiny)).expand_as(loads)
        targets = target_nats(problem)
        shares = targets / (targets.amax(1, keepdim=True) + tiny)
        fair = balanced_powers(problem, gains, loads, shares, self.power_factor)
        wanted = torch.expm1(targets * (1 + MARGIN))[:, problem.groups]
        here, there = (reception_with(problem, gains, factors) for factors in (own, fair))
        lack, spare = (x.signal - wanted * x.interference for x in (here, there))
        lack = (-lack).clamp_min(0)
        move = (lack / (lack + spare.clamp_min(0) + tiny)).amax(1, keepdim=True)
        out_of_reach = (move > 0) & (spare < 0).any(1, keepdim=True)
        return own + move.masked_fill(out_of_reach, 1) * (fair - own)

    def _penalty(
        self, problem: Problem, nats: Tensor, tau: Tensor | float
    ) -> tuple[Tensor, Tensor]:
        targets = target_nats(problem)[:, problem.groups]
        heaviest = 1 if self.goal.shares(problem) is not None else problem.weights.max()
        return (targets > 0).to(nats) * (PENALTY * heaviest), over_users(tau) * (targets - nats)
