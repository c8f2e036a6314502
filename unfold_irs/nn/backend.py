"""Whether layers and tools run compiled, or by their torch definition."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from unfold_irs.core.checks import require_choice


def jit_is_disabled() -> bool:
    """Whether the environment tells Numba to compile nothing. The kernels cannot run uncompiled."""
    return os.environ.get("NUMBA_DISABLE_JIT", "").strip() not in ("", "0")


_AUTO = "torch" if jit_is_disabled() else "auto"
_backend = ContextVar("backend", default=_AUTO)


@contextmanager
def use_backend(backend: str) -> Iterator[None]:
    """Within the block, and in this thread, run layers and tools on ``backend``.

    ``"torch"`` is their definition. ``"auto"``, the default, takes a kernel wherever one serves,
    unless ``NUMBA_DISABLE_JIT`` is set.
    """
    require_choice("backend", backend, ("auto", "torch"))
    token = _backend.set(_AUTO if backend == "auto" else backend)
    try:
        yield
    finally:
        _backend.reset(token)


def current_backend() -> str:
    """What `use_backend` has chosen."""
    return _backend.get()
