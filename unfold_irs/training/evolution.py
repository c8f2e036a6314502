"""A gradient from trials, for layers whose best settings make backpropagation chaotic.

A long step loses rate at once and pays off some layers later. The loss is then rugged, and its
exact gradient says little; the gradient of the loss averaged over nearby settings says more.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from unfold_irs.core.problem import Point, Problem
from unfold_irs.nn.unfolded import UnfoldedAPG
from unfold_irs.training.objective import Lesson, blended, relative, score, training_start

#: A faster way to ``network(problem)``, which gives None for what it cannot run.
Shortcut = Callable[[UnfoldedAPG, Problem], Point | None]


def can_evolve(network: UnfoldedAPG) -> bool:
    """Whether every layer's class itself, and not just a parent, has ``evolves = True``.

    That says that its parameters are single numbers, and that it also runs with [B] in their place.
    """
    return all(vars(type(layer)).get("evolves", False) for layer in network.layers)


def evolution_lesson(
    network: UnfoldedAPG,
    seen: Problem,
    truth: Problem,
    all_layers_weight: float,
    instance_clip: float | None,
    spread: float,
    shortcut: Shortcut | None = None,
) -> Lesson:
    """Run each instance with the parameters x + spread e and x - spread e, for its own Gaussian e.

    The loss has the gradient -mean(e (score+ - score-)) / (2 spread), over the batch's own score.
    """
    learned: list[Tensor] = [x for x in network.parameters() if x.requires_grad]
    centre = torch.stack(learned)
    noise = torch.randn(len(centre), len(seen)).to(centre)
    with torch.no_grad():
        twice = torch.arange(len(seen)).repeat(2)
        trials = centre[:, None] + spread * torch.cat([noise, -noise], 1)
        doubled = seen[twice]
        with _standing_in(network, dict(zip(learned, trials, strict=True))):
            answers = _answers(network, doubled, all_layers_weight > 0, shortcut)
        truth = doubled if truth is seen else truth[twice]
        scores = torch.stack([score(truth, point) for point in answers], 1)
        above, below = blended(relative(scores), all_layers_weight).chunk(2)
        slopes = (above - below) / (2 * spread)
        if instance_clip is not None and slopes.any():
            limit = instance_clip * slopes[slopes != 0].abs().median()
            slopes = slopes.clamp(-limit, limit)
    return Lesson(-(centre @ noise * slopes).mean(), scores[:, -1])


def _answers(
    network: UnfoldedAPG, problem: Problem, every_layer: bool, shortcut: Shortcut | None
) -> list[Point]:
    if shortcut and not every_layer and (last := shortcut(network, problem)):
        return [last]
    answers = list(network.answers(problem, *training_start(network, problem)))
    return answers if every_layer else answers[-1:]


@contextmanager
def _standing_in(network: UnfoldedAPG, values: Mapping[Any, Tensor]) -> Iterator[None]:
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
