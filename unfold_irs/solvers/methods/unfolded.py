"""A network's layers, one after another: by default the paper's iteration with learned steps."""

import functools

import numpy as np
import torch
from torch import Tensor

from unfold_irs.core.objectives import objective_of
from unfold_irs.core.problem import Point, Problem, conform_point
from unfold_irs.nn.apg_layer import APGLayer
from unfold_irs.nn.checks import require_feasible, warn_outside_training
from unfold_irs.nn.convention import is_stock
from unfold_irs.nn.unfolded import UnfoldedAPG
from unfold_irs.solvers.backend import fixed_depth_run, starting_point
from unfold_irs.solvers.learned import finite_table, frozen, kernel_obstacle, network_for
from unfold_irs.solvers.request import Method, Request, Run


def run(problem: Problem, request: Request) -> Run:
    """All layers, or the first ``max_iterations``."""
    network = network_for("unfolded", problem, request.weights)
    if request.weights is not None:
        warn_outside_training(network, problem)
    start = starting_point(problem, request)
    if request.compiled:
        from unfold_irs.kernels import apg
        from unfold_irs.solvers.compiled import iterate

        schedule = (_cached_schedule if request.weights is None else _schedule)(network)
        schedule = schedule[: request.max_iterations]
        settings = (schedule, len(schedule), 1.0, 0.0)
        return iterate(apg.iterate, problem, start, request, len(schedule), *settings)
    network = network.first(request.max_iterations)
    with frozen(network):
        point, history = _run_layers(network, problem, start, request.history)
    if obstacle(request.weights):
        require_feasible(network, problem, point)
    return fixed_depth_run(problem, point, network.num_layers, history)


def obstacle(weights: UnfoldedAPG | None) -> str | None:
    """Why the kernel cannot stand in for ``weights``, or None."""
    return kernel_obstacle(weights, APGLayer)


def _run_layers(
    network: UnfoldedAPG, problem: Problem, start: Point, history: bool
) -> tuple[Point, Tensor | None]:
    if not history:
        return conform_point(problem, network(problem, start), "answer"), None
    objective = objective_of(problem)
    merits = [objective.merit(problem, start)]
    for point in network.answers(problem, start):
        merits.append(objective.merit(problem, point))
    if not is_stock(network, UnfoldedAPG):  # its own forward or hooks have the last word
        point = conform_point(problem, network(problem, start), "answer")
        merits[-1] = objective.merit(problem, point)
    return point, torch.stack(merits, 1)


def _schedule(network: UnfoldedAPG) -> np.ndarray:
    rows = [list(layer.named_settings().values()) for layer in network.layers]
    return finite_table(torch.tensor(rows, dtype=torch.float64))


_cached_schedule = functools.cache(_schedule)

METHOD = Method(
    run, ("max_iterations", "weights"), obstacle, takes_own_problems=True, unrolled=True
)
