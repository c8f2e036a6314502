"""The general optimiser: `refined` for own objectives and feasible sets, states and outage.

The answers to built-in problems are its starts. They climb by L-BFGS while tau is raised in
stages, and after each stage fewer go on. The answer is the best point seen, by exact merit.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from unfold_irs.core.batches import join, map_tensors, take
from unfold_irs.core.objectives.custom import transmit_power
from unfold_irs.core.problem import Point, Problem, where_point
from unfold_irs.core.projections import has_power_budget
from unfold_irs.nn import tools
from unfold_irs.solvers.general.climb import climb, merit_of
from unfold_irs.solvers.general.starts import (
    Solver,
    random_starts,
    refitted,
    revived,
    starting_points,
)
from unfold_irs.solvers.request import Request, Run, default

#: Each stage's tau, and the most starts that enter it.
STAGES = ((10.0, 4), (60.0, 2), (400.0, 1), (3000.0, 1))
MAX_ITERATIONS = 150
TOLERANCE = 1e-4


@torch.inference_mode(False)
@torch.no_grad()
def run(problem: Problem, request: Request, built_in: Callable[[Problem, Request], Run]) -> Run:
    """Solve any ``problem``; ``built_in`` is `refined` for one without `Problem.extensions`."""
    problem = problem.detach().to(copy=True)  # autograd refuses tensors made in inference mode
    if problem.objective == "min_power" and not has_power_budget(problem):
        found = run(problem.replace(objective=transmit_power), request, built_in)
        if found.history is None:
            return found
        return found._replace(history=(problem.power[:, None] / -found.history).log())
    plain = request._replace(history=False, max_iterations=None, tolerance=None)
    if not isinstance(request.start, str):
        plain = plain._replace(start="informed")

    def solver(ordinary: Problem) -> Point:
        point = built_in(ordinary, plain).point
        return tools.objective_of(ordinary).settle(ordinary, point)

    if isinstance(request.start, str):
        starts = starting_points(problem, solver)
    else:
        starts = [Point(*(x.detach().clone() for x in request.start))]
    return optimise(problem, starts, request, solver)


def optimise(problem: Problem, starts: list[Point], request: Request, solver: Solver) -> Run:
    """The best point that the `STAGES` find from the feasible ``starts``."""
    limit = default(request.max_iterations, MAX_ITERATIONS)
    tolerance = default(request.tolerance, TOLERANCE)
    size = len(problem)
    rows = torch.arange(size, device=problem.device)
    points, merits = join(starts), torch.stack([merit_of(problem, x) for x in starts])
    best = take(points, merits.argmax(0) * size + rows)
    history, iterations = merits.amax(0)[:, None], torch.zeros_like(rows)
    for number, (tau, count) in enumerate(STAGES):
        leaders = merits.argsort(dim=0, descending=True, stable=True)[:count]
        heat = Problem.cat([problem] * len(leaders))
        points = take(points, (leaders * size + rows).flatten())
        if problem.states > 1 and number > 0:
            points = refitted(heat, points, solver)
        end = climb(heat, revived(heat, points, request.seed), tau, limit, tolerance)
        points, merits = end.last, merit_of(heat, end.last).view(-1, size)
        records = end.merits.unflatten(0, (-1, size))
        record, holder = records[..., -1].max(0)
        best = where_point(record > history[:, -1], take(end.best, holder * size + rows), best)
        history = _continued(history, iterations, records.amax(0).maximum(history[:, -1:]))
        iterations = iterations + end.iterations.view(-1, size).amax(0)
    best = tools.objective_of(problem).rescale(problem, best)
    history = history[:, : int(iterations.max()) + 1]
    return Run(best, iterations, end.converged, history if request.history else None)


def _continued(history: Tensor, length: Tensor, more: Tensor) -> Tensor:
    """``length`` [B] iterations of ``history``, then those of ``more``."""
    steps = torch.arange(history.shape[1] + more.shape[1] - 1, device=history.device)
    late = more.gather(1, (steps - length[:, None]).clamp(0, more.shape[1] - 1))
    return history.gather(1, steps.minimum(length[:, None])).where(steps <= length[:, None], late)
