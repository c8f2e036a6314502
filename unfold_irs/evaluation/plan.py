"""A checked evaluation config: which methods run at which points of the sweep."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch

from unfold_irs.channels.scenario import changed_fields
from unfold_irs.core import limits
from unfold_irs.core.checks import require_choice, require_flag, require_keys, require_positive
from unfold_irs.dataset import GOAL_DEFAULTS, configured_goal
from unfold_irs.evaluation import sweep
from unfold_irs.evaluation.channels import Channels, configured_channels
from unfold_irs.evaluation.methods import Method, configured_methods
from unfold_irs.evaluation.sources import PACKAGE, package_digest, source_digests
from unfold_irs.results.folder import PRESENTATION
from unfold_irs.solvers.backend import BACKENDS
from unfold_irs.solvers.grid import MAX_BITS

_SETTINGS = (*sweep.SETTINGS, "feasible_set", "backend", "threads")
_KEYS = (
    *("name", "seed", "draws", "chunk_size", "precision", "history", *_SETTINGS, *PRESENTATION),
    *("methods", "presets", "custom", "weights", "layer", "recompute"),
    *("sweep", "cases", "scenario", "link_gains", "data", "profile", "save_solutions"),
    *("states", "outage"),
)
_COUNTS = {
    "phase_bits": MAX_BITS,
    "max_iterations": limits.MAX_ITERATIONS,
    "threads": limits.MAX_THREADS,
}
_CHUNK_ENTRIES = 2**21  # channel entries in memory at once
_LARGEST_CHUNK = 250


@dataclass(frozen=True)
class Stop:
    """One point of the sweep."""

    point: dict[str, Any]  #: the swept values
    channels: Channels
    settings: dict[str, Any]  #: for every method that does not set them itself
    chunk_size: int
    rows: tuple[int, ...] = ()  #: the methods that can solve its problem

    def chunk_size_for(self, method: Method) -> int:
        """The point's own, unless ``method`` has a smaller one."""
        return min(self.chunk_size, method.chunk_size or self.chunk_size, self.channels.count)

    @cached_property
    def code(self) -> dict[str, str]:
        """Hashes of the user's objective and feasible set, and of what a file sets."""
        names = (str(self.settings[key]) for key in ("objective", "feasible_set"))
        code = source_digests(name for name in names if "." in name)
        stored = self.channels.settings_digest
        return code | ({"the file in data.path": stored} if stored else {})


@dataclass(frozen=True)
class Plan:
    """Everything that a run does."""

    config: dict[str, Any]
    methods: list[Method]
    axes: dict[str, list[Any]]
    stops: list[Stop]
    notices: list[str]
    package: str  #: a hash of this package's code

    def code(self, place: int, row: int) -> dict[str, str]:
        """Hashes of all that the results of a method at a point depend on, beside the config."""
        return {PACKAGE: self.package} | self.stops[place].code | self.methods[row].code


def make_plan(config: dict[str, Any], given: Collection[str] = ()) -> Plan:
    """Check ``config``, and load what it names, before anything is written.

    Args:
        given: the keys that the user set. A method that was asked for is never left out.
    """
    config = require_keys("config", config, _KEYS) | {"title": config["title"] or config["name"]}
    require_choice("backend", config["backend"], BACKENDS)
    limits.require_within("history", config["history"], limits.MAX_HISTORY, minimum=0)
    if config["save_solutions"] is not None:
        require_choice("save_solutions", config["save_solutions"], ("mat", "npz"))
    axes, cases = sweep.configured_axes(config), sweep.configured_cases(config)
    methods, notices = configured_methods(config, given)
    _check_references(config, [method.name for method in methods])
    channels, about_channels = configured_channels(config, methods)
    overruled = {f"scenario.{name}": name for name in changed_fields(channels.scenario)}
    overruled |= {name: name for name in GOAL_DEFAULTS if config[name] is not None}
    overruled |= {f"{name} in cases": name for case in cases.values() for name in case}
    notices += [
        f"{key} is ignored: sweep.{x} sets it." for key, x in overruled.items() if x in axes
    ]
    stops = [_stop(config, channels, cases, point) for point in sweep.points_of(axes)]
    _require_within_limits(config, stops, len(methods))
    stops, left_out = _with_able_methods(stops, methods)
    return Plan(config, methods, axes, stops, notices + left_out + about_channels, package_digest())


