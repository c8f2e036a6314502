"""The paper's Algorithm 1, with backtracking, run to convergence."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfold_irs.core.algebra import inner
from unfold_irs.core.apg import BeamBlock, Block, ReflectionBlock, Slope, projected_step
from unfold_irs.core.constants import FIRST_BEAM_STEP, MAX_HALVINGS, MAX_STEP
from unfold_irs.core.objectives import objective_of
from unfold_irs.core.problem import Point, Problem, where_point
from unfold_irs.solvers.backend import starting_point
from unfold_irs.solvers.loop import until_done
from unfold_irs.solvers.request import ITERATIVE, Method, Request, Run, default

TAU = 50.0
TOLERANCE = 1e-5
MAX_ITERATIONS = 3000


class _State(NamedTuple):
    point: Point
    step_beam: Tensor  #: over the beams' budget
    step_irs: Tensor
    value: Tensor


class _Move(NamedTuple):
    point: Point
    step: Tensor
    old: Tensor  #: the smoothed objective before the move
    new: Tensor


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
    objective = objective_of(problem)

    def step(part: Problem, state: _State, count: int) -> tuple[_State, Tensor]:
        block = BeamBlock(part, state.point)
        beams = _backtrack(block, state.step_beam, tau, block.budget)
        tiles = _backtrack(ReflectionBlock(part, beams.point), state.step_irs, tau)
        before = state.value if count and objective.maximised else beams.old  # `rescale` moves it
        done = ((tiles.new - before).abs() < tolerance) | tiles.new.isnan()
        return _State(objective.rescale(part, tiles.point), beams.step, tiles.step, tiles.new), done

    def merit(part: Problem, state: _State) -> Tensor:
        return objective.merit(part, state.point)

    with torch.no_grad():
        ones = torch.ones_like(problem.power)
        first = _State(start, FIRST_BEAM_STEP * ones, ones, 0 * ones)
        ended = until_done(problem, first, step, limit, merit if request.history else None)
    return Run(ended[0].point, *ended[1:])


def _backtrack(block: Block, last: Tensor, tau: float, unit: Tensor | float = 1.0) -> _Move:
    """Double the ``last`` step, then halve it until new >= old + 2 Re<g, move> - |move|^2 / step.

    Steps [B] are in multiples of ``unit``.
    """
    step = (2 * last).clamp_max(MAX_STEP)
    old, gradient = block.smoothed(block.value, tau), Slope(block, tau).gradient
    for _ in range(MAX_HALVINGS):
        trial = projected_step(block, gradient, step * unit)
        move, new = trial - block.value, block.smoothed(trial, tau)
        promised = 2 * inner(gradient, move) - inner(move, move) / (step * unit)
        if block.problem.feasible_set is not None:  # an inexact projection can promise a loss
            promised = promised.clamp_min(0)
        accepted = new >= old + promised
        if accepted.all():
            break
        step = step.where(accepted, step / 2)
    point = where_point(accepted, block.with_value(trial), block.point)
    return _Move(point, step, old, new.where(accepted, old))


METHOD = Method(run, ITERATIVE, takes_own_problems=True)
