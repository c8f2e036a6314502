"""A gradient from trials, for layers whose best settings make backpropagation chaotic.

A long step loses rate at once and pays off some layers later. The loss is then rugged, and its
exact gradient says little; the gradient of the loss averaged over nearby settings says more.
"""

from collections.abc import Callable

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
    learned = {name: x for name, x in network.named_parameters() if x.requires_grad}
    centre = torch.stack(list(learned.values()))
    noise = torch.randn(len(centre), len(seen)).to(centre)
    with torch.no_grad():
        twice = torch.arange(len(seen)).repeat(2)
        trials = centre[:, None] + spread * torch.cat([noise, -noise], 1)
        values = {f"network.{name}": row for name, row in zip(learned, trials, strict=True)}
        trial = _Scores(network, all_layers_weight > 0, shortcut)
        doubled = seen[twice]
        problems = (doubled, doubled if truth is seen else truth[twice])
        scores = torch.func.functional_call(trial, values, problems)
        above, below = blended(relative(scores), all_layers_weight).chunk(2)
        slopes = (above - below) / (2 * spread)
        if instance_clip is not None and slopes.any():
            limit = instance_clip * slopes[slopes != 0].abs().median()
            slopes = slopes.clamp(-limit, limit)
    return Lesson(-(centre @ noise * slopes).mean(), scores[:, -1])


class _Scores(torch.nn.Module):
    """The scores of a network's answers, as a module whose parameters a call can replace."""

    def __init__(self, network: UnfoldedAPG, every_layer: bool, shortcut: Shortcut | None) -> None:
        super().__init__()
        self.network, self.every_layer, self.shortcut = network, every_layer, shortcut

    def forward(self, seen: Problem, truth: Problem) -> Tensor:
        if self.shortcut and not self.every_layer and (last := self.shortcut(self.network, seen)):
            return score(truth, last)[:, None]
        answers = list(self.network.answers(seen, *training_start(self.network, seen)))
        scored = answers if self.every_layer else answers[-1:]
        return torch.stack([score(truth, point) for point in scored], 1)
