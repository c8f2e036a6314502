"""Moved to `preconditioned.arithmetic`."""

from unfold_irs.preconditioned.arithmetic import layer_and_peak

__all__ = ["layer_and_peak"]
