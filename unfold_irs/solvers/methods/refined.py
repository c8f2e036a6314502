"""The best answer: many starts race through the preconditioned layers, and L-BFGS finishes."""

import numpy as np
import torch

from unfold_irs.core.problem import Point, Problem
from unfold_irs.kernels.preconditioned.interface import FIRST_GUESS, INFORMED, LEAKAGE
from unfold_irs.preconditioned.entrants import Course, Heat, choose_entrants, in_turn, side_by_side
from unfold_irs.preconditioned.selection import Search, promising_subsets
from unfold_irs.preconditioned.subsets import Layout, layout_of
from unfold_irs.solvers import general, racing
from unfold_irs.solvers.backend import best_run, use_kernels
from unfold_irs.solvers.general.polish import continue_history, run_polish
from unfold_irs.solvers.methods import preconditioned
from unfold_irs.solvers.request import ANY_PROBLEM, Method, Request, Run, default

#: Random restarts on the subset that `preconditioned` chose: where there was no choice, where
#: the beams can keep a few users apart, and otherwise.
FIXED_SUBSET_RESTARTS, FEW_USERS_RESTARTS, RESTARTS = 6, 12, 48
SEARCH = Search(keep=15, width=4, depth=3)
#: The polish's (tau, dent), and each stage's limits.
STAGES = ((10.0, 0.0), (60.0, 0.0), (400.0, 0.0), (3000.0, 0.0))
MAX_ITERATIONS = 500
TOLERANCE = 1e-5


def run(problem: Problem, request: Request) -> Run:
    """A problem with `Problem.extensions` goes to the general optimiser."""
    if problem.extensions:
        return general.run(problem, request, _run_for_general)
    return _run_built_in(problem, request)


def _run_for_general(problem: Problem, request: Request) -> Run:
    """The built-in problems that give the general optimiser its starts can run compiled."""
    compiled = use_kernels("auto", problem, racing.obstacle(request.weights))
    return _run_built_in(problem, request._replace(compiled=compiled))


@torch.no_grad()
def _run_built_in(problem: Problem, request: Request) -> Run:
    """Polish the answer of `preconditioned` and the winners of a wider race; keep the best."""
    all_layers = request._replace(max_iterations=None, tolerance=None)
    fast = preconditioned.run(problem, all_layers)
    starts = [fast.point]
    if isinstance(request.start, str):
        starts += _wide_race(problem, all_layers._replace(history=False), fast.point)
    limit = default(request.max_iterations, MAX_ITERATIONS)
    tolerance = default(request.tolerance, TOLERANCE)
    runs = [run_polish(problem, x, request, STAGES, limit, tolerance) for x in starts]
    best = best_run(problem, runs, request)
    history = None
    if fast.history is not None and best.history is not None:
        history = continue_history(fast.history, fast.iterations, best.history, best.iterations)
        history = history.cummax(1).values
    return best._replace(iterations=best.iterations + fast.iterations, history=history)


def _wide_race(problem: Problem, request: Request, fast: Point) -> list[Point]:
    """The winners among three starts on each subset, and restarts on the one that ``fast`` serves.

    Of the starts beyond the usual number, half go to that subset and half to all subsets in turn.
    """
    race, layout = racing.race_for(problem, request), layout_of(problem)
    subsets = promising_subsets(problem, layout, race, _search(request.num_starts))
    has_power = np.array(fast.beamformers.any(1).tolist())
    fast_subset = (has_power | layout.required)[:, None]

    sources = (LEAKAGE, INFORMED, FIRST_GUESS) if request.start == "informed" else (FIRST_GUESS,)
    usual = len(sources) * subsets.shape[1] + _restarts(layout)
    total = default(request.num_starts, usual)
    half_of_extra = max(0, total - usual + 1) // 2
    restarts = side_by_side(
        in_turn(fast_subset, _restarts(layout) + half_of_extra), in_turn(subsets, half_of_extra)
    )
    tables = racing.tables_offered(request.weights)
    entrants = choose_entrants(
        layout,
        subsets,
        sources,
        restarts,
        limit=total,
        # Where no group may be given up, learned steps seldom win on an overloaded subset.
        if_overloaded=tables if any(layout.optional) else tables[-1:],
        fallback=False,
    )
    course = _course(total, preconditioned.usual_tolerance(problem))
    return race(entrants, course, racing.random_guesses(problem, entrants, request.seed)).winners


def _search(num_starts: int | None) -> Search:
    """`SEARCH`, widened so that there is a subset for every ten starts."""
    factor = max(1, default(num_starts, 0) // (10 * SEARCH.keep))
    return SEARCH._replace(keep=factor * SEARCH.keep, width=factor * SEARCH.width)


def _restarts(layout: Layout) -> int:
    if not any(layout.optional):
        return FIXED_SUBSET_RESTARTS
    has_few_users = len(layout.groups) <= min(layout.num_antennas, 4)
    return FEW_USERS_RESTARTS if has_few_users else RESTARTS


def _course(starts: int, tolerance: float) -> Course:
    """Half of the starts go on, then a quarter, and a twelfth win; of many starts, fewer."""
    survivors = min(starts // 2, 12 + starts // 8)
    winners = max(1, min(survivors // 6, 2 + (starts + 150) // 200))
    heats = (
        Heat(end=3, survivors=max(4, survivors)),
        Heat(end=7, survivors=max(3, survivors // 2)),
        Heat(end=12, survivors=winners + 1),
    )
    return Course(heats, winners, tolerance)


METHOD = Method(
    run,
    ("max_iterations", "tolerance", "weights", "num_starts"),
    racing.obstacle,
    takes=ANY_PROBLEM,
)
