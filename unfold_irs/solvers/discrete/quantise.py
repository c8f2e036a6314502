"""From a method's answer to the best point found on the grid; see docs/discrete-phases.md."""

import numpy as np
import torch
from torch import Tensor

from unfold_irs.core.algebra import abs2, conj, normalise
from unfold_irs.core.problem import Point, Problem
from unfold_irs.nn.tools import objective_of
from unfold_irs.solvers.backend import settled_merit
from unfold_irs.solvers.discrete.grid import best_phases, round_phases
from unfold_irs.solvers.discrete.tile_search import search_tiles
from unfold_irs.solvers.general.polish import polish
from unfold_irs.solvers.methods import refined
from unfold_irs.solvers.multistart import best_of, until_done
from unfold_irs.solvers.request import Request
from unfold_irs.solvers.rewriting import beams_alone, with_phases_held

#: Annealing's (tau, attenuations): gentle and abrupt schedules end on different phases. The unit
#: makes the curve straight between grid points, like the grid's convex hull.
_SCHEDULES: tuple[tuple[float, tuple[float, ...]], ...] = (
    (50.0, (0.5, 0.8, 1.0, 1.2, 1.5, 2.0, 3.0)),
    (10.0, (1.0, 1.5, 2.5)),
    (30.0, (1.5, 2.5)),
)
_MOST_ATTENUATION = 0.9
_STAGE_ITERATIONS = 100
_TOLERANCE, _GENERAL_TOLERANCE = 1e-5, 1e-4
_FINEST = 6  # bits; finer grids lose nothing by rounding
#: Rounds of new beams and a search over the tiles.
_ROUNDS = 4
#: One user gets so many starts times tiles, within these limits: few tiles have many optima.
_START_TILES, _FEWEST_STARTS, _MOST_STARTS = 2048, 2, 128
_ALTERNATIONS = 8


@torch.no_grad()
def quantise(problem: Problem, point: Point, bits: int, request: Request) -> Point:
    """``point`` on the grid, with new beams.

    ``"round"`` takes the nearest phases. ``"anneal"`` improves those, and other candidates, by
    local search, and keeps the best.
    """
    if request.quantiser == "round":
        return _refitted(problem, _rounded(point, bits), request)
    request = request._replace(history=False)
    candidates = [point, *_annealed(problem, point, bits, request)]
    if problem.num_users == 1 and problem.states == 1:
        candidates.append(_for_one_user(problem, point, bits))
    points = [_improved(problem, _rounded(x, bits), bits, request) for x in candidates]
    return best_of(points, [settled_merit(problem, x, request) for x in points])


@torch.no_grad()
def locally_best(problem: Problem, point: Point, bits: int, request: Request) -> Point:
    """A point with the beams' directions of ``point``, which no change of one tile improves."""
    return objective_of(problem).rescale(problem, search_tiles(problem, point, bits, request))


def _annealed(problem: Problem, point: Point, bits: int, request: Request) -> list[Point]:
    """Points near the grid, to which ever more attenuation between its phases has drawn them."""
    if bits > _FINEST:
        return []
    unit, schedules, tolerance, points = 1 / ((2**bits - 1) ** 2 + 1), _SCHEDULES, _TOLERANCE, []
    if problem.extensions:  # whose stages cost far more
        schedules, tolerance = _SCHEDULES[1:2], _GENERAL_TOLERANCE
    for tau, attenuations in schedules:
        stages = [(tau, min(x * unit, _MOST_ATTENUATION)) for x in attenuations]
        limits = (_STAGE_ITERATIONS, tolerance)
        run = polish(problem, point, request, *limits, stages=stages, bits=bits, keep_last=True)
        points.append(run.point)
    return points


def _rounded(point: Point, bits: int) -> Point:
    return Point(point.beamformers, round_phases(point.reflection, bits))


def _improved(problem: Problem, start: Point, bits: int, request: Request) -> Point:
    """New beams and the search over the tiles in turn, until the tiles stay."""

    def step(part: Problem, point: Point, _: int) -> tuple[Point, Tensor]:
        moved = locally_best(part, _refitted(part, point, request), bits, request)
        return moved, (abs2(moved.reflection - point.reflection) < 4.0**-bits).all(1)

    return until_done(problem, start, step, _ROUNDS)[0]


def _refitted(problem: Problem, point: Point, request: Request) -> Point:
    """``point`` with its beams polished for its phases."""
    held, start = with_phases_held(problem, point.reflection), beams_alone(point.beamformers)
    plain = Request(start, request.compiled, request.threads)
    run = refined.run(held, plain) if held.extensions else polish(held, start, plain)
    return Point(run.point.beamformers, point.reflection)


def _for_one_user(problem: Problem, point: Point, bits: int) -> Point:
    """The best phases for a beam and the matched beam in turn, from several first beams.

    With one antenna the beam does not matter, and this is the optimum.
    """
    antennas, beams = problem.num_antennas, point.beamformers.mT  # a row for each start
    if antennas > 1:
        count = min(max(_START_TILES // problem.num_tiles, _FEWEST_STARTS), _MOST_STARTS)
        draws = np.random.default_rng(0).normal(size=(count - 1, antennas, 2))
        others = torch.view_as_complex(torch.from_numpy(draws)).to(beams.dtype).to(beams.device)
        beams = torch.cat([beams, others.expand(len(problem), -1, -1)], 1)
    cascade = problem.irs_user.mT * problem.tx_irs
    for _ in range(_ALTERNATIONS if antennas > 1 else 1):
        tiles = best_phases((beams * problem.direct).sum(2), beams @ cascade.mT, bits)
        beams = conj(problem.direct + tiles @ cascade)
        gains, beams = abs2(beams).sum(2), normalise(beams, 2)
    best = torch.arange(len(problem), device=problem.device), gains.argmax(1)
    amplitude = abs2(point.beamformers).sum((1, 2), keepdim=True).sqrt()
    return Point(beams[best][..., None] * amplitude, tiles[best])
