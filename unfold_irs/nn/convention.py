"""What makes a module a layer: ``forward(problem, point)`` returns the next `Point`.

A layer with memory also has a parameter called ``memory``. A network passes one dict down its
layers there; they read what earlier layers left, and store batch-first tensors for later ones.
"""

import inspect

from torch import Tensor, nn

from unfold_irs.core.problem import Point, Problem

Memory = dict[str, Tensor]


def call_layer(
    layer: nn.Module, problem: Problem, point: Point, memory: Memory
) -> tuple[Point, Memory]:
    """Call ``layer``, hooks and all. Returns its point and the new memory; the old one stays."""
    if "memory" not in inspect.signature(layer.forward).parameters:
        return layer(problem, point), memory
    memory = dict(memory)
    return layer(problem, point, memory=memory), memory


def is_stock(layer: nn.Module, kind: type[nn.Module]) -> bool:
    """Whether ``layer`` does just what the class ``kind`` does, so that its kernel may stand in."""
    return type(layer) is kind and not (
        layer._forward_hooks or layer._forward_pre_hooks or "forward" in vars(layer)
    )
