"""One stage of L-BFGS, in which every draw stops by itself."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from unfold_irs.core.batches import take
from unfold_irs.core.points import where_point
from unfold_irs.core.problem import Point, Problem
from unfold_irs.nn import tools
from unfold_irs.solvers.general import lbfgs
from unfold_irs.solvers.general.stage import evaluate, first_variables, point_at, stage_at

#: After so many iterations a point is ranked, and the gain is compared with the tolerance.
WINDOW = 10
#: A gradient shorter than this share of `Stage.steepness` marks a smooth maximum, and not a kink.
FLAT = 0.25
#: Where it is longer, a draw goes on until it gains only this share of the tolerance.
STALLED = 0.01


class Climb(NamedTuple):
    """The outcome of `climb`, for every instance."""

    last: Point
    best: Point  #: by exact merit, the start included
    merits: Tensor  #: [B, T + 1], of the best point so far
    iterations: Tensor
    converged: Tensor


def merit_of(problem: Problem, point: Point) -> Tensor:
    """The exact merit [B], with NaN ranked last."""
    merit = tools.merit(problem, point)
    return merit.masked_fill(merit.isnan(), -torch.inf)


def climb(
    problem: Problem, start: Point, tau: float, max_iterations: int, tolerance: float
) -> Climb:
    """Climb at ``tau`` until `WINDOW` iterations gain less than ``tolerance`` of the rates."""
    stage = stage_at(problem, start, tau)
    search = lbfgs.begin(partial(evaluate, problem, stage), first_variables(problem, stage, start))
    running = torch.arange(len(problem), device=problem.device)
    last, best = (Point(*(x.clone() for x in start)) for _ in range(2))
    merits = [merit_of(problem, start)]
    iterations, converged = torch.zeros_like(running), torch.zeros_like(running, dtype=torch.bool)
    for first in range(0, max_iterations, WINDOW):
        before, end = search.value, min(first + WINDOW, max_iterations)
        slopes = []
        for count in range(first, end):
            search = lbfgs.step(partial(evaluate, problem, stage), search, count)
            slopes.append(search.gradient.norm(dim=1))

        point = point_at(problem, stage, search.variables)
        merit, record = merit_of(problem, point), merits[-1][running]
        _write(last, running, point)
        _write(best, running, where_point(merit > record, point, take(best, running)))
        merits += [merits[-1]] * (end - first - 1)
        merits.append(merits[-1].index_put((running,), merit.maximum(record)))
        iterations[running] = end

        gain, least_gain = search.value - before, tolerance * stage.nats
        is_flat = torch.stack(slopes).amin(0) <= FLAT * stage.steepness
        is_over = is_flat & (gain <= least_gain) & (end - first == WINDOW)
        converged[running] = is_over.repeat_interleave(problem.states)
        goes_on = ~is_over & (gain > STALLED * least_gain)
        if not goes_on.any():
            break
        if not goes_on.all():
            rows = goes_on.repeat_interleave(problem.states)
            problem, running = problem[rows], running[rows]
            stage, search = take(stage, goes_on), take(search, goes_on)
    return Climb(last, best, torch.stack(merits, 1), iterations, converged)


def _write(point: Point, rows: Tensor, new: Point) -> None:
    point.beamformers[rows], point.reflection[rows] = new
