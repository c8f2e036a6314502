"""A network's layers, one after another: by default the paper's iteration with learned steps."""

import functools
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
from unfold_irs.nn.scaled_layer import ScaledAPGLayer
from unfold_irs.nn.tools import merit
from unfold_irs.nn.unfolded import UnfoldedAPG
from unfold_irs.solvers.backend import KERNEL_BRIDGE, fixed_depth_run, starting_point
from unfold_irs.solvers.methods.networks import finite_table, frozen, kernel_obstacle, network_for
from unfold_irs.solvers.request import ANY_PROBLEM, Method, Request, Run


def run(problem: Problem, request: Request) -> Run:
    """All layers, or the first ``max_iterations``."""
    network = network_for("unfolded", problem, request.weights)
    if request.weights is not None:
        warn_outside_training(network, problem)
    start = starting_point(problem, request)
    if request.compiled:
        return _run_kernel(problem, network, start, request)
    network = network.first(request.max_iterations)
    with frozen(network) as view:
        point, history = _run_layers(view, problem, start, request.history)
    if obstacle(request.weights):
        require_feasible(network, problem, point)
    return fixed_depth_run(problem, point, network.num_layers, history)


def obstacle(weights: UnfoldedAPG | None) -> str | None:
    """Why the kernel cannot stand in for ``weights``, or None."""
    return kernel_obstacle(weights, APGLayer, ScaledAPGLayer)


def _run_kernel(problem: Problem, network: UnfoldedAPG, start: Point, request: Request) -> Run:
    plan = _shipped_plan if request.weights is None else _plan
    iterations, table = plan(network, request.max_iterations, problem.power.dtype)
    batch = KERNEL_BRIDGE.batch_for(problem, request)
    inputs = (*KERNEL_BRIDGE.point_arrays(batch, start), table)
    outcome = iterations.outcome(batch, inputs, request.history, request.threads)
    point = Point(from_numpy(outcome.beamformers), from_numpy(outcome.reflection))
    history = from_numpy(outcome.history) if request.history else None
    return fixed_depth_run(problem, point, len(iterations.scaled), history)


def _run_layers(
    network: UnfoldedAPG, problem: Problem, start: Point, history: bool
) -> tuple[Point, Tensor | None]:
    if not history:
        return conform_point(problem, network(problem, start), "answer"), None
    merits = [merit(problem, start)]
    for point in network.answers(problem, start):
        merits.append(merit(problem, point))
    if not is_stock(network, UnfoldedAPG):  # its own forward or hooks have the last word
        point = conform_point(problem, network(problem, start), "answer")
        merits[-1] = merit(problem, point)
    return point, torch.stack(merits, 1)


@torch.no_grad()
def _plan(
    network: UnfoldedAPG, depth: int | None, dtype: torch.dtype
) -> tuple[Iterations, np.ndarray]:
    """The first ``depth`` layers as one operation, and its table."""
    layers: list[Any] = list(network.layers)[:depth]
    table = finite_table(table_of(layers, torch.empty(0, dtype=dtype)))
    return Iterations([isinstance(x, ScaledAPGLayer) for x in layers], network.keeps_best), table


_shipped_plan = functools.lru_cache(maxsize=64)(_plan)

METHOD = Method(run, ("max_iterations", "weights"), obstacle, takes=ANY_PROBLEM, unrolled=True)
