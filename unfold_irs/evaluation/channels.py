"""Where an evaluation's instances come from, and whether weights were trained for them."""

import hashlib
import math
import warnings
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import torch

from unfold_irs.channels.gaussian import USED_FIELDS, gaussian_draws
from unfold_irs.channels.holdout import fingerprint, split_indices
from unfold_irs.channels.mix import DRAWN_FIELDS
from unfold_irs.channels.scenario import SPLITS, Scenario, changed_fields, dbm_to_watts
from unfold_irs.core.checks import (
    from_mapping,
    require_choice,
    require_count,
    require_number,
    require_positive,
)
from unfold_irs.core.limits import MAX_DRAWS, require_within
from unfold_irs.core.problem import Problem
from unfold_irs.dataset import configured_problem
from unfold_irs.evaluation.methods import Method

_PRECISIONS = {"auto": None, "complex64": torch.complex64, "complex128": torch.complex128}
_SYNTHETIC_DRAWS = 100
_MOST_SIZES_NAMED = 4


@dataclass(frozen=True)
class Channels:
    """Test draws of a scenario, or instances of a file from ``first`` on."""

    scenario: Scenario
    stored: Problem | None
    fingerprint: str | None
    first: int
    count: int
    seed: int
    dtype: torch.dtype
    link_gains: tuple[float, ...] | None = None  #: of Gaussian links, in place of the geometry
    goal: dict[str, Any] = field(default_factory=dict)  #: for `Problem.replace`, on synthetic draws

    @property
    def numbers(self) -> range:
        """The instances."""
        return range(self.first, self.first + self.count)

    @property
    def entries(self) -> int:
        """The complex numbers in one draw."""
        if self.stored is None:
            return self.scenario.entries
        links = (self.stored.direct, self.stored.tx_irs, self.stored.irs_user)
        return sum(link[0].numel() for link in links)

    @property
    def settings_digest(self) -> str | None:
        """A hash of what a file holds beside its channels."""
        if (stored := self.stored) is None:
            return None
        tensors = (stored.groups, stored.power, stored.weights, stored.min_rate)
        values = [None if x is None else x.tolist() for x in tensors]
        name = stored.objective if isinstance(stored.objective, str) else None
        return hashlib.sha256(repr([values, name]).encode()).hexdigest()[:16]

    def at(self, changes: dict[str, Any], goal: dict[str, Any]) -> "Channels":
        """The same draws with ``goal``, and other fields of the scenario; of a file, the power."""
        if self.stored is None:
            if "surface_shape" in changes:
                changes = {"num_tiles": None} | changes
            scenario = replace(self.scenario, **changes)
            if self.link_gains and (unused := set(changed_fields(scenario)) - set(USED_FIELDS)):
                raise ValueError(
                    f"scenario.{min(unused)}: has no effect with link_gains, "
                    f"whose draws use only {', '.join(USED_FIELDS)}"
                )
            return replace(self, scenario=scenario, goal=goal)
        if other := changes.keys() - {"power_dbm"}:
            raise ValueError(
                f"sweep.{min(other)}: a file fixes it; of the scenario, only power_dbm can be swept"
            )
        if changes:
            watts = dbm_to_watts(require_number("sweep.power_dbm", changes["power_dbm"]))
            goal = goal | {"power": watts}
        return replace(self, stored=self.stored.replace(**goal) if goal else self.stored)

    def take(self, first: int, count: int) -> Problem:
        """Instances ``first`` to ``first + count - 1``."""
        if self.stored is not None:
            return self.stored[first : first + count].to(self.dtype)
        if self.link_gains:
            numbers = range(first, first + count)
            drawn = gaussian_draws(self.scenario, self.link_gains, numbers, self.seed, self.dtype)
        else:
            drawn = self.scenario.sample(count, self.seed, offset=first, dtype=self.dtype)
        return drawn.replace(**self.goal) if self.goal else drawn

    def describe(self, sample: Problem) -> str:
        """The sizes, the power and the targets, in words. ``sample`` is any of the draws."""
        sample = self.stored or sample
        sizes, targets = sample.group_sizes, ""
        groups = f"groups of {', '.join(map(str, sizes))}"
        if len(sizes) > _MOST_SIZES_NAMED:
            groups = f"{len(sizes)} groups of {_span(sizes)}"
        if sample.min_rate is not None:
            targets = f", targets of {_span(sample.min_rate.aminmax())} bit/s/Hz"
        power = _span([float(f"{dbm:.4g}") for dbm in _dbm_range(sample)])
        return f"N {sample.num_antennas}, M {sample.num_tiles}, {groups}, {power} dBm{targets}"

    def departures(self, sample: Problem, trained_on: dict[str, Any]) -> list[str]:
        """How these channels lie outside what a network records as ``trained_on``."""
        if not trained_on:
            return []
        sample, mix = self.stored or sample, trained_on.get("mix", {})
        scenario = trained_on.get("scenario", {})
        here: dict[str, Any] = {
            "num_antennas": [sample.num_antennas],
            "num_tiles": [sample.num_tiles],
            "power_dbm": _dbm_range(sample),
            "num_groups": [sample.num_groups],
            "group_size": sample.group_sizes,
        }
        if self.stored is None:
            here |= {
                name: [getattr(self.scenario, name)] for name in mix.keys() & {"direct_loss_db"}
            }
        ranges = mix or {name: [scenario[name]] * 2 for name in here.keys() & scenario.keys()}
        found = [
            f"{name} {_span(here[name])}, trained on {_span(ranges[name])}"
            for name in here
            if name in ranges
            and not ranges[name][0] - 1e-3
            <= min(here[name])
            <= max(here[name])
            <= ranges[name][1] + 1e-3
        ]
        if sample.num_users > mix.get("max_users", math.inf):
            found.append(f"{sample.num_users} users, trained on at most {mix['max_users']}")
        goals = {*mix.get("goals", ()), trained_on.get("objective", "sum")}
        is_plain_sum = sample.objective == "sum" and sample.min_rate is None
        if not is_plain_sum and goals == {"sum"} and "min_rate" not in trained_on:
            found.append("another goal, trained on the plain sum rate")
        if (
            not mix
            and scenario
            and sorted(sample.group_sizes) != sorted(scenario.get("group_sizes", ()))
        ):
            found.append(
                f"group_sizes {list(sample.group_sizes)}, trained on {scenario['group_sizes']}"
            )
        if self.stored is not None:
            known = trained_on.get("file", {}).get("fingerprint") == self.fingerprint
            return found if known else [*found, "a file whose channel model may differ"]
        if not scenario:
            return [*found, "synthetic channels, trained on a file"]
        if self.link_gains:
            return [*found, "Gaussian links, trained on the geometric model"]
        skipped = {*here, "group_sizes", *(DRAWN_FIELDS if mix else ())}
        for name, value in asdict(self.scenario).items():
            value, trained = list(value) if isinstance(value, tuple) else value, scenario.get(name)
            if mix and name.startswith("rician_"):
                trained = value if value <= mix["rician_factor"][1] else _span(mix["rician_factor"])
            if name not in skipped and value != trained:
                found.append(f"{name} {value}, trained on {trained}")
        return found


