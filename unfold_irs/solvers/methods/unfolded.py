"""A network's layers, one after another: by default the paper's iteration with learned steps."""

import functools

import numpy as np
import torch
from torch import Tensor

from unfold_irs.core.objectives import objective_of
from unfold_irs.core.problem import Point, Problem, conform_point
from unfold_irs.nn.apg_layer import APGLayer
from unfold_irs.nn.checks import require_feasible, warn_outside_training
from unfold_irs.nn.convention import is_stock, settings_of
from unfold_irs.nn.scaled_layer import ScaledAPGLayer
from unfold_irs.nn.unfolded import UnfoldedAPG
from unfold_irs.solvers.backend import fixed_depth_run, starting_point, use_kernels
from unfold_irs.solvers.learned import finite_table, frozen, kernel_obstacle, network_for
from unfold_irs.solvers.request import ANY_PROBLEM, Method, Request, Run


def run(problem: Problem, request: Request) -> Run:
    """All layers, or the first ``max_iterations``."""
    network = network_for("unfolded", problem, request.weights)
    if request.weights is not None:
        warn_outside_training(network, problem)
    start = starting_point(problem, request)
    if request.compiled:
        schedule, keeps_best = (_cached_plan if request.weights is None else _plan)(network)
        schedule = schedule[None, : request.max_iterations]
        return _run_kernel(problem, start, request, schedule, keeps_best)
    network = network.first(request.max_iterations)
    with frozen(network) as view:
        point, history = _run_layers(view, problem, start, request.history)
    if obstacle(request.weights):
        require_feasible(network, problem, point)
    return fixed_depth_run(problem, point, network.num_layers, history)


def obstacle(weights: UnfoldedAPG | None) -> str | None:
    """Why the kernel cannot stand in for ``weights``, or None."""
    return kernel_obstacle(weights, APGLayer, ScaledAPGLayer)


def compiled_answer(network: UnfoldedAPG, problem: Problem) -> Point | None:
    """``network(problem)`` from the kernel, or None where that cannot stand in.

    Unlike `run`, it takes layers with a setting for each instance, as trials in training have.
    """
    if not use_kernels("auto", problem, obstacle(network)):
        return None
    schedule = np.empty((len(problem), network.num_layers, 4))
    for depth, layer in enumerate(network.layers):
        assert isinstance(layer, APGLayer)
        schedule[:, depth, :3] = layer.settings().numpy(force=True).T
        schedule[:, depth, 3] = not layer.raw_steps
    request = Request("informed", True, torch.get_num_threads())
    start = starting_point(problem, request)
    return _run_kernel(problem, start, request, schedule, network.keeps_best).point


def _run_kernel(
    problem: Problem, start: Point, request: Request, schedule: np.ndarray, keeps_best: bool
) -> Run:
    from unfold_irs.kernels import apg
    from unfold_irs.solvers.compiled import iterate

    depth = schedule.shape[1]
    settings = (np.ascontiguousarray(schedule), keeps_best, depth, 1.0, 0.0)
    return iterate(apg.iterate, problem, start, request, depth, *settings)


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


def _plan(network: UnfoldedAPG) -> tuple[np.ndarray, bool]:
    """The kernel's schedule [L, 4], and whether it keeps the best iterate."""
    rows = {x: [*settings_of(x).values(), not x.raw_steps] for x in set(network.layers)}
    table = torch.tensor([rows[x] for x in network.layers], dtype=torch.float64)
    return finite_table(table), network.keeps_best


_cached_plan = functools.cache(_plan)

METHOD = Method(run, ("max_iterations", "weights"), obstacle, takes=ANY_PROBLEM, unrolled=True)
