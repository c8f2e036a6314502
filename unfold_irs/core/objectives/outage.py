"""A built-in goal on the rates that hold under channel error.

The goals set powers in closed form for a known channel. So that channel is fitted to the rates
that hold, the goal sets the powers for it, and both are repeated, as in Newton's method.
"""

import torch
from torch import Tensor

from unfold_irs.core.algebra import abs2, negligible
from unfold_irs.core.objectives.base import Objective, RateObjective, Rates
from unfold_irs.core.objectives.floors import WithFloors
from unfold_irs.core.outage import beam_covariance
from unfold_irs.core.points import where_point
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.projections import has_power_budget, load_of
from unfold_irs.core.rates import Reception, reception_at

_ROUNDS = 4
#: The rates at this share of the power show how much of what limits them is noise.
_PROBE = 0.8
#: `settle` takes signals to be weaker by this share, so that it ends above the targets.
_CAUTION = 1e-4


class WithOutage(Objective):
    """``goal``, with every rate at its ``outage`` quantile."""

    def __init__(self, goal: RateObjective, rates: Rates) -> None:
        self.goal, self.rates = goal, rates
        self.name, self.label, self.unit = goal.name, goal.label, goal.unit
        self.maximised = goal.maximised

    def value(self, problem: Problem, point: Point) -> Tensor:
        if not self.maximised:
            return self.goal.value(problem, point)
        goal = self.goal.goal if isinstance(self.goal, WithFloors) else self.goal
        return self._merit(goal, problem, point)

    def instance_merit(self, problem: Problem, point: Point) -> Tensor:
        if has_power_budget(problem):
            point = self.rescale(problem, point)
        return self._merit(self.goal, problem, point)

    def draw_merit(self, problem: Problem, merit: Tensor) -> Tensor:
        return self.goal.draw_merit(problem, merit)

    def value_of_merit(self, problem: Problem, merit: Tensor) -> Tensor:
        return self.goal.value_of_merit(problem, merit)

    def smoothed(self, problem: Problem, point: Point, tau: Tensor | float) -> Tensor:
        return self.goal.soft(problem, self.rates(problem, point), tau)

    def rescale(self, problem: Problem, point: Point) -> Point:
        if self.maximised or not has_power_budget(problem):
            return self.goal.rescale(problem, point)
        for _ in range(_ROUNDS):
            load = load_of(problem, point.beamformers).sum(1) + negligible(problem.power)
            factor = self.goal.power_factor(problem, self._fitted(problem, point), load)
            point = _with_powers(point, factor[:, None])
        return point

    def settle(self, problem: Problem, point: Point) -> Point:
        if not has_power_budget(problem) or problem.is_plain_sum:
            return point
        best = point = self.rescale(problem, point)
        record = self._merit(self.goal, problem, best)
        for _ in range(_ROUNDS):
            loads = load_of(problem, point.beamformers)
            factors = self.goal.powers(problem, self._fitted_gains(problem, point), loads)
            assert factors is not None
            point = self.rescale(problem, _with_powers(point, factors))
            merit = self._merit(self.goal, problem, point)
            best, record = where_point(merit > record, point, best), merit.maximum(record)
        return best

    def _merit(self, goal: RateObjective, problem: Problem, point: Point) -> Tensor:
        """The merit of ``goal`` at the power that ``point`` has."""
        sinr = self._sinr(problem, point)
        reception = _reception(sinr, torch.zeros_like(sinr))
        return goal.merit_of(problem, reception, load_of(problem, point.beamformers).sum(1))

    def _sinr(self, problem: Problem, point: Point) -> Tensor:
        return self.rates(problem, point).expm1()

    def _fitted(self, problem: Problem, point: Point) -> Reception:
        """The signal and leakage that give the rates that hold, here and at a lower power."""
        here = self._sinr(problem, point)
        lower = self._sinr(problem, Point(point.beamformers * _PROBE**0.5, point.reflection))
        ratio = lower / here.where(here > 0, 1)
        fall = (1 - ratio).clamp_min(10 * torch.finfo(ratio.dtype).eps)
        interference = ((1 / _PROBE - 1) * ratio / fall).clamp_min(1)
        return _reception(here * interference, interference - 1)

    def _fitted_gains(self, problem: Problem, point: Point) -> Tensor:
        """`_fitted` as |Y|^2 [B, K, G]. The other beams share the leakage as they do on average."""
        assert problem.error_covariance is not None
        covariance = beam_covariance(problem.error_covariance, point.beamformers)
        variances = covariance.diagonal(dim1=-2, dim2=-1).real.clamp_min(0)
        others = (abs2(reception_at(problem, point).amplitudes) + variances) * ~problem.membership
        shares = others / (others.sum(-1, keepdim=True) + negligible(others))
        _, signal, leakage = self._fitted(problem, point)
        own = (1 - _CAUTION) * signal[..., None]
        return own.where(problem.membership, shares * leakage[..., None])


def _reception(signal: Tensor, leakage: Tensor) -> Reception:
    """A reception without amplitudes, which no goal's merit or power reads."""
    return Reception(signal[..., None][..., :0], signal, leakage)


def _with_powers(point: Point, factors: Tensor) -> Point:
    """``point`` with the beams' powers times ``factors``, [B, G] or [B, 1]."""
    amplitudes = factors.clamp_min(torch.finfo(factors.dtype).tiny).sqrt()
    return Point(point.beamformers * amplitudes[:, None], point.reflection)
