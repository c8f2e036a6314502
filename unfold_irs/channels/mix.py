"""A distribution over scenarios, for weights that serve them all."""

import math
from dataclasses import asdict, dataclass, replace

import numpy as np

from unfold_irs.channels.scenario import Scenario
from unfold_irs.core import limits
from unfold_irs.core.checks import require_choice, require_number, require_positive

#: The fields of a `Scenario` that every draw from a mix replaces.
DRAWN_FIELDS = (
    *("num_antennas", "num_tiles", "surface_shape", "group_sizes", "weights", "power_dbm"),
    "direct_blocked",
)
#: What a batch can be asked for; ``min_rate`` is the sum with minimum rates.
GOALS = ("sum", "max_min", "min_rate", "min_power")
_COUNTS = {
    "num_antennas": limits.MAX_ANTENNAS,
    "num_tiles": limits.MAX_TILES,
    "num_groups": limits.MAX_GROUPS,
    "group_size": limits.MAX_USERS,
}
_NUMBERS = ("power_dbm", "direct_loss_db", "rician_factor", "target_range")
#: Left out of a record at their defaults, so that it matches those of runs without them.
_OPTIONAL = ("max_users", "power_skew", "goals", "target_range")


@dataclass(frozen=True)
class ScenarioMix:
    """Ranges, as (lowest, highest), from which `draw` picks the fields of a `Scenario`.

    Attributes:
        num_antennas, num_tiles: log-uniform.
        num_groups, group_size: uniform; each group has its own size.
        power_dbm: at the share u^(1 / ``power_skew``) of its range, for a uniform u.
        direct_loss_db: uniform for half of the draws; the rest keep the scenario's own.
        rician_factor: uniform, for each link, in the same half.
        blocked_share: of draws with no direct link.
        weighted_share: of draws with unequal group weights, uniform from 0.5 to 1.5.
        max_users: caps the users of a draw. Its groups then have from half of a log-uniform
            size to all of it, so that most are small and a few are crowds.
        power_skew: 1 is uniform, 2 is triangular and densest at the top, where the problem is
            hardest, and below 1 favours the bottom.
        goals: of `GOALS`, one for each batch in turn. With none, the run's own goal holds.
        target_range: a drawn minimum rate, as a share of what a short max-min search reaches.
    """

    num_antennas: tuple[int, int] = (2, 16)
    num_tiles: tuple[int, int] = (16, 1024)
    num_groups: tuple[int, int] = (1, 4)
    group_size: tuple[int, int] = (1, 4)
    power_dbm: tuple[float, float] = (0.0, 35.0)
    direct_loss_db: tuple[float, float] = (-10.0, 20.0)
    rician_factor: tuple[float, float] = (0.0, 6.0)
    blocked_share: float = 0.15
    weighted_share: float = 0.25
    max_users: int | None = None
    power_skew: float = 2.0
    goals: tuple[str, ...] = ()
    target_range: tuple[float, float] = (0.5, 1.1)

    def __post_init__(self) -> None:
        for name in (*_COUNTS, *_NUMBERS):
            object.__setattr__(self, name, _checked_range(name, getattr(self, name)))
        for name in ("blocked_share", "weighted_share"):
            if require_positive(f"mix.{name}", getattr(self, name), allow_zero=True) > 1:
                raise ValueError(f"mix.{name}: expected 0 to 1, got {getattr(self, name)}")
        require_positive("mix.power_skew", self.power_skew)
        require_positive("mix.target_range", self.target_range[0])
        if self.max_users is not None:
            least = self.num_groups[1] * self.group_size[0]
            limits.require_within("mix.max_users", self.max_users, limits.MAX_USERS, least)
        goals = self.goals if isinstance(self.goals, list | tuple) else [self.goals]
        object.__setattr__(self, "goals", () if self.goals is None else tuple(goals))
        for goal in self.goals:
            require_choice("mix.goals", goal, GOALS)

    @property
    def sizes(self) -> tuple[int, int, int]:
        """N, M and K of the largest draw."""
        users = min(self.num_groups[1] * self.group_size[1], self.max_users or math.inf)
        return self.num_antennas[1], self.num_tiles[1], int(users)

    def describe(self) -> dict[str, object]:
        """The fields, as weights record them."""
        usual = {name: getattr(ScenarioMix, name) for name in _OPTIONAL}
        return {k: v for k, v in asdict(self).items() if k not in usual or v != usual[k]}

    def draw(self, base: Scenario, generator: np.random.Generator) -> Scenario:
        """``base`` with the mixed fields drawn anew."""
        groups = generator.integers(*self.num_groups, endpoint=True)
        low, high = self.power_dbm
        weighted = generator.random() < self.weighted_share
        scenario = replace(
            base,
            num_antennas=_log_uniform(generator, *self.num_antennas),
            num_tiles=_log_uniform(generator, *self.num_tiles),
            surface_shape=None,
            group_sizes=self._group_sizes(int(groups), generator),
            weights=tuple(generator.uniform(0.5, 1.5, groups)) if weighted else None,
            power_dbm=low + (high - low) * generator.random() ** (1 / self.power_skew),
            direct_blocked=bool(generator.random() < self.blocked_share),
        )
        if generator.random() < 0.5:
            return scenario
        return replace(
            scenario,
            direct_loss_db=generator.uniform(*self.direct_loss_db),
            rician_direct=generator.uniform(*self.rician_factor),
            rician_tx_irs=generator.uniform(*self.rician_factor),
            rician_irs_user=generator.uniform(*self.rician_factor),
        )

    def _group_sizes(self, groups: int, generator: np.random.Generator) -> tuple[int, ...]:
        low, high = self.group_size
        if self.max_users is None:
            return tuple(generator.integers(low, high, groups, endpoint=True))
        ceiling = _log_uniform(generator, low, min(high, self.max_users // groups))
        floor = max(low, ceiling // 2)
        return tuple(generator.integers(floor, ceiling, groups, endpoint=True))


def _log_uniform(generator: np.random.Generator, low: int, high: int) -> int:
    return round(math.exp(generator.uniform(math.log(low), math.log(high))))


def _checked_range(name: str, value: object) -> tuple[float, ...]:
    key, listed = f"mix.{name}", value if isinstance(value, list | tuple) else ()
    ends = tuple(
        limits.require_within(key, end, _COUNTS[name])
        if name in _COUNTS
        else require_number(key, end)
        for end in listed
    )
    if len(ends) != 2 or ends[0] > ends[1]:
        raise ValueError(f"{key}: expected [lowest, highest], got {value!r}")
    return ends
