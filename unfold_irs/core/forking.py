"""Keep torch working in a forked child, such as a worker of ``multiprocessing.Pool``.

A child inherits GNU OpenMP's record of its threads but not the threads, and waits for them for
ever in its first parallel operator.
"""

import ctypes
import os

import torch

_SOFT_PAUSE = 1
_threads_were_ended = False


def survive_forks() -> None:
    """From now on, end OpenMP's idle threads before a fork; both sides start new ones."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=_end_threads, after_in_child=_avoid_lost_threads)


def _end_threads() -> None:
    global _threads_were_ended
    # Looked up through torch's library, since a process may hold several OpenMP runtimes.
    pause = getattr(ctypes.CDLL(torch._C.__file__), "omp_pause_resource_all", None)
    _threads_were_ended = pause is not None and pause(_SOFT_PAUSE) == 0


def _avoid_lost_threads() -> None:
    if not _threads_were_ended:
        torch.set_num_threads(1)
