"""Spread a kernel over instances.

Kernels release the GIL, so plain threads do. Numba's ``parallel=True`` would compile several
times longer, and its thread pools are unsafe beside callers' own threads or after a fork.
"""

import functools
import itertools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

_PIECES_PER_THREAD = 6


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="unfold_irs")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def spread(kernel: Callable[..., None], count: int, threads: int, *arguments: Any) -> None:
    """Call ``kernel(first, last, *arguments)`` on pieces of ``range(count)``."""
    threads = min(threads, count)
    if count == 1:
        kernel(0, 1, *arguments)
        return
    # Small pieces even out instances of unequal cost, and let Ctrl-C in between them.
    size = min(-(-count // (threads * _PIECES_PER_THREAD)), 64)
    firsts = itertools.count(0, size)
    stopped = False

    def work() -> None:
        while not stopped and (first := next(firsts)) < count:
            kernel(first, min(first + size, count), *arguments)

    helpers = [_pool().submit(work) for _ in range(threads - 1)]
    try:
        work()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    finally:
        stopped = True
