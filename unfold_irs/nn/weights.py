"""Weights on disk: safetensors, with a format version, the layers and what they were trained on."""

import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from unfold_irs.core.checks import require_choice
from unfold_irs.core.limits import require_within
from unfold_irs.core.objectives import OBJECTIVES
from unfold_irs.core.saving import atomically, require_format
from unfold_irs.core.transforms import outside_transforms
from unfold_irs.nn.blueprint import LAYER_TYPES
from unfold_irs.nn.convention import uncompiled
from unfold_irs.nn.records import Makers, MissingLayerError, Record, rebuild, record_of
from unfold_irs.nn.unfolded import MAX_LAYERS, UnfoldedAPG

FORMAT_VERSION = 2
SHIPPED_METHODS = ("unfolded", "unfolded_deep", "unfolded_steps", "preconditioned")
_SHIPPED = Path(__file__).with_name("shipped")


def save_network(network: UnfoldedAPG, path: str | os.PathLike[str]) -> None:
    """Write ``network`` and its ``trained_on`` to a ``.safetensors`` file, atomically.

    The file records each layer's name and options, and which layers and tensors are shared.
    """
    layers = [uncompiled(layer) for layer in network.layers]
    distinct = list({id(layer): layer for layer in layers}.values())
    place = {id(layer): number for number, layer in enumerate(distinct)}
    tensors, first_names, tied, learned = {}, dict[int, str](), {}, []
    for name, value in _named_tensors(UnfoldedAPG(layer=layers)):
        if first_names.setdefault(id(value), name) != name:
            tied[name] = first_names[id(value)]
        learned += [name] * value.requires_grad
        plain = value.detach().cpu().resolve_conj()
        plain = torch.view_as_real(plain) if plain.is_complex() else plain
        tensors[name] = plain.clone(memory_format=torch.contiguous_format)
    metadata = {
        "format_version": str(FORMAT_VERSION),
        "layer": network.layer_type,
        "num_layers": str(network.num_layers),
        "layers": json.dumps([_without_blanks(record_of(layer)) for layer in distinct]),
        "order": json.dumps([place[id(layer)] for layer in layers]),
        "tied": json.dumps(tied),
        "learned": json.dumps(learned),
        "trained_on": json.dumps(network.trained_on),
    }
    if extra := [x for x in uncompiled(network).state_dict() if not x.startswith("layers.")]:
        raise ValueError(f"network: only layers are saved, not {extra[0]}; save its state_dict()")
    with atomically(path) as temporary:
        temporary.write_bytes(save(tensors, metadata))


def load_network(path: str | os.PathLike[str], layer: Makers = None) -> UnfoldedAPG:
    """Read what `save_network` or ``train.py`` wrote. Nothing is unpickled or imported.

    Args:
        layer: the class or factory of your own layers, or a list of several. It is called with
            the recorded options. For a class that was renamed, give ``{recorded name: class}``.

    Raises:
        ValueError: for a missing, damaged or foreign file, a newer format, or a missing ``layer``.
    """
    return outside_transforms("load_network", lambda: _load(path, layer))


