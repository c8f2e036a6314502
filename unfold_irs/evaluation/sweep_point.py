"""One point of a sweep, with all that is needed to run it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch

from unfold_irs.channels.estimation_error import with_estimation_error
from unfold_irs.channels.pilots import Pilots
from unfold_irs.core import limits
from unfold_irs.core.checks import require_choice, require_positive
from unfold_irs.core.problem import Problem
from unfold_irs.dataset import configured_pilots
from unfold_irs.evaluation import sweep
from unfold_irs.evaluation.code_hashes import source_digests
from unfold_irs.evaluation.draws import Draws, FileDraws, draws_at
from unfold_irs.evaluation.methods import Method
from unfold_irs.solvers.discrete.grid import MAX_BITS

_COUNTS = {
    "phase_bits": MAX_BITS,
    "max_iterations": limits.MAX_ITERATIONS,
    "threads": limits.MAX_THREADS,
}
_CHUNK_ENTRIES = 2**21  # channel entries in memory at once
_LARGEST_CHUNK = 250


@dataclass(frozen=True)
class SweepPoint:
    """The channels at one point, what the methods know of them, and how the methods run."""

    swept: dict[str, Any]  #: the value of each axis
    channels: Draws
    pilots: Pilots | None
    settings: dict[str, Any]  #: for every method that does not set them itself
    methods: list[Method]  #: with their keys resolved at this point
    given_chunk_size: int | None
    rows: tuple[int, ...] = ()  #: the methods that can solve its problem

    @property
    def outage(self) -> float | None:
        """The key's value, or else that of a saved problem."""
        outage = self.settings["outage"]
        return self.channels.overview.outage if outage is None else outage

    @property
    def entries(self) -> int:
        """The complex numbers that one draw takes, with its error covariance or its pilots."""
        draws = self.channels.overview
        sizes = draws.num_antennas, draws.num_tiles, draws.num_users
        entries = limits.instance_entries(*sizes, covariance=self.outage is not None)
        return draws.states * (entries + (self.pilots.entries if self.pilots else 0))

    @property
    def chunk_size(self) -> int:
        """The draws in memory at once."""
        return self.given_chunk_size or max(1, min(_LARGEST_CHUNK, _CHUNK_ENTRIES // self.entries))

    def chunk_size_for(self, method: Method) -> int:
        """The point's own, unless ``method`` has a smaller one."""
        return min(self.chunk_size, method.chunk_size or self.chunk_size, self.channels.count)

    @cached_property
    def code(self) -> dict[str, str]:
        """Hashes of the user's objective, feasible set and channel model, or of a file."""
        names = (str(self.settings[key]) for key in ("objective", "feasible_set"))
        return source_digests(name for name in names if "." in name) | self.channels.code

    def estimates(self, truth: Problem, first: int) -> Problem:
        """What the methods are given of ``truth``, the draws from ``first`` on."""
        error, seed = self.settings["estimation_error"], self.channels.seed
        if self.pilots is not None:
            return self.pilots(truth, seed, first)
        if self.channels.has_covariance:
            if error:
                raise ValueError(
                    "estimation_error: expected true channels, but the file in data.path holds "
                    "estimates with an error_covariance"
                )
            return truth.replace(outage=self.outage)
        line_of_sight = None
        if self.outage and (scenario := self.channels.scenario):
            alike: dict[str, Any] = {"offset": first, "states": truth.states, "dtype": truth.dtype}
            line_of_sight = scenario.sample(truth.num_draws, seed, realisation=None, **alike)
        return with_estimation_error(
            truth, error, seed=seed, offset=first, outage=self.outage, prior_mean=line_of_sight
        )

    def sample(self, count: int = 1) -> Problem:
        """The `estimates` of the first draws."""
        first = self.channels.first
        return self.estimates(self.channels.take(first, count), first)


def point_at(
    config: dict[str, Any], swept: dict[str, Any], methods: list[Method], file: FileDraws | None
) -> SweepPoint:
    """The checked point with the values ``swept``, at which ``config`` is resolved."""
    changes = sweep.changes_at(config, swept)
    settings = {name: changes.get(name, config[name]) for name in sweep.POINT_SETTINGS}
    require_choice("start", settings["start"], ("informed", "random"))
    require_positive("estimation_error", settings["estimation_error"], allow_zero=True)
    for name, limit in _COUNTS.items():
        if settings[name] is not None:
            limits.require_within(name, settings[name], limit)
    settings["threads"] = settings["threads"] or torch.get_num_threads()
    if config["chunk_size"] is not None:
        limits.require_within("chunk_size", config["chunk_size"], limits.MAX_DRAWS)

    of_channels = {name: x for name, x in changes.items() if sweep.is_of_channels(name)}
    channels = draws_at(config | settings, of_channels, file)
    section = {"pilots": sweep.pilots_at(config, swept)}
    pilots = configured_pilots(settings | section, channels.training_draws)
    point = SweepPoint(swept, channels, pilots, settings, methods, config["chunk_size"])
    limits.require_batch("chunk_size", min(point.chunk_size, channels.count), point.entries)
    if config["save_solutions"] is not None:
        limits.require_batch("draws, with save_solutions", channels.count, point.entries)
    return point
