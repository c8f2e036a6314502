"""Multi-start: the starts climb while tau is raised in stages, and after each fewer go on."""

import math
from typing import NamedTuple

import torch

from unfold_irs.core.batches import join, take
from unfold_irs.core.points import where_point
from unfold_irs.core.problem import Point, Problem
from unfold_irs.solvers.general.climb import climb, merit_of
from unfold_irs.solvers.general.polish import continue_history
from unfold_irs.solvers.general.starts import Solver, refitted, revived
from unfold_irs.solvers.request import Request, Run, default


class Heat(NamedTuple):
    """One stage of the race."""

    tau: float
    share: float  #: of the starts that enter it; at least one does
    max_iterations: int
    refits: bool = False  #: whether each state first chooses anew whom to serve


HEATS = (
    Heat(tau=5.0, share=1.0, max_iterations=40),
    Heat(tau=20.0, share=1 / 2, max_iterations=100, refits=True),
    Heat(tau=150.0, share=1 / 8, max_iterations=100, refits=True),
    Heat(tau=2000.0, share=0.0, max_iterations=300),
)
NUM_STARTS = 4
TOLERANCE = 2e-4


def run_heats(problem: Problem, starts: list[Point], request: Request, solver: Solver) -> Run:
    """The best point, by exact merit, on the way from the feasible ``starts``; with its history.

    The rivals of a heat are stacked as copies of ``problem``.
    """
    tolerance = default(request.tolerance, TOLERANCE)
    count = min(len(starts), default(request.num_starts, NUM_STARTS))
    size = len(problem)
    rows = torch.arange(size, device=problem.device)
    points, merits = join(starts), torch.stack([merit_of(problem, x) for x in starts])
    best = take(points, merits.argmax(0) * size + rows)
    history, iterations = merits.amax(0)[:, None], torch.zeros_like(rows)
    for heat in HEATS:
        ranking = merits.argsort(dim=0, descending=True, stable=True)
        leaders = ranking[: max(1, math.ceil(heat.share * count))]
        copies = Problem.cat([problem] * len(leaders))
        points = take(points, (leaders * size + rows).flatten())
        if problem.states > 1 and heat.refits:
            points = refitted(copies, points, solver)
        limit = default(request.max_iterations, heat.max_iterations)
        end = climb(copies, revived(copies, points, request.seed), heat.tau, limit, tolerance)
        points, merits = end.last, merit_of(copies, end.last).view(-1, size)

        records, holders = end.merits.unflatten(0, (-1, size)).max(0)
        winner, record = take(end.best, holders[:, -1] * size + rows), history[:, -1:]
        best = where_point(records[:, -1] > record[:, 0], winner, best)
        more = end.iterations.view(-1, size).amax(0)
        history = continue_history(history, iterations, records.maximum(record), more)
        iterations = iterations + more
    return Run(best, iterations, end.converged, history)
