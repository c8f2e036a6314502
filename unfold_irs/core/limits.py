"""Sizes past which a setting is a slip of the hand, and is refused before any work."""

from typing import Any

from unfold_irs.core.checks import require_count


def require_within(name: str, value: Any, limit: int, minimum: int = 1) -> int:
    """Return ``value`` if it is a whole number from ``minimum`` to ``limit``."""
    if require_count(name, value, minimum) > limit:
        raise ValueError(f"{name}: expected at most {limit:,}, got {value:,}")
    return int(value)
