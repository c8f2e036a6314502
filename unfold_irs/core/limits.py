"""Sizes past which a setting is a slip of the hand, and is refused before any work."""

from typing import Any

from unfold_irs.core.checks import require_count

MAX_ANTENNAS = 10_000
MAX_TILES = 1_000_000
MAX_USERS = 100_000
MAX_GROUPS = 1_000
#: The `instance_entries` of one draw, and of the draws held at once.
MAX_DRAW_ENTRIES = 200_000_000
MAX_BATCH_ENTRIES = 2_000_000_000
MAX_DRAWS = 50_000_000
MAX_POINTS = 10_000
#: Draws times points times methods, all of which a report holds; and the files that they fill.
MAX_ANSWERS = 500_000_000
MAX_CHUNKS = 10_000_000
MAX_HISTORY = 100_000
MAX_ITERATIONS = 10_000_000
MAX_STARTS = 1_000_000
MAX_THREADS = 1_024


def instance_entries(antennas: int, tiles: int, users: int, *, covariance: bool = False) -> int:
    """The complex numbers in one instance: M N + K M + K N, and K N^2 of an error covariance."""
    return tiles * antennas + users * (tiles + antennas) + covariance * users * antennas**2


def require_within(name: str, value: Any, limit: int, minimum: int = 1) -> int:
    """Return ``value`` if it is a whole number from ``minimum`` to ``limit``."""
    if require_count(name, value, minimum) > limit:
        raise ValueError(f"{name}: expected at most {limit:,}, got {value:,}")
    return int(value)


def require_total(names: str, total: int, what: str, limit: int) -> None:
    """Refuse the settings ``names`` if together they ask for more than ``limit`` of ``what``."""
    if total > limit:
        raise ValueError(f"{names}: expected at most {limit:,} {what}, got {total:,}")


def require_batch(name: str, count: Any, entries: int) -> int:
    """Return ``count`` if so many draws, of ``entries`` channel entries each, may be held."""
    total = require_count(name, count) * entries
    require_total(name, total, "channel entries in memory at once", MAX_BATCH_ENTRIES)
    return int(count)
