"""The general optimiser: `refined` for own objectives and feasible sets, states and outage.

starts    the answers to built-in problems on the same channels
heats     those starts race, while tau is raised in stages
climb     one stage, in which every draw stops by itself
stage     the smoothed objective as a function of real variables, through the projection
lbfgs     L-BFGS on rows of such variables
"""

from collections.abc import Callable

import torch
from torch.nn.functional import pad

from unfold_irs.core.batches import join, take
from unfold_irs.core.objectives.custom import USE_EXTRAS, transmit_power
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.projections import has_power_budget
from unfold_irs.core.starts import random_point
from unfold_irs.nn import tools
from unfold_irs.solvers.general.heats import NUM_STARTS, run_heats
from unfold_irs.solvers.general.starts import random_points, starting_points
from unfold_irs.solvers.request import Request, Run, default

#: `refined` for a problem without `Problem.extensions`.
BuiltIn = Callable[[Problem, Request], Run]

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
        # Its merit supposes that the beams may be scaled, which another feasible set may forbid.
        found = run(problem.replace(objective=transmit_power), request, built_in)
        merits = None if found.history is None else (problem.power[:, None] / -found.history).log()
        return found._replace(history=merits)

    _require_any_batch(problem)
    entries = problem.states * (problem.tx_irs[0].numel() + problem.irs_user[0].numel())
    draws = max(1, CHUNK_ENTRIES // (entries * default(request.num_starts, NUM_STARTS)))
    chunks = torch.arange(len(problem), device=problem.device).split(draws * problem.states)
    found = _joined([_run_chunk(problem, rows, request, built_in) for rows in chunks])

    objective = tools.objective_of(problem)
    point = objective.rescale(problem, found.point)
    is_lost = objective.value(problem, point).isnan()
    if is_lost.any():
        raise ValueError(
            f"objective: {objective.name} is NaN at every point that was tried for instance "
            f"{int(is_lost.nonzero()[0])}"
        )
    return found._replace(point=point, history=found.history if request.history else None)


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
    return run_heats(problem, starts, request, solver)


def _joined(runs: list[Run]) -> Run:
    histories = [x.history for x in runs if x.history is not None]
    width = max(x.shape[1] for x in histories)
    padded = (pad(x, (0, width - x.shape[1]), mode="replicate") for x in histories)
    return join([x._replace(history=y) for x, y in zip(runs, padded, strict=True)])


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
