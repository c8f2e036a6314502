"""From a method's answer to the best point found on the grid; see docs/discrete-phases.md."""

import numpy as np
import torch
from torch import Tensor

from unfold_irs.core.algebra import abs2, conj, normalise
from unfold_irs.core.checks import require_choice, require_count
from unfold_irs.core.points import where_point
from unfold_irs.core.problem import Point, Problem
from unfold_irs.nn.tools import objective_of
from unfold_irs.solvers.backend import settled_merit, use_kernels
from unfold_irs.solvers.discrete.annealing import annealed
from unfold_irs.solvers.discrete.grid import MAX_BITS, best_phases, round_phases
from unfold_irs.solvers.discrete.tile_search import search_tiles
from unfold_irs.solvers.general.polish import run_polish
from unfold_irs.solvers.methods import refined
from unfold_irs.solvers.multistart import until_done
from unfold_irs.solvers.request import Request
from unfold_irs.solvers.rewriting import beams_alone, with_surface_fixed

QUANTISERS = ("anneal", "round")
#: Rounds of new beams and a search over the tiles.
_ROUNDS = 4
#: One user gets so many starts times tiles, within these limits: few tiles have many optima.
_START_TILES, _FEWEST_STARTS, _MOST_STARTS = 2048, 2, 128
_ALTERNATIONS = 8


def checked_bits(problem: Problem, phase_bits: int | None, quantiser: str) -> int | None:
    """``phase_bits``, if ``problem`` can be put on such a grid."""
    require_choice("quantiser", quantiser, QUANTISERS)
    if phase_bits is None:
        return None
    if require_count("phase_bits", phase_bits) > MAX_BITS:
        raise ValueError(f"phase_bits: expected 1 to {MAX_BITS}, got {phase_bits}")
    if problem.feasible_set is not None:
        raise ValueError(
            "phase_bits: not an option with your own feasible_set; "
            "round the phases in your project_reflection"
        )
    return int(phase_bits)


@torch.no_grad()
def quantise(problem: Problem, point: Point, bits: int, request: Request) -> Point:
    """``point`` on the grid, with new beams.

    ``"round"`` takes the nearest phases. ``"anneal"`` improves those, and other candidates, by
    local search, and keeps the best.
    """
    if request.quantiser == "round":
        return _refitted(problem, _rounded(point, bits), request)
    request = request._replace(history=False)
    candidates = [point, *annealed(problem, point, bits, request)]
    if problem.num_users == 1 and problem.states == 1:
        candidates.append(_for_one_user(problem, point, bits))
    best, *others = (_improved(problem, _rounded(x, bits), bits, request) for x in candidates)
    record = settled_merit(problem, best, request)
    for other in others:
        merit = settled_merit(problem, other, request)
        best, record = where_point(merit > record, other, best), merit.fmax(record)
    return best


@torch.no_grad()
def locally_best(problem: Problem, point: Point, bits: int, request: Request) -> Point:
    """A point with the beams' directions of ``point``, which no change of one tile improves."""
    # The search's kernel takes states too.
    request = _on_kernels(problem.snapshot(states=1), request)
    return objective_of(problem).rescale(problem, search_tiles(problem, point, bits, request))


def _rounded(point: Point, bits: int) -> Point:
    return Point(point.beamformers, round_phases(point.reflection, bits))


def _improved(problem: Problem, start: Point, bits: int, request: Request) -> Point:
    """New beams and the search over the tiles in turn, until the tiles stay."""

    def step(part: Problem, point: Point, _: int) -> tuple[Point, Tensor]:
        moved = locally_best(part, _refitted(part, point, request), bits, request)
        return moved, (abs2(moved.reflection - point.reflection) < 4.0**-bits).all(1)

    return until_done(problem, start, step, _ROUNDS, None)[0]


def _refitted(problem: Problem, point: Point, request: Request) -> Point:
    """``point`` with its beams polished for its phases."""
    fixed, start = with_surface_fixed(problem, point.reflection), beams_alone(point.beamformers)
    plain = _on_kernels(fixed, Request(start, request.compiled, request.threads))
    if fixed.extensions:
        run = refined.run(fixed, plain)
    else:
        run = run_polish(
            fixed, start, plain, refined.STAGES, refined.MAX_ITERATIONS, refined.TOLERANCE
        )
    return Point(run.point.beamformers, point.reflection)


def _on_kernels(problem: Problem, request: Request) -> Request:
    """``request``, compiled if ``problem`` allows that, though the method itself was not."""
    return request._replace(compiled=request.compiled or use_kernels("auto", problem, None))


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
