"""What training maximises: the problem's own goal on the true channels, without labels."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfold_irs.core.algebra import abs2
from unfold_irs.core.objectives import objective_of
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.rates import NATS_PER_BIT, reception_at, worst_in_group
from unfold_irs.core.starts import informed_point
from unfold_irs.nn.convention import AddsLoss, Memory, StartsTraining, uncompiled
from unfold_irs.nn.unfolded import UnfoldedAPG

#: What a bit below a minimum rate costs, in bits of the heaviest group. Few constraints are worth
#: more, so the best score meets them.
SHORTFALL_PRICE = 5.0


class Lesson(NamedTuple):
    """One batch's loss, and the `score` [B] after the last layer."""

    loss: Tensor
    score: Tensor


def score(problem: Problem, point: Point) -> Tensor:
    """[B], higher is better, and continuous where a target is just missed, unlike a merit.

    It is the objective's value, less `SHORTFALL_PRICE` times the groups' shortfalls. For the least
    power it is log2 of the budget over the power needed, which runs on below 0 at the cap.
    """
    objective = objective_of(problem)
    if not objective.maximised:
        return objective.merit(problem, point) / NATS_PER_BIT
    value = objective.value(problem, point)
    if problem.min_rate is None:
        return value
    rates = worst_in_group(problem, reception_at(problem, point).nats) / NATS_PER_BIT
    shortfall = (problem.min_rate - rates).clamp_min(0).sum(1)
    return value - SHORTFALL_PRICE * problem.weights.max() * shortfall


def training_start(network: UnfoldedAPG, problem: Problem) -> tuple[Point, Memory]:
    """What the first layer asks for, or else the informed start and an empty memory."""
    first = uncompiled(network.layers[0])
    if isinstance(first, StartsTraining):
        return first.training_start(network, problem)
    return informed_point(problem), {}


def lesson(
    network: UnfoldedAPG,
    seen: Problem,
    truth: Problem,
    all_layers_weight: float,
    instance_clip: float | None,
) -> Lesson:
    """Run the layers on ``seen``, and score each one's own iterate on ``truth``."""
    steps = list(network.steps(seen, *training_start(network, seen)))
    if instance_clip is not None:
        for step in steps:
            for tensor in step.point:
                if tensor.requires_grad:
                    tensor.register_hook(lambda x: _clipped(x, instance_clip))
    scored = steps if all_layers_weight else steps[-1:]
    scores = torch.stack([score(truth, step.point) for step in scored], 1)
    loss = -blended(relative(scores), all_layers_weight).mean()
    first = uncompiled(network.layers[0])
    if isinstance(first, AddsLoss):
        loss = loss + first.training_loss(network, seen, [step.memory for step in steps])
    return Lesson(loss, scores[:, -1].detach())


def relative(scores: Tensor) -> Tensor:
    """``scores`` [B, L] over the batch's own, so that batches of 1 and 30 bit/s/Hz count alike."""
    return scores / (scores.detach().amax(1).abs().mean() + 1e-12)


def blended(scores: Tensor, all_layers_weight: float) -> Tensor:
    """The last layer's score and a share of the mean over the layers: [B, L] -> [B]."""
    return scores[:, -1] + all_layers_weight * scores.mean(1)


def _clipped(gradient: Tensor | None, multiple: float) -> Tensor | None:
    """Each instance's part of ``gradient`` [B, ...], cut to ``multiple`` times the median norm.

    Good steps leave a few instances chaotic, with gradients a million times the others'.
    """
    if gradient is None:
        return None
    axes = tuple(range(1, gradient.ndim))
    norms = abs2(gradient).sum(axes, keepdim=True).sqrt().nan_to_num(math.inf, math.inf)
    limit = multiple * norms.where(norms > 0, math.nan).nanmedian()
    return gradient.where(~(norms > limit), gradient.nan_to_num(0, 0, 0) * (limit / norms))
