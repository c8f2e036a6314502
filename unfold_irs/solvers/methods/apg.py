"""The paper's Algorithm 1, with backtracking, run to convergence."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfold_irs.core.apg import backtrack, beam_budget, promised_gain, step_beams, step_tiles
from unfold_irs.core.constants import FIRST_BEAM_STEP, MAX_STEP
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.states import mean_over_states
from unfold_irs.nn import tools
from unfold_irs.solvers.backend import starting_point
from unfold_irs.solvers.loop import until_done
from unfold_irs.solvers.request import ANY_PROBLEM, ITERATIVE, Method, Request, Run, default

TAU = 50.0
TOLERANCE = 1e-5
MAX_ITERATIONS = 3000


class _State(NamedTuple):
    point: Point
    step_beam: Tensor  #: over the beams' budget
    step_irs: Tensor


def run(problem: Problem, request: Request) -> Run:
    """Iterate until the smoothed objective changes by less than the tolerance, in nats."""
    tau, tolerance = default(request.tau, TAU), default(request.tolerance, TOLERANCE)
    limit = default(request.max_iterations, MAX_ITERATIONS)
    start = starting_point(problem, request)
    if request.compiled:
        from unfold_irs.kernels import apg
        from unfold_irs.solvers.compiled import iterate

        settings = (np.empty((1, 0, 4)), False, limit, tau, tolerance)
        return iterate(apg.iterate, problem, start, request, limit, *settings)
    objective = tools.objective_of(problem)

    def step(part: Problem, state: _State, _: int) -> tuple[_State, Tensor]:
        state, gain = _iteration(part, state, tau)
        return state, ~(gain.abs() >= tolerance)

    def merit(part: Problem, state: _State) -> Tensor:
        return objective.merit(part, state.point)

    with torch.no_grad():
        ones = torch.ones_like(problem.power)
        first = _State(start, FIRST_BEAM_STEP * ones, ones)
        ended = until_done(problem, first, step, limit, merit if request.history else None)
    return Run(ended[0].point, *ended[1:])


def _iteration(problem: Problem, state: _State, tau: float) -> tuple[_State, Tensor]:
    """Each block doubles its last step and backtracks. Returns the gain [B] too."""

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
    return _State(tools.rescale(problem, tiles.point), beams.step, tiles.step), gain


def _doubled(step: Tensor) -> Tensor:
    return (2 * step).clamp_max(MAX_STEP)


METHOD = Method(run, ITERATIVE, takes=ANY_PROBLEM)
