"""The networks that a config names: from files, untrained, or shipped."""

import contextlib
import functools
import itertools
from pathlib import Path
from typing import Any

import torch

from unfold_irs.channels.seeding import seeded_globals
from unfold_irs.core.problem import Problem
from unfold_irs.files.user_code import import_named
from unfold_irs.nn.convention import settings_of
from unfold_irs.nn.unfolded import UnfoldedAPG
from unfold_irs.nn.weights import SHIPPED_METHODS, load_network, shipped_path
from unfold_irs.solvers.methods.networks import network_for

LOCAL_RUNS = Path("outputs/train")


def weight_files(weights: Any) -> list[str]:
    """The files that the key ``weights`` names."""
    if weights == "latest":
        found = (path for path in LOCAL_RUNS.glob("**/weights.safetensors") if path.is_file())
        weights = max(found, key=lambda path: path.stat().st_mtime, default=None)
    files = weights if isinstance(weights, list) else [weights]
    return [str(file) for file in files if file is not None]


def short_name(file: str, files: list[str]) -> str:
    """What tells ``file`` from the other ``files`` in a label."""
    if len(files) == 1:
        return "local weights"
    for part in (lambda x: Path(x).stem, lambda x: Path(x).parent.name):
        if len(set(map(part, files))) == len(files):
            return part(file)
    return file


def loaded(file: str, layer: Any, key: str) -> UnfoldedAPG:
    """The network in ``file``, or the shipped one of that name.

    ``layer``, the setting ``key``, names the user's layer or layers.
    """
    path = shipped_path(file) if file in SHIPPED_METHODS else Path(file).expanduser()
    return load_network(path, _imported(key, layer)).eval()


def layers_of(files: list[str], layer: Any) -> list[Any]:
    """The key ``layer`` for each of ``files``. Of several files, each takes only what it needs."""
    if layer is not None and not files:
        raise ValueError("layer: names the layer of a weights file; give weights=FILE with it")
    if layer is None or len(files) == 1:
        return [layer] * len(files)
    offered = layer if isinstance(layer, list) else [layer]
    chosen = [_needed(file, offered) for file in files]
    if unused := [x for x in offered if x is not None and not any(x in y for y in chosen)]:
        raise ValueError(f"layer: none of the files in weights uses {unused[0]}")
    return [each[0] if len(each) == 1 else each or None for each in chosen]


def untrained(options: dict[str, Any], where: str) -> UnfoldedAPG:
    """``UnfoldedAPG(**options)``, with the same first weights every time."""
    if "layer" in options:
        options = options | {"layer": _imported(f"{where}.layer", options["layer"])}
    try:
        with seeded_globals(0):
            return UnfoldedAPG(**options).eval()
    except (TypeError, ValueError) as error:
        raise ValueError(f"{where}.untrained: {error}") from None


def shipped(solver: str, problem: Problem) -> UnfoldedAPG:
    """The network that `solve` takes for ``solver`` on ``problem``, to be looked at."""
    return network_for("preconditioned" if solver == "refined" else solver, problem)


@functools.lru_cache(maxsize=8)
def repeated(network: UnfoldedAPG, times: int) -> UnfoldedAPG:
    """`UnfoldedAPG.repeated`, built once so that it is no part of a timed call."""
    return network.repeated(times).eval()


def code_names(network: UnfoldedAPG, layer: Any) -> tuple[str, ...]:
    """Dotted names of the code behind ``network``, which was built from the setting ``layer``."""
    named = [x for x in (layer if isinstance(layer, list) else [layer]) if "." in str(x)]
    homes = {type(module).__module__ for module in network.modules()}
    return (*named, *(home for home in homes if not home.startswith("torch.")))


def learned_settings(network: UnfoldedAPG) -> list[dict[str, float]]:
    """The named numbers of each layer; nothing if none has any."""
    with torch.no_grad():
        settings = [{str(k): float(x) for k, x in settings_of(y).items()} for y in network.layers]
    return settings if any(settings) else []


def _needed(file: str, offered: list[Any]) -> list[Any]:
    """The fewest of the layers ``offered`` with which ``file`` loads; all, if it never does."""
    names = [name for name in dict.fromkeys(offered) if name is not None]
    for count in range(len(names) + 1):
        for some in itertools.combinations(names, count):
            with contextlib.suppress(ValueError):
                loaded(file, list(some) or None, "layer")
                return list(some)
    return names


def _imported(key: str, layer: Any) -> Any:
    if isinstance(layer, list):
        return [_imported(key, each) for each in layer]
    return import_named(key, layer) if isinstance(layer, str) and "." in layer else layer
