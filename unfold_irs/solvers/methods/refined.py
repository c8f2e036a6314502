"""The best answer: many starts race through the preconditioned layers, and L-BFGS finishes."""

import numpy as np
import torch

from unfold_irs.core.batches import take
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.starts import random_draws
from unfold_irs.core.subsets import candidate_subsets
from unfold_irs.nn.race import INFORMED, Entrants
from unfold_irs.solvers.backend import measure
from unfold_irs.solvers.lbfgs import continue_history, run_polish
from unfold_irs.solvers.learned import layer_settings
from unfold_irs.solvers.methods.preconditioned import run_alone, run_race
from unfold_irs.solvers.request import Method, Request, Run, default

RANDOM_STARTS = 32
HEATS = ((4, 20), (9, 10), (14, 4))
STAGES = ((10.0, 0.0), (60.0, 0.0), (400.0, 0.0), (3000.0, 0.0))
MAX_ITERATIONS = 500
TOLERANCE = 1e-5


@torch.no_grad()
def run(problem: Problem, request: Request) -> Run:
    """Polish each finalist of the race, or a given start alone, and keep the best."""
    settings = layer_settings("preconditioned", request.weights)
    if isinstance(request.start, str):
        finalists, raced = run_race(problem, _entrants(problem, request), settings, HEATS, request)
    else:
        finalists, raced = run_alone(problem, request.start, settings, request)
    limit = default(request.max_iterations, MAX_ITERATIONS)
    tolerance = default(request.tolerance, TOLERANCE)
    count = len(finalists.reflection) // len(problem)
    runs = [
        run_polish(
            problem, take(finalists, slice(i, None, count)), request, STAGES, limit, tolerance
        )
        for i in range(count)
    ]
    best = best_run(problem, runs, request)
    history = None
    if raced is not None and best.history is not None:
        depth = torch.full_like(best.iterations, len(settings))
        history = continue_history(raced, depth, best.history, best.iterations).cummax(1).values
    return best._replace(iterations=best.iterations + len(settings), history=history)


def best_run(problem: Problem, runs: list[Run], request: Request) -> Run:
    """For each instance, the run with the highest sum rate."""
    winner = torch.stack([measure(problem, run.point, request).merit for run in runs]).argmax(0)
    index = (winner, torch.arange(len(problem), device=problem.device))

    def pick(parts: list[torch.Tensor]) -> torch.Tensor:
        return torch.stack(parts)[index]

    histories = [run.history for run in runs if run.history is not None]
    steps = torch.arange(max((h.shape[1] for h in histories), default=0), device=problem.device)
    return Run(
        Point(pick([run.point[0] for run in runs]), pick([run.point[1] for run in runs])),
        pick([run.iterations for run in runs]),
        pick([run.converged for run in runs]),
        pick([h[:, steps.clamp_max(h.shape[1] - 1)] for h in histories]) if histories else None,
    )


def _entrants(problem: Problem, request: Request) -> Entrants:
    """The informed start on every subset, if asked for, then random ones on the subsets in turn.

    All instances get the same random draws, so that none depends on its place in the batch.
    """
    subsets = candidate_subsets(problem, thorough=True)
    kinds = subsets.shape[1]
    informed = kinds if request.start == "informed" else 0
    total = default(request.num_starts, informed + max(RANDOM_STARTS, kinds))
    positions = np.arange(total)
    source = np.where(positions < informed, INFORMED, (positions - informed) // kinds)
    beams, reflection = random_draws(problem, max(1, source.max() + 1), request.seed)
    served = np.ascontiguousarray(subsets[:, positions % kinds])
    return Entrants(served, source, beams[None], reflection[None])


METHOD = Method(run, ("max_iterations", "tolerance", "weights", "num_starts"))
