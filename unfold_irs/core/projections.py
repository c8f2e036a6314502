"""Projections on the two feasible sets."""

import torch
from torch import Tensor

from unfold_irs.core.algebra import abs2, negligible
from unfold_irs.core.problem import Point, Problem


def project_beams(beamformers: Tensor, power: Tensor) -> Tensor:
    """sqrt(P) F / max(|F|, sqrt(P)) for F [B, N, G] and P [B] in watts."""
    load = abs2(beamformers).sum((1, 2)) / power
    return beamformers * load.clamp_min(1).rsqrt()[:, None, None]


def project_reflection(reflection: Tensor) -> Tensor:
    """theta / |theta| entry by entry. An entry of negligible size, 0 included, goes to 1."""
    size = torch.maximum(reflection.real.abs(), reflection.imag.abs()).detach()
    vanishes = size < negligible(size)
    # Rescaling first keeps the square in range; the result does not depend on the scale.
    scaled = torch.where(vanishes, 1, reflection * (1 / size.masked_fill(vanishes, 1)))
    return scaled * abs2(scaled).rsqrt()


def project(problem: Problem, point: Point) -> Point:
    """The feasible point nearest to ``point``."""
    return Point(
        project_beams(point.beamformers, problem.power), project_reflection(point.reflection)
    )
