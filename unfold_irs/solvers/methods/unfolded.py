"""A network's layers, one after another: by default the paper's iteration with learned steps."""

import functools
import itertools
from typing import Any

import numpy as np
import torch
from torch import from_numpy

from unfold_irs.core.points import conform_point
from unfold_irs.core.problem import Point, Problem
from unfold_irs.nn.apg_layer import APGLayer, table_of
from unfold_irs.nn.checks import require_feasible, warn_outside_training
from unfold_irs.nn.convention import is_stock
from unfold_irs.nn.operations.view import BRIDGE, LazyModule
from unfold_irs.nn.scaled_layer import ScaledAPGLayer
from unfold_irs.nn.tools import merit
from unfold_irs.nn.unfolded import UnfoldedAPG
from unfold_irs.solvers.backend import batch_for, fixed_depth_run, noted, starting_point
from unfold_irs.solvers.methods.networks import frozen, kernel_obstacle, network_for
from unfold_irs.solvers.request import ANY_PROBLEM, Method, Request, Run

_KERNEL = LazyModule("unfold_irs.kernels.unfolded")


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
    stack_of = _shipped_stack if request.weights is None else _stack
    table, scaled = stack_of(network, request.max_iterations, problem.power.dtype)
    batch, is_informed = batch_for(problem, request), request.start == "informed"
    if is_informed:
        beams, tiles = BRIDGE.blank_point(batch)
    else:
        beams, tiles = BRIDGE.point_arrays(batch, starting_point(problem, request), copy=True)
    count, depth = len(beams), len(scaled)
    stack = BRIDGE.checked_table(table, depth, count), scaled, network.keeps_best
    history = np.empty((count, (depth + 1) * request.history), batch.power.dtype)
    report, work = BRIDGE.blank_report(batch), batch.irs_user.size * 3 * depth
    inputs = (batch, BRIDGE.everyone(len(batch.weights)), is_informed, beams, tiles, *stack)
    BRIDGE.launch(_KERNEL.unfolded, count, work, *inputs, history, *report, threads=request.threads)
    point = noted(Point(from_numpy(beams), from_numpy(tiles)), report, request).point
    depths = from_numpy(np.full(count, depth, np.int64))
    return fixed_depth_run(point, depths, from_numpy(history) if request.history else None)


@torch.no_grad()
def _stack(
    network: UnfoldedAPG, depth: int | None, dtype: torch.dtype
) -> tuple[np.ndarray, np.ndarray]:
    """The `table_of` the first ``depth`` layers, and whether each is scaled."""
    layers: list[Any] = list(network.layers)[:depth]
    table = table_of(layers, torch.empty(0, dtype=dtype)).detach().cpu().double().numpy()
    if not np.isfinite(table).all():
        raise ValueError("weights: expected finite settings, got NaN or Inf")
    return table, np.array([isinstance(x, ScaledAPGLayer) for x in layers])


_shipped_stack = functools.lru_cache(maxsize=64)(_stack)

#: Also ``unfolded_deep``: only the shipped network differs.
METHOD = Method(run, ("max_iterations", "weights"), _obstacle, takes=ANY_PROBLEM, unrolled=True)
