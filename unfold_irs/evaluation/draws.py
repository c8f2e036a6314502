"""Where an evaluation's draws come from."""

import hashlib
import math
import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch

from unfold_irs.channels.gaussian import USED_FIELDS, gaussian_draws
from unfold_irs.channels.holdout import fingerprint, split_indices
from unfold_irs.channels.scenario import Scenario, changed_fields, dbm_to_watts
from unfold_irs.channels.seeding import SPLITS
from unfold_irs.core.checks import (
    from_mapping,
    require_choice,
    require_count,
    require_number,
    require_positive,
)
from unfold_irs.core.limits import MAX_DRAWS, require_within
from unfold_irs.core.problem import Problem
from unfold_irs.dataset import configured_problem, synthetic_states
from unfold_irs.evaluation.methods import Method

_PRECISIONS = {"auto": None, "complex64": torch.complex64, "complex128": torch.complex128}
_SYNTHETIC_DRAWS = 100
_MOST_SIZES_NAMED = 4


@dataclass(frozen=True)
class Draws:
    """Test draws of a scenario, or the draws of a file. A draw is ``states`` instances."""

    scenario: Scenario
    seed: int
    dtype: torch.dtype
    most_draws: int | None  #: the key ``draws``
    states: int = 1
    link_gains: tuple[float, ...] | None = None  #: of Gaussian links, in place of the geometry
    goal: dict[str, Any] = field(default_factory=dict)  #: for `Problem.replace`, on synthetic draws
    stored: Problem | None = None
    fingerprint: str | None = None
    split: str = "all"  #: of the file
    held_out: float = 0.0
    loaded_states: Any = None  #: the key ``states`` with which the file was read

    @cached_property
    def numbers(self) -> range:
        """The draws to evaluate."""
        if self.stored is None:
            return range(self.most_draws or _SYNTHETIC_DRAWS)
        return self._available[: self.most_draws]

    @property
    def first(self) -> int:
        """The number of the first draw."""
        return self.numbers.start

    @property
    def count(self) -> int:
        """The number of draws."""
        return len(self.numbers)

    @property
    def entries(self) -> int:
        """The complex numbers in one draw."""
        if self.stored is None:
            return self.states * self.scenario.entries
        links = (self.stored.direct, self.stored.tx_irs, self.stored.irs_user)
        return self.states * sum(link[0].numel() for link in links)

    @property
    def has_covariance(self) -> bool:
        """Whether they are a file's estimates, whose true channels are unknown."""
        return self.stored is not None and self.stored.error_covariance is not None

    @property
    def notices(self) -> list[str]:
        """Which of a file's draws are used, unless it is all that were asked for."""
        if self.stored is None:
            return []
        have, notices = self._available, []
        if self.split != "all":
            what = "instances" if self.states == 1 else "draws"
            notices.append(f"The {self.split} split is used: {what} {have[0]} to {have[-1]}.")
        if self.most_draws and self.most_draws > len(have):
            notices.append(
                f"{self.most_draws} draws were asked for, but the file gives {len(have)}."
            )
        return notices

    @property
    def settings_digest(self) -> str | None:
        """A hash of what a file holds beside its channels."""
        if (stored := self.stored) is None:
            return None
        tensors = (stored.groups, stored.power, stored.weights, stored.min_rate)
        values = [None if x is None else x.tolist() for x in tensors]
        name = stored.objective if isinstance(stored.objective, str) else None
        digest = hashlib.sha256(repr([values, name]).encode())
        # What format 2 lacked counts only where it is present, so that its hashes still hold.
        if stored.states > 1 or stored.outage:
            digest.update(repr((stored.states, stored.outage)).encode())
        for key, tensor in sorted((stored.extras | {"": stored.error_covariance}).items()):
            if tensor is not None:
                digest.update(key.encode() + tensor.numpy(force=True).tobytes())
        return digest.hexdigest()[:16]

    def at(
        self, section: dict[str, Any], swept: dict[str, Any], goal: dict[str, Any], states: Any
    ) -> "Draws":
        """The channels at a point of the sweep.

        Args:
            section: the config's ``scenario`` there.
            swept: the fields of it that the point sets; of a file, only the power.
            states: the value of that key there.
        """
        if self.stored is None:
            if "surface_shape" in swept:
                swept = {"num_tiles": None} | swept
            scenario = replace(from_mapping(Scenario, "scenario", section), **swept)
            if self.link_gains and (unused := set(changed_fields(scenario)) - set(USED_FIELDS)):
                raise ValueError(
                    f"scenario.{min(unused)}: has no effect with link_gains, "
                    f"whose draws use only {', '.join(USED_FIELDS)}"
                )
            return replace(self, scenario=scenario, goal=goal, states=synthetic_states(states))
        if other := swept.keys() - {"power_dbm"}:
            raise ValueError(
                f"sweep.{min(other)}: a file fixes it; of the scenario, only power_dbm can be swept"
            )
        changes = dict(goal)
        if swept:
            changes["power"] = dbm_to_watts(require_number("sweep.power_dbm", swept["power_dbm"]))
        if states not in (None, self.loaded_states):
            changes["states"] = states
        stored = self.stored.replace(**changes) if changes else self.stored
        return replace(self, stored=stored, states=stored.states)

    def take(self, first: int, count: int) -> Problem:
        """Draws ``first`` to ``first + count - 1``."""
        seed, dtype, states = self.seed, self.dtype, self.states
        if self.stored is not None:
            return self.stored[first * states : (first + count) * states].to(dtype)
        if self.link_gains:
            numbers = range(first, first + count)
            drawn = gaussian_draws(self.scenario, self.link_gains, numbers, seed, dtype, states)
        else:
            drawn = self.scenario.sample(count, seed, offset=first, states=states, dtype=dtype)
        return drawn.replace(**self.goal) if self.goal else drawn

    def mean(self, first: int, count: int) -> Problem | None:
        """The line of sight alone of the draws that `take` gives, if they have a geometry."""
        if self.stored is not None or self.link_gains:
            return None
        return self.scenario.sample(
            count, self.seed, offset=first, states=self.states, realisation=None, dtype=self.dtype
        )

    def describe(self, sample: Problem) -> str:
        """The sizes, the power and the targets, in words. ``sample`` is any of the draws."""
        sample, outage = self.stored or sample, sample.outage
        sizes = sample.group_sizes
        groups = f"groups of {', '.join(map(str, sizes))}"
        if len(sizes) > _MOST_SIZES_NAMED:
            groups = f"{len(sizes)} groups of {span(sizes)}"
        power = span([float(f"{dbm:.4g}") for dbm in dbm_range(sample)])
        words = [f"N {sample.num_antennas}", f"M {sample.num_tiles}", groups, f"{power} dBm"]
        if sample.min_rate is not None:
            words.append(f"targets of {span(sample.min_rate.aminmax())} bit/s/Hz")
        if self.states > 1:
            words.append(
                f"{self.states} {'subcarriers' if self.scenario.taps else 'states'} a draw"
            )
        if outage is not None:
            words.append(f"outage {outage:g}")
        return ", ".join(words)

    @cached_property
    def _available(self) -> range:
        assert self.stored is not None
        if self.split == "all":
            return range(self.stored.num_draws)
        indices = split_indices(self.stored.num_draws, self.split, self.held_out)
        return range(int(indices[0]), int(indices[-1]) + 1)


