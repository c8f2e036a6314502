"""What training maximises: the true sum rate, without labels."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from unfold_irs.core.apg_step import apg_iteration
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.rates import reception_at, weighted_sum
from unfold_irs.core.starts import informed_point
from unfold_irs.core.subsets import candidate_subsets
from unfold_irs.nn.race import informed_entrants, race
from unfold_irs.nn.unfolded import UnfoldedAPG

_SCOUTING_LAYERS = 5
_FULL_SET_EVERY = 4


@torch.no_grad()
def training_start(network: UnfoldedAPG, problem: Problem) -> Point:
    """The informed start; for preconditioned layers, mostly on the subset that would win a race.

    Every fourth instance serves all groups, as a network called directly does.
    """
    if network.layer_type == "apg" or problem.num_groups == 1:
        return informed_point(problem)
    subsets = candidate_subsets(problem)
    heats = np.array([[min(_SCOUTING_LAYERS, network.num_layers), 1]])
    winner = race(problem, informed_entrants(subsets, problem), network.settings(), heats).starts
    instances = torch.arange(len(problem), device=problem.device)
    served = torch.tensor(subsets, device=problem.device)[instances % len(subsets), winner[:, 0]]
    served[_FULL_SET_EVERY - 1 :: _FULL_SET_EVERY] = True
    return informed_point(problem, served)


def layer_rates(network: UnfoldedAPG, seen: Problem, truth: Problem) -> Tensor:
    """[B, L] in bit/s/Hz: each layer's own iterate, computed on ``seen``, scored on ``truth``."""
    iterates = _apg_iterates if network.layer_type == "apg" else _preconditioned_iterates
    points = iterates(network, seen, training_start(network, seen))
    return torch.stack([weighted_sum(truth, reception_at(truth, point)) for point in points], 1)


def _preconditioned_iterates(
    network: UnfoldedAPG, problem: Problem, start: Point
) -> Iterator[Point]:
    amplitude = problem.power.sqrt()[:, None, None]
    for state in network.states(problem, start):
        yield Point(state.iterate.beams * amplitude, state.iterate.reflection)


def _apg_iterates(network: UnfoldedAPG, problem: Problem, point: Point) -> Iterator[Point]:
    # Good steps leave a few instances chaotic, with gradients a million times the others'. Each
    # instance gets its own copy of the settings, so that its gradient can be clipped by itself.
    copies = network.settings().log().expand(len(problem), -1, -1).clone()
    if copies.requires_grad:
        copies.register_hook(_clip_to_median)
    for settings in copies.exp().to(problem.power).unbind(1):
        point = apg_iteration(problem, point, *settings.unbind(1))
        yield point


def _clip_to_median(gradients: Tensor) -> Tensor:
    norms = gradients.norm(dim=(1, 2), keepdim=True).nan_to_num(math.inf, math.inf)
    return gradients.nan_to_num(0, 0, 0) * (norms.median() / (norms + 1e-30)).clamp_max(1)


def loss(rates: Tensor, all_layers_weight: float) -> Tensor:
    """Minus the last layer's rate and a share of every layer's, over the batch's own rate.

    The division lets batches of 1 and of 30 bit/s/Hz count alike.
    """
    scale = rates.detach().amax(1).mean() + 1e-12
    return -(rates[:, -1].mean() + all_layers_weight * rates.mean()) / scale
