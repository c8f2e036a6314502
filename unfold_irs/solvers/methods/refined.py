"""The best answer: many starts go through the preconditioned layers, and L-BFGS finishes."""

import numpy as np
import torch

from unfold_irs.core.problem import Point, Problem
from unfold_irs.kernels.preconditioned.interface import FIRST_GUESS, INFORMED, LEAKAGE
from unfold_irs.preconditioned.halving import Round, Schedule
from unfold_irs.preconditioned.starts import choose_starts, in_turn, side_by_side
from unfold_irs.preconditioned.subsets import Layout, layout_of
from unfold_irs.solvers import general
from unfold_irs.solvers.backend import kernels_serve, settled_merit
from unfold_irs.solvers.general.polish import polish
from unfold_irs.solvers.methods import preconditioned
from unfold_irs.solvers.methods.preconditioned import Search
from unfold_irs.solvers.multistart import best_of, continued, of_equal_length
from unfold_irs.solvers.request import ANY_PROBLEM, Request, Run, default

#: Random restarts on the subset that `preconditioned` chose: where there was no choice, where
#: the beams can keep a few users apart, and otherwise.
FIXED_SUBSET_RESTARTS, FEW_USERS_RESTARTS, RESTARTS = 6, 12, 48
SEARCH = Search(keep=15, width=4, depth=3)


def run(problem: Problem, request: Request) -> Run:
    """A problem with `Problem.extensions` goes to the general optimiser."""
    if problem.extensions:
        return general.run(problem, request, _run_for_general)
    return _run_built_in(problem, request)


def _run_for_general(problem: Problem, request: Request) -> Run:
    """The built-in problems that give the general optimiser its starts can run compiled."""
    compiled = kernels_serve(problem) and not preconditioned.obstacle(request)
    return _run_built_in(problem, request._replace(compiled=compiled))


@torch.no_grad()
def _run_built_in(problem: Problem, request: Request) -> Run:
    """The best of the polished answer of `preconditioned` and winners of a wider multi-start."""
    all_layers = request._replace(max_iterations=None, tolerance=None)
    fast = preconditioned.run(problem, all_layers)
    starts = [fast.point]
    if isinstance(request.start, str):
        starts += _more_winners(problem, all_layers._replace(history=False), fast.point)
    runs = [polish(problem, x, request, request.max_iterations, request.tolerance) for x in starts]
    merits = [settled_merit(problem, run.point, request) for run in runs]
    return continued(fast, best_of(of_equal_length(runs), merits))


def _more_winners(problem: Problem, request: Request, fast: Point) -> list[Point]:
    """The winners among three starts on each subset, and restarts on the one that ``fast`` serves.

    Of the starts beyond the usual number, half go to that subset and half to all subsets in turn.
    """
    halving, layout = preconditioned.halving_for(problem, request), layout_of(problem)
    subsets = preconditioned.promising_subsets(problem, halving, _search(request.num_starts))
    has_power = np.array(fast.beamformers.any(1).tolist())
    fast_subset = (has_power | layout.required)[:, None]

    sources = (LEAKAGE, INFORMED, FIRST_GUESS) if request.start == "informed" else (FIRST_GUESS,)
    usual = len(sources) * subsets.shape[1] + _restarts(layout)
    total = default(request.num_starts, usual)
    half_of_extra = max(0, total - usual + 1) // 2
    restarts = side_by_side(
        in_turn(fast_subset, _restarts(layout) + half_of_extra), in_turn(subsets, half_of_extra)
    )
    tables = preconditioned.tables_offered(request.weights)
    starts = choose_starts(
        layout,
        subsets,
        sources,
        restarts,
        limit=total,
        # Where no group may be given up, learned steps seldom win on an overloaded subset.
        if_overloaded=tables if any(layout.optional) else tables[-1:],
        fallback=False,
    )
    schedule = _schedule(total, preconditioned.usual_tolerance(layout))
    guesses = preconditioned.random_guesses(problem, starts, request.seed)
    return halving(starts, schedule, guesses).winners


def _search(num_starts: int | None) -> Search:
    """`SEARCH`, widened so that there is a subset for every ten starts."""
    factor = max(1, default(num_starts, 0) // (10 * SEARCH.keep))
    return SEARCH._replace(keep=factor * SEARCH.keep, width=factor * SEARCH.width)


def _restarts(layout: Layout) -> int:
    if not any(layout.optional):
        return FIXED_SUBSET_RESTARTS
    has_few_users = len(layout.groups) <= min(layout.num_antennas, 4)
    return FEW_USERS_RESTARTS if has_few_users else RESTARTS


def _schedule(starts: int, tolerance: float) -> Schedule:
    """Half of the starts go on, then a quarter, and a twelfth win; of many starts, fewer."""
    survivors = min(starts // 2, 12 + starts // 8)
    winners = max(1, min(survivors // 6, 2 + (starts + 150) // 200))
    rounds = (
        Round(end=3, survivors=max(4, survivors)),
        Round(end=7, survivors=max(3, survivors // 2)),
        Round(end=12, survivors=winners + 1),
    )
    return Schedule(rounds, winners, tolerance)


METHOD = preconditioned.METHOD._replace(run=run, takes=ANY_PROBLEM, unrolled=False)
