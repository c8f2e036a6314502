"""Projections on the two feasible sets."""

import torch
from torch import Tensor

from unfold_irs.core.algebra import abs2, negligible
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.states import first_state, mean_over_states, smallest_of_states


def project_beams(beamformers: Tensor, power: Tensor) -> Tensor:
    """sqrt(P) F / max(|F|, sqrt(P)) for F [B, N, G] and P [B] in watts."""
    parts = torch.view_as_real(beamformers.resolve_conj())
    load = (parts * parts).sum((1, 2, 3), keepdim=True) / power.reshape(-1, 1, 1, 1)
    return torch.view_as_complex(parts * load.clamp_min(1).rsqrt())


def project_reflection(reflection: Tensor) -> Tensor:
    """theta / |theta| entry by entry. An entry of negligible size, 0 included, goes to 1."""
    return reflection.masked_fill(reflection.detach().abs() < negligible(reflection), 1).sgn()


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


def project_tiles(problem: Problem, reflection: Tensor) -> Tensor:
    """The feasible theta [B, M] nearest to ``reflection``, and the same for a draw's states."""
    mean = mean_over_states(problem, reflection)
    # Torch may round equal rows differently, by their place in a vector register.
    return first_state(problem, feasible_set_of(problem).project_reflection(problem, mean))


def project(problem: Problem, point: Point) -> Point:
    """The point of the feasible set that is nearest to ``point``; a draw's states share theta."""
    constraints, (beams, tiles) = feasible_set_of(problem), point
    if not overrides(problem, "project"):
        return Point(constraints.project_beams(problem, beams), project_tiles(problem, tiles))
    beams, tiles = constraints.project(problem, Point(beams, mean_over_states(problem, tiles)))
    if problem.states == 1:
        return Point(beams, tiles)
    # Each state's beams may have asked for another theta; the most cautious one serves all.
    beams, tiles = constraints.project(problem, Point(beams, smallest_of_states(problem, tiles)))
    return Point(beams, first_state(problem, tiles))
