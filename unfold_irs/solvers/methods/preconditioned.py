"""The fast answer: starts on subsets of the groups race through the preconditioned layers."""

import functools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.starts import random_point
from unfold_irs.core.subsets import candidate_subsets
from unfold_irs.nn.preconditioned_layer import PreconditionedLayer
from unfold_irs.nn.race import Entrants, informed_entrants, race
from unfold_irs.solvers.backend import fixed_depth_run
from unfold_irs.solvers.learned import layer_settings
from unfold_irs.solvers.request import Method, Request, Run

#: (layers done, starts that go on); the last heat runs to the network's depth.
HEATS = ((5, 4), (8, 2), (12, 1))


def run(problem: Problem, request: Request) -> Run:
    """A given start runs alone; an informed or random one is cut to each candidate subset."""
    settings = layer_settings("preconditioned", request.weights)[: request.max_iterations]
    if isinstance(request.start, str):
        subsets = np.ascontiguousarray(candidate_subsets(problem)[:, : request.num_starts])
        if request.start == "informed":
            entrants = informed_entrants(subsets, problem)
        else:
            entrants = cut_entrants(
                subsets, problem, random_point(problem, request.seed, request.offset)
            )
        point, history = run_race(problem, entrants, settings, HEATS, request)
    else:
        point, history = run_alone(problem, request.start, settings, request)
    return fixed_depth_run(problem, point, len(settings), history)


def cut_entrants(subsets: np.ndarray, problem: Problem, point: Point) -> Entrants:
    """``point`` with the beams of each subset only."""
    beams, reflection = (x.numpy(force=True)[:, None] for x in point)
    amplitude = np.sqrt(problem.power.numpy(force=True))[:, None, None, None]
    source = np.zeros(subsets.shape[1], np.int64)
    return Entrants(subsets, source, np.ascontiguousarray(beams / amplitude), reflection.copy())


def run_race(
    problem: Problem,
    entrants: Entrants,
    settings: np.ndarray,
    heats: Sequence[tuple[int, int]],
    request: Request,
) -> tuple[Point, Tensor | None]:
    """The winners [B * W, ...] and, if asked for, the history."""
    table = _heat_table(heats, len(settings))
    if request.compiled:
        from unfold_irs.kernels import race as kernel
        from unfold_irs.kernels.simd.threads import spread
        from unfold_irs.solvers.compiled import batch_of, blank_point

        batch, count = batch_of(problem), len(problem)
        beams, tiles = blank_point(batch, count, min(len(entrants.source), int(table[-1, 1])))
        history = np.zeros((count, (len(settings) + 1) * request.history), batch[4].dtype)
        arguments = (batch, *entrants, settings, table, beams, tiles, history)
        spread(kernel.race, count, request.threads, *arguments)
        point = Point(*(torch.from_numpy(x.reshape(-1, *x.shape[2:])) for x in (beams, tiles)))
        return point, torch.from_numpy(history) if request.history else None
    finish = race(problem, entrants, torch.tensor(settings), table)
    return finish.points, finish.history if request.history else None


def run_alone(
    problem: Problem, start: Point, settings: np.ndarray, request: Request
) -> tuple[Point, Tensor | None]:
    """The layers from one start; in torch, differentiable in it."""
    if request.compiled:
        served = np.any(start.beamformers.numpy(force=True), axis=1, keepdims=True)
        return run_race(problem, cut_entrants(served, problem, start), settings, ((0, 1),), request)
    state = PreconditionedLayer.begin(problem, start)
    rates = [state.best_rate]
    for row in torch.tensor(settings):
        state = PreconditionedLayer.advance(problem, state, row)
        rates.append(state.best_rate)
    history = torch.stack(rates, 1) if request.history else None
    return PreconditionedLayer.answer(problem, state), history


@functools.cache
def _heat_table(heats: tuple[tuple[int, int], ...], depth: int) -> np.ndarray:
    return np.array([*(heat for heat in heats if 0 < heat[0] < depth), (depth, heats[-1][1])])


METHOD = Method(run, ("max_iterations", "weights", "num_starts"), unrolled=True)
