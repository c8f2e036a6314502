"""The grid of L = 2^bits phases, exp(j 2 pi i / L)."""

import cmath
import math

import torch
from torch import Tensor

MAX_BITS = 16


def round_phases(reflection: Tensor, bits: int) -> Tensor:
    """The nearest grid point to each entry."""
    spacing = 2 * math.pi / 2**bits
    angle = (reflection.angle() / spacing).round() * spacing
    return torch.polar(torch.ones_like(angle), angle)


def best_phases(direct: Tensor, paths: Tensor, bits: int) -> Tensor:
    """The grid phases [..., M] that maximise |direct + sum_m paths_m theta_m|, exactly.

    At the optimum each path is turned as near to the angle of the total as the grid allows. As
    that angle sweeps one cell of the grid, the tiles step to their next phase one by one. The
    other cells give the same M sums, turned as a whole, so the cost is M log M for any ``bits``.
    """
    spacing = 2 * math.pi / 2**bits
    first = round_phases(paths.conj(), bits)
    aligned = paths * first
    order = aligned.angle().argsort(-1)  # the path that lags most steps first
    step = cmath.rect(1, spacing)
    gains = aligned.gather(-1, order) * (step - 1)
    sums = aligned.sum(-1, keepdim=True) + gains.cumsum(-1) - gains
    turns = round_phases(direct[..., None] * sums.conj(), bits)
    stepped = (direct[..., None] + turns * sums).abs().argmax(-1, keepdim=True)
    phases = (first * step).where(order.argsort(-1) < stepped, first)
    return round_phases(phases * turns.gather(-1, stepped), bits)
