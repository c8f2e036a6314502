"""The rows of a comparison: presets of `solve`, users' networks, and their own callables."""

import hashlib
import importlib.util
import inspect
import itertools
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from hydra.utils import instantiate
from safetensors import SafetensorError
from safetensors.torch import load_file

from unfold_irs.channels.seeding import seeded_globals
from unfold_irs.core import limits
from unfold_irs.core.checks import (
    nearest_hint,
    require_choice,
    require_count,
    require_flag,
    require_keys,
)
from unfold_irs.core.problem import Problem
from unfold_irs.evaluation import networks
from unfold_irs.evaluation.code_hashes import source_digests
from unfold_irs.files.user_code import import_named
from unfold_irs.nn.unfolded import UnfoldedAPG
from unfold_irs.results.runs import dotted
from unfold_irs.solvers.methods import METHODS, require_able

#: The keys of an entry that change no result.
REMARKS = ("label", "math", "requires", "sum_only", "chunk_size")
_COMMON_OPTIONS = ("start", "backend", "threads", "phase_bits", "quantiser")
_DESCRIPTIONS: tuple[str, ...] = ("start", "backend", "threads")
_OWN_KEYS = (*_DESCRIPTIONS, *REMARKS, "state_dict", "_partial_")
_WITHOUT: dict[str, dict[str, Any]] = {
    "states": {"states": 1},
    "outage": {"error_covariance": None, "outage": None},
}
_MOST_REPEATS = 500
_LIMITS = {
    "max_iterations": limits.MAX_ITERATIONS,
    "num_starts": limits.MAX_STARTS,
    "threads": limits.MAX_THREADS,
    "chunk_size": limits.MAX_DRAWS,
}


@dataclass(frozen=True)
class Method:
    """One row. Either ``solver`` names a method of `solve`, or ``function`` is the user's."""

    name: str
    label: str
    options: dict[str, Any] = field(default_factory=dict)
    solver: str | None = None
    function: Any = None
    network: UnfoldedAPG | None = None  #: None leaves the choice of shipped weights to `solve`
    weights: str = ""  #: a file, ``"shipped"``, ``"untrained"`` or nothing
    timing_only: bool = False  #: cut short, to measure the time of an iteration
    sum_only: bool = False  #: of a function: it solves only the paper's problem
    repeat: int = 1  #: how many times over the network's layers run
    chunk_size: int | None = None  #: of a slow method, so that its results are saved sooner
    asked_for: bool = True  #: whether the user named it
    imported: tuple[str, ...] = ()  #: dotted names of the user's code behind it
    ignores: str | None = None  #: ``"states"`` or ``"outage"``, which it is not told of
    made_from: str | None = None  #: the method of which it is the `blind` copy
    is_missing: bool = False  #: its ``weights`` are optional, and their file does not exist

    @property
    def entry(self) -> str:
        """Its name under ``presets`` or ``custom``."""
        return self.made_from or self.name

    @property
    def whole_model(self) -> dict[str, Any] | None:
        """What training recorded, if the network is a user's whole model and no stack of layers."""
        return self.network.trained_on.get("whole_model") if self.network else None

    def blind(self) -> "Method":
        """The same method, taking the estimates for exact channels."""
        name, label = f"{self.name}_blind", f"{self.label}, ignoring the error"
        return replace(self, name=name, label=label, ignores="outage", made_from=self.name)

    def view_of(self, problem: Problem) -> Problem:
        """``problem`` without what the method `ignores`."""
        return problem.replace(**_WITHOUT[self.ignores]) if self.ignores else problem

    def scored_on(self, problem: Problem) -> Problem:
        """``problem`` as its answers are judged: ignored states stand apart, but errors count."""
        return self.view_of(problem) if self.ignores == "states" else problem

    @cached_property
    def code(self) -> dict[str, str]:
        """Hashes of the user's modules and weights that its results depend on."""
        module, code = self.network or self.function, source_digests(self.imported)
        if isinstance(module, torch.nn.Module) and self.weights not in ("", "untrained"):
            values = [tensor.flatten().tolist() for tensor in module.state_dict().values()]
            code["the weights"] = hashlib.sha256(repr(values).encode()).hexdigest()[:16]
        return code

    def network_on(self, problem: Problem) -> UnfoldedAPG | None:
        """The network that runs on ``problem``, if the method has one."""
        network = self.network
        if self.solver and self.weights == "shipped":
            network = networks.shipped(self.solver, problem)
        return networks.repeated(network, self.repeat) if network and self.repeat > 1 else network

    def obstacle(self, problem: Problem) -> str | None:
        """Why it cannot solve ``problem``, if it cannot."""
        problem = self.view_of(problem)
        if self.is_missing:
            return f"there is no {self.weights}; train.py writes it"
        try:
            if self.solver is not None:
                require_able(self.solver, problem)
            if self.network is not None:
                self.network.require_patterns(problem)
        except ValueError as error:
            return str(error)
        if self.sum_only and (problem.extensions or not problem.is_plain_sum):
            return (
                f"{self.name} solves only the sum, without min_rate, feasible_set, states or outage"
            )
        return None


