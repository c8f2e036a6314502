"""A checked evaluation config: which methods run at which points of the sweep."""

import itertools
from dataclasses import dataclass, fields
from typing import Any

import torch

from unfold_irs.channels.scenario import Scenario, changed_fields
from unfold_irs.core.checks import (
    require_choice,
    require_count,
    require_keys,
    require_positive,
)
from unfold_irs.dataset import GOAL_DEFAULTS
from unfold_irs.evaluation.channels import Channels, configured_channels
from unfold_irs.evaluation.methods import Method, configured_methods
from unfold_irs.solvers.backend import BACKENDS
from unfold_irs.solvers.quantised import MAX_BITS

FIGURES = (
    *("rate_vs_sweep", "time_vs_sweep", "rate_vs_time", "rate_vs_layers", "convergence"),
    *("distribution", "learned_steps"),
)
#: What can be swept beside the fields of the scenario.
SETTINGS = ("start", "phase_bits", "estimation_error", "max_iterations")
_FIELDS = tuple(field.name for field in fields(Scenario))
_KEYS = (
    *("name", "title", "seed", "draws", "chunk_size", "precision", "threads", "backend", *SETTINGS),
    *(
        "history",
        "weights",
        "methods",
        "baseline",
        "presets",
        "custom",
        "sweep",
        "scenario",
        "data",
    ),
    *GOAL_DEFAULTS,
    *("figures", "profile", "save_solutions"),
)
_CHUNK_ENTRIES = 2**21  # channel entries in memory at once
_LARGEST_CHUNK = 250


@dataclass(frozen=True)
class Stop:
    """One point of the sweep."""

    point: dict[str, Any]  #: the swept values
    channels: Channels
    settings: dict[str, Any]  #: `SETTINGS`, and the backend and threads
    chunks: list[tuple[int, int]]  #: (first instance, count)


@dataclass(frozen=True)
class Plan:
    """Everything that a run does."""

    config: dict[str, Any]
    methods: list[Method]
    stops: list[Stop]
    notices: list[str]

    def record(self) -> dict[str, Any]:
        """The config with the presets in use only, and hashes of the files that it names."""
        names = [method.name for method in self.methods]
        presets = {name: entry for name, entry in self.config["presets"].items() if name in names}
        inputs = {
            "channels": self.stops[0].channels.fingerprint,
            "weights": {method.name: method.digest for method in self.methods if method.digest},
        }
        return self.config | {"presets": presets, "inputs": inputs}


def make_plan(config: dict[str, Any]) -> Plan:
    """Check ``config``, and load what it names, before anything is written."""
    config = require_keys("config", config, _KEYS) | {"title": config["title"] or config["name"]}
    require_choice("backend", config["backend"], BACKENDS)
    require_count("history", config["history"], minimum=0)
    require_count(
        "profile.draws",
        require_keys("profile", config["profile"], ("draws", "compile"))["draws"],
        0,
    )
    if config["save_solutions"] is not None:
        require_choice("save_solutions", config["save_solutions"], ("mat", "npz"))
    require_figures(config["figures"])
    methods, notices = configured_methods(config)
    if config["baseline"] not in (*config["presets"], *(method.name for method in methods)):
        raise ValueError(f"baseline: expected the name of a method, got {config['baseline']!r}")
    channels, about_channels = configured_channels(config, methods)
    sweep = _sweep(config["sweep"])
    notices += [
        f"scenario.{name} is ignored: sweep.{name} sets it."
        for name in changed_fields(channels.scenario)
        if name in sweep
    ]
    points = (
        dict(zip(sweep, values, strict=True)) for values in itertools.product(*sweep.values())
    )
    stops = [_stop(config, channels, point) for point in points]
    return Plan(config, methods, stops, notices + about_channels)


def require_figures(names: Any) -> None:
    """Require a list of some of `FIGURES`."""
    if not isinstance(names, list):
        raise ValueError(f"figures: expected a list, got {names!r}")
    for name in names:
        require_choice("figures", name, FIGURES)


def _sweep(section: Any) -> dict[str, list[Any]]:
    known = (*_FIELDS, *SETTINGS)
    given = require_keys("sweep", section, (*known, "scenario"))
    given |= require_keys("sweep.scenario", given.pop("scenario", None), _FIELDS)
    sweep = {k: v if isinstance(v, list) else [v] for k, v in given.items() if v is not None}
    for name, values in sweep.items():
        if not values or len(set(map(repr, values))) < len(values):
            raise ValueError(f"sweep.{name}: expected a list of different values, got {values}")
    return sweep


def _stop(config: dict[str, Any], channels: Channels, point: dict[str, Any]) -> Stop:
    settings = {name: point.get(name, config[name]) for name in (*SETTINGS, "backend", "threads")}
    require_choice("start", settings["start"], ("informed", "random"))
    require_positive("estimation_error", settings["estimation_error"], allow_zero=True)
    for name in ("phase_bits", "max_iterations", "threads"):
        if settings[name] is not None:
            require_count(name, settings[name])
    if (settings["phase_bits"] or 0) > MAX_BITS:
        raise ValueError(f"phase_bits: expected 1 to {MAX_BITS}, got {settings['phase_bits']}")
    settings["threads"] = settings["threads"] or torch.get_num_threads()
    channels = channels.at({name: value for name, value in point.items() if name in _FIELDS})
    sample = channels.take(channels.first, 1)
    entries = sample.tx_irs.numel() + sample.irs_user.numel()
    size = max(1, min(_LARGEST_CHUNK, _CHUNK_ENTRIES // entries))
    if config["chunk_size"] is not None:
        size = require_count("chunk_size", config["chunk_size"])
    end = channels.first + channels.count
    chunks = [(first, min(size, end - first)) for first in range(channels.first, end, size)]
    return Stop(point, channels, settings, chunks)
