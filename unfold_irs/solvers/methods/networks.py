"""The networks that the learned solvers run, and whether a kernel may stand in for them."""

import copy
import functools
from collections.abc import Iterator
from contextlib import contextmanager
from types import MethodType
from typing import TypeVar, cast

import torch
from torch import nn

from unfold_irs.core.problem import Problem
from unfold_irs.nn.blueprint import LAYER_TYPES
from unfold_irs.nn.convention import is_stock, uncompiled
from unfold_irs.nn.unfolded import UnfoldedAPG
from unfold_irs.nn.weights import shipped_network

Module = TypeVar("Module", bound=nn.Module)


def network_for(method: str, problem: Problem, weights: UnfoldedAPG | None = None) -> UnfoldedAPG:
    """``weights``, if they suit ``method``, or the shipped network for the goal of ``problem``.

    A shipped one is loaded once, frozen and shared: do not change it.
    """
    if weights is None:
        return _shipped(method, problem.is_plain_sum)
    method = method.removesuffix("_deep")
    # Any layers of the user's own can run one after another, which is all that `unfolded` does.
    runs_anyway = method == "unfolded" and weights.layer_type not in LAYER_TYPES
    if weights.method != method and not runs_anyway:
        raise ValueError(
            f"weights: expected a network for {method!r}, got one for {weights.method!r}"
        )
    weights.require_patterns(problem)
    return weights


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


def has_raw_steps(weights: UnfoldedAPG | None) -> bool:
    """Whether a layer's steps may have units, and so hang on the scale of the objective."""
    if weights is None or weights.method != "unfolded":
        return False
    return any(getattr(layer, "raw_steps", True) for layer in weights.layers)


@contextmanager
def frozen(network: Module) -> Iterator[Module]:
    """A view of ``network`` in evaluation mode and outside the autograd graph.

    The network stays as it is, since another thread may be training it. Hooks and buffers are
    shared, and what a layer assigns to itself in ``forward`` is passed on to it afterwards.
    """
    views: dict[nn.Module, nn.Module] = {}
    whole = _view(network, views)
    before = {module: dict(vars(view)) for module, view in views.items()}
    try:
        yield cast(Module, whole)
    finally:
        for module, view in views.items():
            for name, value in vars(view).items():
                if name not in before[module] or value is not before[module][name]:
                    vars(module)[name] = value


def _view(module: nn.Module, views: dict[nn.Module, nn.Module]) -> nn.Module:
    if isinstance(module, torch.jit.ScriptModule):  # whose state lies outside Python
        return _fixed(copy.deepcopy(module))
    module = uncompiled(module)  # what torch.compile made would call the original
    if module in views:
        return views[module]
    view = views[module] = object.__new__(type(module))
    own = vars(view)
    for name, value in vars(module).items():
        is_bound = isinstance(value, MethodType) and value.__self__ is module
        own[name] = MethodType(value.__func__, view) if is_bound else value
    own.pop("_compiled_call_impl", None)
    own["training"] = False
    parameters, children = module._parameters.items(), module._modules.items()
    own["_parameters"] = {name: x if x is None else x.detach() for name, x in parameters}
    own["_modules"] = {name: x if x is None else _view(x, views) for name, x in children}
    return view


@functools.cache
def _shipped(method: str, plain_sum: bool) -> UnfoldedAPG:
    return _fixed(shipped_network(method, "sum" if plain_sum else "max_min"))


def _fixed(module: Module) -> Module:
    for parameter in module.parameters():
        parameter.requires_grad = False  # torch.func forbids requires_grad_()
    return module.eval()
