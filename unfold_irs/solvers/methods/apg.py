"""The paper's Algorithm 1, with backtracking, run to convergence."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfold_irs.core.apg import backtrack, beam_budget, promised_gain, step_beams, step_tiles
from unfold_irs.core.constants import FIRST_BEAM_STEP, MAX_STEP
from unfold_irs.core.objectives.targets import target_nats
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.states import mean_over_states
from unfold_irs.nn import tools
from unfold_irs.solvers.backend import starting_point
from unfold_irs.solvers.loop import until_done
from unfold_irs.solvers.request import ANY_PROBLEM, ITERATIVE, Method, Request, Run, default

TAU = 50.0
TOLERANCE = 1e-5
MAX_ITERATIONS = 3000
#: Below this rate, in nats, the default tau rises and the default tolerance falls in proportion.
_FAINT = 0.25


class _State(NamedTuple):
    point: Point
    step_beam: Tensor  #: over the beams' budget
    step_irs: Tensor
    tau: Tensor
    tolerance: Tensor


def run(problem: Problem, request: Request) -> Run:
    """Iterate until the smoothed objective changes by less than the tolerance, in nats."""
    level, ones = _level(problem), torch.ones_like(problem.power)
    tau = TAU / level if request.tau is None else request.tau * ones
    tolerance = TOLERANCE * level if request.tolerance is None else request.tolerance * ones
    limit = default(request.max_iterations, MAX_ITERATIONS)
    start = starting_point(problem, request)
    if request.compiled:
        from unfold_irs.kernels.apg import converge
        from unfold_irs.solvers.compiled import iterate

        settings = (x.numpy().astype(float) for x in (tau, tolerance))
        return iterate(converge, problem, start, request, limit, limit, *settings)
    objective = tools.objective_of(problem)

    def step(part: Problem, state: _State, _: int) -> tuple[_State, Tensor]:
        state, gain = _iteration(part, state)
        return state, ~(gain.abs() >= state.tolerance)

    def merit(part: Problem, state: _State) -> Tensor:
        return objective.merit(part, state.point)

    with torch.no_grad():
        first = _State(start, FIRST_BEAM_STEP * ones, ones, tau, tolerance)
        ended = until_done(problem, first, step, limit, merit if request.history else None)
    return Run(ended[0].point, *ended[1:])


@torch.no_grad()
def _level(problem: Problem) -> Tensor:
    """[B]: 1, or less where rates are so far below a nat that a fixed tau would average them."""
    reflected = (problem.irs_user.abs() * problem.tx_irs.norm(dim=2)[:, None]).sum(2)
    gains = (problem.direct.norm(dim=2) + reflected / 2).square() * problem.power[:, None]
    nats = (gains / problem.num_users).log1p().mean(1)
    if problem.objective == "min_power":
        nats = nats.minimum(target_nats(problem).amax(1))
    return mean_over_states(problem, nats / _FAINT).clamp(1e-12, 1)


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