def configured_methods(
    config: dict[str, Any], given: Collection[str]
) -> tuple[list[Method], list[str]]:
    """The rows that ``methods``, ``weights`` and ``custom`` ask for, and notices about them.

    Args:
        given: the keys of ``config`` that the user set.
    """
    presets, custom = config["presets"], config["custom"] or {}
    seed = require_count("seed", config["seed"], minimum=0)
    names = [config["methods"]] if isinstance(config["methods"], str) else config["methods"] or []
    if not isinstance(names, list) or not isinstance(custom, dict):
        raise ValueError("methods: expected a list of names, and custom a mapping from names")
    for section in ("presets", "custom"):
        for name, entry in (config[section] or {}).items():
            if not isinstance(entry, dict) or ("solver" in entry) == ("_target_" in entry):
                hint = nearest_hint(name, presets.keys() - {name}) if section == "presets" else ""
                raise ValueError(f"{section}.{name}: expected a solver or a _target_ key.{hint}")
    custom = {str(name): entry for name, entry in custom.items()}
    entries = {str(name): entry for name, entry in presets.items()} | custom
    methods = []
    notices = [f"custom.{x} takes the place of the preset {x}." for x in custom if x in presets]
    for name in dict.fromkeys(map(str, [*names, *custom])):
        if (entry := entries.get(name)) is None:
            hint = nearest_hint(name, entries) or f" Expected some of: {', '.join(entries)}."
            raise ValueError(f"methods: no preset {name!r}.{hint}")
        if entry.get("requires") and importlib.util.find_spec(entry["requires"]) is None:
            notices.append(f"{name} is left out: it needs the package {entry['requires']}.")
            continue
        where = f"{'custom' if name in custom else 'presets'}.{name}"
        require_flag(f"{where}.math", entry.get("math", False))
        for key in _LIMITS.keys() & (entry.keys() if "solver" in entry else _OWN_KEYS):
            if entry.get(key) is not None:
                limits.require_within(f"{where}.{key}", entry[key], _LIMITS[key])
        with seeded_globals(seed):  # a user's class may draw its first weights
            method = (_of_solver if "solver" in entry else _of_target)(name, entry, where)
        asked_for = name in custom or "methods" in given
        methods.append(replace(method, asked_for=asked_for, chunk_size=entry.get("chunk_size")))
    local, about_local = _of_local_weights(config["weights"], config["layer"], entries)
    if not methods + local:
        raise ValueError(f"methods: expected at least one, got none. {' '.join(notices)}".strip())
    return methods + local, notices + about_local


def _label(name: str, entry: dict[str, Any]) -> str:
    return name if entry.get("label") is None else str(entry["label"])


