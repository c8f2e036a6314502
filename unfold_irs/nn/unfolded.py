"""The unrolled network."""

import copy
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint as recompute_in_backward

from unfold_irs.core.checks import require_choice, require_count
from unfold_irs.core.limits import require_within
from unfold_irs.core.pilot_patterns import require_trained_patterns
from unfold_irs.core.points import conform_point
from unfold_irs.core.problem import Point, Problem
from unfold_irs.nn.apg_layer import APGLayer, table_of
from unfold_irs.nn.backend import current_backend, use_backend
from unfold_irs.nn.blueprint import LAYER_TYPES, Factory, build_layer, name_of
from unfold_irs.nn.convention import (
    HasSettings,
    Memory,
    are_stock,
    call_layer,
    is_as_defined,
    stock,
    uncompiled,
)
from unfold_irs.nn.operations.iteration import Iterations, best_so_far
from unfold_irs.nn.scaled_layer import ScaledAPGLayer, schedule
from unfold_irs.nn.tools import initial_point

DEFAULT_DEPTH = 20
MAX_LAYERS = 100_000


class Step(NamedTuple):
    """What one layer passes to the next."""

    point: Point
    memory: Memory


@stock
class UnfoldedAPG(nn.Module):
    """A stack of layers: point_i = layers[i](problem, point_(i-1)).

    A layer is any module with ``forward(problem, point)``, and perhaps a ``memory`` parameter
    (docs/layers.md). Untrained, the ``"apg"`` stack is ``num_layers`` iterations of the paper's
    algorithm with fixed steps. If every layer has ``keeps_best = True``, as the ``"scaled"`` and
    ``"preconditioned"`` ones do, the stack answers with its best iterate, the start included.

    Args:
        num_layers: the depth; 20, or the length of a list of layers.
        layer: ``"apg"`` (`APGLayer`), ``"scaled"`` (`ScaledAPGLayer`), ``"preconditioned"``
            (`PreconditionedLayer`), or a class or factory, called once for each layer; one module,
            used at every depth; or a list of modules, in which one may recur.
        checkpoint: keep only each layer's input for the backward pass, and recompute the rest.
        backward_layers: differentiate through the last so many layers only; by default, all.
        share_weights: build one layer, and use it at every depth.
        layer_options: passed to the class or factory, such as ``tau`` and ``learn_tau``.

    Attributes:
        layers: the modules, which may be replaced, hooked and added to.
        trained_on: what loaded weights were trained on; empty for a new network.

    >>> from unfold_irs import Scenario
    >>> len(UnfoldedAPG(num_layers=3).trajectory(Scenario().sample(2, seed=0)))
    3
    """

    def __init__(
        self,
        num_layers: int | None = None,
        *,
        layer: str | Factory | nn.Module | Iterable[nn.Module] = "apg",
        checkpoint: bool = False,
        backward_layers: int | None = None,
        share_weights: bool = False,
        **layer_options: object,
    ) -> None:
        super().__init__()
        if num_layers is not None:
            require_within("num_layers", num_layers, MAX_LAYERS)
        if backward_layers is not None:
            require_count("backward_layers", backward_layers)
        self.checkpoint, self.backward_layers = checkpoint, backward_layers
        self.trained_on: dict[str, Any] = {}
        self.layers = nn.ModuleList(_stack(num_layers, layer, share_weights, layer_options))

    @property
    def num_layers(self) -> int:
        """The depth."""
        return len(self.layers)

    @property
    def layer_type(self) -> str:
        """A built-in layer's short name, another class's dotted name, or ``"mixed"``."""
        names = {name_of(type(uncompiled(layer))) for layer in self.layers}
        return names.pop() if len(names) == 1 else "mixed"

    @property
    def method(self) -> str:
        """The method of `solve` for these layers: the one they all name, or ``"unfolded"``."""
        all_agree = all(getattr(x, "method", None) == "preconditioned" for x in self.layers)
        return "preconditioned" if all_agree else "unfolded"

    @property
    def keeps_best(self) -> bool:
        """Whether the answer is the best iterate, and not the last."""
        return all(getattr(layer, "keeps_best", False) for layer in self.layers)

    def settings(self) -> Tensor:
        """Every layer's ``settings()``: [num_layers, 3] for the paper's iteration."""
        rows = [x.settings() for x in map(uncompiled, self.layers) if isinstance(x, HasSettings)]
        if len(rows) < self.num_layers or len({row.shape for row in rows}) > 1:
            raise ValueError(
                f"settings: the {self.layer_type} layers have no common table; use state_dict()"
            )
        return torch.stack(rows)

    def first(self, count: int | None) -> "UnfoldedAPG":
        """The network cut to at most ``count`` layers. It shares them, and its hooks."""
        if count is None or count >= self.num_layers:
            return self
        return self._with_layers(list(self.layers)[: require_count("count", count)])

    def repeated(self, times: int) -> "UnfoldedAPG":
        """A deeper network that runs these very layers ``times`` times over."""
        require_within("times", times, MAX_LAYERS // self.num_layers)
        return self._with_layers(list(self.layers) * times)

    def forward(self, problem: Problem, point: Point | None = None) -> Point:
        """The answer after the last layer, from ``point`` or from the informed start."""
        layers: list[Any] = list(self.layers)
        if self._is_one_operation(layers):
            self.require_patterns(problem)
            iterations = Iterations([type(x) is ScaledAPGLayer for x in layers], self.keeps_best)
            start = initial_point(problem) if point is None else point
            return iterations.run(problem, start, table_of(layers, problem.power))
        for answer in self.answers(problem, point):
            last = answer
        return last

    def trajectory(self, problem: Problem, point: Point | None = None) -> list[Point]:
        """The answer after each layer; the last one is what `forward` returns."""
        return list(self.answers(problem, point))

    def answers(
        self, problem: Problem, point: Point | None = None, memory: Memory | None = None
    ) -> Iterator[Point]:
        """`trajectory`, one point at a time. ``memory`` is what the first layer receives."""
        start = _start(problem, point)
        points = (step.point for step in self.steps(problem, start, memory))
        return best_so_far(problem, start, points) if self.keeps_best else points

    def steps(self, problem: Problem, point: Point, memory: Memory | None = None) -> Iterator[Step]:
        """Each layer's own output and the memory after it, from a checked ``point``."""
        self.require_patterns(problem)
        memory = {} if memory is None else memory
        cut = self.num_layers - (self.backward_layers or self.num_layers)
        for depth, layer in enumerate(self.layers):
            arguments = (layer, problem, point, memory)
            if depth < cut:
                with torch.no_grad():
                    point, memory = call_layer(*arguments)
                point = Point(point.beamformers.detach(), point.reflection.detach())
            elif self.checkpoint and torch.is_grad_enabled():
                point, memory = _recomputed(*arguments)
            else:
                point, memory = call_layer(*arguments)
            yield Step(point, memory)

    def states(self, problem: Problem, point: Point | None = None) -> Iterator[Any]:
        """After each layer, what ``layers[0].answer`` takes."""
        first = self.layers[0]
        for answer in self.answers(problem, point):
            yield first.begin(problem, answer) if hasattr(first, "begin") else answer  # type: ignore[operator]

    def require_patterns(self, problem: Problem) -> None:
        """If these weights were trained on pilots, refuse a ``problem`` with other patterns."""
        if "pilots" in self.trained_on:
            require_trained_patterns(self.trained_on["pilots"], problem)

    def _is_one_operation(self, layers: list[nn.Module]) -> bool:
        """Whether nothing stands between the paper's iterations, so that one call can run all."""
        if self.checkpoint or self.backward_layers or torch.compiler.is_compiling():
            return False
        return are_stock(layers, APGLayer, ScaledAPGLayer) and is_as_defined(
            self, "answers", "steps"
        )

    def _with_layers(self, layers: list[nn.Module]) -> "UnfoldedAPG":
        other = copy.copy(self)
        other._modules = self._modules | {"layers": nn.ModuleList(layers)}
        return other


def _start(problem: Problem, point: Point | None) -> Point:
    return initial_point(problem) if point is None else conform_point(problem, point)


def _recomputed(
    layer: nn.Module, problem: Problem, point: Point, memory: Memory
) -> tuple[Point, Memory]:
    """`call_layer`, which the backward pass runs again, on the backend of the forward pass."""
    if torch.compiler.is_compiling():
        return recompute_in_backward(call_layer, layer, problem, point, memory, use_reentrant=False)
    again = use_backend(current_backend())(call_layer)
    return recompute_in_backward(again, layer, problem, point, memory, use_reentrant=False)


def _stack(
    depth: int | None, layer: object, share_weights: bool, options: Mapping[str, object]
) -> list[nn.Module]:
    if isinstance(layer, str):
        require_choice("layer", layer, LAYER_TYPES)
        layer = LAYER_TYPES[layer]
    is_list = isinstance(layer, list | tuple | nn.ModuleList | nn.Sequential | Iterator)
    if not is_list and not isinstance(layer, nn.Module):
        if not callable(layer):
            raise ValueError(
                f"layer: expected a name, a class, a factory or modules, got {type(layer).__name__}"
            )
        depth = depth or DEFAULT_DEPTH
        distinct = 1 if share_weights else depth
        each: Sequence[Mapping[str, object]] = [options] * distinct
        if layer is ScaledAPGLayer:
            each = schedule(depth, distinct, options)
        return [build_layer(layer, own) for own in each] * (depth // distinct)
    for name in (*options, *["share_weights"] * (share_weights and is_list)):
        raise ValueError(f"{name}: has no effect on layers that are already built")
    layers: list[Any] = list(layer) if is_list else [layer] * (depth or DEFAULT_DEPTH)  # type: ignore[call-overload]
    if not layers or not all(isinstance(each, nn.Module) for each in layers):
        raise ValueError(f"layer: expected a list of torch modules, got {layers!r}")
    if depth not in (None, len(layers)):
        raise ValueError(f"num_layers: expected {len(layers)}, the length of layer, got {depth}")
    return layers
