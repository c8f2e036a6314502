"""The draws that an evaluation runs on: those of a channel model, or those of a file."""

import hashlib
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch

from unfold_irs.channels.holdout import fingerprint, split_indices
from unfold_irs.channels.models import BLOCK, ChannelModel, OwnModel
from unfold_irs.channels.scenario import Scenario, require_decibels
from unfold_irs.channels.seeding import SPLITS
from unfold_irs.core.checks import require_choice, require_count
from unfold_irs.core.limits import MAX_DRAWS, require_within
from unfold_irs.core.problem import Problem
from unfold_irs.core.units import dbm_to_watts, watts_to_dbm
from unfold_irs.dataset import (
    configured_goal,
    configured_model,
    configured_problem,
    configured_states,
)
from unfold_irs.evaluation.code_hashes import source_digests
from unfold_irs.evaluation.methods import Method

_PRECISIONS = {"auto": None, "complex64": torch.complex64, "complex128": torch.complex128}
_SYNTHETIC_DRAWS = 100
_MOST_SIZES_NAMED = 4


@dataclass(frozen=True)
class Draws(ABC):
    """The true channels at one point of a sweep. A draw is ``states`` instances."""

    seed: int
    dtype: torch.dtype
    most_draws: int | None  #: the key ``draws``
    states: int

    @property
    @abstractmethod
    def numbers(self) -> range:
        """The draws to evaluate."""

    @property
    @abstractmethod
    def overview(self) -> Problem:
        """Draws that show the sizes, the goal and the range of the power."""

    @property
    @abstractmethod
    def code(self) -> dict[str, str]:
        """Hashes of what they depend on, beside the config."""

    @abstractmethod
    def take(self, first: int, count: int) -> Problem:
        """Draws ``first`` to ``first + count - 1``."""

    @abstractmethod
    def training_draws(self, count: int) -> Problem:
        """At most ``count`` draws, none of which is evaluated."""

    @property
    def first(self) -> int:
        """The number of the first draw."""
        return self.numbers.start

    @property
    def count(self) -> int:
        """The number of draws."""
        return len(self.numbers)

    @property
    def scenario(self) -> Scenario | None:
        """Their geometry, if they have one."""
        return None

    @property
    def fingerprint(self) -> str | None:
        """The hash of a file's channels."""
        return None

    @property
    def has_covariance(self) -> bool:
        """Whether they are a file's estimates, whose true channels are unknown."""
        return self.overview.error_covariance is not None

    def describe(self, outage: float | None) -> str:
        """The sizes, the power and the targets, in words."""
        draws, sizes = self.overview, self.overview.group_sizes
        groups = f"groups of {', '.join(map(str, sizes))}"
        if len(sizes) > _MOST_SIZES_NAMED:
            groups = f"{len(sizes)} groups of {span(sizes)}"
        levels = (round(watts_to_dbm(watts.item()), 4) for watts in draws.power.aminmax())
        power = span(float(f"{dbm:.4g}") for dbm in levels)
        words = [f"N {draws.num_antennas}", f"M {draws.num_tiles}", groups, f"{power} dBm"]
        if draws.min_rate is not None:
            words.append(f"targets of {span(draws.min_rate.aminmax())} bit/s/Hz")
        if self.states > 1:
            kind = "subcarriers" if self.scenario and self.scenario.taps else "states"
            words.append(f"{self.states} {kind} a draw")
        if outage is not None:
            words.append(f"outage {outage:g}")
        return ", ".join(words)


@dataclass(frozen=True)
class ModelDraws(Draws):
    """The test draws of the scenario, of Gaussian links, or of a user's function."""

    model: ChannelModel
    changes: dict[str, Any]  #: arguments of `Problem.replace`

    @property
    def numbers(self) -> range:
        return range(self.most_draws or _SYNTHETIC_DRAWS)

    @cached_property
    def overview(self) -> Problem:
        return self.take(0, BLOCK if isinstance(self.model, OwnModel) else 1)

    @property
    def code(self) -> dict[str, str]:
        return source_digests([self.model.name]) if isinstance(self.model, OwnModel) else {}

    @property
    def scenario(self) -> Scenario | None:
        return self.model if isinstance(self.model, Scenario) else None

    def take(self, first: int, count: int) -> Problem:
        return self._sample("test", first, count)

    def training_draws(self, count: int) -> Problem:
        return self._sample("train", 0, count)

    def _sample(self, split: str, first: int, count: int) -> Problem:
        drawn = self.model.sample(
            count, self.seed, split=split, offset=first, states=self.states, dtype=self.dtype
        )
        return drawn.replace(**self.changes) if self.changes else drawn


