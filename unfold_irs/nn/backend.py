"""Whether layers and tools run compiled, or by their torch definition."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from unfold_irs.core.checks import require_choice

_backend = ContextVar("backend", default="auto")


@contextmanager
def use_backend(backend: str) -> Iterator[None]:
    """Within the block, and in this thread, run layers and tools on ``backend``.

    ``"torch"`` is their definition. ``"auto"``, the default, takes a kernel wherever one serves.
    """
    require_choice("backend", backend, ("auto", "torch"))
    token = _backend.set(backend)
    try:
        yield
    finally:
        _backend.reset(token)


def current_backend() -> str:
    """What `use_backend` has chosen."""
    return _backend.get()
