"""The bridge to the kernels: tensors to arrays and back. Importing it loads Numba.

It calls no torch operator, since each costs microseconds and wakes torch's own threads. Kernels
check no bounds, so every shape is checked here.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import from_numpy

from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.problem_arguments import checked_labels
from unfold_irs.kernels import finish
from unfold_irs.kernels.instance import Batch
from unfold_irs.kernels.simd.threads import spread
from unfold_irs.nn.operations import arrays
from unfold_irs.nn.operations.start import informed_by_kernel
from unfold_irs.nn.operations.view import PROBLEM_TENSORS, arrays_of
from unfold_irs.solvers.request import Measures, Request, Run

_tensors_of = operator.attrgetter(*PROBLEM_TENSORS)


def batch_of(problem: Problem) -> Batch:
    """The arrays of ``problem``, checked against each other."""
    labels = tuple(problem.groups.tolist())
    if labels != problem._labels:  # changed in place, or hidden by a compiler
        problem = problem.snapshot(_labels=checked_labels(labels, problem.num_users))
    return arrays.batch_of(problem, arrays_of(_tensors_of(problem)))


def batch_for(problem: Problem, request: Request) -> Batch:
    """`batch_of`, checked once for the kernels of one request that run on the same problem."""
    if request.checked is None:
        return batch_of(problem)
    if not request.checked or request.checked[0] is not problem:
        request.checked[:] = problem, batch_of(problem)
    return request.checked[1]


def point_arrays(batch: Batch, point: Point) -> tuple[np.ndarray, np.ndarray]:
    """The arrays of ``point``, checked against ``batch``. They may share its memory."""
    (count, size, antennas), dtype = batch.tx_irs.shape, batch.tx_irs.dtype
    beams, tiles = arrays_of(point)
    shapes = (count, antennas, len(batch.weights)), (count, size)
    if (beams.shape, tiles.shape) != shapes or not beams.dtype == tiles.dtype == dtype:
        raise ValueError(
            f"point: expected {dtype} beamformers {list(shapes[0])} and reflection "
            f"{list(shapes[1])}, got {beams.dtype} {list(beams.shape)} and "
            f"{tiles.dtype} {list(tiles.shape)}"
        )
    return beams, tiles


@functools.cache
def everyone(groups: int) -> np.ndarray:
    """The subset of all groups, bool [G]."""
    return np.ones(groups, bool)


def informed_point(problem: Problem, request: Request) -> Point:
    """Twin of `core.starts.informed_point`."""
    batch = batch_for(problem, request)
    return informed_by_kernel(batch, _threads_for_one_pass(batch, request.threads))


def measure(problem: Problem, point: Point, request: Request, settle: bool) -> Measures:
    """Twin of `solvers.backend.measure`."""
    batch, threads = batch_for(problem, request), request.threads
    count, groups, dtype = len(batch.power), len(batch.weights), batch.power.dtype
    beams, tiles = point_arrays(batch, point)
    if settle := settle and bool(batch.goal or len(batch.min_rate)):
        beams, tiles = beams.copy(), tiles.copy()
        point = Point(from_numpy(beams), from_numpy(tiles))
    user_rates = np.empty((count, len(batch.groups)), dtype)
    group_rates = np.empty((count, groups), dtype)
    figures, feasible = np.empty((4, count), dtype), np.empty(count, bool)
    inputs = (batch, everyone(groups), settle, beams, tiles)
    outputs = (user_rates, group_rates, figures, feasible)
    spread(finish.finish, count, _threads_for_one_pass(batch, threads), *inputs, *outputs)
    return Measures(
        point,
        from_numpy(user_rates),
        from_numpy(group_rates),
        from_numpy(figures[finish.SUM_RATE]),
        from_numpy(figures[finish.VALUE]),
        from_numpy(figures[finish.POWER]),
        from_numpy(figures[finish.MERIT]),
        from_numpy(feasible),
    )


def _threads_for_one_pass(batch: Batch, threads: int) -> int:
    """One pass over a small batch is over before another thread has woken."""
    return threads if batch.irs_user.size > 200_000 else 1


def iterate(
    kernel: Callable[..., None],
    problem: Problem,
    start: Point,
    request: Request,
    longest: int,
    *settings: Any,
) -> Run:
    """Run an iterative ``kernel`` from ``start``, for at most ``longest`` iterations.

    It takes (first, last, batch, everyone, beams, tiles, *settings, iterations, converged,
    history), and works in place. ``history`` holds merits, and has no columns unless asked for.
    """
    batch, count = batch_for(problem, request), len(problem)
    beams, tiles = (x.copy() for x in point_arrays(batch, start))
    iterations, converged = np.empty(count, np.int64), np.empty(count, bool)
    history = np.empty((count, (longest + 1) * request.history), batch.power.dtype)
    inputs = (batch, everyone(len(batch.weights)), beams, tiles, *settings)
    spread(kernel, count, request.threads, *inputs, iterations, converged, history)
    return Run(
        Point(from_numpy(beams), from_numpy(tiles)),
        from_numpy(iterations),
        from_numpy(converged),
        from_numpy(history[:, : iterations.max() + 1].copy()) if request.history else None,
    )