def _of_solver(name: str, entry: dict[str, Any], where: str) -> Method:
    solver = entry["solver"]
    require_choice(f"{where}.solver", solver, METHODS)
    options = (*_COMMON_OPTIONS, *METHODS[solver].options)
    is_learned = "weights" in options
    own = ("solver", "label", "math", "requires", "chunk_size", "timing_only", "ignores")
    of_network = ("untrained", "layer", "repeat", "optional") * is_learned
    require_keys(where, entry, (*own, *of_network, *options))
    if entry.get("ignores") is not None:
        require_choice(f"{where}.ignores", entry["ignores"], _WITHOUT)
    method = Method(
        name,
        _label(name, entry),
        {key: entry[key] for key in options if key in entry and key != "weights"},
        solver,
        weights="shipped" * is_learned,
        timing_only=bool(entry.get("timing_only")),
        repeat=limits.require_within(f"{where}.repeat", entry.get("repeat", 1), _MOST_REPEATS),
        ignores=entry.get("ignores"),
    )
    layer, untrained = entry.get("layer"), entry.get("untrained")
    if entry.get("weights"):
        weights = str(entry["weights"])
        is_optional = require_flag(f"{where}.optional", entry.get("optional", False))
        if is_optional and not Path(weights).expanduser().exists():
            return replace(method, weights=weights, is_missing=True)
        network = networks.loaded(weights, layer, f"{where}.layer")
    elif untrained is not None:
        if not isinstance(untrained, dict):
            raise ValueError(f"{where}.untrained: expected keys and values, got {untrained!r}")
        weights, layer = "untrained", untrained.get("layer", layer)
        network = networks.untrained(untrained | ({"layer": layer} if layer else {}), where)
    elif layer is not None:
        raise ValueError(f"{where}.layer: expected weights or untrained beside it")
    else:
        return method
    imported = networks.code_names(network, layer)
    return replace(method, network=network, weights=weights, imported=imported)


def _of_local_weights(
    weights: Any, layer: Any, taken: Collection[str]
) -> tuple[list[Method], list[str]]:
    """A row for each file of ``weights``. The newest run, which nobody asked for, may fail."""
    files = networks.weight_files(weights)
    asked_for = weights != "latest" or layer is not None
    methods: list[Method] = []
    for file, kind in zip(files, networks.layers_of(files, layer), strict=True):
        try:
            network = networks.loaded(file, kind, "layer")
        except ValueError as error:
            if asked_for:
                raise
            return [], [f"The newest local weights are left out: {error}"]
        solver = network.method
        names = (f"{solver}_local" + f"_{n}" * (n > 1) for n in itertools.count(1))
        name = next(x for x in names if x not in (*taken, *(each.name for each in methods)))
        title = kind.rpartition(".")[2] if isinstance(kind, str) else solver.capitalize()
        label = f"{title}, {networks.short_name(file, files)}"
        row = Method(name, label, {}, solver, network=network, weights=file, asked_for=asked_for)
        methods.append(replace(row, imported=networks.code_names(network, kind)))
    return methods, [f"{method.label} is {method.weights}." for method in methods]


def _of_target(name: str, entry: dict[str, Any], where: str) -> Method:
    node = {key: value for key, value in entry.items() if key not in _OWN_KEYS}
    try:
        is_class = inspect.isclass(import_named(where, node["_target_"]))
        function = instantiate(
            node, _partial_=entry.get("_partial_", not is_class), _convert_="all"
        )
        inspect.signature(function)  # refuses an argument that the function does not have
    except Exception as error:  # importing runs the user's code
        cause = error.__cause__ or error
        raise ValueError(f"{where}: cannot build {node['_target_']}: {cause!r}") from error
    if isinstance(function, torch.nn.Module):
        function.eval()
    if stored := entry.get("state_dict"):
        try:
            function.load_state_dict(load_file(stored))
        except (AttributeError, OSError, RuntimeError, SafetensorError) as error:
            raise ValueError(
                f"{where}.state_dict: cannot load safetensors {stored}: {error}"
            ) from None
    return Method(
        name,
        _label(name, entry),
        {key: entry[key] for key in _DESCRIPTIONS if key in entry},
        function=function,
        weights=stored or "",
        sum_only=require_flag(f"{where}.sum_only", entry.get("sum_only", False)),
        # Any text among the arguments may name code, as a nested _target_ does.
        imported=tuple(x for x in dotted(node).values() if isinstance(x, str) and "." in x),
    )
