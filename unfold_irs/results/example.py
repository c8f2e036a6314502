"""Until the harness imports it from its new place."""

from unfold_irs.results.chunks import Example

__all__ = ["Example"]
