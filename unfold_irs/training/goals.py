"""Minimum rates for a drawn batch: high enough to bind, and mostly within reach."""

import numpy as np
import torch
from torch import Tensor

from unfold_irs.core.problem import Problem
from unfold_irs.nn.scaled_layer import ScaledAPGLayer
from unfold_irs.nn.tools import initial_point, objective_of

_SEARCH_TAUS = np.geomspace(1, 6, 12).tolist()
_LEAST_TARGET = 1e-6  # bit/s/Hz; min_power needs a positive one, even where a user hears nothing


def with_drawn_goal(problem: Problem, goal: str, shares: np.ndarray) -> Problem:
    """``problem`` under a ``goal`` of the mix; targets are ``shares`` [B] of `reachable_rates`."""
    if goal in ("sum", "max_min"):
        return problem.replace(objective=goal)
    targets = reachable_rates(problem) * torch.from_numpy(shares).to(problem.power)[:, None]
    objective = "sum" if goal == "min_rate" else goal
    return problem.replace(objective=objective, min_rate=targets.clamp_min(_LEAST_TARGET))


@torch.no_grad()
def reachable_rates(problem: Problem) -> Tensor:
    """Rates [B, G] in bit/s/Hz, in proportion to the weights, that a short max-min search meets.

    The search learns nothing, so the targets do not move while a network trains.
    """
    fair = problem.replace(objective="max_min", min_rate=None)
    objective, layer, point = objective_of(fair), ScaledAPGLayer(1.0, 1.0), initial_point(fair)
    for tau in _SEARCH_TAUS:
        point = layer(fair, point, tau=tau)
    return objective.value(fair, objective.settle(fair, point))[:, None] * problem.weights
