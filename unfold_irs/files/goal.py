"""Moved to `settings`."""

from unfold_irs.files.settings import OwnCodeNeeded

__all__ = ["OwnCodeNeeded"]
