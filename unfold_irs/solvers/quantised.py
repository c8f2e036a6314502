"""Phases on the grid exp(j 2 pi i / 2^bits)."""

import torch

from unfold_irs.core.checks import require_choice, require_count
from unfold_irs.core.problem import Point, Problem
from unfold_irs.solvers.backend import best_run
from unfold_irs.solvers.grid import MAX_BITS, round_phases
from unfold_irs.solvers.lbfgs import run_polish
from unfold_irs.solvers.methods.refined import MAX_ITERATIONS, STAGES, TOLERANCE
from unfold_irs.solvers.request import Request, Run
from unfold_irs.solvers.stand_in import with_surface_fixed

QUANTISERS = ("anneal", "round")
#: (tau, dents): gentle and abrupt schedules end on different phases. At a dent of 1 the circle is
#: flat between grid points, much like the grid's convex hull; beyond, it caves in towards them.
_SCHEDULES = (
    (50.0, (0.5, 0.8, 1.0, 1.2, 1.5, 2.0, 3.0)),
    (10.0, (1.0, 1.5, 2.5)),
    (30.0, (1.5, 2.5)),
)
_DEEPEST_DENT = 0.9
_ITERATIONS_PER_DENT = 100
_FINEST_ANNEALED = 6  # finer grids lose nothing by rounding


def checked_bits(problem: Problem, phase_bits: int | None, quantiser: str) -> int | None:
    """``phase_bits``, if ``problem`` can be put on such a grid."""
    require_choice("quantiser", quantiser, QUANTISERS)
    if phase_bits is None:
        return None
    if require_count("phase_bits", phase_bits) > MAX_BITS:
        raise ValueError(f"phase_bits: expected 1 to {MAX_BITS}, got {phase_bits}")
    for name in problem.extensions:
        raise ValueError(f"phase_bits: not an option with {name}")
    return int(phase_bits)


@torch.no_grad()
def quantise(problem: Problem, point: Point, request: Request) -> Point:
    """Move ``run``'s answer to the grid, and re-optimise the beams.

    ``"round"`` takes the nearest phases. ``"anneal"`` also tries drawing the phases to the grid
    little by little while the beams and the other phases adapt, and keeps the best.
    """
    request = request._replace(history=False)
    points, bits, quantiser = [point], request.phase_bits, request.quantiser
    if quantiser == "anneal" and bits <= _FINEST_ANNEALED:
        flat = 1 / ((2**bits - 1) ** 2 + 1)
        for tau, dents in _SCHEDULES:
            stages = [(tau, min(dent * flat, _DEEPEST_DENT)) for dent in dents]
            settings = (stages, _ITERATIONS_PER_DENT, TOLERANCE, bits)
            points.append(run_polish(problem, point, request, *settings).point)
    best = best_run(problem, [_on_grid(problem, point, request, bits) for point in points], request)
    return best.point


def _on_grid(problem: Problem, point: Point, request: Request, bits: int) -> Run:
    reflection = round_phases(point.reflection, bits)
    start = Point(point.beamformers, torch.ones_like(reflection[:, :1]))
    fixed = with_surface_fixed(problem, reflection)
    run = run_polish(fixed, start, request, STAGES, MAX_ITERATIONS, TOLERANCE)
    return run._replace(point=Point(run.point.beamformers, reflection))
