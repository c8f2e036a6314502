"""One stage of L-BFGS, in which every draw stops by itself."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from unfold_irs.core.batches import take
from unfold_irs.core.problem import Point, Problem, where_point
from unfold_irs.nn import tools
from unfold_irs.solvers.general import lbfgs
from unfold_irs.solvers.general.stage import (
    evaluate,
    first_variables,
    free_share,
    point_at,
    stage_at,
)

#: After so many iterations a point is ranked, and the gain is compared with the tolerance.
WINDOW = 10
#: A draw that stops with more than this `free_share` has stalled, as at a kink.
STALLED = 0.3


class Climb(NamedTuple):
    """The outcome of `climb`, for every instance."""

    last: Point
    best: Point  #: by exact merit, the start included
    merits: Tensor  #: [B, T + 1], of the best point so far
    iterations: Tensor
    converged: Tensor


def merit_of(problem: Problem, point: Point) -> Tensor:
    """The exact merit [B], with NaN ranked last."""
    merit = tools.objective_of(problem).merit(problem, point)
    return merit.masked_fill(merit.isnan(), -torch.inf)


def climb(
    problem: Problem, start: Point, tau: float, max_iterations: int, tolerance: float
) -> Climb:
    """Climb at ``tau`` until `WINDOW` iterations gain less than ``tolerance`` of the rates."""
    whole = stage_at(problem, start, tau)
    part, stage = problem, whole
    search = lbfgs.begin(partial(evaluate, part, stage), first_variables(part, stage, start))
    running = torch.arange(len(problem), device=problem.device)
    last, best = (Point(*(x.clone() for x in start)) for _ in range(2))
    merits = [merit_of(problem, start)]
    iterations, stopped = torch.zeros_like(running), torch.zeros_like(running, dtype=torch.bool)
    for first in range(0, max_iterations, WINDOW):
        before, end = search.value, min(first + WINDOW, max_iterations)
        for count in range(first, end):
            search = lbfgs.step(partial(evaluate, part, stage), search, count)
        point = point_at(part, stage, search.variables)
        merit, record = merit_of(part, point), merits[-1][running]
        _write(last, running, point)
        _write(best, running, where_point(merit > record, point, take(best, running)))
        merits += [merits[-1]] * (end - first - 1)
        merits.append(merits[-1].index_put((running,), merit.maximum(record)))
        iterations[running] = end

        goes_on = search.value - before > tolerance * stage.nats
        if end - first == WINDOW and not goes_on.all():
            rows = goes_on.repeat_interleave(problem.states)
            stopped[running[~rows]] = True
            if not goes_on.any():
                break
            part, running = part[rows], running[rows]
            stage, search = take(stage, goes_on), take(search, goes_on)
    is_stationary = (free_share(problem, whole, last) < STALLED).repeat_interleave(problem.states)
    return Climb(last, best, torch.stack(merits, 1), iterations, stopped & is_stationary)


def _write(point: Point, rows: Tensor, new: Point) -> None:
    point.beamformers[rows], point.reflection[rows] = new
