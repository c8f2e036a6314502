"""Running plain code while ``torch.func`` or forward-mode differentiation is at work."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

Result = TypeVar("Result")


def outside_transforms(name: str, function: Callable[..., Result], *tensors: Tensor) -> Result:
    """``function`` of the bare values of ``tensors``. Its result is a constant to all derivatives.

    Within a transform, even new tensors are wrappers that NumPy cannot read and that must not be
    kept. Only the forward pass of an ``autograd.Function`` runs beneath them all.

    Raises:
        ValueError: naming ``name``, if ``vmap`` maps over one of ``tensors``.
    """
    results: list[Result] = []
    _Outside.apply(name, lambda *values: results.append(function(*values)), *tensors)
    return results[0]


class _Outside(torch.autograd.Function):
    @staticmethod
    def forward(name: str, call: Callable[..., None], *tensors: Tensor) -> Tensor:
        call(*(x.detach() for x in tensors))
        return torch.empty(0)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        pass

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Tensor:
        return torch.empty(0)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], name: str, *_: Any) -> Any:
        raise ValueError(f"{name}: cannot run under vmap; put the instances into one batch")
