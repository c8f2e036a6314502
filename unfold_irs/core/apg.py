"""The paper's Algorithm 1: alternating projected gradient ascent on the smoothed objective.

    Z = direct + (irs_user * theta) @ tx_irs        Y = Z F
    D_kl = w_k Y_kl (1/T_k - [l != g(k)] / I_k)     w_k = d objective / d R_k

    F     <- F + step_beam Z^H D,  projected on |F|^2 <= P
    theta <- theta + step_irs sum_l (irs_user^H D * conj(tx_irs F))_l,  projected on |theta_m| = 1

The second line takes Y and D at the new F. `APGLayer` is `apg_iteration`, and the method ``apg``
repeats its two steps with lengths from `backtrack`.
"""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from unfold_irs.core.algebra import inner, negligible
from unfold_irs.core.constants import MAX_HALVINGS
from unfold_irs.core.objectives import Objective
from unfold_irs.core.problem import Point, Problem, where_point
from unfold_irs.core.projections import feasible_set_of, overrides, project, project_beams
from unfold_irs.core.slope import Slope
from unfold_irs.core.states import mean_over_states
from unfold_irs.core.step_scale import beam_scale, tile_scale


def apg_iteration(
    problem: Problem,
    objective: Objective,
    point: Point,
    step_beam: Tensor | float,
    step_irs: Tensor | float,
    tau: Tensor | float,
    *,
    scaled: bool = False,
) -> Point:
    """One iteration. Steps and tau are numbers or [B]; ``scaled`` steps are in `step_scale`s."""
    slope = Slope(problem, objective, point, tau)
    gradient = slope.in_beams()
    if scaled:
        step_beam = step_beam * beam_scale(slope, gradient)
    elif problem.objective == "min_power":
        step_beam = step_beam * beam_budget(problem, point) / problem.power
    point = step_beams(problem, point, gradient, step_beam)

    slope = slope.at(point)
    gradient = slope.in_tiles()
    if scaled:
        step_irs = step_irs * tile_scale(slope, gradient)
    point = step_tiles(problem, point, gradient, step_irs)
    return objective.rescale(problem, point)


def step_beams(problem: Problem, point: Point, gradient: Tensor, step: Tensor | float) -> Point:
    """F <- project(F + step * gradient)."""
    moved = Point(point.beamformers + _times(step, gradient), point.reflection)
    if problem.objective == "min_power":
        beams = project_beams(moved.beamformers, beam_budget(problem, point))
    elif overrides(problem, "project"):
        return project(problem, moved)
    else:
        beams = feasible_set_of(problem).project_beams(problem, moved.beamformers)
    return Point(beams, point.reflection)


def step_tiles(problem: Problem, point: Point, gradient: Tensor, step: Tensor | float) -> Point:
    """theta <- project(theta + step * gradient)."""
    moved = Point(point.beamformers, point.reflection + _times(step, gradient))
    if overrides(problem, "project"):
        return project(problem, moved)
    shared = mean_over_states(problem, moved.reflection)
    return Point(point.beamformers, feasible_set_of(problem).project_reflection(problem, shared))


def beam_budget(problem: Problem, point: Point) -> Tensor:
    """The watts [B] that F steps within: P, or for ``min_power`` the power now in use."""
    if problem.objective != "min_power":
        return problem.power
    beams = point.beamformers
    return (inner(beams, beams) + negligible(beams) * problem.power).minimum(problem.power)


class Move(NamedTuple):
    """The outcome of `backtrack`. All but the point are [B]."""

    point: Point
    value: Tensor
    step: Tensor
    accepted: Tensor  #: false if no step was short enough; the point has then not moved


def backtrack(
    value_at: Callable[[Point], Tensor],
    trial_at: Callable[[Tensor], tuple[Point, Tensor]],
    point: Point,
    value: Tensor,
    step: Tensor,
) -> Move:
    """Halve each instance's ``step`` until its trial gains what it promises.

    Args:
        value_at: the smoothed objective, which is ``value`` at ``point``.
        trial_at: for a step, the new point and its `promised_gain`.
    """
    for _ in range(MAX_HALVINGS):
        trial, promised = trial_at(step)
        new = value_at(trial)
        accepted = new >= value + promised
        if accepted.all():
            break
        step = step.where(accepted, step / 2)
    return Move(where_point(accepted, trial, point), new.where(accepted, value), step, accepted)


def promised_gain(gradient: Tensor, move: Tensor, step: Tensor) -> Tensor:
    """2 Re<gradient, move> - |move|^2 / step, [B]; an inexact projection promises no loss."""
    return (2 * inner(gradient, move) - inner(move, move) / step).clamp_min(0)


def _times(step: Tensor | float, gradient: Tensor) -> Tensor:
    if isinstance(step, Tensor) and step.ndim:
        step = step.reshape(-1, *[1] * (gradient.ndim - 1))
    return step * gradient
