"""Max-min fairness."""

import math
from abc import abstractmethod

from torch import Tensor

from unfold_irs.core.objectives.base import RateObjective, over_users
from unfold_irs.core.power_control import balanced_powers
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.rates import NATS_PER_BIT, Reception, worst_in_group, worst_ratio


class Proportional(RateObjective):
    """A goal that climbs min_k R_k / share_g(k), by one softmax over all users."""

    @abstractmethod
    def proportions(self, problem: Problem) -> Tensor:
        """The `shares` before scaling, [B, G]. A group with 0 is not cared for."""

    def shares(self, problem: Problem) -> Tensor:
        proportions = self.proportions(problem)
        return proportions / proportions.amax(1, keepdim=True)

    def soft(self, problem: Problem, nats: Tensor, tau: Tensor | float) -> Tensor:
        return -self._scores(problem, nats, tau)[0].logsumexp(1) / tau

    def attention(self, problem: Problem, nats: Tensor, tau: Tensor | float) -> Tensor:
        scores, shares = self._scores(problem, nats, tau)
        return scores.softmax(1) / shares

    def powers(self, problem: Problem, gains: Tensor, loads: Tensor) -> Tensor:
        return balanced_powers(problem, gains, loads, self.shares(problem), self.power_factor)

    def _scores(self, problem: Problem, nats: Tensor, tau: Tensor | float) -> tuple[Tensor, Tensor]:
        shares = self.shares(problem)[:, problem.groups]
        counted = shares > 0
        shares = shares.where(counted, 1)
        return (-over_users(tau) * nats / shares).where(counted, -math.inf), shares


class MaxMin(Proportional):
    """Maximise min_g R_g / weight_g."""

    name, label, unit = "max_min", "Worst rate", "bit/s/Hz"

    def proportions(self, problem: Problem) -> Tensor:
        return problem.weights.expand(problem.batch_size, -1)

    def value_per_nat(self, problem: Problem) -> Tensor:
        return 1 / (NATS_PER_BIT * problem.weights.max())

    def value(self, problem: Problem, point: Point) -> Tensor:
        return self.instance_merit(problem, point)

    def merit_of(self, problem: Problem, reception: Reception, load: Tensor) -> Tensor:
        return worst_ratio(worst_in_group(problem, reception.nats), problem.weights) / NATS_PER_BIT
