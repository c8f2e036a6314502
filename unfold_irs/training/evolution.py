"""An evolution strategy: a gradient from trial runs, where backpropagation is chaotic.

A long step loses rate at once and pays off some layers later. The loss is then rugged, and its
exact gradient says little; the gradient of the loss averaged over nearby settings says more.
"""

import functools
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from unfold_irs.core.problem import Point, Problem
from unfold_irs.nn.tools import initial_point
from unfold_irs.nn.unfolded import UnfoldedAPG
from unfold_irs.training.objective import (
    BatchLoss,
    layer_scores,
    normalised,
    training_start,
    with_all_layers,
)

#: A step of the optimiser and its new channels cost as much as a hundred trials. So each draw of a
#: small batch is tried several times, for about `_PAIRS` pairs of trials in all.
_PAIRS, _MOST_PER_DRAW = 128, 16
#: How far a perturbation reaches along the layers, as a share of the depth.
_REACH = 1 / 16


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
    """Run each draw with the parameters x + spread e and x - spread e, for several Gaussian e.

    The loss has the gradient -mean(e (score+ - score-)) / (2 spread), over the batch's own score.
    """
    pairs = min(max(_PAIRS // len(seen), 1), _MOST_PER_DRAW)
    learned = _learned(network)
    centre = torch.stack(list(learned))
    correlation = _correlation(tuple(learned.values()), network.num_layers)
    independent = torch.randn(2 * len(centre), pairs * seen.num_draws)
    noise = (correlation.to(independent) @ independent).to(centre)
    with torch.no_grad():
        moves = torch.cat([noise, -noise], 1).repeat_interleave(seen.states, 1)
        trials = centre[:, None] + spread * moves
        repeated = Problem.cat([seen] * 2 * pairs)
        with _substituted(network, dict(zip(learned, trials, strict=True))):
            answers = _answers(network, seen, repeated, every_layer=all_layers_weight > 0)
        truth = repeated if truth is seen else Problem.cat([truth] * 2 * pairs)
        scores = layer_scores(truth, answers)
        by_instance = with_all_layers(normalised(scores), all_layers_weight)
        above, below = by_instance.view(-1, seen.states).mean(1).chunk(2)
        slopes = (above - below) / (2 * spread)
        if instance_clip is not None and slopes.any():
            limit = instance_clip * slopes[slopes != 0].abs().median()
            slopes = slopes.clamp(-limit, limit)
    return BatchLoss(-(centre @ noise * slopes).mean(), scores[:, -1])


def _learned(network: UnfoldedAPG) -> dict[Tensor, tuple[str, int]]:
    """Each parameter that is trained, with its name in its layer and that layer's depth."""
    return {
        parameter: (name, depth)
        for depth, layer in enumerate(network.layers)
        for name, parameter in layer.named_parameters()
        if parameter.requires_grad
    }


@functools.lru_cache(maxsize=1)
def _correlation(places: tuple[tuple[str, int], ...], num_layers: int) -> Tensor:
    """[P, 2 P]: turns independent Gaussians into e, of unit variance.

    Half of that variance is shared with the same setting in nearby layers. A schedule's trend then
    shows in the scores long before each layer's own part in it would.
    """
    names, depths = zip(*places, strict=True)
    is_same = torch.tensor([[one == other for other in names] for one in names])
    at = torch.tensor(depths) / (_REACH * num_layers)
    shared = normalize((-((at[:, None] - at) ** 2) / 2).exp() * is_same)
    return torch.cat([torch.eye(len(places)), shared], 1) / math.sqrt(2)


def _answers(
    network: UnfoldedAPG, seen: Problem, repeated: Problem, every_layer: bool
) -> list[Point]:
    if not every_layer and not hasattr(network.layers[0], "training_start"):
        start = (torch.cat([x] * (len(repeated) // len(seen))) for x in initial_point(seen))
        return [network(repeated, Point(*start))]  # one compiled call for all layers
    answers = list(network.answers(repeated, *training_start(network, repeated)))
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
