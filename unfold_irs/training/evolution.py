"""An evolution strategy: a gradient from trial runs, where backpropagation is chaotic.

A long step loses rate at once and pays off some layers later. The loss is then rugged, and its
exact gradient says little; the gradient of the loss averaged over nearby settings says more.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from unfold_irs.core.problem import Point, Problem
from unfold_irs.nn.unfolded import UnfoldedAPG
from unfold_irs.training.objective import (
    BatchLoss,
    layer_scores,
    normalised,
    training_start,
    with_all_layers,
)


def can_evolve(network: UnfoldedAPG) -> bool:
    """Whether every layer's class itself, and not just a parent, has ``evolves = True``.

    That says that its parameters are single numbers, and that it also runs with [B] in their place.
    """
    return all(vars(type(layer)).get("evolves", False) for layer in network.layers)


def evolution_loss(
    network: UnfoldedAPG,
    seen: Problem,
    truth: Problem,
    all_layers_weight: float,
    instance_clip: float | None,
    spread: float,
) -> BatchLoss:
    """Run each draw with the parameters x + spread e and x - spread e, for its own Gaussian e.

    The loss has the gradient -mean(e (score+ - score-)) / (2 spread), over the batch's own score.
    """
    learned: list[Tensor] = [x for x in network.parameters() if x.requires_grad]
    centre = torch.stack(learned)
    noise = torch.randn(len(centre), seen.num_draws).to(centre)
    with torch.no_grad():
        moves = torch.cat([noise, -noise], 1).repeat_interleave(seen.states, 1)
        trials = centre[:, None] + spread * moves
        doubled = Problem.cat([seen, seen])
        with _substituted(network, dict(zip(learned, trials, strict=True))):
            answers = _answers(network, doubled, every_layer=all_layers_weight > 0)
        truth = doubled if truth is seen else Problem.cat([truth, truth])
        scores = layer_scores(truth, answers)
        by_draw = (
            with_all_layers(normalised(scores), all_layers_weight).view(-1, seen.states).mean(1)
        )
        above, below = by_draw.chunk(2)
        slopes = (above - below) / (2 * spread)
        if instance_clip is not None and slopes.any():
            limit = instance_clip * slopes[slopes != 0].abs().median()
            slopes = slopes.clamp(-limit, limit)
    return BatchLoss(-(centre @ noise * slopes).mean(), scores[:, -1])


def _answers(network: UnfoldedAPG, problem: Problem, every_layer: bool) -> list[Point]:
    if not every_layer and not hasattr(network.layers[0], "training_start"):
        return [network(problem)]  # one compiled call for all layers
    answers = list(network.answers(problem, *training_start(network, problem)))
    return answers if every_layer else answers[-1:]


@contextmanager
def _substituted(network: UnfoldedAPG, values: Mapping[Any, Tensor]) -> Iterator[None]:
    """``torch.func.functional_call`` would not put back the parameters of a layer that recurs."""
    tables: list[dict[str, Any]] = [module._parameters for module in network.modules()]
    places = [(table, name, x) for table in tables for name, x in table.items() if x in values]
    try:
        for table, name, parameter in places:
            table[name] = values[parameter]
        yield
    finally:
        for table, name, parameter in places:
            table[name] = parameter
