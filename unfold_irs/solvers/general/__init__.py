"""The general optimiser: `refined` for own objectives and feasible sets, states and outage.

It is a multi-start L-BFGS. Tau rises in stages, and after each of them fewer starts go on.

starts    the answers to built-in problems on the same channels
stage     one stage: the smoothed objective of real variables, through the projection
lbfgs     L-BFGS on rows of such variables
polish    stages from a single start, which have a kernel for the built-in problems
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch

from unfold_irs.core.batches import join, take
from unfold_irs.core.objectives.custom import USE_EXTRAS, transmit_power
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.projections import has_power_budget
from unfold_irs.core.starts import random_point
from unfold_irs.nn import tools
from unfold_irs.solvers.general.stage import in_sequence, merit_of, run_stage
from unfold_irs.solvers.general.starts import (
    Solver,
    random_points,
    refitted,
    starting_points,
    with_all_beams,
)
from unfold_irs.solvers.multistart import best_of, of_equal_length, ranking
from unfold_irs.solvers.request import Request, Run, default
from unfold_irs.solvers.rewriting import rewrite

#: `refined` for a problem without `Problem.extensions`.
BuiltIn = Callable[[Problem, Request], Run]


class Round(NamedTuple):
    """One stage, and the starts that run it."""

    tau: float
    share: float  #: of the starts in all; at least one
    max_iterations: int
    refits: bool = False  #: whether each state first chooses anew whom to serve


ROUNDS = (
    Round(tau=5.0, share=1.0, max_iterations=40),
    Round(tau=20.0, share=1 / 2, max_iterations=100, refits=True),
    Round(tau=150.0, share=1 / 8, max_iterations=100, refits=True),
    Round(tau=2000.0, share=0.0, max_iterations=300),
)
NUM_STARTS = 4
TOLERANCE = 2e-4
#: Draws are solved in chunks of about so many channel entries, counted once for every start.
CHUNK_ENTRIES = 2**22


@torch.inference_mode(False)
@torch.no_grad()
def run(problem: Problem, request: Request, built_in: BuiltIn) -> Run:
    """Solve any ``problem``.

    Raises:
        ValueError: if the objective is NaN wherever it was tried, has no gradient, or holds data
            for each instance outside ``extras``.
    """
    if problem.objective == "min_power" and not has_power_budget(problem):
        return _least_power(problem, request, built_in)

    _require_any_batch(problem)
    entries = problem.states * (problem.tx_irs[0].numel() + problem.irs_user[0].numel())
    draws = max(1, CHUNK_ENTRIES // (entries * default(request.num_starts, NUM_STARTS)))
    chunks = torch.arange(len(problem), device=problem.device).split(draws * problem.states)
    found = join(of_equal_length([_run_chunk(problem, x, request, built_in) for x in chunks]))

    objective = tools.objective_of(problem)
    point = objective.rescale(problem, found.point)
    is_lost = objective.value(problem, point).isnan()
    if is_lost.any():
        raise ValueError(
            f"objective: {objective.name} is NaN at every point that was tried for instance "
            f"{int(is_lost.nonzero()[0])}"
        )
    return found._replace(point=point, history=found.history if request.history else None)


def _least_power(problem: Problem, request: Request, built_in: BuiltIn) -> Run:
    """``min_power`` as an own objective: its merit scales the beams, which the set may forbid."""
    own = rewrite(problem, objective=transmit_power)
    found = run(own, request, built_in)
    # L-BFGS can stall at a kink of the set, with power to spare.
    free = rewrite(problem, feasible_set=None)
    points = [found.point, tools.project(own, tools.objective_of(free).rescale(free, found.point))]
    best = best_of(points, [merit_of(own, x) for x in points])
    merits = None if found.history is None else (problem.power[:, None] / -found.history).log()
    return found._replace(point=best, history=merits)


def _run_chunk(whole: Problem, rows: torch.Tensor, request: Request, built_in: BuiltIn) -> Run:
    problem = whole.detach()[rows].to(copy=True)  # autograd refuses tensors from inference mode
    usual = request._replace(
        start=request.start if isinstance(request.start, str) else "informed",
        offset=request.offset + int(rows[0]),
        history=False,
        max_iterations=None,
        tolerance=None,
        num_starts=None,
    )

    def solver(ordinary: Problem) -> Point:
        return tools.objective_of(ordinary).settle(ordinary, built_in(ordinary, usual).point)

    if isinstance(request.start, str):
        starts = starting_points(problem, solver)
    else:
        starts = [take(request.start, rows)]
    if (missing := default(request.num_starts, 0) - len(starts)) > 0:
        starts += random_points(problem, solver, missing, request.seed)
    return _successive_halving(problem, starts, request, solver)


def _successive_halving(
    problem: Problem, starts: list[Point], request: Request, solver: Solver
) -> Run:
    """The best point on the way from ``starts``, which run on copies of ``problem``."""
    tolerance = default(request.tolerance, TOLERANCE)
    count = min(len(starts), default(request.num_starts, NUM_STARTS))
    points, merits = join(starts), torch.stack([merit_of(problem, x) for x in starts])
    none = torch.zeros_like(merits[0], dtype=torch.long)
    runs = [Run(take(points, ranking(merits)[0]), none, none.bool(), merits.amax(0)[:, None])]
    for tau, share, max_iterations, refits in ROUNDS:
        leaders = ranking(merits)[: max(1, math.ceil(share * count))]
        copies, points = Problem.cat([problem] * len(leaders)), take(points, leaders.flatten())
        if problem.states > 1 and refits:
            points = refitted(copies, points, solver)
        points = with_all_beams(copies, points, request.seed)
        limit = default(request.max_iterations, max_iterations)
        points, run = run_stage(copies, points, tau, limit, tolerance)
        merits = merit_of(copies, points).view_as(leaders)
        assert run.history is not None
        runs.append(take(run, ranking(run.history[:, -1].view_as(leaders))[0]))
    return in_sequence(runs)


def _require_any_batch(problem: Problem) -> None:
    """Refuse user's code that fits only this batch: with as many rows, it would mix instances."""

    def try_on(batch: Problem) -> None:
        tools.objective_of(batch).value(batch, random_point(batch, seed=0))

    if isinstance(problem.objective, str) and problem.feasible_set is None:
        return
    try_on(problem)
    other = problem.draws([0] * (3 if problem.num_draws == 2 else 2))
    try:
        try_on(other)
    except (RuntimeError, ValueError) as error:
        raise ValueError(
            f"extras: your objective or feasible_set takes {len(problem)} instances but not "
            f"{len(other)}; {USE_EXTRAS}"
        ) from error
