"""Phases on the grid exp(j 2 pi i / 2^bits)."""

import math

import torch
from torch import Tensor

from unfold_irs.core.problem import Point, Problem
from unfold_irs.solvers.lbfgs import run_polish
from unfold_irs.solvers.references import with_surface_fixed
from unfold_irs.solvers.refined import MAX_ITERATIONS, STAGES, TOLERANCE, best_run
from unfold_irs.solvers.request import Request, Run

MAX_BITS = 16
QUANTISERS = ("anneal", "round")
#: Each is a rising pull towards the grid; gentle and abrupt ones end on different phases.
_SCHEDULES = tuple(
    tuple((10.0, first * growth**i) for i in range(count))
    for first, growth, count in ((0.1, 1.6, 14), (0.5, 2.5, 6), (3.0, 3.0, 4))
)
_ITERATIONS_PER_PULL = 60
_FINEST_ANNEALED = 6  # finer grids lose nothing by rounding


def round_phases(reflection: Tensor, bits: int) -> Tensor:
    """The nearest grid point to each entry."""
    spacing = 2 * math.pi / 2**bits
    angle = (reflection.angle() / spacing).round() * spacing
    return torch.polar(torch.ones_like(angle), angle)


@torch.no_grad()
def quantise(problem: Problem, run: Run, request: Request, bits: int, quantiser: str) -> Run:
    """Move ``run``'s answer to the grid, and re-optimise the beams.

    ``"round"`` takes the nearest phases. ``"anneal"`` also tries drawing the phases to the grid
    little by little while the beams and the other phases adapt, and keeps the best.
    """
    request = request._replace(history=False)
    points = [run.point]
    if quantiser == "anneal" and bits <= _FINEST_ANNEALED:
        points += [
            run_polish(
                problem, run.point, request, pulls, _ITERATIONS_PER_PULL, TOLERANCE, bits
            ).point
            for pulls in _SCHEDULES
        ]
    best = best_run(problem, [_on_grid(problem, point, request, bits) for point in points], request)
    return run._replace(point=best.point)


def _on_grid(problem: Problem, point: Point, request: Request, bits: int) -> Run:
    reflection = round_phases(point.reflection, bits)
    start = Point(point.beamformers, torch.ones_like(reflection[:, :1]))
    fixed = with_surface_fixed(problem, reflection)
    run = run_polish(fixed, start, request, STAGES, MAX_ITERATIONS, TOLERANCE)
    return run._replace(point=Point(run.point.beamformers, reflection))
