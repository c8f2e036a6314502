"""A problem as the kernels take it, and the way to run them. Importing this loads Numba.

Kernels check no bounds, so every shape is checked here.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from unfold_irs.core.constants import GOALS
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.problem_arguments import TENSORS
from unfold_irs.kernels.differentiable.workspace import ProblemGradients
from unfold_irs.kernels.instance import Batch
from unfold_irs.kernels.simd.threads import spread
from unfold_irs.nn.operations.view import PROBLEM_TENSORS, Arrays, LazyModule, Unserved, arrays_of

_REAL = {np.dtype(np.complex64): np.dtype(np.float32), np.dtype(np.complex128): np.dtype(float)}
#: With fewer channel entries times layers, a kernel is through before another thread has woken.
_WORTH_THREADS = 60_000
#: The axes of every array that a kernel takes from a problem or a point.
_AXES = TENSORS | {"beamformers": "BNG", "reflection": "BM"}
_STARTS = LazyModule("unfold_irs.kernels.starts")
_tensors_of = operator.attrgetter(*PROBLEM_TENSORS)


def batch_of(problem: Problem, arrays: Arrays | None = None) -> Batch:
    """From the ``arrays`` of the `PROBLEM_TENSORS`; by default, from those tensors as they are."""
    arrays = arrays or arrays_of(_tensors_of(problem))
    groups = checked_groups(problem, PROBLEM_TENSORS, arrays)
    direct, tx_irs, irs_user, power, weights, min_rate = arrays
    if min_rate is None:
        min_rate = np.empty((0, len(weights)), power.dtype)
    goal = GOALS.index(problem.objective) if isinstance(problem.objective, str) else 0
    return Batch(direct, tx_irs, irs_user, groups, power, weights, min_rate, goal)


def point_arrays(batch: Batch, point: Point, *, copy: bool) -> Arrays:
    """The arrays of ``point``, checked against ``batch``; a ``copy`` if a kernel will write."""
    feed, (beams, tiles) = batch.tx_irs, arrays_of(point)
    layouts = (feed.shape, feed.dtype), (beams.shape, beams.dtype), (tiles.shape, tiles.dtype)
    _require_fit(len(batch.groups), len(batch.weights), ("tx_irs", *Point._fields), *layouts)
    return (beams.copy(), tiles.copy()) if copy else (beams, tiles)


def checked_groups(problem: Problem, names: tuple[str, ...], arrays: Arrays) -> np.ndarray:
    """Each user's group, if ``arrays``, with ``names`` from `_AXES`, fit those and each other.

    Raises:
        Unserved: if not, as in a problem that a pytree map has made.
    """
    layouts = [x if x is None else (x.shape, x.dtype) for x in arrays]
    return _checked_groups(problem.group_labels or (), problem.num_groups, names, *layouts)


@functools.lru_cache(maxsize=1024)
def _checked_groups(labels: tuple[int, ...], count: int, *named_layouts: Any) -> np.ndarray:
    if set(labels) != set(range(count)):
        raise Unserved(f"groups: expected {count} groups, got {labels}")
    _require_fit(len(labels), count, *named_layouts)
    return np.array(labels, np.int64)


@functools.lru_cache(maxsize=1024)
def _require_fit(users: int, groups: int, names: tuple[str, ...], *layouts: Any) -> None:
    """Each of ``layouts`` is a shape and a dtype, or None. The first is complex."""
    sizes, complex_ = {"K": users, "G": groups}, layouts[0][1]
    for name, layout in zip(names, layouts, strict=True):
        if layout is None:
            continue
        (shape, dtype), axes = layout, _AXES[name]
        wanted = _REAL.get(complex_) if name in ("power", "weights", "min_rate") else complex_
        fits = all(sizes.setdefault(axis, n) == n for axis, n in zip(axes, shape, strict=False))
        if not fits or len(shape) != len(axes) or complex_ not in _REAL or dtype != wanted:
            expected = ", ".join(str(sizes.get(axis, axis)) for axis in axes)
            raise Unserved(f"{name}: expected {wanted} [{expected}], got {dtype} {list(shape)}")


def checked_table(table: np.ndarray, depth: int, count: int) -> np.ndarray:
    """The settings of L = ``depth`` layers on B = ``count`` instances, as [L, S, B or 1]."""
    table = np.asarray(table, float).reshape(depth, len(table) // depth, -1)
    if table.shape[1] not in (3, 4) or table.shape[2] not in (1, count):
        raise Unserved("settings: expected 3 or 4, for all instances or for each")
    return table


@functools.cache
def everyone(groups: int) -> np.ndarray:
    """The subset of all groups, bool [G]."""
    return np.ones(groups, bool)


def blank_point(batch: Batch) -> tuple[np.ndarray, np.ndarray]:
    """Room for the beams and the tiles."""
    (count, size, antennas), dtype = batch.tx_irs.shape, batch.tx_irs.dtype
    return np.empty((count, antennas, len(batch.weights)), dtype), np.empty((count, size), dtype)


def informed(batch: Batch, threads: int | None) -> tuple[np.ndarray, np.ndarray]:
    """The beams and the tiles of the informed start."""
    beams, tiles = blank_point(batch)
    arguments = (batch, everyone(len(batch.weights)), beams, tiles)
    launch(_STARTS.informed, len(beams), batch.irs_user.size, *arguments, threads=threads)
    return beams, tiles


def blank_report(batch: Batch) -> tuple[np.ndarray, ...]:
    """Room for what `kernels.finish.report` fills in."""
    count, real = len(batch.power), batch.power.dtype
    return (
        np.empty((count, len(batch.groups)), real),
        np.empty((count, len(batch.weights)), real),
        np.empty((4, count), real),
        np.empty(count, bool),
    )


def blank_gradients(batch: Batch, needed: Sequence[bool]) -> ProblemGradients:
    """Room for the gradients in those of the `PROBLEM_TENSORS` that are ``needed``."""
    unwanted = _no_gradients(batch.direct.dtype)
    if True not in needed:
        return unwanted
    links = map(np.empty_like, batch[:3]) if True in needed[:3] else unwanted[:3]
    per_group = np.empty((2, len(batch.power), len(batch.weights)), batch.power.dtype)
    direct, tx_irs, irs_user = links
    return ProblemGradients(direct, tx_irs, irs_user, np.empty_like(batch.power), *per_group)


@functools.cache
def _no_gradients(dtype: np.dtype) -> ProblemGradients:
    link, per_group = np.empty((0, 0, 0), dtype), np.empty((0, 0), _REAL[dtype])
    return ProblemGradients(link, link, link, np.empty(0, _REAL[dtype]), per_group, per_group)


def summed_gradients(gradients: ProblemGradients) -> ProblemGradients:
    """``gradients`` in the shapes of the problem's tensors."""
    if not len(gradients.power):
        return gradients
    return gradients._replace(weights=gradients.weights.sum(0))


def launch(
    kernel: Callable[..., None],
    count: int,
    work: int,
    *arguments: object,
    threads: int | None = None,
) -> None:
    """Run ``kernel`` on ``count`` instances; if the ``work`` pays, on ``threads`` or torch's."""
    spread(
        kernel,
        count,
        (threads or torch.get_num_threads()) if work > _WORTH_THREADS else 1,
        *arguments,
    )
