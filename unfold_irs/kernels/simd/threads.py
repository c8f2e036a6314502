"""Spread a kernel over instances.

Kernels release the GIL, so plain threads do. Numba's ``parallel=True`` would compile several
times longer, and its thread pools are unsafe beside callers' own threads or after a fork.
"""

import functools
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

_LARGEST_PIECE = 64  # Ctrl-C gets in between pieces


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="unfold_irs")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def _pieces(count: int, threads: int) -> list[tuple[int, int]]:
    """Ever shorter ranges, so that threads end together though instances differ in cost."""
    pieces, first = [], 0
    while first < count:
        left = count - first
        share = left if threads == 1 else math.ceil(left / (2 * threads))
        last = first + min(share, _LARGEST_PIECE)
        pieces.append((first, last))
        first = last
    return pieces


def spread(kernel: Callable[..., None], count: int, threads: int, *arguments: Any) -> None:
    """Call ``kernel(first, last, *arguments)`` on pieces of ``range(count)``."""
    threads = min(threads, count)
    if count == 1:
        kernel(0, 1, *arguments)
        return
    pieces = iter(_pieces(count, threads))
    stopped = False

    def work() -> None:
        while not stopped and (piece := next(pieces, None)):
            kernel(*piece, *arguments)

    helpers = [_pool().submit(work) for _ in range(threads - 1)]
    try:
        work()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    finally:
        stopped = True