def configured_channels(
    config: dict[str, Any], methods: list[Method]
) -> tuple[Channels, list[str]]:
    """The channels that ``config`` asks for, and notices about them."""
    require_choice("precision", config["precision"], _PRECISIONS)
    split, dtype = config["data"]["split"], _PRECISIONS[config["precision"]]
    require_choice("data.split", split, ("auto", "all", *SPLITS))
    draws = None if config["draws"] is None else require_within("draws", config["draws"], MAX_DRAWS)
    seed = require_count("seed", config["seed"], minimum=0)
    scenario = from_mapping(Scenario, "scenario", config["scenario"])
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", UserWarning)
        stored = configured_problem(config)
    for doubt in doubts:  # now, and again beside the results
        warnings.warn(doubt.message, stacklevel=1)
    gains = _link_gains(config["link_gains"])
    if stored is None:
        count = draws or _SYNTHETIC_DRAWS
        return Channels(scenario, None, None, 0, count, seed, dtype or torch.complex64, gains), []
    if gains:
        raise ValueError("link_gains: has no effect on the file in data.path")

    mark, notices = fingerprint(stored), [str(doubt.message) for doubt in doubts]
    files = [method.network.trained_on.get("file", {}) for method in methods if method.network]
    shares = [file["held_out"] for file in files if file.get("fingerprint") == mark]
    first, count = 0, len(stored)
    if split == "auto":
        split = "test" if shares else "all"
    if split != "all":
        indices = split_indices(count, split, min(shares, default=config["data"]["held_out"]))
        first, count = int(indices[0]), len(indices)
        notices.append(f"The {split} split is used: instances {first} to {first + count - 1}.")
    if shares and split != "test":
        notices.append("Some weights were trained on these very instances; their rates flatter.")
    if draws and draws > count:
        notices.append(f"{draws} draws were asked for, but the file gives {count}.")
    count = min(count, draws or count)
    return Channels(scenario, stored, mark, first, count, seed, dtype or stored.dtype), notices


def _link_gains(value: Any) -> tuple[float, ...] | None:
    if value is None:
        return None
    if not isinstance(value, list) or len(value) != 3:
        raise ValueError(f"link_gains: expected [direct, tx_irs, irs_user], got {value!r}")
    return tuple(require_positive("link_gains", gain, allow_zero=True) for gain in value)


def _dbm_range(problem: Problem) -> list[float]:
    return [round(30 + 10 * math.log10(watts), 4) for watts in problem.power.aminmax()]


def _span(values: Any) -> str:
    return (
        f"{min(values):g}" if min(values) == max(values) else f"{min(values):g} to {max(values):g}"
    )
