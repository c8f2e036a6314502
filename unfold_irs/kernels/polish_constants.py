"""Moved to `polish`."""

PHASE_SCALE = 2.0