@dataclass(frozen=True)
class FileDraws(Draws):
    """The draws of a file, or those of one of its splits."""

    problem: Problem
    channel_hash: str
    split: str  #: one of `SPLITS`, or ``"all"``
    held_out: float
    loaded_states: Any  #: the key ``states`` with which the file was read

    @property
    def numbers(self) -> range:
        return self._numbers_of(self.split)[: self.most_draws]

    @property
    def overview(self) -> Problem:
        return self.problem

    @property
    def fingerprint(self) -> str:
        return self.channel_hash

    @property
    def code(self) -> dict[str, str]:
        stored = self.problem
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
        return {"the file in data.path": digest.hexdigest()[:16]}

    @property
    def notices(self) -> list[str]:
        """Which draws are used, unless it is all that were asked for."""
        have, notices = self._numbers_of(self.split), []
        if self.split != "all":
            what = "instances" if self.states == 1 else "draws"
            notices.append(f"The {self.split} split is used: {what} {have[0]} to {have[-1]}.")
        if self.most_draws and self.most_draws > len(have):
            notices.append(
                f"{self.most_draws} draws were asked for, but the file gives {len(have)}."
            )
        return notices

    def take(self, first: int, count: int) -> Problem:
        return self.problem[first * self.states : (first + count) * self.states].to(self.dtype)

    def training_draws(self, count: int) -> Problem:
        return self.take(0, min(count, len(self._numbers_of("train"))))

    def _numbers_of(self, split: str) -> range:
        draws = self.problem.num_draws
        return range(draws) if split == "all" else split_indices(draws, split, self.held_out)


def configured_file(
    config: dict[str, Any], methods: list[Method], has_pilots: bool
) -> tuple[FileDraws | None, list[str]]:
    """The file in ``data.path``, if there is one, and notices about it."""
    seed, dtype, most_draws = _common_keys(config)
    split = config["data"]["split"]
    require_choice("data.split", split, ("auto", "all", *SPLITS))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        problem = configured_problem(config)
    for warning in caught:  # now, and again beside the results
        warnings.warn(warning.message, stacklevel=1)
    if problem is None:
        return None, []

    channel_hash, notices = fingerprint(problem), [str(warning.message) for warning in caught]
    files = [method.network.trained_on.get("file", {}) for method in methods if method.network]
    shares = [file["held_out"] for file in files if file.get("fingerprint") == channel_hash]
    if split == "auto":
        split = "test" if shares or has_pilots else "all"
    if has_pilots and split in ("all", "train"):
        raise ValueError(
            "data.split: expected test or validation, since the pilots' estimator learns from the "
            f"file's training split; got {split}"
        )
    if shares and split != "test":
        notices.append("Some weights were trained on these very instances; their rates flatter.")
    file = FileDraws(
        seed,
        dtype or problem.dtype,
        most_draws,
        problem.states,
        problem,
        channel_hash,
        split,
        held_out=min(shares, default=config["data"]["held_out"]),
        loaded_states=config["states"],
    )
    return file, notices


def draws_at(config: dict[str, Any], swept: dict[str, Any], file: FileDraws | None) -> Draws:
    """The draws at a point of the sweep.

    Args:
        config: with the point's goal and ``states``.
        swept: the fields of the scenario, and the ``channels.KEY``, that the point sets.
    """
    changes = configured_goal(config)
    if file is not None:
        if other := swept.keys() - {"power_dbm"}:
            raise ValueError(
                f"sweep.{min(other)}: a file fixes it; of the scenario, only power_dbm can be swept"
            )
        if config["states"] not in (None, file.loaded_states):
            changes["states"] = config["states"]
        changes |= _swept_power(swept)
        problem = file.problem.replace(**changes) if changes else file.problem
        return replace(file, problem=problem, states=problem.states)
    seed, dtype, most_draws = _common_keys(config)
    model = configured_model(config, swept)
    if isinstance(model, OwnModel) and "power_dbm" not in model.parameters:
        changes |= _swept_power(swept)
    states = configured_states(config["states"], model)
    return ModelDraws(seed, dtype or torch.complex64, most_draws, states, model, changes)


def span(values: Iterable[Any]) -> str:
    """From the least of ``values`` to the greatest, in words."""
    ordered = sorted(values)
    return f"{ordered[0]:g}" + f" to {ordered[-1]:g}" * bool(ordered[0] != ordered[-1])


def _common_keys(config: dict[str, Any]) -> tuple[int, torch.dtype | None, int | None]:
    """``seed``, ``precision`` and ``draws``."""
    require_choice("precision", config["precision"], _PRECISIONS)
    draws = None if config["draws"] is None else require_within("draws", config["draws"], MAX_DRAWS)
    return require_count("seed", config["seed"], minimum=0), _PRECISIONS[config["precision"]], draws


def _swept_power(swept: dict[str, Any]) -> dict[str, float]:
    if "power_dbm" not in swept:
        return {}
    return {"power": dbm_to_watts(require_decibels("sweep.power_dbm", swept["power_dbm"]))}
