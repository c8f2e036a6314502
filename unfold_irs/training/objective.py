"""What training maximises: the problem's own goal, without labels."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfold_irs.core.constants import NATS_PER_BIT
from unfold_irs.core.problem import Point, Problem
from unfold_irs.nn import tools
from unfold_irs.nn.convention import AddsLoss, Memory, StartsTraining, uncompiled
from unfold_irs.nn.unfolded import UnfoldedAPG

#: What a bit below a minimum rate costs, in bits of the group that moves the objective most. Few
#: constraints are worth more, so the best score meets them.
SHORTFALL_PRICE = 5.0
#: An own objective is smoothed with this tau over the users' mean rate, so alike at any SNR.
RELATIVE_TAU = 50.0


class BatchLoss(NamedTuple):
    """One batch's loss, and the exact `score` [B] after the last layer."""

    loss: Tensor
    score: Tensor


def score(problem: Problem, point: Point) -> Tensor:
    """[B], higher is better, and continuous where a target is just missed, unlike a merit.

    It is the objective's value, less `SHORTFALL_PRICE` times the groups' shortfalls. For the least
    power it is log2 of the budget over the power needed, which runs on below 0 at the cap.
    """
    return layer_scores(problem, [point])[:, 0]


def layer_scores(problem: Problem, points: list[Point]) -> Tensor:
    """The `score` of each of L ``points``: [B, L]."""
    if not isinstance(problem.objective, str):
        return _own_scores(problem, points)
    return torch.stack([_built_in_score(problem, point) for point in points], 1)


def _built_in_score(problem: Problem, point: Point) -> Tensor:
    objective = tools.objective_of(problem)
    if not objective.maximised:
        return objective.instance_merit(problem, point) / NATS_PER_BIT
    value = (tools.sum_rate if problem.objective == "sum" else objective.value)(problem, point)
    if problem.min_rate is None:
        return value
    # A bit of group g is worth w_g in the sum, and 1 / w_g in min_g R_g / w_g.
    weights = problem.weights[problem.weights > 0]
    worth = weights.max() if problem.objective == "sum" else 1 / weights.min()
    return value - SHORTFALL_PRICE * worth * _shortfall(problem, point).sum(1)


def _own_scores(problem: Problem, points: list[Point]) -> Tensor:
    """The value has any unit, so shortfalls are priced in multiples of the value itself."""
    objective = tools.objective_of(problem)
    sign = 1 if objective.maximised else -1
    values = sign * torch.stack([objective.value(problem, point) for point in points], 1)
    if problem.min_rate is None:
        return values
    with torch.no_grad():  # a cost falls to 0 with the power, but its value at the start does not
        at_start = objective.value(problem.smoothed(None), tools.initial_point(problem))
        sizes = values.abs().maximum(at_start.abs()[:, None])
    floors = problem.min_rate.where(problem.min_rate > 0, 1)
    missed = torch.stack([(_shortfall(problem, point) / floors).sum(1) for point in points], 1)
    return values - SHORTFALL_PRICE * sizes * missed


def _shortfall(problem: Problem, point: Point) -> Tensor:
    """Each group's rate below its ``min_rate``: [B, G], bit/s/Hz."""
    assert problem.min_rate is not None
    return (problem.min_rate - tools.group_rates(problem.smoothed(None), point)).clamp_min(0)


def training_start(network: UnfoldedAPG, problem: Problem) -> tuple[Point, Memory]:
    """What the first layer asks for, or else the informed start and an empty memory."""
    first = uncompiled(network.layers[0])
    if isinstance(first, StartsTraining):
        return first.training_start(network, problem)
    return tools.initial_point(problem), {}


def backpropagation_loss(
    network: UnfoldedAPG,
    seen: Problem,
    truth: Problem,
    all_layers_weight: float,
    instance_clip: float | None,
) -> BatchLoss:
    """Run the layers on ``seen``, and score each one's own iterate on ``truth``."""
    steps = list(network.steps(seen, *training_start(network, seen)))
    if instance_clip is not None:
        for step in steps:
            for tensor in step.point:
                if tensor.requires_grad:
                    tensor.register_hook(lambda x: _clipped(x, instance_clip))
    last, is_own = steps[-1].point, not isinstance(truth.objective, str)
    smoothed = truth.smoothed(_tau(truth, last)) if is_own else truth
    scored = steps if all_layers_weight else steps[-1:]
    scores = layer_scores(smoothed, [step.point for step in scored])
    loss = -with_all_layers(normalised(scores), all_layers_weight).mean()
    first = uncompiled(network.layers[0])
    if isinstance(first, AddsLoss):
        loss = loss + first.training_loss(network, seen, [step.memory for step in steps])
    with torch.no_grad():
        return BatchLoss(loss, score(truth, last) if is_own else scores[:, -1].detach())


@torch.no_grad()
def _tau(problem: Problem, point: Point) -> Tensor:
    """[B], per nat."""
    return RELATIVE_TAU / tools.user_nats(problem, point).mean(1).clamp_min(1e-6)


def normalised(scores: Tensor) -> Tensor:
    """``scores`` [B, L] over the batch's own, so that batches of 1 and 30 bit/s/Hz count alike."""
    return scores / (scores.detach().amax(1).abs().mean() + 1e-12)


def with_all_layers(scores: Tensor, all_layers_weight: float) -> Tensor:
    """The last layer's score and a share of the mean over the layers: [B, L] -> [B]."""
    return scores[:, -1] + all_layers_weight * scores.mean(1)


def _clipped(gradient: Tensor | None, multiple: float) -> Tensor | None:
    """Each instance's part of ``gradient`` [B, ...], cut to ``multiple`` times the median norm.

    Good steps leave a few instances chaotic, with gradients a million times the others'.
    """
    if gradient is None:
        return None
    parts = torch.view_as_real(gradient.resolve_conj()).flatten(1)
    norms = torch.linalg.vector_norm(parts, dim=1, keepdim=True).nan_to_num(math.inf, math.inf)
    limit = multiple * norms.where(norms > 0, math.nan).nanmedian()
    clipped = parts.where(~(norms > limit), parts.nan_to_num(0, 0, 0) * (limit / norms))
    return torch.view_as_complex(clipped.view(*gradient.shape, 2))
