"""Moved to `methods`."""

from unfold_irs.solvers.methods import METHODS, require_able

__all__ = ["METHODS", "require_able"]
