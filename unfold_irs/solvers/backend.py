"""What every method does on both backends, and the way from a method to its kernel.

The compiled way calls no torch operator, since each costs microseconds and wakes torch's threads.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, from_numpy

from unfold_irs.core.algebra import abs2
from unfold_irs.core.objectives import meets_targets
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.rates import NATS_PER_BIT, worst_in_group, worst_ratio
from unfold_irs.core.starts import random_point
from unfold_irs.nn.backend import current_backend
from unfold_irs.nn.operations.start import informed_point
from unfold_irs.nn.operations.view import BRIDGE, LazyModule
from unfold_irs.nn.tools import objective_of, user_nats
from unfold_irs.solvers.request import Measures, Memo, Request, Run

BACKENDS = ("auto", "torch", "numba")
_FINISH = LazyModule("unfold_irs.kernels.finish")


def obstacle_in(problem: Problem) -> str | None:
    """Why no method's kernel can take ``problem``, or None."""
    if not problem.direct.is_cpu:
        return f"the problem is on {problem.device}"
    for name in problem.extensions:
        return f"{described(name)} has no compiled kernel"
    return None


def described(extension: str) -> str:
    """One of the `Problem.extensions`, as a message names it."""
    return f"your own {extension}" if extension in ("objective", "feasible_set") else extension


def kernels_serve(problem: Problem) -> bool:
    """Whether a step on ``problem`` may run compiled, even if the method as a whole does not."""
    return current_backend() != "torch" and not obstacle_in(problem)


def batch_for(problem: Problem, request: Request) -> Any:
    """The kernels' `Batch`, made once for those of one request that run on the same problem."""
    memo = request.memo or Memo()
    if memo.problem is not problem:
        memo.problem, memo.batch, memo.measures = problem, BRIDGE.batch_of(problem), None
    return memo.batch


def iterate(
    kernel: Callable[..., None],
    problem: Problem,
    start: Point,
    request: Request,
    longest: int,
    *settings: Any,
) -> Run:
    """Run an iterative ``kernel`` from ``start``, for at most ``longest`` iterations.

    It takes (first, last, batch, everyone, beams, tiles, *settings, iterations, converged,
    history), and works in place. ``history`` holds merits, and has no columns unless asked for.
    """
    batch, count = batch_for(problem, request), len(problem)
    beams, tiles = BRIDGE.point_arrays(batch, start, copy=True)
    iterations, converged = np.empty(count, np.int64), np.empty(count, bool)
    history = np.empty((count, (longest + 1) * request.history), batch.power.dtype)
    inputs = (batch, BRIDGE.everyone(len(batch.weights)), beams, tiles, *settings)
    BRIDGE.spread(kernel, count, request.threads, *inputs, iterations, converged, history)
    return Run(
        Point(from_numpy(beams), from_numpy(tiles)),
        from_numpy(iterations),
        from_numpy(converged),
        from_numpy(history[:, : iterations.max() + 1].copy()) if request.history else None,
    )


def starting_point(problem: Problem, request: Request) -> Point:
    """The single start that ``request`` names."""
    if not isinstance(request.start, str):
        return request.start
    if request.start == "random":
        return random_point(problem, request.seed, request.offset)
    if request.compiled:
        return Point(
            *map(from_numpy, BRIDGE.informed(batch_for(problem, request), request.threads))
        )
    return informed_point(problem, request.threads)


def fixed_depth_run(point: Point, depths: Tensor, history: Tensor | None) -> Run:
    """The run of a network, which has no stopping rule to meet."""
    never = from_numpy(np.zeros(depths.numel(), bool))  # faster than torch.zeros
    return Run(point, depths, never if depths.is_cpu else never.to(depths.device), history)


def settled_merit(problem: Problem, point: Point, request: Request) -> Tensor:
    """The merit [B] that ``point`` has once the groups' powers are set."""
    return measure(problem, point, request, settle=True).merit


def measure(problem: Problem, point: Point, request: Request, settle: bool = False) -> Measures:
    """The rates and the objective at ``point``, after `Objective.settle` if asked for."""
    if request.compiled:
        batch, memo = batch_for(problem, request), request.memo
        if memo and memo.measures and memo.measures.point is point and not settle:
            return memo.measures
        return _measure_by_kernel(batch, point, request, settle and not problem.is_plain_sum)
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
    total = total.where(users.isfinite().all(1), torch.nan)
    merit, feasible = objective.merit(problem, point), meets_targets(problem, groups)
    return Measures(point, users, groups, total, value, watts, merit, feasible)


def _measure_by_kernel(batch: Any, point: Point, request: Request, settle: bool) -> Measures:
    beams, tiles = BRIDGE.point_arrays(batch, point, copy=settle)
    report, work = BRIDGE.blank_report(batch), batch.irs_user.size // 3
    arguments = (batch, BRIDGE.everyone(len(batch.weights)), settle, beams, tiles, *report)
    BRIDGE.launch(_FINISH.finish, len(beams), work, *arguments, threads=request.threads)
    return noted(Point(from_numpy(beams), from_numpy(tiles)), report, request)


def noted(point: Point, report: tuple[np.ndarray, ...], request: Request) -> Measures:
    """A kernel's ``report`` on ``point``, which `measure` then need not repeat."""
    users, groups, figures, feasible = report
    # Indexing an array is quicker than iterating over it.
    arrays = (users, groups, figures[0], figures[1], figures[2], figures[3], feasible)
    measures = Measures(point, *map(from_numpy, arrays))
    if request.memo:
        request.memo.measures = measures
    return measures
