"""Choosing between the torch code and the compiled kernels."""

import numpy as np
import torch
from torch import Tensor

from unfold_irs.core.algebra import abs2
from unfold_irs.core.checks import require_choice
from unfold_irs.core.objectives import meets_targets
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.rates import NATS_PER_BIT, worst_in_group
from unfold_irs.core.starts import informed_point, random_point
from unfold_irs.nn.tools import objective_of, user_nats
from unfold_irs.solvers.request import Measures, Request, Run

BACKENDS = ("auto", "torch", "numba")


def use_kernels(backend: str, problem: Problem, obstacle: str | None) -> bool:
    """Whether to run compiled. ``"numba"`` is refused where ``"auto"`` would not choose it.

    Args:
        obstacle: the method's own reason against its kernel, if any.
    """
    require_choice("backend", backend, BACKENDS)
    if backend == "torch":
        return False
    obstacle = obstacle or _obstacle(problem)
    if obstacle and backend == "numba":
        raise ValueError(f"backend: expected auto or torch, since {obstacle}; got 'numba'")
    return not obstacle


def _obstacle(problem: Problem) -> str | None:
    if not problem.direct.is_cpu:
        return f"the problem is on {problem.device}"
    for name in problem.extensions:
        own = "your own " * (name in ("objective", "feasible_set"))
        return f"{own}{name} has no compiled kernel"
    return None


def starting_point(problem: Problem, request: Request) -> Point:
    """The single start that ``request`` names."""
    if not isinstance(request.start, str):
        return request.start
    if request.start == "random":
        return random_point(problem, request.seed, request.offset)
    if request.compiled:
        from unfold_irs.solvers import compiled

        return compiled.informed_point(problem, request.threads)
    return informed_point(problem)


def measure(problem: Problem, point: Point, request: Request, settle: bool = False) -> Measures:
    """The rates and the objective at ``point``, after `Objective.settle` if asked for."""
    if request.compiled:
        from unfold_irs.solvers import compiled

        return compiled.measure(problem, point, request, settle)
    objective = objective_of(problem)
    point = objective.settle(problem, point) if settle else point
    users = user_nats(problem, point) / NATS_PER_BIT
    groups = worst_in_group(problem, users)
    return Measures(
        point,
        users,
        groups,
        (groups * problem.weights).sum(1).where(users.isfinite().all(1), torch.nan),
        objective.value(problem, point),
        abs2(point.beamformers).sum((1, 2)),
        objective.merit(problem, point),
        meets_targets(problem, groups),
    )


def fixed_depth_run(problem: Problem, point: Point, depth: int, history: Tensor | None) -> Run:
    """The run of a network, which has no stopping rule to meet."""
    counts = (np.full(len(problem), depth), np.zeros(len(problem), bool))
    iterations, converged = (torch.from_numpy(x).to(problem.device) for x in counts)
    return Run(point, iterations, converged, history)


def best_run(problem: Problem, runs: list[Run], request: Request) -> Run:
    """For each instance, the run with the highest merit."""
    if len(runs) == 1:
        return runs[0]
    merits = [measure(problem, run.point, request, settle=True).merit for run in runs]
    index = (torch.stack(merits).argmax(0), torch.arange(len(problem), device=problem.device))

    def pick(parts: list[torch.Tensor]) -> torch.Tensor:
        return torch.stack(parts)[index]

    histories = [run.history for run in runs if run.history is not None]
    iterations = pick([run.iterations for run in runs])
    steps = torch.arange(int(iterations.max()) + 1, device=problem.device)
    return Run(
        Point(pick([run.point[0] for run in runs]), pick([run.point[1] for run in runs])),
        iterations,
        pick([run.converged for run in runs]),
        pick([h[:, steps.clamp_max(h.shape[1] - 1)] for h in histories]) if histories else None,
    )
