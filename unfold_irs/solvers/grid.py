"""The grid of L = 2^bits phases, exp(j 2 pi i / L)."""

import math

import torch
from torch import Tensor

MAX_BITS = 16


def round_phases(reflection: Tensor, bits: int) -> Tensor:
    """The nearest grid point to each entry."""
    spacing = 2 * math.pi / 2**bits
    angle = (reflection.angle() / spacing).round() * spacing
    return torch.polar(torch.ones_like(angle), angle)
