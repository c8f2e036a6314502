"""The paper's Algorithm 1: alternating projected gradient ascent on the smoothed objective.

`apg_iteration` is one iteration, and `APGLayer` runs it. The method ``apg`` repeats its two steps,
with lengths from `backtrack`. Gradients are d/d(conj x), as in the paper.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from unfold_irs.core.algebra import adjoint, inner, negligible
from unfold_irs.core.constants import MAX_HALVINGS
from unfold_irs.core.objectives import Objective, RateObjective
from unfold_irs.core.points import where_point
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.projections import (
    feasible_set_of,
    overrides,
    project,
    project_beams,
    project_tiles,
)
from unfold_irs.core.rates import effective_channel
from unfold_irs.core.states import mean_over_states

#: A unit [B] for a step, from the `Slope` and the gradient that the step follows.
Scale = Callable[["Slope", Tensor], Tensor]


def apg_iteration(
    problem: Problem,
    objective: Objective,
    point: Point,
    step_beam: Tensor | float,
    step_irs: Tensor | float,
    tau: Tensor | float,
    beam_scale: Scale | None = None,
    tile_scale: Scale | None = None,
) -> Point:
    """Step F, then theta at the new F. The steps and tau are numbers or [B]."""
    slope = Slope(problem, objective, point, tau)
    gradient = slope.in_beams()
    if beam_scale:
        step_beam = step_beam * beam_scale(slope, gradient)
    elif problem.objective == "min_power":
        step_beam = step_beam * beam_budget(problem, point) / problem.power
    point = step_beams(problem, point, gradient, step_beam)

    slope = slope.at(point)
    gradient = slope.in_tiles()
    if tile_scale:
        step_irs = step_irs * tile_scale(slope, gradient)
    point = step_tiles(problem, point, gradient, step_irs)
    return objective.rescale(problem, point)


class Slope:
    """The smoothed objective's gradients at ``point``. ``channel`` is Z, if it is known already.

    Both come from D_kl = w_k Y_kl (1/T_k - [l != g(k)] / I_k), the gradient in Y = Z F, where w_k
    is the objective's slope in the rate R_k. An objective without closed forms takes autograd.
    """

    def __init__(
        self,
        problem: Problem,
        objective: Objective,
        point: Point,
        tau: Tensor | float,
        channel: Tensor | None = None,
    ) -> None:
        self.problem, self.objective, self.point, self.tau = problem, objective, point, tau
        self.is_closed_form = isinstance(objective, RateObjective)
        if not isinstance(objective, RateObjective):
            self.by_autograd = objective.gradient(problem, point, tau)
            return
        own = problem.membership
        self.channel = effective_channel(problem, point.reflection) if channel is None else channel
        amplitudes = torch.bmm(self.channel, point.beamformers)
        parts = torch.view_as_real(amplitudes)
        gains = (parts * parts).sum(3)
        interference = gains.masked_fill(own, 0).sum(2, keepdim=True) + 1
        # Each user's SINR for every beam: the rest of a row is masked wherever it is used.
        sinr = gains / interference
        attention = objective.attention_by_group(problem, sinr.log1p(), tau)
        in_own_gain = attention / (gains + interference)
        harm = (in_own_gain * sinr).sum(2, keepdim=True)
        #: w_k dR_k / d|Y_kl|^2, real [B, K, G]
        self.in_gains = in_own_gain.where(own, -harm)
        #: D, complex [B, K, G]
        self.in_amplitudes = amplitudes * self.in_gains

    def at(self, point: Point) -> "Slope":
        """The slope at another point. Z is kept if theta has not moved."""
        is_kept = self.is_closed_form and point.reflection is self.point.reflection
        channel = self.channel if is_kept else None
        return Slope(self.problem, self.objective, point, self.tau, channel)

    def in_beams(self) -> Tensor:
        """Z^H D, complex [B, N, G]."""
        if not self.is_closed_form:
            return self.by_autograd.beamformers
        return torch.bmm(adjoint(self.channel), self.in_amplitudes)

    def in_tiles(self) -> Tensor:
        """The row sums of (irs_user^H D) * conj(tx_irs F), [B, M]; with states, their mean."""
        if not self.is_closed_form:
            return mean_over_states(self.problem, self.by_autograd.reflection)
        illumination = torch.bmm(adjoint(self.point.beamformers), adjoint(self.problem.tx_irs))
        heard = torch.bmm(self.in_amplitudes.mT, adjoint(self.problem.irs_user).mT)
        return mean_over_states(self.problem, (heard * illumination).sum(1))


def step_beams(problem: Problem, point: Point, gradient: Tensor, step: Tensor | float) -> Point:
    """F <- project(F + step * gradient)."""
    moved = Point(_along(point.beamformers, gradient, step), point.reflection)
    if problem.objective == "min_power":
        beams = project_beams(moved.beamformers, beam_budget(problem, point))
    elif overrides(problem, "project"):
        return project(problem, moved)
    else:
        beams = feasible_set_of(problem).project_beams(problem, moved.beamformers)
    return Point(beams, point.reflection)


def step_tiles(problem: Problem, point: Point, gradient: Tensor, step: Tensor | float) -> Point:
    """theta <- project(theta + step * gradient)."""
    moved = Point(point.beamformers, _along(point.reflection, gradient, step))
    if overrides(problem, "project"):
        return project(problem, moved)
    return Point(point.beamformers, project_tiles(problem, moved.reflection))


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


def _along(x: Tensor, gradient: Tensor, step: Tensor | float) -> Tensor:
    if isinstance(step, Tensor) and step.ndim:
        step = step.reshape(-1, *[1] * (gradient.ndim - 1))
    return x + step * gradient
