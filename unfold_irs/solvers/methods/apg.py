"""The paper's Algorithm 1, with backtracking, run to convergence."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfold_irs.core.algebra import abs2, inner, negligible
from unfold_irs.core.apg import backtrack, beam_budget, promised_gain, step_beams, step_tiles
from unfold_irs.core.constants import FAINT_NATS, FIRST_BEAM_STEP, MAX_STEP
from unfold_irs.core.objectives.targets import target_nats
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.rates import scaled_channel
from unfold_irs.core.states import mean_over_states
from unfold_irs.nn import tools
from unfold_irs.solvers.backend import starting_point
from unfold_irs.solvers.multistart import until_done
from unfold_irs.solvers.request import ANY_PROBLEM, ITERATIVE, Method, Request, Run, default

TAU = 50.0
TOLERANCE = 1e-5
MAX_ITERATIONS = 3000
#: A point is no optimum if moving it by a small share gains over `_STEEP` times that share.
_PROBE, _STEEP = 1e-3, 0.5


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
        from unfold_irs.kernels.apg import converge
        from unfold_irs.solvers.compiled import iterate

        return iterate(converge, problem, start, request, limit, limit, tau, tolerance, *follow)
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
        moved = (step_beams, step_tiles)[block](problem, end, gradient, _PROBE * length)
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
    """Each block doubles its last step and backtracks. Returns the gain [B] too."""
    tau = state.tau

    def value_at(point: Point) -> Tensor:
        return tools.smoothed_objective(problem, point, tau)

    def draw_value_at(point: Point) -> Tensor:
        return mean_over_states(problem, value_at(point))

    start, budget = state.point, beam_budget(problem, state.point)
    before, in_beams = value_at(start), tools.beam_gradient(problem, start, tau)

    def beam_trial(step: Tensor) -> tuple[Point, Tensor]:
        trial = step_beams(problem, start, in_beams, step * budget)
        return trial, promised_gain(in_beams, trial.beamformers - start.beamformers, step * budget)

    beams = backtrack(value_at, beam_trial, start, before, _doubled(state.step_beam))
    in_tiles = tools.reflection_gradient(problem, beams.point, tau)

    def tile_trial(step: Tensor) -> tuple[Point, Tensor]:
        trial = step_tiles(problem, beams.point, in_tiles, step)
        return trial, promised_gain(in_tiles, trial.reflection - beams.point.reflection, step)

    between = mean_over_states(problem, beams.value)
    tiles = backtrack(draw_value_at, tile_trial, beams.point, between, _doubled(state.step_irs))
    gain = tiles.value - mean_over_states(problem, before)
    point = tools.rescale(problem, tiles.point)
    return state._replace(point=point, step_beam=beams.step, step_irs=tiles.step), gain


def _doubled(step: Tensor) -> Tensor:
    return (2 * step).clamp_max(MAX_STEP)


METHOD = Method(run, ITERATIVE, takes=ANY_PROBLEM)
