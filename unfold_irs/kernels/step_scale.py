"""Twin of the step scale. Each block's routine follows `smoothed` at the present point."""

import math

from unfold_irs.core.constants import TRUST
from unfold_irs.kernels.instance import ATTENTION, INTERFERENCE, SIGNAL, Instance
from unfold_irs.kernels.matrices import (
    Matrix,
    add_dots,
    blend,
    clear,
    inner,
    multiply,
    negligible,
    scale_columns,
)
from unfold_irs.kernels.simd.jit import routine
from unfold_irs.kernels.simd.lanes import WIDTH, abs2, conj, load, real, store, total, zeros


@routine
def _scale(it: Instance, change: Matrix, direction: Matrix, size: float) -> float:
    """From the direction, the ``change`` of Y along it, and the block's squared ``size``."""
    bend = 0.0
    for k in range(it.counts[0]):
        signal, interference = it.users[SIGNAL, k], it.users[INTERFERENCE, k]
        gain = it.users[ATTENTION, k] / (signal + interference)
        harm = gain * signal / interference
        row = zeros(it.own)
        for lane in range(0, change.shape[-1], WIDTH):
            own = load(it.own, k, lane)
            row += abs2(load(change, k, lane)) * (own * gain + (1 - own) * harm)
        bend += total(row)
    length = inner(direction, direction) + negligible(direction)
    return 1 / (bend / length + TRUST * math.sqrt(length / size))


@routine
def beam_scale(
    it: Instance, beams: Matrix, gradient: Matrix, direction: Matrix, change: Matrix
) -> float:
    """The scale for F. ``direction`` [N, G] and ``change`` [K, G] are scratch."""
    size = inner(beams, beams) + negligible(beams)
    blend(1.0, gradient, -inner(beams, gradient) / size, beams, direction)
    multiply(it.channel, it.counts[0], direction, change)
    return _scale(it, change, direction, size)


@routine
def tile_scale(
    it: Instance, tiles: Matrix, gradient: Matrix, direction: Matrix, change: Matrix
) -> float:
    """The scale for unit-modulus theta, with the illumination current. The last two are scratch."""
    for m in range(0, tiles.shape[-1], WIDTH):
        value, slope = load(tiles, 0, m), load(gradient, 0, m)
        store(direction, 0, m, slope - value * real(conj(value) * slope))
    scale_columns(it.illumination, it.counts[1], direction, it.tile_scratch)
    clear(change)
    add_dots(it.irs_user, it.counts[0], it.tile_scratch, it.counts[1], change)
    return _scale(it, change, direction, it.counts[2])
