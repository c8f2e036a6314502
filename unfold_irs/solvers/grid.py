"""Moved to `discrete.grid`."""

from unfold_irs.solvers.discrete.grid import MAX_BITS, round_phases

__all__ = ["MAX_BITS", "round_phases"]
