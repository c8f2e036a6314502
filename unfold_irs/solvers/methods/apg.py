"""The paper's Algorithm 1, with backtracking, run to convergence."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from unfold_irs.core.algebra import abs2, inner, negligible
from unfold_irs.core.apg import beam_budget, step_beams, step_tiles
from unfold_irs.core.constants import FAINT_NATS, FIRST_BEAM_STEP, MAX_HALVINGS, MAX_STEP
from unfold_irs.core.objectives.targets import target_nats
from unfold_irs.core.points import where_point
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.rates import scaled_channel
from unfold_irs.core.states import mean_over_states
from unfold_irs.nn import tools
from unfold_irs.nn.operations.view import LazyModule
from unfold_irs.solvers.backend import iterate, starting_point
from unfold_irs.solvers.multistart import until_done
from unfold_irs.solvers.request import ANY_PROBLEM, ITERATIVE, Method, Request, Run, default

TAU = 50.0
TOLERANCE = 1e-5
MAX_ITERATIONS = 3000
#: A point is no optimum if moving it by a small share gains over `_STEEP` times that share.
_PROBE, _STEEP = 1e-3, 0.5
#: The two blocks, by their places in a `Point`.
_BEAMS, _TILES = range(2)
_STEPS = (step_beams, step_tiles)
_KERNELS = LazyModule("unfold_irs.kernels.apg")


class _State(NamedTuple):
    point: Point
    step_beam: Tensor  #: over the beams' budget
    step_irs: Tensor
    tau: Tensor
    tolerance: Tensor


def run(problem: Problem, request: Request) -> Run:
    """Iterate until the smoothed objective changes by less than the tolerance, in nats."""
    tau, tolerance = default(request.tau, TAU), default(request.tolerance, TOLERANCE)
    limit = default(request.max_iterations, MAX_ITERATIONS)
    start = starting_point(problem, request)
    # What the caller gives keeps its meaning; only the defaults follow faint rates.
    follow = request.tau is None, request.tolerance is None
    if request.compiled:
        settings = (limit, tau, tolerance, *follow)
        return iterate(_KERNELS.converge, problem, start, request, limit, *settings)
    objective = tools.objective_of(problem)

    def step(part: Problem, state: _State, _: int) -> tuple[_State, Tensor]:
        state, gain = _iteration(part, state)
        return state, ~(gain.abs() >= state.tolerance)

    def merit(part: Problem, state: _State) -> Tensor:
        return objective.merit(part, state.point)

    with torch.no_grad():
        level = _level(problem, start)
        size = level.minimum(_size(problem, start))
        taus, tolerances = tau / level ** follow[0], tolerance * size ** follow[1]
        first = _State(start, FIRST_BEAM_STEP / size, 1 / size, taus, tolerances)
        record = merit if request.history else None
        last, iterations, converged, history = until_done(problem, first, step, limit, record)
        if not isinstance(problem.objective, str):
            converged &= ~_has_stalled(problem, start, last.point, taus)
    return Run(last.point, iterations, converged, history)


def _size(problem: Problem, start: Point) -> Tensor:
    """[B]: 1, or less for a user's objective whose unit makes its values small."""
    if isinstance(problem.objective, str):
        return torch.ones_like(problem.power)
    values = tools.objective_of(problem).value(problem, start).to(problem.power)
    return mean_over_states(problem, values.abs()).clamp(1 / MAX_STEP, 1)


def _has_stalled(problem: Problem, start: Point, end: Point, tau: Tensor) -> Tensor:
    """Whether the objective is still steep at ``end``, as at a kink where no step gains: [B]."""
    before, value = (tools.smoothed_objective(problem, x, tau) for x in (start, end))
    size = mean_over_states(problem, value.abs().maximum((value - before).abs()))
    steepness, tiny = torch.zeros_like(size), negligible(size)
    for block, gradient in enumerate(tools.gradients(problem, end, tau)):
        length = (inner(end[block], end[block]) / (inner(gradient, gradient) + tiny**2)).sqrt()
        moved = _STEPS[block](problem, end, gradient, _PROBE * length)
        move = moved[block] - end[block]
        # The projection shortens the move by the cosine of its angle to the gradient.
        steepness += 2 * (inner(move, move) * inner(gradient, gradient)).sqrt() / _PROBE
    return ~(mean_over_states(problem, steepness) <= _STEEP * size)


def _level(problem: Problem, start: Point) -> Tensor:
    """[B]: 1, or less where rates are so far below a nat that a fixed tau would average them."""
    gains = abs2(scaled_channel(problem, start.reflection)).sum(2)
    # Under the sum, one group may take all the power.
    sharers = problem.num_users / (problem.num_groups if problem.is_plain_sum else 1)
    nats = (gains / sharers).log1p().mean(1)
    if problem.objective == "min_power":
        nats = nats.minimum(target_nats(problem).amax(1))
    return mean_over_states(problem, nats / FAINT_NATS).clamp(1e-12, 1)


def _iteration(problem: Problem, state: _State) -> tuple[_State, Tensor]:
    """Step F, then theta. Returns the gain [B] too."""
    point, tau, budget = state.point, state.tau, beam_budget(problem, state.point)

    def value_at(point: Point) -> Tensor:
        return tools.smoothed_objective(problem, point, tau)

    def draw_value_at(point: Point) -> Tensor:  # the states of a draw share theta
        return mean_over_states(problem, value_at(point))

    before, gradient = value_at(point), tools.beam_gradient(problem, point, tau)
    point, value, step_beam = _backtrack(
        problem, value_at, point, before, _BEAMS, gradient, state.step_beam, budget
    )
    value, gradient = (
        mean_over_states(problem, value),
        tools.reflection_gradient(problem, point, tau),
    )
    point, value, step_irs = _backtrack(
        problem, draw_value_at, point, value, _TILES, gradient, state.step_irs
    )
    after = _State(tools.rescale(problem, point), step_beam, step_irs, tau, state.tolerance)
    return after, value - mean_over_states(problem, before)


def _backtrack(
    problem: Problem,
    value_at: Callable[[Point], Tensor],
    point: Point,
    value: Tensor,
    block: int,
    gradient: Tensor,
    step: Tensor,
    unit: Tensor | float = 1.0,
) -> tuple[Point, Tensor, Tensor]:
    """Double the last ``step`` of one ``block``, then halve it until the gain is sufficient.

    That is 2 Re<gradient, move> - |move|^2 / step, and at least 0, since a projection may be
    inexact. Returns the point, its value and the step. If no step is short enough, the point stays.
    """
    step = (2 * step).clamp_max(MAX_STEP)
    for _ in range(MAX_HALVINGS):
        trial = _STEPS[block](problem, point, gradient, step * unit)
        move, new = trial[block] - point[block], value_at(trial)
        sufficient = 2 * inner(gradient, move) - inner(move, move) / (step * unit)
        accepted = new >= value + sufficient.clamp_min(0)
        if accepted.all():
            break
        step = step.where(accepted, step / 2)
    return where_point(accepted, trial, point), new.where(accepted, value), step


METHOD = Method(run, ITERATIVE, takes=ANY_PROBLEM)
