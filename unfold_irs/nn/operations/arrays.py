"""A problem as the kernels take it, and the way to run them. Importing this loads Numba.

Kernels check no bounds, so every shape is checked here.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import torch

from unfold_irs.core.constants import GOALS
from unfold_irs.core.problem import Problem
from unfold_irs.kernels.differentiable.workspace import ProblemGradients
from unfold_irs.kernels.instance import Batch
from unfold_irs.kernels.simd.threads import spread
from unfold_irs.nn.operations.view import Arrays, Unserved

_REAL = {np.dtype(np.complex64): np.dtype(np.float32), np.dtype(np.complex128): np.dtype(float)}
#: With fewer channel entries times layers, a kernel is through before another thread has woken.
_WORTH_THREADS = 60_000


def batch_of(problem: Problem, arrays: Arrays) -> Batch:
    """From the arrays of the `PROBLEM_TENSORS`.

    Raises:
        Unserved: if they do not fit each other, as in a problem that a pytree map has made.
    """
    direct, tx_irs, irs_user, power, weights, min_rate = arrays
    complex_, real, labels = tx_irs.dtype, _REAL.get(tx_irs.dtype), problem._labels
    if real is None or labels is None or tx_irs.ndim != 3:
        raise Unserved("problem: expected tensors that fit each other")
    count, (_, tiles, antennas), (groups, num_groups) = len(direct), tx_irs.shape, _groups(labels)
    layouts = _layouts(count, len(labels), antennas, tiles, num_groups, complex_)
    for array, (shape, dtype, name) in zip(arrays, layouts, strict=True):
        if array is not None and (array.shape != shape or array.dtype != dtype):
            got = f"{array.dtype} {list(array.shape)}"
            raise Unserved(f"{name}: expected {dtype} {list(shape)}, got {got}")
    if problem.num_groups != num_groups:  # by which points are checked
        raise Unserved(f"groups: expected {problem.num_groups} groups, got {labels}")
    if min_rate is None:
        min_rate = np.empty((0, num_groups), real)
    goal = GOALS.index(problem.objective) if isinstance(problem.objective, str) else 0
    return Batch(direct, tx_irs, irs_user, groups, power, weights, min_rate, goal)


@functools.lru_cache(maxsize=256)
def _layouts(
    count: int, users: int, antennas: int, tiles: int, groups: int, complex_: np.dtype
) -> tuple[tuple[tuple[int, ...], np.dtype, str], ...]:
    real = _REAL[complex_]
    return (
        ((count, users, antennas), complex_, "direct"),
        ((count, tiles, antennas), complex_, "tx_irs"),
        ((count, users, tiles), complex_, "irs_user"),
        ((count,), real, "power"),
        ((groups,), real, "weights"),
        ((count, groups), real, "min_rate"),
    )


@functools.lru_cache(maxsize=256)
def _groups(labels: tuple[int, ...]) -> tuple[np.ndarray, int]:
    return np.array(labels, np.int64), max(labels) + 1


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
