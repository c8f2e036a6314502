"""What makes a module a layer: ``forward(problem, point)`` returns the next `Point`.

A layer with memory also has a parameter called ``memory``. A network passes one dict down its
layers there; they read what earlier layers left, and store batch-first tensors for later ones.
The protocols below name what else a layer may offer. docs/layers.md has the whole convention.
"""

import inspect
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeVar, runtime_checkable

from torch import Tensor, nn
from torch.nn.modules import module as torch_module

from unfold_irs.core.problem import Point, Problem

if TYPE_CHECKING:
    from unfold_irs.nn.unfolded import UnfoldedAPG

Memory = dict[str, Tensor]
Kind = TypeVar("Kind", bound=type[nn.Module])

_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
_AS_DEFINED: dict[type, dict[str, object]] = {}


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

    def training_start(self, network: "UnfoldedAPG", problem: Problem) -> tuple[Point, Memory]:
        """The point and the memory that the first layer receives."""


@runtime_checkable
class AddsLoss(Protocol):
    """A first layer with a loss of its own."""

    def training_loss(
        self, network: "UnfoldedAPG", problem: Problem, memories: list[Memory]
    ) -> Tensor:
        """A scalar to add to the loss, from the memory after each layer."""


def call_layer(
    layer: nn.Module, problem: Problem, point: Point, memory: Memory
) -> tuple[Point, Memory]:
    """Call ``layer``, hooks and all. Returns its point and the new memory; the old one stays."""
    if _takes_memory(uncompiled(layer)):
        memory = dict(memory)
        result = layer(problem, point, memory=memory)
    else:
        result = layer(problem, point)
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
    """Note how the class ``kind`` is defined, so that `is_stock` can tell if it gets patched."""
    for owner in _own_classes(kind):
        _AS_DEFINED[owner] = {k: v for k, v in vars(owner).items() if not k.startswith("__")}
    return kind


def is_stock(layer: nn.Module, kind: type[nn.Module]) -> bool:
    """Whether ``layer`` does just what the class ``kind`` does, so that its kernel may stand in.

    A subclass, a wrapper, a parametrization, a hook (global ones too) or a patch rules that out.
    """
    own = vars(layer)
    if type(layer) is not kind or kind.__call__ is not nn.Module.__call__:
        return False
    if any(own[name] or getattr(torch_module, f"_global{name}") for name in _HOOKS):
        return False
    for owner in _own_classes(kind):
        now = {k: v for k, v in vars(owner).items() if not k.startswith("__")}
        if now != _AS_DEFINED.get(owner, now) or not own.keys().isdisjoint(now):
            return False
    return True


def _own_classes(kind: type) -> Iterator[type]:
    return (owner for owner in kind.__mro__ if owner not in nn.Module.__mro__)


def _takes_memory(layer: nn.Module) -> bool:
    """A ``forward`` that takes any keywords is judged by the one that it overrides."""
    inherited = [vars(x)["forward"] for x in type(layer).__mro__ if "forward" in vars(x)]
    for forward in (layer.forward, *inherited):
        parameters = inspect.signature(forward).parameters
        if "memory" in parameters:
            return True
        if not any(x.kind is x.VAR_KEYWORD for x in parameters.values()):
            break
    return False


def _checked_result(layer: nn.Module, result: object, before: Point) -> Point:
    parts: Sequence[Any] = result if isinstance(result, tuple | list) else [result]
    shapes = [list(x.shape) if isinstance(x, Tensor) else type(x).__name__ for x in parts]
    if shapes != [list(x.shape) for x in before]:
        raise ValueError(
            f"layer: expected {type(uncompiled(layer)).__name__} to return "
            f"Point(beamformers {list(before[0].shape)}, reflection {list(before[1].shape)}), "
            f"got {', '.join(map(str, shapes))}"
        )
    return Point(parts[0].to(before[0]), parts[1].to(before[1]))
