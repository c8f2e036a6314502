"""What makes a module a layer: ``forward(problem, point)`` returns the next `Point`.

A layer with memory also has a parameter called ``memory``. A network passes one dict down its
layers there; they read what earlier layers left, and store batch-first tensors for later ones.
The protocols below name what else a layer may offer. docs/layers.md has the whole convention.
"""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar, runtime_checkable

import torch
from torch import Tensor, nn

from unfold_irs.core.points import warn_of_angles
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.torch_internals import has_hooks

Memory = dict[str, Tensor]
Kind = TypeVar("Kind", bound=type[nn.Module])

#: The methods whose work a kernel does when it stands in for a module.
_MIRRORED = ("forward", "settings", "settings_like", "advance", "answers", "steps")
_AS_DEFINED: set[object] = set()


@runtime_checkable
class HasSettings(Protocol):
    """A layer whose learned numbers have names, for TensorBoard and the report."""

    def settings(self) -> Tensor:
        """The current settings, [S]."""

    def named_settings(self) -> dict[str, float]:
        """The same as plain numbers."""


@runtime_checkable
class StartsTraining(Protocol):
    """A first layer that chooses where training starts, in place of the informed start."""

    def training_start(self, network: Any, problem: Problem) -> tuple[Point, Memory]:
        """The point and the memory that the first layer receives."""


@runtime_checkable
class AddsLoss(Protocol):
    """A first layer with a loss of its own."""

    def training_loss(self, network: Any, problem: Problem, memories: list[Memory]) -> Tensor:
        """A scalar to add to the loss, from the memory after each layer."""


def call_layer(
    layer: nn.Module, problem: Problem, point: Point, memory: Memory
) -> tuple[Point, Memory]:
    """Call ``layer``, hooks and all. Returns its point and the new memory; the old one stays."""
    wanted = _inputs_of(uncompiled(layer))
    if wanted == "memory":
        memory = dict(memory)
        result = layer(problem, point, memory=memory)
    elif wanted == "point":
        result = layer(problem, point)
    else:
        result = layer(problem)
    return _checked_result(layer, result, point), memory


def uncompiled(layer: nn.Module) -> nn.Module:
    """The module that ``torch.compile`` wrapped, or ``layer`` itself."""
    inner = layer._modules.get("_orig_mod")
    return layer if inner is None else inner


def settings_of(layer: nn.Module) -> dict[str, float]:
    """A layer's ``named_settings()``, or else those of its parameters that are one real number."""
    if hasattr(layer, "named_settings"):
        return dict(layer.named_settings())  # type: ignore[operator]
    named = uncompiled(layer).named_parameters()
    return {name: x.item() for name, x in named if x.numel() == 1 and not x.is_complex()}


def stock(kind: Kind) -> Kind:
    """Note the methods of the class ``kind``, so that `is_as_defined` can tell them from others."""
    _AS_DEFINED.update(getattr(kind, name) for name in _MIRRORED if hasattr(kind, name))
    return kind


def is_as_defined(module: nn.Module, *methods: str) -> bool:
    """Whether no subclass and no patch has replaced these ``methods`` of a `stock` class."""
    kind, own = type(module), vars(module)
    for name in methods:
        if name in own or (hasattr(kind, name) and getattr(kind, name) not in _AS_DEFINED):
            return False
    return True


def are_stock(layers: Sequence[nn.Module], *kinds: type[nn.Module]) -> bool:
    """Whether each layer does just what one of ``kinds`` does, so that a kernel may stand in.

    A subclass, a wrapper, a parametrization, a hook (global ones too) or a patch rules that out.
    """
    samples = {type(layer): layer for layer in layers}
    return all(
        kind in kinds and is_as_defined(x, *_MIRRORED) for kind, x in samples.items()
    ) and all(not has_hooks(layer) and vars(layer).keys().isdisjoint(_MIRRORED) for layer in layers)


def is_stock(layer: nn.Module, kind: type[nn.Module]) -> bool:
    """`are_stock`, for one."""
    return are_stock([layer], kind)


def _inputs_of(layer: nn.Module) -> str:
    """The last of ``"problem"``, ``"point"`` and ``"memory"`` that its ``forward`` takes.

    A ``forward`` that takes any keywords is judged by the one that it overrides.
    """
    kind: Any = type(layer)
    if "forward" in vars(layer) or torch.compiler.is_compiling():
        wanted = _last_input(layer.forward, 0)
    else:
        wanted = _last_input_of_method(kind.forward)
    if wanted != "any":
        return wanted
    for base in kind.__mro__:
        if wanted == "any" and "forward" in vars(base):
            wanted = _last_input_of_method(vars(base)["forward"])
    return "memory" if wanted == "memory" else "point"


def _last_input(forward: Callable[..., object], unbound: int, _code: object = None) -> str:
    parameters = inspect.signature(forward).parameters
    kinds = [x.kind for x in parameters.values()]
    if len(kinds) == unbound + 1 and inspect.Parameter.VAR_POSITIONAL not in kinds:
        return "problem"  # a whole model, which makes its own start
    if "memory" in parameters:
        return "memory"
    return "any" if inspect.Parameter.VAR_KEYWORD in kinds else "point"


_remembered = functools.lru_cache(maxsize=256)(_last_input)


def _last_input_of_method(forward: Any) -> str:
    """Remembered under the method's code too, which ``%autoreload`` replaces in place."""
    if torch.compiler.is_compiling():
        return _last_input(forward, 1)
    inner = inspect.unwrap(forward) if hasattr(forward, "__wrapped__") else forward
    return _remembered(forward, 1, getattr(inner, "__code__", None))


def _checked_result(layer: nn.Module, result: object, before: Point) -> Point:
    parts: Sequence[Any] = result if isinstance(result, tuple | list) else [result]
    shapes = [x.shape if isinstance(x, Tensor) else type(x).__name__ for x in parts]
    if shapes != [before[0].shape, before[1].shape]:
        got = (x if isinstance(x, str) else str(list(x)) for x in shapes)
        raise ValueError(
            f"layer: expected {type(uncompiled(layer)).__name__} to return "
            f"Point(beamformers {list(before[0].shape)}, reflection {list(before[1].shape)}), "
            f"got {', '.join(got)}"
        )
    warn_of_angles("layer", parts[1])
    return Point(parts[0].to(before[0]), parts[1].to(before[1]))
