"""The paper's objective."""

import math

from torch import Tensor

from unfold_irs.core.objectives.base import RateObjective, over_users
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.rates import Reception, by_group, weighted_sum


class SumRate(RateObjective):
    """Maximise sum_g weight_g min_{k in g} R_k. Smoothed, min is -logsumexp(-tau R_k) / tau."""

    name, label, unit = "sum", "Sum rate", "bit/s/Hz"

    def value(self, problem: Problem, point: Point) -> Tensor:
        return self.instance_merit(problem, point)

    def merit_of(self, problem: Problem, reception: Reception, load: Tensor) -> Tensor:
        return weighted_sum(problem, reception)

    def soft(self, problem: Problem, nats: Tensor, tau: Tensor | float) -> Tensor:
        sharpness = over_users(tau)
        soft_minimum = -by_group(problem, -sharpness * nats, -math.inf).logsumexp(1)
        return (soft_minimum / sharpness * problem.weights).sum(-1)

    def attention(self, problem: Problem, nats: Tensor, tau: Tensor | float) -> Tensor:
        softmax = by_group(problem, -over_users(tau) * nats, -math.inf).softmax(1)
        return (softmax * problem.weights).sum(-1)

    def settle(self, problem: Problem, point: Point) -> Point:
        return point
