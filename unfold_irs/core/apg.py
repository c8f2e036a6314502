"""The paper's Algorithm 1: alternating projected gradient ascent on the smoothed objective.

`algorithm_1` is as the paper has it. `apg_iteration` is the general form of one of its iterations,
which the layers run. Gradients are d/d(conj x), as in the paper.
"""

from typing import NamedTuple

from torch import Tensor

from unfold_irs.core.algebra import inner, negligible
from unfold_irs.core.gradients import beam_gradient, reflection_gradient
from unfold_irs.core.objectives import Gradient, Objective, amplitude_gradient
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.projections import (
    feasible_set_of,
    overrides,
    project,
    project_beams,
    project_reflection,
    project_tiles,
)
from unfold_irs.core.rates import effective_channel, receive
from unfold_irs.core.step_scale import beam_scale, tile_scale


def algorithm_1(
    problem: Problem, start: Point, step_beam: float, step_irs: float, tau: float, iterations: int
) -> Point:
    """Climb the smoothed sum rate from ``start``, in the beams F and the tiles theta by turns."""
    beams, tiles = start
    for _ in range(iterations):
        channel = effective_channel(problem, tiles)  # Z = direct + (irs_user * theta) @ tx_irs

        # Step F along its gradient Z^H D, and scale it back into the power budget.
        in_amplitudes = amplitude_gradient(problem, receive(problem, channel @ beams), tau)  # D
        gradient = beam_gradient(channel, in_amplitudes)
        beams = project_beams(beams + step_beam * gradient, problem.power)

        # Step theta along its gradient at the new F, and put each tile back on the unit circle.
        in_amplitudes = amplitude_gradient(problem, receive(problem, channel @ beams), tau)
        gradient = reflection_gradient(problem, problem.tx_irs @ beams, in_amplitudes)
        tiles = project_reflection(tiles + step_irs * gradient)
    return Point(beams, tiles)


class Settings(NamedTuple):
    """What one iteration can learn. Each is a number or [B]."""

    step_beam: Tensor | float
    step_irs: Tensor | float
    tau: Tensor | float
    extra_noise: Tensor | None = None


def apg_iteration(
    problem: Problem, objective: Objective, point: Point, settings: Settings, scaled: bool
) -> Point:
    """One iteration for any objective and feasible set; if ``scaled``, steps are in step scales.

    With extra noise, both steps climb the rates of users whose noise is 1 + extra_noise S_k, where
    S_k is the signal at ``point``.
    """
    step_beam, step_irs, tau, extra_noise = settings
    noisy, channel = problem, None
    if extra_noise is not None:
        channel = effective_channel(problem, point.reflection)
        extra = extra_noise.reshape(-1, 1) * receive(problem, channel @ point.beamformers).signal
        noisy = problem.snapshot(noise=extra + (1 if problem.noise is None else problem.noise))

    here = Gradient(noisy, objective, point, tau, channel)
    gradient = here.in_beams()
    if scaled:
        step_beam = step_beam * beam_scale(here, gradient)
    elif problem.objective == "min_power":
        step_beam = step_beam * beam_budget(problem, point) / problem.power
    point = step_beams(problem, point, gradient, step_beam)

    here = here.at(point)
    gradient = here.in_tiles()
    if scaled:
        step_irs = step_irs * tile_scale(here, gradient)
    point = step_tiles(problem, point, gradient, step_irs)
    return objective.rescale(problem, point)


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


def _along(x: Tensor, gradient: Tensor, step: Tensor | float) -> Tensor:
    if isinstance(step, Tensor) and step.ndim:
        step = step.reshape(-1, *[1] * (gradient.ndim - 1))
    return x + step * gradient
