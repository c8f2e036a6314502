"""The unrolled network."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint as recompute_in_backward

from unfold_irs.core.checks import require_choice, require_count
from unfold_irs.core.problem import Point, Problem, conform_point
from unfold_irs.core.starts import informed_point
from unfold_irs.nn.apg_layer import APGLayer
from unfold_irs.nn.preconditioned_layer import PreconditionedLayer

LAYER_TYPES: dict[str, Any] = {"apg": APGLayer, "preconditioned": PreconditionedLayer}


class UnfoldedAPG(nn.Module):
    """A stack of layers, each with its own learnable settings: point_i = layer_i(point_(i-1)).

    Untrained, the ``"apg"`` stack is ``num_layers`` iterations of the paper's algorithm with fixed
    steps. The ``"preconditioned"`` stack answers with its best iterate, so it is never worse than
    its start. Nothing is detached between layers.

    Args:
        num_layers: the depth.
        layer: ``"apg"`` for `APGLayer`, or ``"preconditioned"`` for `PreconditionedLayer`.
        checkpoint: keep only each layer's input for the backward pass, and recompute the rest.
        layer_options: passed to every layer, such as ``step_beam``, ``step_irs``, ``tau`` and
            ``learn_tau``.

    Attributes:
        trained_on: what loaded weights were trained on; empty for a new network.

    >>> from unfold_irs import Scenario
    >>> len(UnfoldedAPG(num_layers=3).trajectory(Scenario().sample(2, seed=0)))
    3
    """

    def __init__(
        self,
        num_layers: int = 20,
        *,
        layer: str = "apg",
        checkpoint: bool = False,
        **layer_options: Any,
    ) -> None:
        super().__init__()
        require_choice("layer", layer, LAYER_TYPES)
        if layer == "apg":
            layer_options.setdefault("learn_steps", True)
        self.layer_type = layer
        self.checkpoint = checkpoint
        self.trained_on: dict[str, Any] = {}
        self.layers: Any = nn.ModuleList(
            LAYER_TYPES[layer](**layer_options)
            for _ in range(require_count("num_layers", num_layers))
        )

    @property
    def num_layers(self) -> int:
        """The depth."""
        return len(self.layers)

    def settings(self) -> Tensor:
        """Every layer's settings: [num_layers, 3] for ``"apg"``, [num_layers, 12] otherwise."""
        return torch.stack([layer.settings() for layer in self.layers])

    def forward(self, problem: Problem, point: Point | None = None) -> Point:
        """The answer after the last layer, from ``point`` or from the informed start."""
        for state in self.states(problem, point):
            last = state
        return self.layers[0].answer(problem, last)

    def trajectory(self, problem: Problem, point: Point | None = None) -> list[Point]:
        """The answer after each layer; the last one is what `forward` returns."""
        return [self.layers[0].answer(problem, state) for state in self.states(problem, point)]

    def states(self, problem: Problem, point: Point | None = None) -> Iterator[Any]:
        """The layers' own state after each of them, one at a time."""
        start = informed_point(problem) if point is None else conform_point(problem, point)
        state = self.layers[0].begin(problem, start)
        for layer in self.layers:
            arguments = (problem, state, layer.settings())
            if self.checkpoint and torch.is_grad_enabled():
                state = recompute_in_backward(layer.advance, *arguments, use_reentrant=False)
            else:
                state = layer.advance(*arguments)
            yield state
