"""Starts and answers that leave a group short, when every group has to be served."""

from collections.abc import Callable

import torch
from torch import Tensor

from unfold_irs.core.batches import overwrite, take
from unfold_irs.core.constants import TARGET_TOLERANCE
from unfold_irs.core.objectives.targets import target_nats
from unfold_irs.core.points import where_point
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.projections import has_power_budget, load_of, project
from unfold_irs.core.starts import random_point
from unfold_irs.core.torch_internals import as_list
from unfold_irs.nn.operations.start import informed_point
from unfold_irs.solvers.backend import measure
from unfold_irs.solvers.multistart import in_every_state
from unfold_irs.solvers.request import Measures, Request, Run

_DEAD_LOAD = 1e-9


def revived(problem: Problem, start: Point) -> Point:
    """``start``, with the informed beam for a group that needs one: no gradient leads from 0."""
    if problem.is_plain_sum or not isinstance(problem.objective, str):
        return start
    loads = load_of(problem, start.beamformers)
    needs_rate = target_nats(problem) > 0
    if problem.objective == "max_min":
        needs_rate = needs_rate | (problem.weights > 0)
    is_dead = needs_rate & (loads <= _DEAD_LOAD * loads.sum(1, keepdim=True))
    if not is_dead.any():
        return start
    beams = informed_point(problem).beamformers.where(is_dead[:, None], start.beamformers)
    return where_point(
        ~in_every_state(problem, ~is_dead.any(1)),
        project(problem, Point(beams, start.reflection)),
        start,
    )


def rescued(
    problem: Problem,
    found: Measures,
    request: Request,
    attempt: Callable[[Problem, Request], Run],
) -> Measures:
    """``found``, with a second try at the draws that miss their floors.

    It seeks the floors alone, as ``min_power`` does, which ends nearest to them in proportion if
    they are out of reach. Where they are met, the draw's own goal is tried again from there.
    """
    can_seek = problem.objective != "min_power" and has_power_budget(problem)
    if not can_seek or all(as_list(found.feasible)):
        return found
    missed = (~in_every_state(problem, found.feasible)).nonzero()[:, 0]
    part, start = problem[missed], request.start
    if start == "random":  # each instance's own draw, whichever others have missed
        start = random_point(problem, request.seed, request.offset)
    if not isinstance(start, str):
        start = take(start, missed)
    request = request._replace(start=start, history=False)
    point, merit = take(found.point, missed), found.merit[missed]

    seeking = part.replace(objective="min_power", min_rate=_some_target(part))
    nearest = measure(part, attempt(seeking, request).point, request, settle=True)
    point = where_point(nearest.merit > merit, nearest.point, point)
    if (is_met := in_every_state(part, nearest.feasible)).any():
        again = attempt(part, request._replace(start=nearest.point)).point
        last = measure(part, again, request, settle=True)
        point = where_point(is_met & (last.merit > merit.fmax(nearest.merit)), last.point, point)
    return measure(problem, overwrite(found.point, missed, point), request)


def _some_target(problem: Problem) -> Tensor:
    """``min_rate``, with a token rate for a state that has no floor: ``min_power`` needs one."""
    assert problem.min_rate is not None
    return torch.where(problem.min_rate.any(1, keepdim=True), problem.min_rate, TARGET_TOLERANCE)
