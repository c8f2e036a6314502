"""The per-layer settings that the learned solvers run with."""

import functools

import numpy as np
import torch

from unfold_irs.nn.unfolded import UnfoldedAPG
from unfold_irs.nn.weights import METHOD_OF_LAYER, shipped_network


def layer_settings(method: str, weights: UnfoldedAPG | None) -> np.ndarray:
    """[L, settings] of ``weights``: a network, or None for the shipped ones."""
    if weights is None:
        return _shipped_settings(method)
    network = weights
    if METHOD_OF_LAYER[network.layer_type] != method:
        raise ValueError(
            f"weights: expected a network for {method!r}, "
            f"got one for {METHOD_OF_LAYER[network.layer_type]!r}"
        )
    with torch.no_grad():
        settings = network.settings().cpu().double().numpy()
    if not np.isfinite(settings).all():
        raise ValueError("weights: expected finite settings, got NaN or Inf")
    return settings


@functools.cache
def _shipped_settings(method: str) -> np.ndarray:
    return layer_settings(method, shipped_network(method))
