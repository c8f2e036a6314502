"""The paper's Algorithm 1, with backtracking, run to convergence."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfold_irs.core.algebra import inner
from unfold_irs.core.apg_step import BeamBlock, Block, ReflectionBlock, along_batch, projected_step
from unfold_irs.core.objectives import smoothed_objective
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.rates import reception_at, weighted_sum
from unfold_irs.solvers.backend import starting_point
from unfold_irs.solvers.loop import until_done
from unfold_irs.solvers.request import ITERATIVE, Method, Request, Run, default

TAU = 50.0
TOLERANCE = 1e-5
MAX_ITERATIONS = 3000
FIRST_BEAM_STEP = 1e-3  # times P; from a long first step, random starts lose a group more often
MAX_HALVINGS = 40
MAX_STEP = 1e9  # a block with no gradient would double its step to infinity


class _State(NamedTuple):
    point: Point
    step_beam: Tensor
    step_irs: Tensor
    value: Tensor


def run(problem: Problem, request: Request) -> Run:
    """Iterate until the smoothed rate changes by less than the tolerance, in nats."""
    tau, tolerance = default(request.tau, TAU), default(request.tolerance, TOLERANCE)
    limit = default(request.max_iterations, MAX_ITERATIONS)
    start = starting_point(problem, request)
    if request.compiled:
        from unfold_irs.kernels import apg
        from unfold_irs.solvers.compiled import iterate

        settings = (np.empty((0, 3)), limit, tau, tolerance)
        return iterate(apg.iterate, problem, start, request, limit, *settings)

    def step(part: Problem, state: _State, _: int) -> tuple[_State, Tensor]:
        step_beam = torch.minimum(2 * state.step_beam, MAX_STEP * part.power)
        beams, step_beam, _value = _backtrack(BeamBlock(part, state.point), step_beam, tau)
        block = ReflectionBlock(part, Point(beams, state.point.reflection))
        tiles, step_irs, value = _backtrack(block, (2 * state.step_irs).clamp_max(MAX_STEP), tau)
        done = (value - state.value).abs() < tolerance
        return _State(Point(beams, tiles), step_beam, step_irs, value), done | value.isnan()

    def rate(part: Problem, state: _State) -> Tensor:
        return weighted_sum(part, reception_at(part, state.point))

    with torch.no_grad():
        value = smoothed_objective(problem, reception_at(problem, start), tau)
        first = _State(start, FIRST_BEAM_STEP * problem.power, torch.ones_like(value), value)
        ended = until_done(problem, first, step, limit, rate if request.history else None)
    return Run(ended[0].point, *ended[1:])


def _backtrack(block: Block, step: Tensor, tau: float) -> tuple[Tensor, Tensor, Tensor]:
    """Halve each step until new >= old + 2 Re<gradient, move> - |move|^2 / step.

    Returns the block's new value, the steps and the smoothed objective.
    """
    reception = block.reception(block.value)
    old, gradient = (
        smoothed_objective(block.problem, reception, tau),
        block.gradient(reception, tau),
    )
    for _ in range(MAX_HALVINGS):
        trial = projected_step(block, gradient, step)
        move = trial - block.value
        new = smoothed_objective(block.problem, block.reception(trial), tau)
        accepted = new >= old + 2 * inner(gradient, move) - inner(move, move) / step
        if accepted.all():
            return trial, step, new
        step = step.where(accepted, step / 2)
    return trial.where(along_batch(accepted, trial), block.value), step, new.where(accepted, old)


METHOD = Method(run, ITERATIVE)
