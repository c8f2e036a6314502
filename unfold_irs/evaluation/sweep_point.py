"""One point of a sweep, with all that is needed to run it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch

from unfold_irs.channels.estimation_error import with_estimation_error
from unfold_irs.core import limits
from unfold_irs.core.checks import require_choice, require_positive
from unfold_irs.core.problem import Problem
from unfold_irs.dataset import configured_goal
from unfold_irs.evaluation import sweep
from unfold_irs.evaluation.code_hashes import source_digests
from unfold_irs.evaluation.draws import Draws
from unfold_irs.evaluation.methods import Method
from unfold_irs.solvers.grid import MAX_BITS

_COUNTS = {
    "phase_bits": MAX_BITS,
    "max_iterations": limits.MAX_ITERATIONS,
    "threads": limits.MAX_THREADS,
}
_CHUNK_ENTRIES = 2**21  # channel entries in memory at once
_LARGEST_CHUNK = 250


@dataclass(frozen=True)
class SweepPoint:
    """One point of the sweep."""

    swept: dict[str, Any]  #: the value of each axis
    channels: Draws
    settings: dict[str, Any]  #: for every method that does not set them itself
    chunk_size: int
    methods: list[Method]  #: with their keys resolved at this point
    rows: tuple[int, ...] = ()  #: the methods that can solve its problem

    @property
    def point(self) -> dict[str, Any]:
        """`swept`."""
        return self.swept

    def chunk_size_for(self, method: Method) -> int:
        """The point's own, unless ``method`` has a smaller one."""
        return min(self.chunk_size, method.chunk_size or self.chunk_size, self.channels.count)

    @property
    def outage(self) -> float | None:
        """The key's value, or else that of a saved problem."""
        stored, outage = self.channels.stored, self.settings["outage"]
        return stored.outage if outage is None and stored is not None else outage

    def estimates(self, truth: Problem, first: int) -> Problem:
        """What the methods are given of ``truth``, the draws from ``first`` on."""
        error, seed = self.settings["estimation_error"], self.channels.seed
        if self.channels.has_covariance:
            if error:
                raise ValueError(
                    "estimation_error: expected true channels, but the file in data.path holds "
                    "estimates with an error_covariance"
                )
            return truth.replace(outage=self.outage)
        mean = self.channels.mean(first, truth.num_draws) if self.outage else None
        return with_estimation_error(
            truth, error, seed=seed, offset=first, outage=self.outage, prior_mean=mean
        )

    def sample(self, count: int = 1) -> Problem:
        """The `estimates` of the first draws."""
        first = self.channels.first
        return self.estimates(self.channels.take(first, count), first)

    @cached_property
    def code(self) -> dict[str, str]:
        """Hashes of the user's objective and feasible set, and of what a file sets."""
        names = (str(self.settings[key]) for key in ("objective", "feasible_set"))
        code = source_digests(name for name in names if "." in name)
        stored = self.channels.settings_digest
        return code | ({"the file in data.path": stored} if stored else {})


def point_at(
    config: dict[str, Any], point: dict[str, Any], methods: list[Method], channels: Draws
) -> SweepPoint:
    """The checked settings and channels of ``point``, at which ``config`` is resolved."""
    changes = sweep.configured_cases(config).get(point.get(sweep.CASE, ""), {}) | point
    settings = {name: changes.get(name, config[name]) for name in sweep.POINT_SETTINGS}
    require_choice("start", settings["start"], ("informed", "random"))
    require_positive("estimation_error", settings["estimation_error"], allow_zero=True)
    for name, limit in _COUNTS.items():
        if settings[name] is not None:
            limits.require_within(name, settings[name], limit)
    settings["threads"] = settings["threads"] or torch.get_num_threads()
    fields = {name: value for name, value in changes.items() if name in sweep.FIELDS}
    channels = channels.at(
        config["scenario"], fields, configured_goal(settings), settings["states"]
    )
    size = max(1, min(_LARGEST_CHUNK, _CHUNK_ENTRIES // channels.entries))
    if config["chunk_size"] is not None:
        size = limits.require_within("chunk_size", config["chunk_size"], limits.MAX_DRAWS)
        limits.require_batch("chunk_size", min(size, channels.count), channels.entries)
    if config["save_solutions"] is not None:
        limits.require_batch("draws, with save_solutions", channels.count, channels.entries)
    return SweepPoint(point, channels, settings, size, methods)
