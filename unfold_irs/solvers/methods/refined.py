"""The best answer: many starts race through the preconditioned layers, and L-BFGS finishes."""

import numpy as np
import torch

from unfold_irs.core.batches import take
from unfold_irs.core.knobs import INFORMED, LEAKAGE
from unfold_irs.core.problem import Problem
from unfold_irs.core.starts import random_draws
from unfold_irs.core.subsets import candidate_subsets, is_exhaustive, may_drop_groups
from unfold_irs.nn.race import Entrants
from unfold_irs.solvers import racing
from unfold_irs.solvers.backend import best_run
from unfold_irs.solvers.caution import cautious
from unfold_irs.solvers.lbfgs import continue_history, run_polish
from unfold_irs.solvers.methods import preconditioned
from unfold_irs.solvers.request import Method, Request, Run, default
from unfold_irs.solvers.selection import promising_subsets

#: For the plain sum, and for the other goals, which have no subsets to share them.
RANDOM_STARTS, FAIR_RANDOM_STARTS = 18, 6
#: With many groups: the subsets that enter the race, and the width and depth of their search.
SEARCH = (15, 4, 3)
STAGES = ((10.0, 0.0), (60.0, 0.0), (400.0, 0.0), (3000.0, 0.0))
MAX_ITERATIONS = 500
TOLERANCE = 1e-5


@torch.no_grad()
def run(problem: Problem, request: Request) -> Run:
    """Polish the answers of `preconditioned` and the finalists of a wider race; keep the best."""
    layers = request._replace(max_iterations=None, tolerance=None)
    races = preconditioned.races(problem, layers)
    fast, has_subsets = best_run(problem, races, layers), may_drop_groups(problem)
    starts = [each.point for each in races] if has_subsets else [fast.point]
    if isinstance(request.start, str):
        wide = (_entrants(problem, layers), layers._replace(history=False))
        second = cautious(problem, *wide)
        # Where every group has to be served, the cautious race is the better one.
        for entrants, how in filter(None, (wide, second) if has_subsets else (second or wide,)):
            heats, rest = _heats(len(entrants.source)), preconditioned.usual_tolerance(problem)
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
    finalists = max(1, min(first // 6, 2 + starts // 200))
    end = (racing.TO_THE_END, finalists)
    return ((3, max(4, first)), (7, max(3, first // 2)), (12, finalists + 1), end)


def _entrants(problem: Problem, request: Request) -> Entrants:
    """Both informed starts on every promising subset, if asked for, then random ones in turn.

    Starts beyond the usual number also go to further subsets. All instances get the same random
    draws, so that none depends on its place in the batch.
    """
    is_informed = request.start == "informed"
    further = candidate_subsets(problem, thorough=True)
    subsets = promising_subsets(problem, request, *SEARCH) if is_informed else further
    kinds = subsets.shape[1]
    random = max(kinds, RANDOM_STARTS if may_drop_groups(problem) else FAIR_RANDOM_STARTS)
    plan = [(s, source) for source in (LEAKAGE, INFORMED) * is_informed for s in range(kinds)]
    total = default(request.num_starts, len(plan) + random)
    plan += [(i % kinds, i // kinds) for i in range(random)]
    if is_informed and not is_exhaustive(problem):
        plan += [(kinds + s, LEAKAGE) for s in range(further.shape[1])]
        subsets = np.concatenate([subsets, further], 1)
    width = subsets.shape[1]
    plan += [(i % width, random + i // width) for i in range(total - len(plan))]
    which, source = (np.array(x) for x in zip(*plan[:total], strict=True))
    beams, reflection = random_draws(problem, max(1, source.max() + 1), request.seed)
    served = np.ascontiguousarray(subsets[:, which])
    return Entrants(served, source, beams[None], reflection[None])


METHOD = Method(run, ("max_iterations", "tolerance", "weights", "num_starts"), racing.obstacle)
