"""A network's layers, one after another: by default the paper's iteration with learned steps."""

import functools
import itertools
from typing import Any

import numpy as np
import torch
from torch import from_numpy

from unfold_irs.core.points import conform_point
from unfold_irs.core.problem import Problem
from unfold_irs.nn.apg_layer import APGLayer, table_of
from unfold_irs.nn.checks import require_feasible, warn_outside_training
from unfold_irs.nn.convention import is_stock
from unfold_irs.nn.operations.iteration import Iterations
from unfold_irs.nn.operations.view import BRIDGE
from unfold_irs.nn.scaled_layer import ScaledAPGLayer
from unfold_irs.nn.tools import merit
from unfold_irs.nn.unfolded import UnfoldedAPG
from unfold_irs.solvers.backend import batch_for, fixed_depth_run, measure_arrays, starting_point
from unfold_irs.solvers.methods.networks import frozen, kernel_obstacle, network_for
from unfold_irs.solvers.request import ANY_PROBLEM, Method, Request, Run


def run(problem: Problem, request: Request) -> Run:
    """All layers, or the first ``max_iterations``."""
    network = network_for(request.method, problem, request.weights)
    if request.weights is not None:
        warn_outside_training(network, problem)
    return (_by_kernel if request.compiled else _in_torch)(problem, network, request)


def _obstacle(request: Request) -> str | None:
    return kernel_obstacle(request.weights, APGLayer, ScaledAPGLayer)


def _in_torch(problem: Problem, network: UnfoldedAPG, request: Request) -> Run:
    network, start = network.first(request.max_iterations), starting_point(problem, request)
    merits = []
    with frozen(network) as view:
        if request.history:
            for point in itertools.chain([start], view.answers(problem, start)):
                merits.append(merit(problem, point))
        if not (request.history and is_stock(view, UnfoldedAPG)):
            # Its own forward or hooks have the last word.
            point = conform_point(problem, view(problem, start), "answer")
            merits[-1:] = [merit(problem, point)] if request.history else []
    if _obstacle(request):
        require_feasible(network, problem, point)
    depths = torch.full((len(problem),), network.num_layers, device=problem.device)
    return fixed_depth_run(point, depths, torch.stack(merits, 1) if request.history else None)


def _by_kernel(problem: Problem, network: UnfoldedAPG, request: Request) -> Run:
    operation_of = _shipped_operation if request.weights is None else _operation
    iterations, table = operation_of(network, request.max_iterations, problem.power.dtype)
    batch = batch_for(problem, request)
    if request.start == "informed":
        start = BRIDGE.informed(batch, request.threads)
    else:
        start = BRIDGE.point_arrays(batch, starting_point(problem, request))
    outcome = iterations.outcome(batch, (*start, table), request.history, request.threads)
    point = measure_arrays(batch, outcome.beamformers, outcome.reflection, request).point
    outcome.depths.fill(len(iterations.scaled))  # all layers ran, whichever gave the answer
    history = from_numpy(outcome.history) if request.history else None
    return fixed_depth_run(point, from_numpy(outcome.depths), history)


@torch.no_grad()
def _operation(
    network: UnfoldedAPG, depth: int | None, dtype: torch.dtype
) -> tuple[Iterations, np.ndarray]:
    """The first ``depth`` layers as one operation, and its table."""
    layers: list[Any] = list(network.layers)[:depth]
    table = table_of(layers, torch.empty(0, dtype=dtype)).detach().cpu().double().numpy()
    if not np.isfinite(table).all():
        raise ValueError("weights: expected finite settings, got NaN or Inf")
    scaled: Any = np.array([isinstance(x, ScaledAPGLayer) for x in layers])
    return Iterations(scaled, network.keeps_best), table


_shipped_operation = functools.lru_cache(maxsize=64)(_operation)

#: Also ``unfolded_deep``: only the shipped network differs.
METHOD = Method(run, ("max_iterations", "weights"), _obstacle, takes=ANY_PROBLEM, unrolled=True)
