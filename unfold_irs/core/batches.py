"""Selecting from and joining nested named tuples of batch-first tensors."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

Nest = TypeVar("Nest")


def map_tensors(function: Callable[..., Tensor], first: Any, *others: Any) -> Any:
    """Apply ``function`` to the matching tensors of nests of one structure. None stays None."""
    if first is None:
        return None
    if isinstance(first, Tensor):
        return function(first, *others)
    return type(first)(
        *(map_tensors(function, *parts) for parts in zip(first, *others, strict=True))
    )


def take(nest: Nest, index: Any) -> Nest:
    """The instances at ``index``."""
    return map_tensors(lambda tensor: tensor[index], nest)


def join(nests: Sequence[Nest]) -> Nest:
    """The instances of all ``nests``, one after another."""
    return map_tensors(lambda *tensors: torch.cat(tensors), *nests)


def overwrite(nest: Nest, index: Tensor, values: Nest) -> Nest:
    """A copy of ``nest`` with ``values`` at ``index``."""
    return map_tensors(lambda tensor, new: tensor.index_put((index,), new), nest, values)
