"""Where an evaluation's instances come from, and whether weights were trained for them."""

import math
import warnings
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch

from unfold_irs.channels.holdout import fingerprint, split_indices
from unfold_irs.channels.mix import DRAWN_FIELDS
from unfold_irs.channels.scenario import SPLITS, Scenario, dbm_to_watts
from unfold_irs.core.checks import from_mapping, require_choice, require_count, require_number
from unfold_irs.core.problem import Problem
from unfold_irs.dataset import configured_problem
from unfold_irs.evaluation.methods import Method

_PRECISIONS = {"auto": None, "complex64": torch.complex64, "complex128": torch.complex128}
_SYNTHETIC_DRAWS = 100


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

    def at(self, changes: dict[str, Any]) -> "Channels":
        """The same draws with some fields of the scenario changed; of a file, only the power."""
        if self.stored is None:
            if "surface_shape" in changes:
                changes = {"num_tiles": None} | changes
            return replace(self, scenario=replace(self.scenario, **changes))
        if other := changes.keys() - {"power_dbm"}:
            raise ValueError(f"sweep.{min(other)}: a file fixes it; only power_dbm can be swept")
        if not changes:
            return self
        watts = dbm_to_watts(require_number("sweep.power_dbm", changes["power_dbm"]))
        return replace(self, stored=self.stored.replace(power=watts))

    def take(self, first: int, count: int) -> Problem:
        """Instances ``first`` to ``first + count - 1``."""
        if self.stored is None:
            return self.scenario.sample(count, self.seed, offset=first, dtype=self.dtype)
        return self.stored[first : first + count].to(self.dtype)

    def describe(self) -> str:
        """The sizes and the power, in words."""
        sample = self.stored or self.take(0, 1)
        low, high = _dbm_range(sample)
        power = f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"
        return (
            f"N {sample.num_antennas}, M {sample.num_tiles}, groups of "
            f"{', '.join(map(str, sample.group_sizes))}, {power} dBm"
        )

    def departures(self, trained_on: dict[str, Any]) -> list[str]:
        """How these channels lie outside what a network records as ``trained_on``."""
        if not trained_on:
            return []
        sample, mix = self.stored or self.take(0, 1), trained_on.get("mix", {})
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
        if not mix and sorted(sample.group_sizes) != sorted(scenario.get("group_sizes", ())):
            found.append(
                f"group_sizes {list(sample.group_sizes)}, trained on {scenario['group_sizes']}"
            )
        if self.stored is not None:
            known = trained_on.get("file", {}).get("fingerprint") == self.fingerprint
            return found if known else [*found, "a file whose channel model may differ"]
        if not scenario:
            return [*found, "synthetic channels, trained on a file"]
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
    draws = None if config["draws"] is None else require_count("draws", config["draws"])
    seed = require_count("seed", config["seed"], minimum=0)
    scenario = from_mapping(Scenario, "scenario", config["scenario"])
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", UserWarning)
        stored = configured_problem(config)
    for doubt in doubts:  # now, and again beside the results
        warnings.warn(doubt.message, stacklevel=1)
    if stored is None:
        count = draws or _SYNTHETIC_DRAWS
        return Channels(scenario, None, None, 0, count, seed, dtype or torch.complex64), []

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


def _dbm_range(problem: Problem) -> list[float]:
    return [round(30 + 10 * math.log10(watts), 4) for watts in problem.power.aminmax()]


def _span(values: Any) -> str:
    return (
        f"{min(values):g}" if min(values) == max(values) else f"{min(values):g} to {max(values):g}"
    )
