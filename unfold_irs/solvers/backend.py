"""Choosing between the torch code and the compiled kernels, and what every method does on both."""

import numpy as np
import torch
from torch import Tensor

from unfold_irs.core.algebra import abs2
from unfold_irs.core.batches import join, take
from unfold_irs.core.objectives import meets_targets
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.rates import NATS_PER_BIT, worst_in_group, worst_ratio
from unfold_irs.core.starts import random_point
from unfold_irs.nn.backend import current_backend
from unfold_irs.nn.operations.start import informed_point
from unfold_irs.nn.operations.view import LazyModule
from unfold_irs.nn.tools import objective_of, user_nats
from unfold_irs.solvers.request import Measures, Request, Run

BACKENDS = ("auto", "torch", "numba")
KERNEL_BRIDGE = LazyModule("unfold_irs.solvers.compiled")


def use_kernels(backend: str, problem: Problem, obstacle: str | None) -> bool:
    """Whether to run compiled. ``"numba"`` is refused where ``"auto"`` would not choose it.

    Args:
        obstacle: the method's own reason against its kernel, if any.
    """
    if backend == "torch" or (backend == "auto" and current_backend() == "torch"):
        return False
    obstacle = obstacle or _obstacle(problem)
    if obstacle and backend == "numba":
        raise ValueError(f"backend: expected auto or torch, since {obstacle}; got 'numba'")
    return not obstacle


def _obstacle(problem: Problem) -> str | None:
    if not problem.direct.is_cpu:
        return f"the problem is on {problem.device}"
    for name in problem.extensions:
        own = "your own " * (name in ("objective", "feasible_set"))
        return f"{own}{name} has no compiled kernel"
    return None


def starting_point(problem: Problem, request: Request) -> Point:
    """The single start that ``request`` names."""
    if not isinstance(request.start, str):
        return request.start
    if request.start == "random":
        return random_point(problem, request.seed, request.offset)
    if request.compiled:
        return KERNEL_BRIDGE.informed_point(problem, request)
    return informed_point(problem, request.threads)


def measure(problem: Problem, point: Point, request: Request, settle: bool = False) -> Measures:
    """The rates and the objective at ``point``, after `Objective.settle` if asked for."""
    if request.compiled:
        return KERNEL_BRIDGE.measure(problem, point, request, settle)
    objective = objective_of(problem)
    point = objective.settle(problem, point) if settle else point
    users = user_nats(problem, point) / NATS_PER_BIT
    groups = worst_in_group(problem, users)
    total, watts = (groups * problem.weights).sum(1), abs2(point.beamformers).sum((1, 2))
    if isinstance(problem.objective, str):
        worst = worst_ratio(groups, problem.weights)
        value = {"sum": total, "max_min": worst, "min_power": watts}[problem.objective]
    else:
        value = objective.value(problem, point)
    return Measures(
        point,
        users,
        groups,
        total.where(users.isfinite().all(1), torch.nan),
        value,
        watts,
        objective.merit(problem, point),
        meets_targets(problem, groups),
    )


def settled_merit(problem: Problem, point: Point, request: Request) -> Tensor:
    """The merit [B] that ``point`` has once the groups' powers are set."""
    if request.compiled:
        return measure(problem, point, request, settle=True).merit
    objective = objective_of(problem)
    return objective.merit(problem, objective.settle(problem, point))


def fixed_depth_run(problem: Problem, point: Point, depth: int, history: Tensor | None) -> Run:
    """The run of a network, which has no stopping rule to meet."""
    iterations = torch.from_numpy(np.full(len(problem), depth))  # faster than torch.full
    converged = torch.from_numpy(np.zeros(len(problem), bool))
    if not problem.direct.is_cpu:
        iterations, converged = iterations.to(problem.device), converged.to(problem.device)
    return Run(point, iterations, converged, history)


def best_run(problem: Problem, runs: list[Run], request: Request) -> Run:
    """For each instance, the run with the highest merit."""
    if len(runs) == 1:
        return runs[0]
    merits = torch.stack([settled_merit(problem, run.point, request) for run in runs])
    rows = merits.argmax(0) * len(problem) + torch.arange(len(problem), device=problem.device)
    return rows_of(runs, rows)


def rows_of(runs: list[Run], rows: Tensor) -> Run:
    """These ``rows`` of all ``runs``, taken one after another."""
    points, iterations, converged, histories = zip(*runs, strict=True)
    iterations_of_rows, history = torch.cat(iterations)[rows], None
    if histories[0] is not None:
        steps = torch.arange(int(iterations_of_rows.max()) + 1, device=rows.device)
        history = torch.cat([x[:, steps.clamp_max(x.shape[1] - 1)] for x in histories])[rows]
    return Run(take(join(points), rows), iterations_of_rows, torch.cat(converged)[rows], history)