def configured_channels(config: dict[str, Any], methods: list[Method]) -> tuple[Draws, list[str]]:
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
        return Draws(scenario, seed, dtype or torch.complex64, draws, link_gains=gains), []
    if gains:
        raise ValueError("link_gains: has no effect on the file in data.path")

    mark, notices = fingerprint(stored), [str(doubt.message) for doubt in doubts]
    files = [method.network.trained_on.get("file", {}) for method in methods if method.network]
    shares = [file["held_out"] for file in files if file.get("fingerprint") == mark]
    if split == "auto":
        split = "test" if shares else "all"
    if shares and split != "test":
        notices.append("Some weights were trained on these very instances; their rates flatter.")
    channels = Draws(
        scenario,
        seed,
        dtype or stored.dtype,
        draws,
        stored=stored,
        fingerprint=mark,
        split=split,
        held_out=min(shares, default=config["data"]["held_out"]),
        loaded_states=config["states"],
    )
    return channels, notices


def _link_gains(value: Any) -> tuple[float, ...] | None:
    if value is None:
        return None
    if not isinstance(value, list) or len(value) != 3:
        raise ValueError(f"link_gains: expected [direct, tx_irs, irs_user], got {value!r}")
    return tuple(require_positive("link_gains", gain, allow_zero=True) for gain in value)


def dbm_range(problem: Problem) -> list[float]:
    """The lowest and the highest power budget."""
    return [round(30 + 10 * math.log10(watts), 4) for watts in problem.power.aminmax()]


def span(values: Any) -> str:
    """From the least of ``values`` to the greatest, in words."""
    return (
        f"{min(values):g}" if min(values) == max(values) else f"{min(values):g} to {max(values):g}"
    )
