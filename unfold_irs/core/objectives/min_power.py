"""The least power that meets every group's rate."""

import torch
from torch import Tensor

from unfold_irs.core.algebra import negligible
from unfold_irs.core.constants import MARGIN
from unfold_irs.core.objectives.max_min import Proportional
from unfold_irs.core.objectives.targets import nearness, target_nats
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.projections import has_power_budget, load_of
from unfold_irs.core.rates import Reception, reception_at
from unfold_irs.core.states import mean_over_states


class MinPower(Proportional):
    """Minimise |F|^2 subject to R_g >= min_rate_g, with ``power`` as the cap.

    Steps climb min_g R_g / min_rate_g at a fixed power, and `rescale` then sets the least power
    that meets the rates. A point's merit is ln(P / that power), or `nearness` - 1 at the cap.
    """

    name, label, unit, maximised = "min_power", "Transmit power", "W", False

    def proportions(self, problem: Problem) -> Tensor:
        return target_nats(problem)

    def value(self, problem: Problem, point: Point) -> Tensor:
        return load_of(problem, point.beamformers).sum(1) * problem.power

    def merit_of(self, problem: Problem, reception: Reception, load: Tensor) -> Tensor:
        load = load + negligible(problem.power)
        headroom = _headroom(problem, reception) / load
        at_cap = reception.signal / (load[:, None] + reception.leakage)
        missed = nearness(problem, torch.log1p(at_cap)).clamp_max(1) - 1
        return headroom.clamp_min(1).log().where(headroom >= 1, missed)

    def draw_merit(self, problem: Problem, merit: Tensor) -> Tensor:
        plain = super().draw_merit(problem, merit)
        return plain.where(plain < 0, -mean_over_states(problem, (-merit).exp()).log())

    def value_of_merit(self, problem: Problem, merit: Tensor) -> Tensor:
        return problem.power[:, None] * (-merit.clamp_min(0)).exp()

    def envelope(self, problem: Problem, point: Point, tau: Tensor) -> Tensor:
        # The power moves so that min_g R_g / min_rate_g stays 1.
        highest, reception = target_nats(problem).amax(1), reception_at(problem, point)
        harm = reception.signal / (reception.signal + reception.interference)
        slopes = self.attention(problem, reception.nats, tau) * harm / reception.interference
        per_log_power = (slopes.sum(1) / highest + negligible(highest)).detach()
        watts = self.value(problem, point).detach()  # no_grad would let tangents through
        return -watts / per_log_power * self.soft(problem, reception.nats, tau) / highest

    def power_factor(self, problem: Problem, reception: Reception, load: Tensor) -> Tensor:
        return 1 / _headroom(problem, reception).maximum(load)

    def rescale(self, problem: Problem, point: Point) -> Point:
        if not has_power_budget(problem):
            raise ValueError(
                "feasible_set: min_power scales the beams within the total power budget, so it "
                "cannot honour another project_beams"
            )
        load = load_of(problem, point.beamformers).sum(1) + negligible(problem.power)
        factor = self.power_factor(problem, reception_at(problem, point), load)
        return Point(point.beamformers * factor.sqrt()[:, None, None], point.reflection)


def _headroom(problem: Problem, reception: Reception) -> Tensor:
    """min_k (S_k / SINR target - leakage_k): the factor by which the power could fall, [B]."""
    wanted = torch.expm1(target_nats(problem) * (1 + MARGIN))[:, problem.groups]
    room = reception.signal / wanted.where(wanted > 0, 1) - reception.leakage
    return room.where(wanted > 0, torch.inf).amin(1)
