"""Weights on disk: safetensors, with a format version and what they were trained on."""

import json
import os
from pathlib import Path

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save

from unfold_irs.core.checks import require_choice
from unfold_irs.core.saving import atomically, require_format
from unfold_irs.nn.unfolded import UnfoldedAPG

FORMAT_VERSION = 1
#: The solver that runs each layer type.
METHOD_OF_LAYER = {"apg": "unfolded", "preconditioned": "preconditioned"}


def save_network(network: UnfoldedAPG, path: str | os.PathLike[str]) -> None:
    """Write ``network`` and its ``trained_on`` to a ``.safetensors`` file, atomically."""
    metadata = {
        "format_version": str(FORMAT_VERSION),
        "layer": network.layer_type,
        "num_layers": str(network.num_layers),
        "learned": json.dumps([name for name, _ in network.named_parameters()]),
        "trained_on": json.dumps(network.trained_on),
    }
    tensors = {name: value.cpu().clone() for name, value in network.state_dict().items()}
    with atomically(path) as temporary:
        temporary.write_bytes(save(tensors, metadata))


def load_network(path: str | os.PathLike[str]) -> UnfoldedAPG:
    """Read what `save_network` or ``train.py`` wrote. Nothing is unpickled.

    Raises:
        ValueError: for a missing, damaged or foreign file, or another format version.
    """
    if not Path(path).is_file():
        raise ValueError(f"weights: no such file: {path}")
    try:
        with safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            require_format(path, "weights", metadata.get("format_version"), FORMAT_VERSION)
            names = file.keys()
            tensors = {name: file.get_tensor(name) for name in names}
    except (SafetensorError, OSError) as error:
        raise ValueError(f"{path}: not a readable safetensors file ({error})") from None
    try:
        network = _rebuild(metadata, tensors)
    except (KeyError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(f"{path}: damaged weights ({error})") from None
    return network


def shipped_path(method: str) -> Path:
    """The packaged weights of ``"unfolded"`` or ``"preconditioned"``."""
    require_choice("method", method, METHOD_OF_LAYER.values())
    return Path(__file__).with_name("shipped") / f"{method}.safetensors"


def shipped_network(method: str) -> UnfoldedAPG:
    """A fresh, trainable copy of the packaged ``"unfolded"`` or ``"preconditioned"`` network."""
    return load_network(shipped_path(method))


def _rebuild(metadata: dict[str, str], tensors: dict[str, torch.Tensor]) -> UnfoldedAPG:
    depth, learned = int(metadata["num_layers"]), json.loads(metadata["learned"])
    if depth > len(tensors):
        raise ValueError(f"{depth} layers announced, {len(tensors)} tensors stored")
    options = {"learnable": bool(learned)}
    if metadata["layer"] == "apg":
        options = {
            "learn_steps": "layers.0.log_step_beam" in learned,
            "learn_tau": "layers.0.log_tau" in learned,
        }
    with torch.inference_mode(False):
        network = UnfoldedAPG(depth, layer=metadata["layer"], **options)
        network.load_state_dict(tensors)
    if not network.settings().isfinite().all():
        raise ValueError("NaN or Inf among the settings")
    network.trained_on = dict(json.loads(metadata["trained_on"]))
    return network
