"""Drawing the phases to the grid little by little, while the beams and the other phases adapt.

Each stage maximises the smoothed objective at theta = u (1 - dent + dent conj(u)^L), over |u| = 1.
That is theta = u on the grid, and a smaller |theta| between its points, so a tile pays for staying
there. The dent grows from stage to stage.
"""

from functools import partial

import torch
from torch import Tensor

from unfold_irs.core.algebra import abs2, conj
from unfold_irs.core.batches import map_tensors
from unfold_irs.core.problem import Point, Problem
from unfold_irs.nn.tools import objective_of
from unfold_irs.solvers.general.climb import climb
from unfold_irs.solvers.general.polish import run_polish
from unfold_irs.solvers.request import Request
from unfold_irs.solvers.rewriting import with_only_goal

#: (tau, dents): gentle and abrupt schedules end on different phases. At a dent of 1 the curve is
#: straight between grid points, like the grid's convex hull.
_SCHEDULES = (
    (50.0, (0.5, 0.8, 1.0, 1.2, 1.5, 2.0, 3.0)),
    (10.0, (1.0, 1.5, 2.5)),
    (30.0, (1.5, 2.5)),
)
_DEEPEST_DENT = 0.9
_ITERATIONS_PER_DENT = 100
_TOLERANCE, _GENERAL_TOLERANCE = 1e-5, 1e-4
_FINEST = 6  # bits; finer grids lose nothing by rounding


def annealed(problem: Problem, point: Point, bits: int, request: Request) -> list[Point]:
    """Points near the grid, one for each schedule."""
    if bits > _FINEST:
        return []
    straight = 1 / ((2**bits - 1) ** 2 + 1)
    schedules = [
        [(tau, min(dent * straight, _DEEPEST_DENT)) for dent in dents] for tau, dents in _SCHEDULES
    ]
    if problem.extensions:  # the general optimiser's stages cost far more
        return [_in_general(problem, point, schedules[1], bits)]
    settings = (_ITERATIONS_PER_DENT, _TOLERANCE, bits)
    return [run_polish(problem, point, request, stages, *settings).point for stages in schedules]


@torch.inference_mode(False)
@torch.no_grad()
def _in_general(
    problem: Problem, point: Point, stages: list[tuple[float, float]], bits: int
) -> Point:
    # Autograd refuses tensors that were made in inference mode.
    problem, point = problem.to(copy=True), map_tensors(Tensor.clone, point)
    if problem.objective == "min_power":  # whose smoothed goal is the margin at a given power
        watts = abs2(point.beamformers).sum((1, 2))
        problem = problem.replace(power=watts.where(watts > 0, problem.power))
    for tau, dent in stages:
        stage = with_only_goal(problem, partial(_dented_goal, tau=tau, dent=dent, bits=bits))
        point = climb(stage, point, tau, _ITERATIONS_PER_DENT, _GENERAL_TOLERANCE).last
    return point


def _dented_goal(problem: Problem, point: Point, tau: float, dent: float, bits: int) -> Tensor:
    beams, tiles = point
    dented = tiles * (1 - dent + dent * conj(tiles) ** 2**bits)
    sharpness = tau if problem.smoothing is None else problem.smoothing
    return objective_of(problem).smoothed(problem.smoothed(None), Point(beams, dented), sharpness)
