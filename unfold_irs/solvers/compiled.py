"""The bridge to the kernels: tensors to arrays and back. Importing it loads Numba.

It calls no torch operator, since each costs microseconds and wakes torch's own threads.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor, from_numpy

from unfold_irs.core.problem import Point, Problem
from unfold_irs.kernels import apg, polish, race, rates, starts
from unfold_irs.kernels.instance import Batch
from unfold_irs.kernels.simd.threads import spread
from unfold_irs.nn.race import Entrants
from unfold_irs.solvers.request import Request, Run

NO_SCHEDULE = np.empty((0, 3))


def _array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy(force=True))


def _batch(problem: Problem) -> Batch:
    return (
        _array(problem.direct),
        _array(problem.tx_irs),
        _array(problem.irs_user),
        _array(problem.groups),
        _array(problem.power),
        _array(problem.weights),
    )


def _blank_point(batch: Batch, *leading: int) -> tuple[np.ndarray, np.ndarray]:
    _, tiles, antennas = batch[1].shape
    dtype = batch[1].dtype
    return np.empty((*leading, antennas, len(batch[5])), dtype), np.empty((*leading, tiles), dtype)


def informed_point(problem: Problem, threads: int) -> Point:
    """Twin of `core.starts.informed_point`."""
    batch, everyone = _batch(problem), np.ones(problem.num_groups, bool)
    point = _blank_point(batch, len(problem))
    spread(
        starts.informed,
        len(problem),
        _threads_for_one_pass(batch, threads),
        batch,
        everyone,
        *point,
    )
    return Point(from_numpy(point[0]), from_numpy(point[1]))


def measure(problem: Problem, point: Point, threads: int) -> tuple[Tensor, Tensor, Tensor]:
    """The sum rate [B], group rates [B, G] and user rates [B, K], in bit/s/Hz."""
    batch = _batch(problem)
    count, users, groups, dtype = len(batch[4]), len(batch[3]), len(batch[5]), batch[4].dtype
    out = np.empty((count, users), dtype), np.empty((count, groups), dtype), np.empty(count, dtype)
    arguments = (batch, np.ones(groups, bool), _array(point[0]), _array(point[1]), *out)
    spread(rates.measure, count, _threads_for_one_pass(batch, threads), *arguments)
    return from_numpy(out[2]), from_numpy(out[1]), from_numpy(out[0])


def _threads_for_one_pass(batch: Batch, threads: int) -> int:
    """One pass over a small batch is over before another thread has woken."""
    return threads if batch[2].size > 200_000 else 1


def iterate_apg(
    problem: Problem,
    start: Point,
    request: Request,
    schedule: np.ndarray,
    max_iterations: int,
    tau: float = 1.0,
    tolerance: float = 0.0,
) -> Run:
    """The paper's iteration, with the steps in ``schedule`` [L, 3] or with `NO_SCHEDULE`."""
    everyone = np.ones(problem.num_groups, bool)
    settings = (schedule, max_iterations, tau, tolerance)
    return _in_place(apg.iterate, problem, start, request, max_iterations, (everyone,), settings)


def run_polish(
    problem: Problem,
    start: Point,
    request: Request,
    stages: np.ndarray,
    bits: int,
    max_iterations: int,
    tolerance: float,
) -> Run:
    """Twin of `solvers.lbfgs.run_polish`."""
    settings = (stages, bits, max_iterations, tolerance)
    longest = max_iterations * len(stages)
    return _in_place(polish.polish, problem, start, request, longest, (), settings)


def _in_place(
    kernel: Any,
    problem: Problem,
    start: Point,
    request: Request,
    longest: int,
    before: tuple[Any, ...],
    settings: tuple[Any, ...],
) -> Run:
    batch, count = _batch(problem), len(problem)
    beams, tiles = _array(start[0]).copy(), _array(start[1]).copy()
    iterations, converged = np.empty(count, np.int64), np.empty(count, bool)
    history = np.empty((count, (longest + 1) * request.history), batch[4].dtype)
    outputs = (iterations, converged, history)
    spread(kernel, count, request.threads, batch, *before, beams, tiles, *settings, *outputs)
    return Run(
        Point(from_numpy(beams), from_numpy(tiles)),
        from_numpy(iterations),
        from_numpy(converged),
        from_numpy(history[:, : iterations.max() + 1].copy()) if request.history else None,
    )


def run_race(
    problem: Problem, entrants: Entrants, settings: np.ndarray, heats: np.ndarray, request: Request
) -> tuple[Point, Tensor | None]:
    """Twin of `nn.race.race`: the winners' points [B * W, ...], and the history if asked for."""
    batch, count = _batch(problem), len(problem)
    winners = min(len(entrants.source), int(heats[-1, 1]))
    beams, tiles = _blank_point(batch, count, winners)
    history = np.zeros((count, (len(settings) + 1) * request.history), batch[4].dtype)
    spread(
        race.race, count, request.threads, batch, *entrants, settings, heats, beams, tiles, history
    )
    point = Point(
        from_numpy(beams.reshape(-1, *beams.shape[2:])),
        from_numpy(tiles.reshape(count * winners, -1)),
    )
    return point, torch.from_numpy(history) if request.history else None
