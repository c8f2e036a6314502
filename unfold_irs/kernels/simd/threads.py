"""Spread a kernel over instances.

Kernels release the GIL, so plain threads do. Numba's ``parallel=True`` would compile several
times longer, and its thread pools are unsafe beside callers' own threads or after a fork.
``concurrent.futures`` takes long to wake a thread, and refuses work once the main one has ended.
"""

import _thread
import functools
import math
import os
from collections.abc import Callable
from contextlib import suppress

from unfold_irs.kernels.simd import interrupts


class _Job:
    """The pieces of one call of `spread`. Its fields change only under the GIL."""

    def __init__(
        self,
        kernel: Callable[..., None],
        pieces: tuple[tuple[int, int], ...],
        arguments: tuple[object, ...],
    ) -> None:
        self.kernel, self.arguments = kernel, arguments
        self.waiting = list(pieces)
        self.errors: list[BaseException] = []
        #: For each helper that has joined in, a lock that it holds until it is through.
        self.helpers: dict[int, _thread.LockType] = {}

    def work(self) -> None:
        while True:
            try:
                first, last = self.waiting.pop()
            except IndexError:
                return
            self.kernel(first, last, *self.arguments)

    def help(self) -> None:
        thread, busy = _thread.get_ident(), _thread.allocate_lock()
        with busy:
            self.helpers[thread] = busy
            try:
                self.work()
            except interrupts.Abandoned:
                pass
            except BaseException as error:
                self.errors.append(error)
                self.waiting.clear()
            del self.helpers[thread]

    def wait(self) -> None:
        for busy in list(self.helpers.values()):
            # On Windows only a wait that ends lets Ctrl-C in.
            while not busy.acquire(timeout=interrupts.TICK_SECONDS):
                pass
            busy.release()

    def abandon(self) -> None:
        self.waiting.clear()
        interrupts.abandoned.update(self.helpers)


class _Helper:
    """A thread that sleeps until it is given a job, and does not keep the process alive."""

    def __init__(self) -> None:
        self._jobs: list[_Job] = []
        self._asleep = _thread.allocate_lock()
        self._asleep.acquire()
        _thread.start_new_thread(self._serve, ())

    def wake(self, job: _Job) -> None:
        self._jobs.append(job)
        if self._asleep.locked():
            self._asleep.release()

    def recall(self, job: _Job) -> None:
        """Be free again at once, if ``job`` was over before this thread woke."""
        if job in self._jobs:
            with suppress(ValueError):
                self._jobs.remove(job)
                _idle.append(self)

    def _serve(self) -> None:
        while self._asleep.acquire():
            interrupts.abandoned.discard(_thread.get_ident())
            with suppress(IndexError):  # recalled
                self._jobs.pop().help()
                _idle.append(self)


_idle: list[_Helper] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)


def _free_helper() -> _Helper:
    try:
        return _idle.pop()
    except IndexError:
        return _Helper()


@functools.lru_cache(maxsize=64)
def _pieces(count: int, threads: int) -> tuple[tuple[int, int], ...]:
    """Ranges, the longest last, so that threads end together though instances differ in cost."""
    pieces, first = [], 0
    while first < count:
        last = first + math.ceil((count - first) / (2 * threads))
        pieces.append((first, last))
        first = last
    return tuple(reversed(pieces))


def spread(kernel: Callable[..., None], count: int, threads: int, *arguments: object) -> None:
    """Call ``kernel(first, last, *arguments)`` on pieces of ``range(count)``.

    After an error or Ctrl-C, the other threads stop within `interrupts.TICK_SECONDS`.
    """
    interrupts.start_clock()
    if count == 1 or threads == 1:
        kernel(0, count, *arguments)
        return
    threads = min(threads, count)
    job = _Job(kernel, _pieces(count, threads), arguments)
    helpers: list[_Helper] = []
    try:
        with suppress(RuntimeError):  # no thread can be started: this one does the rest
            for _ in range(threads - 1):
                helpers.append(_free_helper())
                helpers[-1].wake(job)
        job.work()
        job.wait()
    except BaseException:
        job.abandon()
        raise
    finally:
        for helper in helpers:
            helper.recall(job)
    if job.errors:
        raise job.errors[0]
