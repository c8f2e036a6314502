"""A distribution over scenarios, for weights that serve them all."""

import math
from dataclasses import dataclass, replace

import numpy as np

from unfold_irs.channels.scenario import Scenario
from unfold_irs.core.checks import require_count, require_number, require_positive

#: The fields of a `Scenario` that every draw from a mix replaces.
DRAWN_FIELDS = (
    *("num_antennas", "num_tiles", "surface_shape", "group_sizes", "weights", "power_dbm"),
    "direct_blocked",
)


@dataclass(frozen=True)
class ScenarioMix:
    """Ranges, as (lowest, highest), from which `draw` picks the fields of a `Scenario`.

    Attributes:
        num_antennas, num_tiles: log-uniform.
        num_groups, group_size: uniform; each group has its own size.
        power_dbm: triangular, densest at the top, where the problem is hardest.
        direct_loss_db: uniform for half of the draws; the rest keep the scenario's own.
        rician_factor: uniform, for each link, in the same half.
        blocked_share: of draws with no direct link.
        weighted_share: of draws with unequal group weights, uniform from 0.5 to 1.5.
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

    def __post_init__(self) -> None:
        for name, value in list(vars(self).items()):
            if name.endswith("_share"):
                if require_positive(f"mix.{name}", value, allow_zero=True) > 1:
                    raise ValueError(f"mix.{name}: expected 0 to 1, got {value}")
                continue
            check = require_count if name.startswith(("num_", "group_")) else require_number
            listed = value if isinstance(value, list | tuple) else ()
            ends = tuple(check(f"mix.{name}", end) for end in listed)
            if len(ends) != 2 or ends[0] > ends[1]:
                raise ValueError(f"mix.{name}: expected [lowest, highest], got {value!r}")
            object.__setattr__(self, name, ends)

    def draw(self, base: Scenario, generator: np.random.Generator) -> Scenario:
        """``base`` with the mixed fields drawn anew."""

        def log_uniform(low: int, high: int) -> int:
            return round(math.exp(generator.uniform(math.log(low), math.log(high))))

        groups = generator.integers(*self.num_groups, endpoint=True)
        low, high = self.power_dbm
        weighted = generator.random() < self.weighted_share
        scenario = replace(
            base,
            num_antennas=log_uniform(*self.num_antennas),
            num_tiles=log_uniform(*self.num_tiles),
            surface_shape=None,
            group_sizes=tuple(generator.integers(*self.group_size, groups, endpoint=True)),
            weights=tuple(generator.uniform(0.5, 1.5, groups)) if weighted else None,
            power_dbm=low + (high - low) * math.sqrt(generator.random()),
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
