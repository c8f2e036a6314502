"""The rows of a comparison: presets of `solve`, and users' own callables."""

import hashlib
import importlib.util
import inspect
import os
import pkgutil
import sys
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import torch
from hydra.utils import instantiate
from safetensors import SafetensorError
from safetensors.torch import load_file

from unfold_irs.core.checks import nearest_hint, require_choice, require_keys
from unfold_irs.nn.unfolded import UnfoldedAPG
from unfold_irs.nn.weights import METHOD_OF_LAYER, load_network, shipped_network
from unfold_irs.solvers.solve import METHODS

LOCAL_RUNS = Path("outputs/train")
_COMMON_OPTIONS = ("start", "backend", "threads", "phase_bits", "quantiser")
_DESCRIPTIONS: tuple[str, ...] = ("start", "backend", "threads")
_OWN_KEYS = (*_DESCRIPTIONS, "label", "requires", "state_dict", "_partial_")
_WEIGHTS_OF = {
    "unfolded": "unfolded",
    "preconditioned": "preconditioned",
    "refined": "preconditioned",
}


@dataclass(frozen=True)
class Method:
    """One row. Either ``solver`` names a method of `solve`, or ``function`` is the user's."""

    name: str
    label: str
    options: dict[str, Any] = field(default_factory=dict)
    solver: str | None = None
    function: Any = None
    network: UnfoldedAPG | None = None
    weights: str = ""  #: where the network came from
    timing_only: bool = False  #: cut short, to measure the time of an iteration

    @property
    def digest(self) -> str | None:
        """A hash of the weights, so that a run does not carry on with other ones."""
        module = self.network or self.function
        if not isinstance(module, torch.nn.Module) or not self.weights:
            return None
        values = [tensor.flatten().tolist() for tensor in module.state_dict().values()]
        return hashlib.sha256(repr(values).encode()).hexdigest()[:16]


def configured_methods(config: dict[str, Any]) -> tuple[list[Method], list[str]]:
    """The rows that ``methods``, ``weights`` and ``custom`` ask for, and notices about them."""
    presets, custom = config["presets"], config["custom"] or {}
    names = [config["methods"]] if isinstance(config["methods"], str) else config["methods"] or []
    if not isinstance(names, list) or not isinstance(custom, dict):
        raise ValueError("methods: expected a list of names, and custom a mapping from names")
    if clash := custom.keys() & presets.keys():
        raise ValueError(f"custom.{min(clash)}: a preset has that name; choose another")
    for section in ("presets", "custom"):
        for name, entry in (config[section] or {}).items():
            if not isinstance(entry, dict) or ("solver" in entry) == ("_target_" in entry):
                hint = nearest_hint(name, presets.keys() - {name}) if section == "presets" else ""
                raise ValueError(f"{section}.{name}: expected a solver or a _target_ key.{hint}")
    methods, notices = [], []
    for name in dict.fromkeys(map(str, [*names, *custom])):
        section = "presets" if name in presets else "custom"
        entry = {str(key): value for key, value in (presets | custom).items()}.get(name)
        if entry is None:
            hint = nearest_hint(name, presets) or f" Expected some of: {', '.join(presets)}."
            raise ValueError(f"methods: no preset {name!r}.{hint}")
        if entry.get("requires") and importlib.util.find_spec(entry["requires"]) is None:
            notices.append(f"{name} is left out: it needs the package {entry['requires']}.")
            continue
        build = _of_solver if "solver" in entry else _of_target
        methods.append(build(name, entry, f"{section}.{name}"))
    if local := _of_local_weights(config["weights"]):
        methods.append(local)
        notices.append(f"{local.label} is {local.weights}.")
    if not methods:
        raise ValueError("methods: expected at least one, got none")
    return methods, notices


def _label(name: str, entry: dict[str, Any]) -> str:
    return name if entry.get("label") is None else str(entry["label"])


def _of_solver(name: str, entry: dict[str, Any], where: str) -> Method:
    solver = entry["solver"]
    require_choice(f"{where}.solver", solver, METHODS)
    options = (*_COMMON_OPTIONS, *METHODS[solver].options)
    untrained = ("untrained",) * (solver in _WEIGHTS_OF)
    require_keys(where, entry, ("solver", "label", "timing_only", *untrained, *options))
    method = Method(
        name,
        _label(name, entry),
        {key: entry[key] for key in options if key in entry and key != "weights"},
        solver,
        timing_only=bool(entry.get("timing_only")),
    )
    if entry.get("untrained"):
        try:
            return replace(method, network=UnfoldedAPG(**entry["untrained"]), weights="untrained")
        except TypeError as error:
            raise ValueError(f"{where}.untrained: {error}") from None
    if entry.get("weights"):
        return replace(method, network=load_network(entry["weights"]), weights=entry["weights"])
    if solver in _WEIGHTS_OF:
        return replace(method, network=shipped_network(_WEIGHTS_OF[solver]), weights="shipped")
    return method


def _of_local_weights(weights: Any) -> Method | None:
    if weights == "latest":
        found = LOCAL_RUNS.glob("**/weights.safetensors")
        weights = max(found, key=lambda path: path.stat().st_mtime, default=None)
    if weights is None:
        return None
    network = load_network(Path(str(weights)).expanduser())
    solver = METHOD_OF_LAYER[network.layer_type]
    label = f"{solver.capitalize()}, local weights"
    return Method(f"{solver}_local", label, {}, solver, network=network, weights=str(weights))


def _of_target(name: str, entry: dict[str, Any], where: str) -> Method:
    if os.getcwd() not in sys.path:  # an installed command does not look there by itself
        sys.path.append(os.getcwd())
    node = {key: value for key, value in entry.items() if key not in _OWN_KEYS}
    try:
        is_class = inspect.isclass(pkgutil.resolve_name(node["_target_"]))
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
    options = {key: entry[key] for key in _DESCRIPTIONS if key in entry}
    return Method(name, _label(name, entry), options, function=function, weights=stored or "")
