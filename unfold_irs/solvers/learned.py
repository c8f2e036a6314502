"""Moved to `methods.networks`."""

from unfold_irs.solvers.methods.networks import network_for

__all__ = ["network_for"]