def _load(path: str | os.PathLike[str], layer: Makers) -> UnfoldedAPG:
    if not Path(path).is_file():
        raise ValueError(f"weights: no such file: {path}")
    try:
        with safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            names = file.keys()
            # The file aligns tensors to 8 bytes. A copy has the 16 that complex128 needs.
            tensors = {name: file.get_tensor(name).clone() for name in names}
    except (SafetensorError, OSError) as error:
        hint = "; train.py writes weights.safetensors beside the folder checkpoints"
        raise ValueError(
            f"{path}: not a readable safetensors file ({error})"
            + hint * (Path(path).suffix == ".ckpt")
        ) from None
    version = require_format(path, "weights", metadata.get("format_version"), FORMAT_VERSION)
    try:
        if version == 1:
            metadata, tensors = _from_first_format(metadata, tensors)
        with torch.inference_mode(False):
            return _rebuild(metadata, tensors, layer)
    except MissingLayerError as error:
        raise ValueError(f"{error} ({path})") from None
    except (AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(f"{path}: damaged weights ({error})") from None


def shipped_path(method: str, objective: str = "sum") -> Path:
    """The file behind `shipped_network`."""
    require_choice("method", method, SHIPPED_METHODS)
    require_choice("objective", objective, (*OBJECTIVES, "min_rate"))
    fair = _SHIPPED / f"{method}_fair.safetensors"
    return fair if objective != "sum" and fair.exists() else _SHIPPED / f"{method}.safetensors"


def shipped_network(method: str, objective: str = "sum") -> UnfoldedAPG:
    """A fresh, trainable copy of a packaged network.

    Args:
        method: ``"unfolded"``, ``"unfolded_deep"`` (more of its layers), ``"unfolded_steps"``
            (its ablation, which learns the steps alone) or ``"preconditioned"``.
        objective: ``"sum"``, ``"max_min"``, ``"min_power"``, or ``"min_rate"`` for the sum with
            minimum rates. The last three share one network, which is the sum's if no other ships.
    """
    return load_network(shipped_path(method, objective))


def _named_tensors(network: UnfoldedAPG) -> Iterator[tuple[str, Tensor]]:
    for name, value in network.state_dict(keep_vars=True).items():
        if not isinstance(value, Tensor):
            raise ValueError(f"{name}: a weights file holds tensors, got {type(value).__name__}")
        yield name, value


def _without_blanks(record: Record) -> dict[str, object]:
    return {key: value for key, value in record._asdict().items() if value not in (None, ())}


def _rebuild(metadata: dict[str, str], tensors: dict[str, Tensor], layer: Makers) -> UnfoldedAPG:
    records = [Record(**fields) for fields in json.loads(metadata["layers"])]
    order, learned = json.loads(metadata["order"]), set(json.loads(metadata["learned"]))
    require_within("num_layers", len(records), MAX_LAYERS)
    distinct = rebuild(records, layer)
    network = UnfoldedAPG(int(metadata["num_layers"]), layer=[distinct[i] for i in order])
    own = dict(_named_tensors(network))
    for name in own.keys() & tensors.keys():
        if own[name].is_complex():
            tensors[name] = torch.view_as_complex(tensors[name])
        if own[name].is_floating_point() or own[name].is_complex():
            own[name].data = own[name].data.to(tensors[name].dtype)
        if isinstance(own[name], nn.Parameter):
            own[name].requires_grad_(name in learned)
    try:
        network.load_state_dict(tensors)
    except RuntimeError as error:
        if all(record.name in LAYER_TYPES for record in records):
            raise
        raise MissingLayerError(
            f"layer: does not fit the saved tensors ({str(error).splitlines()[1].strip()}); "
            "pass a factory that builds it as it was saved"
        ) from None
    for name, source in json.loads(metadata["tied"]).items():
        owner, _, attribute = name.rpartition(".")
        if name not in own:
            raise ValueError(f"no tensor {name}")
        setattr(network.get_submodule(owner), attribute, own[source])
    # A step of 0 is stored as a logarithm of -inf, and own layers may keep masks of either sign.
    built_in: list[Any] = [x for x in network.layers if type(x) in LAYER_TYPES.values()]
    if any(x.isnan().any() for x in tensors.values()) or not all(
        x.settings().isfinite().all() for x in built_in
    ):
        raise ValueError("NaN or Inf among the settings")
    network.trained_on = dict(json.loads(metadata["trained_on"]))
    return network


def _from_first_format(
    metadata: dict[str, str], tensors: dict[str, Tensor]
) -> tuple[dict[str, str], dict[str, Tensor]]:
    """Format 1 has one built-in type throughout, and the paper's layers in double precision."""
    depth, learned = int(metadata["num_layers"]), json.loads(metadata["learned"])
    if depth > len(tensors):
        raise ValueError(f"{depth} layers announced, {len(tensors)} tensors stored")
    require_choice("layer", metadata["layer"], ("apg", "preconditioned"))

    def options(prefix: str) -> dict[str, object]:
        if metadata["layer"] == "preconditioned":
            return {"learnable": bool(learned)}
        names = ("step_beam", "step_irs", "tau")
        return {name: tensors[f"{prefix}{name}"].double().exp().item() for name in names} | {
            "learn_steps": f"{prefix}step_beam" in learned,
            "learn_tau": f"{prefix}tau" in learned,
        }

    layers = [
        {"name": metadata["layer"], "options": options(f"layers.{i}.log_")} for i in range(depth)
    ]
    added = {"layers": json.dumps(layers), "order": json.dumps([*range(depth)]), "tied": "{}"}
    if metadata["layer"] == "apg":
        tensors = {name: value.float() for name, value in tensors.items()}
    return metadata | added, tensors
