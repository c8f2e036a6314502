"""The fast answer: starts on subsets of the groups race through the preconditioned layers."""

import numpy as np
import torch

from unfold_irs.core.problem import Problem
from unfold_irs.core.starts import random_point
from unfold_irs.preconditioned.race import Entrants, Finish
from unfold_irs.preconditioned.subsets import candidate_subsets, is_exhaustive
from unfold_irs.solvers import racing
from unfold_irs.solvers.backend import best_run
from unfold_irs.solvers.caution import cautious
from unfold_irs.solvers.request import Method, Request, Run, default
from unfold_irs.solvers.selection import promising_subsets

HEATS = ((3, 6), (6, 3), (10, 1), (racing.TO_THE_END, 1))
CAUTIOUS_HEATS = ((4, 4), (8, 2), (12, 1), (racing.TO_THE_END, 1))
#: For the plain sum, for that with one user a group, and for the other goals.
TOLERANCE, UNICAST_TOLERANCE, FAIR_TOLERANCE = 1e-3, 5e-5, 2e-4
#: With many groups: the subsets that enter the race, and the width and depth of their search.
SEARCH = (6, 2, 2)
#: Groups of so many users have many local optima, and get so many random starts as well.
CROWD, CROWD_STARTS = 8, 6
_KNOWN_ENTRANTS: dict[tuple[object, ...], Entrants] = {}


def run(problem: Problem, request: Request) -> Run:
    """A given start runs alone, through every layer; another is cut to each candidate subset."""
    return best_run(problem, races(problem, request), request)


def races(problem: Problem, request: Request) -> list[Run]:
    """The answer of the race, and that of the `cautious` one if there is one."""
    if not isinstance(request.start, str):
        tolerance = default(request.tolerance, 0.0)
        return [_as_run(racing.run_alone(problem, request.start, request, tolerance))]
    tolerance = default(request.tolerance, usual_tolerance(problem))
    entrants = _entrants(problem, request)
    is_crowd = problem.num_users >= CROWD * problem.num_groups
    if is_crowd and request.start == "informed" and request.num_starts is None:
        served = entrants.served[:, np.arange(CROWD_STARTS) % (len(entrants.source) - 1)]
        entrants = racing.with_random_starts(entrants, served, problem, request.seed)
    finishes = [racing.run_race(problem, entrants, HEATS, request, tolerance)]
    if second := cautious(problem, entrants, request):
        finishes.append(racing.run_race(problem, second[0], CAUTIOUS_HEATS, second[1], tolerance))
    return [_as_run(finish) for finish in finishes]


def _as_run(finish: Finish) -> Run:
    history = None if finish.history is None else finish.history[:, : int(finish.depths.max()) + 1]
    never = torch.from_numpy(np.zeros(finish.depths.shape[0], bool))
    never = never if finish.depths.is_cpu else never.to(finish.depths.device)
    return Run(finish.points, finish.depths, never, history)


def usual_tolerance(problem: Problem) -> float:
    """The change of merit, as a share of it, below which a start of a race rests."""
    if not problem.is_plain_sum:
        return FAIR_TOLERANCE
    return UNICAST_TOLERANCE if _is_unicast(problem) else TOLERANCE


def _is_unicast(problem: Problem) -> bool:
    """With one user a group, zero-forcing wastes nothing, and small gains go on for longer."""
    return problem.num_users == problem.num_groups


def _entrants(problem: Problem, request: Request) -> Entrants:
    if request.start != "informed" or not is_exhaustive(problem):
        return _new_entrants(problem, request)
    # These depend on the key alone, and making them is a tenth of a short solve.
    kind = (problem.num_groups, problem.is_plain_sum, _is_unicast(problem))
    key = (*kind, problem.dtype, request.num_starts)
    if key not in _KNOWN_ENTRANTS:
        _KNOWN_ENTRANTS[key] = _new_entrants(problem, request)
    return _KNOWN_ENTRANTS[key]


def _new_entrants(problem: Problem, request: Request) -> Entrants:
    if request.start == "informed" and request.num_starts != 1:
        subsets = promising_subsets(problem, request, *SEARCH)
    else:
        subsets = candidate_subsets(problem)
    subsets = np.ascontiguousarray(subsets[:, : request.num_starts])
    if request.start == "informed":
        return racing.informed_entrants(subsets, problem, at_rest=not _is_unicast(problem))
    guess = random_point(problem, request.seed, request.offset)
    return racing.cut_entrants(subsets, problem, guess)


METHOD = Method(
    run, ("max_iterations", "tolerance", "weights", "num_starts"), racing.obstacle, unrolled=True
)
