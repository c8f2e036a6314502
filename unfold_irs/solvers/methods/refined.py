"""The best answer: many starts race through the preconditioned layers, and L-BFGS finishes."""

import numpy as np
import torch

from unfold_irs.core.batches import take
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.starts import random_draws
from unfold_irs.kernels.preconditioned.interface import INFORMED, LEAKAGE
from unfold_irs.nn.backend import current_backend
from unfold_irs.preconditioned.race import Entrants
from unfold_irs.preconditioned.subsets import candidate_subsets, is_exhaustive
from unfold_irs.solvers import general, racing
from unfold_irs.solvers.backend import best_run, use_kernels
from unfold_irs.solvers.caution import cautious
from unfold_irs.solvers.lbfgs import continue_history, run_polish
from unfold_irs.solvers.methods import preconditioned
from unfold_irs.solvers.request import ANY_PROBLEM, Method, Request, Run, default
from unfold_irs.solvers.selection import promising_subsets

#: Random starts on the subset that `preconditioned` chose: for up to four users that the beams
#: can keep apart, for more, and for the other goals.
RANDOM_STARTS, CROWDED_RANDOM_STARTS, FAIR_RANDOM_STARTS = 12, 48, 6
#: With many groups: the subsets that enter the race, and the width and depth of their search.
SEARCH = (15, 4, 3)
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
    compiled = use_kernels(current_backend(), problem, racing.obstacle(request.weights))
    return _run_built_in(problem, request._replace(compiled=compiled))


@torch.no_grad()
def _run_built_in(problem: Problem, request: Request) -> Run:
    """Polish the answers of `preconditioned` and the finalists of a wider race; keep the best."""
    layers = request._replace(max_iterations=None, tolerance=None)
    races = preconditioned.races(problem, layers)
    fast, has_subsets = best_run(problem, races, layers), problem.is_plain_sum
    starts = [each.point for each in races] if has_subsets else [fast.point]
    if isinstance(request.start, str):
        wide = (_entrants(problem, layers, fast.point), layers._replace(history=False))
        heats, rest = _heats(len(wide[0].source)), preconditioned.usual_tolerance(problem)
        second = cautious(problem, *wide)
        # Where every group has to be served, the cautious race is the better one.
        for entrants, how in filter(None, (wide, second) if has_subsets else (second or wide,)):
            points = racing.run_race(problem, entrants, heats, how, rest).points
            count = len(points.reflection) // len(problem)
            starts += [take(points, slice(i, None, count)) for i in range(count)]
    limit = default(request.max_iterations, MAX_ITERATIONS)
    tolerance = default(request.tolerance, TOLERANCE)
    runs = [run_polish(problem, x, request, STAGES, limit, tolerance) for x in starts]
    best = best_run(problem, runs, request)
    history = None
    if fast.history is not None and best.history is not None:
        history = continue_history(fast.history, fast.iterations, best.history, best.iterations)
        history = history.cummax(1).values
    return best._replace(iterations=best.iterations + fast.iterations, history=history)


def _heats(starts: int) -> racing.Heats:
    """Half go on, then a quarter, then a twelfth; of many starts, fewer."""
    first = min(starts // 2, 12 + starts // 8)
    finalists = max(1, min(first // 6, 2 + (starts + 150) // 200))
    end = (racing.TO_THE_END, finalists)
    return ((3, max(4, first)), (7, max(3, first // 2)), (12, finalists + 1), end)


def _entrants(problem: Problem, request: Request, fast: Point) -> Entrants:
    """Three starts on each promising subset, then random ones on the subset of ``fast``.

    The three are the two informed starts, if asked for, and a random one. Starts beyond the usual
    number go to further subsets and to that of ``fast`` in turn.
    """
    is_informed = request.start == "informed"
    further = candidate_subsets(problem, thorough=True)
    subsets = promising_subsets(problem, request, *SEARCH) if is_informed else further
    kinds, count = subsets.shape[1], len(problem)
    plan = [(s, source) for source in (LEAKAGE, INFORMED) * is_informed for s in range(kinds)]
    plan += [(s, 0) for s in range(kinds)]
    plan += [(kinds, 1 + i) for i in range(_random_starts(problem))]
    total = default(request.num_starts, len(plan))
    if is_informed and not is_exhaustive(problem):
        plan += [(kinds + 1 + s, LEAKAGE) for s in range(further.shape[1])]
    chosen = np.any(fast.beamformers.numpy(force=True), 1)[:, None] | (not problem.is_plain_sum)
    subsets = np.concatenate(
        [np.broadcast_to(x, (count, *x.shape[1:])) for x in (subsets, chosen, further)], 1
    )
    plan += [
        (kinds if i % 2 else i // 2 % subsets.shape[1], CROWDED_RANDOM_STARTS + 1 + i // 2)
        for i in range(total - len(plan))
    ]
    which, source = (np.array(x) for x in zip(*plan[:total], strict=True))
    # All instances get the same draws, so that none depends on its place in the batch.
    beams, reflection = random_draws(problem, max(1, source.max() + 1), request.seed)
    return Entrants(np.ascontiguousarray(subsets[:, which]), source, beams[None], reflection[None])


def _random_starts(problem: Problem) -> int:
    if not problem.is_plain_sum:
        return FAIR_RANDOM_STARTS
    is_simple = problem.num_users <= min(problem.num_antennas, 4)
    return RANDOM_STARTS if is_simple else CROWDED_RANDOM_STARTS


METHOD = Method(
    run,
    ("max_iterations", "tolerance", "weights", "num_starts"),
    racing.obstacle,
    takes=ANY_PROBLEM,
)