def _check_references(config: dict[str, Any], names: list[str]) -> None:
    """Check the keys that name methods."""
    if config["baseline"] not in (*config["presets"], *names):
        raise ValueError(f"baseline: expected the name of a method, got {config['baseline']!r}")
    profile = require_keys("profile", config["profile"], ("draws", "compile", "arithmetic"))
    limits.require_within("profile.draws", profile["draws"], limits.MAX_DRAWS, minimum=0)
    require_flag("profile.arithmetic", profile["arithmetic"])
    for key, value, known in (
        ("recompute", config["recompute"], names),
        ("profile.compile", profile["compile"], [*config["presets"], *names]),
    ):
        if not isinstance(value, bool | list):
            raise ValueError(f"{key}: expected true, false or a list of methods, got {value!r}")
        for name in value if isinstance(value, list) else ():
            require_choice(key, name, dict.fromkeys(known))


def _stop(
    config: dict[str, Any], channels: Channels, cases: dict[str, Any], point: dict[str, Any]
) -> Stop:
    changes = cases.get(point.get(sweep.CASE, ""), {}) | point
    settings = {name: changes.get(name, config[name]) for name in _SETTINGS}
    require_choice("start", settings["start"], ("informed", "random"))
    require_positive("estimation_error", settings["estimation_error"], allow_zero=True)
    for name, limit in _COUNTS.items():
        if settings[name] is not None:
            limits.require_within(name, settings[name], limit)
    settings["threads"] = settings["threads"] or torch.get_num_threads()
    fields = {name: value for name, value in changes.items() if name in sweep.FIELDS}
    channels = channels.at(fields, configured_goal(settings))
    size = max(1, min(_LARGEST_CHUNK, _CHUNK_ENTRIES // channels.entries))
    if config["chunk_size"] is not None:
        size = limits.require_within("chunk_size", config["chunk_size"], limits.MAX_DRAWS)
        limits.require_batch("chunk_size", min(size, channels.count), channels.entries)
    if config["save_solutions"] is not None:
        limits.require_batch("draws, with save_solutions", channels.count, channels.entries)
    return Stop(point, channels, settings, size)


def _require_within_limits(config: dict[str, Any], stops: list[Stop], methods: int) -> None:
    names = "draws, sweep and methods" if len(stops) > 1 else "draws and methods"
    answers = methods * sum(stop.channels.count for stop in stops)
    limits.require_total(names, answers, "answers", limits.MAX_ANSWERS)
    files = methods * sum(math.ceil(stop.channels.count / stop.chunk_size) for stop in stops)
    limits.require_total("draws and chunk_size", files, "files of results", limits.MAX_CHUNKS)
    held = config["history"] * max(min(stop.chunk_size, stop.channels.count) for stop in stops)
    limits.require_total("history and chunk_size", held, "values", limits.MAX_DRAW_ENTRIES)


def _with_able_methods(stops: list[Stop], methods: list[Method]) -> tuple[list[Stop], list[str]]:
    """``stops`` with their ``rows``, and a notice for each method that is missing from some."""
    obstacles = []
    for stop in stops:
        sample = stop.channels.take(stop.channels.first, 1)
        obstacles.append([method.obstacle(sample) for method in methods])
    left_out: dict[tuple[str, str], list[str]] = {}
    for method, found in zip(methods, zip(*obstacles, strict=True), strict=True):
        if all(found) and method.asked_for:
            raise ValueError(f"methods: {method.name} cannot solve this problem ({found[0]})")
        if reason := next(filter(None, found), None):
            where = "" if all(found) else " at some points"
            left_out.setdefault((where, reason), []).append(method.name)
    able = [tuple(row for row, obstacle in enumerate(x) if obstacle is None) for x in obstacles]
    for stop, rows, reasons in zip(stops, able, obstacles, strict=True):
        if not rows:
            where = f" at {sweep.in_words(stop.point)}" if stop.point else ""
            raise ValueError(f"methods: none can solve the problem{where} ({reasons[0]})")
    notices = [f"Left out{where}: {', '.join(x)} ({why})." for (where, why), x in left_out.items()]
    return [replace(stop, rows=rows) for stop, rows in zip(stops, able, strict=True)], notices
