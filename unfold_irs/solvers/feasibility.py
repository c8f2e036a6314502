"""Starts and answers that leave a group short, when every group has to be served."""

from collections.abc import Callable

import torch
from torch import Tensor

from unfold_irs.core.batches import overwrite, take
from unfold_irs.core.objectives.targets import target_nats
from unfold_irs.core.points import where_point
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.projections import has_power_budget, load_of, project
from unfold_irs.core.torch_internals import as_list
from unfold_irs.nn.operations.start import informed_point
from unfold_irs.solvers.backend import measure, starting_point
from unfold_irs.solvers.multistart import best_of
from unfold_irs.solvers.request import Measures, Request, Run
from unfold_irs.solvers.rewriting import with_floors_alone

_NO_LOAD = 1e-9


def in_every_state(problem: Problem, holds: Tensor) -> Tensor:
    """Bool [B]: whether ``holds`` [B] is true of all the states of an instance's draw."""
    return holds.view(-1, problem.states).all(1).repeat_interleave(problem.states)


def with_needed_beams(problem: Problem, start: Point) -> Point:
    """``start``, with the informed beam for a group that needs one: no gradient leads from 0."""
    if problem.is_plain_sum or not isinstance(problem.objective, str):
        return start
    loads = load_of(problem, start.beamformers)
    needs_rate = target_nats(problem) > 0
    if problem.objective == "max_min":
        needs_rate = needs_rate | (problem.weights > 0)
    lacks_beam = needs_rate & (loads <= _NO_LOAD * loads.sum(1, keepdim=True))
    if not lacks_beam.any():
        return start
    beams = informed_point(problem).beamformers.where(lacks_beam[:, None], start.beamformers)
    is_complete = in_every_state(problem, ~lacks_beam.any(1))
    return where_point(is_complete, start, project(problem, Point(beams, start.reflection)))


def restore_feasibility(
    problem: Problem, found: Measures, request: Request, method: Callable[[Problem, Request], Run]
) -> Measures:
    """``found``, with a second try at the draws that miss their floors.

    The ``method`` seeks the floors alone. Where it meets them, it goes on to the draw's own goal.
    """
    can_seek = problem.objective != "min_power" and has_power_budget(problem)
    if not can_seek or all(as_list(found.feasible)):
        return found
    missed = (~in_every_state(problem, found.feasible)).nonzero()[:, 0]
    part, start = problem[missed], request.start
    if start != "informed":  # each instance's own, whichever others have missed
        start = take(starting_point(problem, request), missed)

    def attempt(goal: Problem, start: str | Point) -> Measures:
        point = method(goal, request._replace(start=start, history=False)).point
        return measure(part, point, request, settle=True)

    tries = [take(found, missed), nearest := attempt(with_floors_alone(part), start)]
    if (is_met := in_every_state(part, nearest.feasible)).any():
        last = attempt(part, nearest.point)
        tries.append(last._replace(merit=last.merit.where(is_met, -torch.inf)))
    return overwrite(found, missed, best_of(tries, [x.merit for x in tries]))
