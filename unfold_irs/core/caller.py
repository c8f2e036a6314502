"""Warnings that point at the user's line, however deep in the package they arise."""

import inspect
import sys
import warnings
from typing import Any

_LIBRARIES = ("unfold_irs", "torch")


def warn_caller(message: str, category: type[Warning]) -> None:
    """``warnings.warn``, at the nearest frame outside this package and torch."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def is_called_by_user() -> bool:
    """Whether the module that asks was entered from outside this package."""
    frame: Any = sys._getframe(1)
    module = frame.f_globals
    while frame.f_back and frame.f_globals is module:
        frame = frame.f_back
    return frame.f_globals.get("__name__", "").partition(".")[0] != "unfold_irs"
