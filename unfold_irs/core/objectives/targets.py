"""Minimum rates: whether a point meets them, and how near it comes."""

import torch
from torch import Tensor

from unfold_irs.core.constants import TARGET_TOLERANCE
from unfold_irs.core.problem import Problem
from unfold_irs.core.rates import NATS_PER_BIT, worst_in_group, worst_ratio


def target_nats(problem: Problem) -> Tensor:
    """``min_rate`` in nats, [B, G]; zeros if there is none."""
    if problem.min_rate is None:
        return problem.power.new_zeros(problem.batch_size, problem.num_groups)
    return problem.min_rate * NATS_PER_BIT


def nearness(problem: Problem, nats: Tensor) -> Tensor:
    """min_g R_g / min_rate_g from the users' rates [B, K]; infinite without a target."""
    return worst_ratio(worst_in_group(problem, nats), target_nats(problem))


def meets_targets(problem: Problem, group_rates: Tensor) -> Tensor:
    """Whether all ``group_rates`` [B, G], in bit/s/Hz, meet ``min_rate``: bool [B]."""
    if problem.min_rate is None:
        return torch.ones_like(group_rates[:, 0], dtype=torch.bool)
    return (group_rates >= problem.min_rate - TARGET_TOLERANCE).all(1)
