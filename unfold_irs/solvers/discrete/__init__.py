"""Phases with a few bits; see docs/discrete-phases.md."""
