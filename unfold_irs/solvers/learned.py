"""The networks that the learned solvers run, and whether a kernel may stand in for them."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import nn

from unfold_irs.core.problem import Problem
from unfold_irs.nn.blueprint import LAYER_TYPES
from unfold_irs.nn.convention import is_stock
from unfold_irs.nn.unfolded import UnfoldedAPG
from unfold_irs.nn.weights import shipped_network


def network_for(method: str, problem: Problem, weights: UnfoldedAPG | None = None) -> UnfoldedAPG:
    """``weights``, if they suit ``method``, or the shipped network for the goal of ``problem``.

    A shipped one is loaded once, frozen and shared: do not change it.
    """
    if weights is None:
        return _shipped(method, problem.is_plain_sum)
    # Any layers of the user's own can run one after another, which is all that `unfolded` does.
    runs_anyway = method == "unfolded" and weights.layer_type not in LAYER_TYPES
    if weights.method != method and not runs_anyway:
        raise ValueError(
            f"weights: expected a network for {method!r}, got one for {weights.method!r}"
        )
    return weights


def finite_table(settings: torch.Tensor) -> np.ndarray:
    """``settings`` in double precision, if all are finite."""
    table = settings.detach().cpu().double().numpy()
    if not np.isfinite(table).all():
        raise ValueError("weights: expected finite settings, got NaN or Inf")
    return table


def kernel_obstacle(weights: UnfoldedAPG | None, *kinds: type[nn.Module]) -> str | None:
    """Why a kernel that mirrors stacks of ``kinds`` cannot stand in for ``weights``, or None."""
    if weights is None:
        return None
    if not is_stock(weights, UnfoldedAPG):
        return "the network is a subclass, or has hooks or patches, which no kernel mirrors"
    for number, layer in enumerate(weights.layers):
        if type(layer) not in kinds:
            return f"layers[{number}] is a {type(layer).__name__}, which has no compiled kernel"
        if not is_stock(layer, type(layer)):
            return f"layers[{number}] has hooks or patches, which no kernel mirrors"
    return None


@contextmanager
def frozen(network: nn.Module) -> Iterator[None]:
    """Put ``network`` in evaluation mode and out of the autograd graph, for the time being."""
    training = [module for module in network.modules() if module.training]
    learning = [parameter for parameter in network.parameters() if parameter.requires_grad]

    def switch(on: bool) -> None:
        for module in training:
            module.training = on
        for parameter in learning:
            parameter.requires_grad = on

    switch(False)
    try:
        yield
    finally:
        switch(True)


@functools.cache
def _shipped(method: str, plain_sum: bool) -> UnfoldedAPG:
    network = shipped_network(method, "sum" if plain_sum else "max_min")
    return network.eval().requires_grad_(False)
