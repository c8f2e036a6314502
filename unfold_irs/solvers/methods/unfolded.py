"""A network's layers, one after another: by default the paper's iteration with learned steps."""

import functools
import itertools
from typing import Any

import numpy as np
import torch
from torch import Tensor, from_numpy

from unfold_irs.core.points import conform_point
from unfold_irs.core.problem import Point, Problem
from unfold_irs.nn.apg_layer import APGLayer, table_of
from unfold_irs.nn.checks import require_feasible, warn_outside_training
from unfold_irs.nn.convention import is_stock
from unfold_irs.nn.operations.iteration import Iterations
from unfold_irs.nn.operations.view import BRIDGE
from unfold_irs.nn.scaled_layer import ScaledAPGLayer
from unfold_irs.nn.tools import merit
from unfold_irs.nn.unfolded import UnfoldedAPG
from unfold_irs.solvers.backend import batch_for, for_each, starting_point
from unfold_irs.solvers.methods.networks import frozen, kernel_obstacle, network_for
from unfold_irs.solvers.request import ANY_PROBLEM, Method, Request, Run


def run(problem: Problem, request: Request) -> Run:
    """All layers, or the first ``max_iterations``. A network has no stopping rule to meet."""
    network = network_for(request.method, problem, request.weights)
    if request.weights is not None:
        warn_outside_training(network, problem)
    way = _by_kernel if request.compiled else _in_torch
    point, depth, history = way(problem, network, starting_point(problem, request), request)
    return Run(point, for_each(problem, depth), for_each(problem, False), history)


def _obstacle(request: Request) -> str | None:
    return kernel_obstacle(request.weights, APGLayer, ScaledAPGLayer)


def _in_torch(
    problem: Problem, network: UnfoldedAPG, start: Point, request: Request
) -> tuple[Point, int, Tensor | None]:
    network, merits = network.first(request.max_iterations), []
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
    return point, network.num_layers, torch.stack(merits, 1) if request.history else None


def _by_kernel(
    problem: Problem, network: UnfoldedAPG, start: Point, request: Request
) -> tuple[Point, int, Tensor | None]:
    operation_of = _shipped_operation if request.weights is None else _operation
    iterations, table = operation_of(network, request.max_iterations, problem.power.dtype)
    batch = batch_for(problem, request)
    inputs = (*BRIDGE.point_arrays(batch, start), table)
    outcome = iterations.outcome(batch, inputs, request.history, request.threads)
    point = Point(from_numpy(outcome.beamformers), from_numpy(outcome.reflection))
    return point, len(iterations.scaled), from_numpy(outcome.history) if request.history else None


@torch.no_grad()
def _operation(
    network: UnfoldedAPG, depth: int | None, dtype: torch.dtype
) -> tuple[Iterations, np.ndarray]:
    """The first ``depth`` layers as one operation, and its table."""
    layers: list[Any] = list(network.layers)[:depth]
    table = table_of(layers, torch.empty(0, dtype=dtype)).detach().cpu().double().numpy()
    if not np.isfinite(table).all():
        raise ValueError("weights: expected finite settings, got NaN or Inf")
    return Iterations([isinstance(x, ScaledAPGLayer) for x in layers], network.keeps_best), table


_shipped_operation = functools.lru_cache(maxsize=64)(_operation)

#: Also ``unfolded_deep``: only the shipped network differs.
METHOD = Method(run, ("max_iterations", "weights"), _obstacle, takes=ANY_PROBLEM, unrolled=True)
