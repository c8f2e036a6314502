"""The bridge to the kernels: tensors to arrays and back. Importing it loads Numba.

It calls no torch operator, since each costs microseconds and wakes torch's own threads. Kernels
check no bounds, so every shape is checked here.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor, from_numpy

from unfold_irs.core.constants import GOALS
from unfold_irs.core.problem import Point, Problem
from unfold_irs.kernels import finish, starts
from unfold_irs.kernels.instance import Batch
from unfold_irs.kernels.simd.threads import spread
from unfold_irs.solvers.request import Measures, Request, Run

_REAL = {np.dtype(np.complex64): np.float32, np.dtype(np.complex128): np.float64}


def _values(tensor: Tensor) -> np.ndarray:
    try:
        return np.ascontiguousarray(tensor.numpy())  # a third of the time of force=True
    except RuntimeError:
        return np.ascontiguousarray(tensor.numpy(force=True))


def array(name: str, tensor: Tensor, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """``tensor`` as a C-ordered array, if it has this ``shape`` and ``dtype``."""
    values = _values(tensor)
    if values.shape != shape or values.dtype != dtype:
        raise ValueError(
            f"{name}: expected {np.dtype(dtype)} {list(shape)}, "
            f"got {values.dtype} {list(values.shape)}"
        )
    return values


def batch_of(problem: Problem) -> Batch:
    """The arrays of ``problem``, checked against each other."""
    direct = _values(problem.direct)
    if direct.ndim != 3 or direct.dtype not in _REAL or problem.tx_irs.ndim != 3:
        raise ValueError("problem: expected complex channels with three axes each")
    (count, users, antennas), tiles = direct.shape, problem.tx_irs.shape[1]
    real, groups = _REAL[direct.dtype], problem.membership.shape[-1]
    labels = array("groups", problem.groups, (users,), np.int64)
    if set(labels.tolist()) != set(range(groups)):
        raise ValueError(f"groups: expected every number from 0 to {groups - 1}, got {labels}")
    return Batch(
        direct,
        array("tx_irs", problem.tx_irs, (count, tiles, antennas), direct.dtype),
        array("irs_user", problem.irs_user, (count, users, tiles), direct.dtype),
        labels,
        array("power", problem.power, (count,), real),
        array("weights", problem.weights, (groups,), real),
        np.empty((0, groups), real)
        if problem.min_rate is None
        else array("min_rate", problem.min_rate, (count, groups), real),
        GOALS.index(problem.objective),
    )


def batch_for(problem: Problem, request: Request) -> Batch:
    """`batch_of`, checked once for the kernels of one request that run on the same problem."""
    if request.checked is None:
        return batch_of(problem)
    if not request.checked or request.checked[0] is not problem:
        request.checked[:] = problem, batch_of(problem)
    return request.checked[1]


def point_arrays(batch: Batch, point: Point) -> tuple[np.ndarray, np.ndarray]:
    """The arrays of ``point``, checked against ``batch``. They may share its memory."""
    (count, tiles, antennas), dtype = batch.tx_irs.shape, batch.tx_irs.dtype
    return (
        array("beamformers", point[0], (count, antennas, len(batch.weights)), dtype),
        array("reflection", point[1], (count, tiles), dtype),
    )


@functools.cache
def everyone(groups: int) -> np.ndarray:
    """The subset of all groups, bool [G]."""
    return np.ones(groups, bool)


def blank_point(batch: Batch, *leading: int) -> tuple[np.ndarray, np.ndarray]:
    """Room for beams [*leading, N, G] and tiles [*leading, M]."""
    _, tiles, antennas = batch.tx_irs.shape
    dtype = batch.tx_irs.dtype
    return np.empty((*leading, antennas, len(batch.weights)), dtype), np.empty(
        (*leading, tiles), dtype
    )


def informed_point(problem: Problem, threads: int) -> Point:
    """Twin of `core.starts.informed_point`."""
    batch = batch_of(problem)
    point, threads = blank_point(batch, len(problem)), _threads_for_one_pass(batch, threads)
    spread(starts.informed, len(problem), threads, batch, everyone(len(batch.weights)), *point)
    return Point(from_numpy(point[0]), from_numpy(point[1]))


def measure(problem: Problem, point: Point, request: Request, settle: bool) -> Measures:
    """Twin of `solvers.backend.measure`."""
    batch, threads = batch_for(problem, request), request.threads
    count, groups, dtype = len(batch.power), len(batch.weights), batch.power.dtype
    beams, tiles = point_arrays(batch, point)
    if settle := settle and bool(batch.goal or len(batch.min_rate)):
        beams, tiles = beams.copy(), tiles.copy()
        point = Point(from_numpy(beams), from_numpy(tiles))
    rates = np.empty((count, len(batch.groups)), dtype), np.empty((count, groups), dtype)
    figures, feasible = np.empty((4, count), dtype), np.empty(count, bool)
    arguments = (batch, everyone(groups), settle, beams, tiles, *rates, figures, feasible)
    spread(finish.finish, count, _threads_for_one_pass(batch, threads), *arguments)
    return Measures(point, *map(from_numpy, (*rates, *figures, feasible)))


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
