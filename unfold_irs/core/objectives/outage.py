"""A built-in goal on the rates that hold under channel error."""

from torch import Tensor

from unfold_irs.core.objectives.base import Objective, RateObjective, Rates
from unfold_irs.core.problem import Point, Problem


class WithOutage(Objective):
    """``goal``, with every rate at its ``outage`` quantile."""

    def __init__(self, goal: RateObjective, rates: Rates) -> None:
        self.goal, self.rates = goal, rates
        self.name, self.label, self.unit = goal.name, goal.label, goal.unit
        self.maximised = goal.maximised

    def value(self, problem: Problem, point: Point) -> Tensor:
        raise ValueError("outage: not supported")

    def instance_merit(self, problem: Problem, point: Point) -> Tensor:
        raise ValueError("outage: not supported")

    def smoothed(self, problem: Problem, point: Point, tau: Tensor | float) -> Tensor:
        return self.goal.soft(problem, self.rates(problem, point), tau)
