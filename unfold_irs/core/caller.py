"""Warnings that point at the user's line, however deep in the package they arise."""

import inspect
import warnings

_LIBRARIES = ("unfold_irs", "torch")


def warn_caller(message: str, category: type[Warning]) -> None:
    """``warnings.warn``, at the nearest frame outside this package and torch."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
