"""From the ``model`` section of a training config to a network."""

import contextlib
import re
import warnings
from collections.abc import Iterable
from typing import Any

import torch

from unfold_irs.core.checks import require_flag
from unfold_irs.core.limits import require_within
from unfold_irs.core.problem import Problem
from unfold_irs.files.user_code import import_named
from unfold_irs.nn.blueprint import LAYER_TYPES, build_layer
from unfold_irs.nn.unfolded import MAX_LAYERS, UnfoldedAPG
from unfold_irs.training.objective import training_start


def configured_network(section: dict[str, Any]) -> UnfoldedAPG:
    """A stack of ``layer``, or the whole model ``network`` as a stack of one.

    The other keys are arguments of `UnfoldedAPG`, or of the whole model.
    """
    options = dict(section)
    whole = options.pop("network", None)
    if whole and "layer" in options:
        raise ValueError("model.layer: has no effect beside model.network; give one of the two")
    key, name = ("model.network", whole) if whole else ("model.layer", options.pop("layer", None))
    built_in = () if whole else tuple(LAYER_TYPES)
    if not isinstance(name, str) or (name not in built_in and "." not in name):
        choices = "".join(f"{x}, " for x in built_in)
        raise ValueError(
            f"{key}: expected {choices}a class of yours such as mine.Gate; got {name!r}"
        )
    factory: Any = name if name in built_in else import_named(key, name)
    if not whole:
        require_within("model.num_layers", options.get("num_layers"), MAX_LAYERS)
        for flag in options.keys() & {"checkpoint", "share_weights", "learn_steps", "learn_tau"}:
            require_flag(f"model.{flag}", options[flag])
    try:
        if whole:
            network = UnfoldedAPG(layer=[build_layer(factory, options)])
        else:
            network = UnfoldedAPG(layer=factory, **options)
    except (TypeError, ValueError) as error:
        is_about_a_key = str(error).partition(":")[0] in section
        raise ValueError(f"model{'.' if is_about_a_key else ': '}{error}") from error
    if not any(parameter.requires_grad for parameter in network.parameters()):
        raise ValueError(f"{key}: {name} has no parameter to train")
    return network


def whole_model_record(
    network: UnfoldedAPG, section: dict[str, Any], depth_is_given: bool, sample: Problem
) -> dict[str, Any]:
    """What ``trained_on`` says of a whole model, so that it is not reported as one iteration.

    Warns if something that looks like a whole model is stacked by default.
    """
    if network.layer_type in LAYER_TYPES:
        return {}
    iterations = _iterations_in_first_layer(network, sample)
    if section.get("network") or (iterations > 1 and network.num_layers == 1):
        return {"whole_model": {"iterations": iterations or None}}
    if iterations > 1 and not depth_is_given:
        warnings.warn(
            f"model.layer: {section['layer']} runs {iterations} iterations itself, and is stacked "
            f"{network.num_layers} times. If it is your whole model, write "
            f"model.network={section['layer']}; if it is a layer, set model.num_layers",
            stacklevel=2,
        )
    return {}


def _iterations_in_first_layer(network: UnfoldedAPG, sample: Problem) -> int:
    """How often it calls built-in layers."""
    kinds = tuple(LAYER_TYPES.values())
    built_in = [x for x in network.layers[0].modules() if isinstance(x, kinds)]
    if not built_in:
        return 0
    calls: list[None] = []
    with contextlib.ExitStack() as hooks:
        for layer in built_in:
            hooks.enter_context(layer.register_forward_hook(lambda *_: calls.append(None)))
        _run_first_layer(network, sample)
    return len(calls)


def require_any_size(network: UnfoldedAPG, batches: Iterable[Problem]) -> None:
    """Try a user's model on a few ``batches`` of the mix, before a folder is made for it."""
    for problem in () if network.layer_type in LAYER_TYPES else batches:
        try:
            _run_first_layer(network, problem)
        except (RuntimeError, ValueError, IndexError) as error:
            if not re.search("shape|size|dimension", str(error)):
                return  # training shows it, if its own precision and device do not mend it
            raise ValueError(
                f"mix: {network.layer_type} fails on {problem.num_antennas} antennas, "
                f"{problem.num_tiles} tiles and groups of {list(problem.group_sizes)} ({error}). "
                "The mix draws new sizes for each batch; for a model of fixed size, set mix=null "
                "and its sizes under scenario"
            ) from error


@torch.no_grad()
def _run_first_layer(network: UnfoldedAPG, problem: Problem) -> None:
    problem = problem.to(torch.complex64)  # a new network is in single precision
    modes = {module: module.training for module in network.modules()}
    try:
        next(network.eval().steps(problem, *training_start(network, problem)))
    finally:
        for module, mode in modes.items():
            module.training = mode
