"""Projections on the two feasible sets."""

import torch
from torch import Tensor

from unfold_irs.core.algebra import abs2, negligible
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.states import mean_over_states


def project_beams(beamformers: Tensor, power: Tensor) -> Tensor:
    """sqrt(P) F / max(|F|, sqrt(P)) for F [B, N, G] and P [B] in watts."""
    load = abs2(beamformers).sum((1, 2)) / power
    return beamformers * load.clamp_min(1).rsqrt()[:, None, None]


def project_reflection(reflection: Tensor) -> Tensor:
    """theta / |theta| entry by entry. An entry of negligible size, 0 included, goes to 1."""
    size = torch.maximum(reflection.real.abs(), reflection.imag.abs()).detach()
    vanishes = size < negligible(size)
    # Rescaling first keeps the square in range; the result does not depend on the scale.
    scaled = torch.where(vanishes, 1, reflection * (1 / size.masked_fill(vanishes, 1)))
    return scaled * abs2(scaled).rsqrt()


class FeasibleSet:
    """The paper's constraints, |F|^2 <= P and |theta_m| = 1, as differentiable projections.

    For other constraints, override `project_beams` or `project_reflection`, or `project` for one
    that ties the two together, and pass an instance to `Problem` as ``feasible_set``. A feasible
    point has to come back unchanged.
    """

    def project_beams(self, problem: Problem, beamformers: Tensor) -> Tensor:
        """The feasible beams nearest to ``beamformers``, complex [B, N, G] in sqrt(watt)."""
        return project_beams(beamformers, problem.power)

    def project_reflection(self, problem: Problem, reflection: Tensor) -> Tensor:
        """The feasible tile coefficients nearest to ``reflection``, complex [B, M]."""
        return project_reflection(reflection)

    def project(self, problem: Problem, point: Point) -> Point:
        """A feasible point near ``point``; by default, each part projected alone."""
        return Point(
            self.project_beams(problem, point.beamformers),
            self.project_reflection(problem, point.reflection),
        )


_PAPERS_SET = FeasibleSet()


def feasible_set_of(problem: Problem) -> FeasibleSet:
    """The constraints of ``problem``."""
    return _PAPERS_SET if problem.feasible_set is None else problem.feasible_set


def overrides(problem: Problem, method: str) -> bool:
    """Whether the problem's feasible set has its own version of ``method``."""
    if problem.feasible_set is None:
        return False
    usual = getattr(FeasibleSet, method)
    own = getattr(problem.feasible_set, method, usual)
    return getattr(own, "__func__", own) is not usual


def has_power_budget(problem: Problem) -> bool:
    """Whether the total power is the only limit on the beams."""
    return not overrides(problem, "project_beams") and not overrides(problem, "project")


def load_of(problem: Problem, beamformers: Tensor) -> Tensor:
    """|f_g|^2 / P, each group's share of the budget: [B, N, G] -> [B, G]."""
    return abs2(beamformers).sum(1) / problem.power[:, None]


def project(problem: Problem, point: Point) -> Point:
    """The point of the feasible set that is nearest to ``point``; a draw's states share theta."""
    constraints = feasible_set_of(problem)
    shared = Point(point.beamformers, mean_over_states(problem, point.reflection))
    if overrides(problem, "project"):
        return Point(*constraints.project(problem, shared))
    return FeasibleSet.project(constraints, problem, shared)
