"""Starts and answers that leave a group short, when every group has to be served."""

from collections.abc import Callable

from unfold_irs.core.problem import Point, Problem, where_point
from unfold_irs.core.projections import load_of, project
from unfold_irs.core.starts import informed_point, random_point
from unfold_irs.solvers.backend import measure
from unfold_irs.solvers.request import Measures, Request, Run

_DEAD_LOAD = 1e-9


def revived(problem: Problem, start: Point) -> Point:
    """``start``, with the informed beam where a group has next to none: no gradient leads back."""
    loads = load_of(problem, start.beamformers)
    is_dead = loads <= _DEAD_LOAD * loads.sum(1, keepdim=True)
    if not is_dead.any():
        return start
    beams = informed_point(problem).beamformers.where(is_dead[:, None], start.beamformers)
    return project(problem, Point(beams, start.reflection))


def rescued(
    problem: Problem,
    found: Measures,
    request: Request,
    attempt: Callable[[Problem, Request], Run],
) -> Measures:
    """``found``, with a second try at the instances that miss their floors.

    It seeks the targets alone, as ``min_power`` does, which ends nearest to them in proportion if
    they are out of reach. From there the instance's own goal is tried again.
    """
    missed = (~found.feasible).nonzero()[:, 0]
    part, request = problem[missed], request._replace(history=False)
    if request.start == "random":  # each instance's own draw, whichever others have missed
        request = request._replace(start=random_point(problem, request.seed, request.offset))
    if not isinstance(request.start, str):
        request = request._replace(start=Point(*(x[missed] for x in request.start)))
    nearest = attempt(part.replace(objective="min_power"), request).point
    second = measure(part, nearest, request, settle=True)
    candidates = [second]
    if second.feasible.any():
        again = attempt(part, request._replace(start=second.point)).point
        candidates.append(measure(part, again, request, settle=True))
    point, merit = Point(*(x[missed] for x in found.point)), found.merit[missed]
    for each in candidates:
        point, merit = where_point(each.merit > merit, each.point, point), each.merit.fmax(merit)
    whole = Point(*(x.index_put((missed,), y) for x, y in zip(found.point, point, strict=True)))
    return measure(problem, whole, request)
