"""The fast answer: starts on subsets of the groups race through the preconditioned layers."""

import numpy as np
import torch

from unfold_irs.core.problem import Problem
from unfold_irs.core.starts import random_point
from unfold_irs.core.subsets import candidate_subsets, may_drop_groups
from unfold_irs.nn.race import Entrants
from unfold_irs.solvers import racing
from unfold_irs.solvers.request import Method, Request, Run, default
from unfold_irs.solvers.selection import promising_subsets

HEATS = ((3, 6), (6, 3), (10, 1), (racing.TO_THE_END, 1))
#: For the plain sum, and for the other goals.
TOLERANCE, FAIR_TOLERANCE = 1e-3, 2e-4
#: With many groups: the subsets that enter the race, and the width and depth of their search.
SEARCH = (6, 2, 2)


def run(problem: Problem, request: Request) -> Run:
    """A given start runs alone, through every layer; another is cut to each candidate subset."""
    if isinstance(request.start, str):
        entrants = _entrants(problem, request)
        usual = TOLERANCE if may_drop_groups(problem) else FAIR_TOLERANCE
        finish = racing.run_race(
            problem, entrants, HEATS, request, default(request.tolerance, usual)
        )
    else:
        finish = racing.run_alone(problem, request.start, request, default(request.tolerance, 0.0))
    history = None if finish.history is None else finish.history[:, : int(finish.depths.max()) + 1]
    never = torch.from_numpy(np.zeros(len(problem), bool))
    never = never if request.compiled else never.to(problem.device)
    return Run(finish.points, finish.depths, never, history)


def _entrants(problem: Problem, request: Request) -> Entrants:
    if request.start == "informed" and request.num_starts != 1:
        subsets = promising_subsets(problem, request, *SEARCH)
    else:
        subsets = candidate_subsets(problem)
    subsets = np.ascontiguousarray(subsets[:, : request.num_starts])
    if request.start == "informed":
        return racing.informed_entrants(subsets, problem)
    return racing.cut_entrants(
        subsets, problem, random_point(problem, request.seed, request.offset)
    )


METHOD = Method(
    run, ("max_iterations", "tolerance", "weights", "num_starts"), racing.obstacle, unrolled=True
)
