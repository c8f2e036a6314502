"""Twin of `preconditioned.starts`."""

import math

from unfold_irs.kernels.instance import Instance
from unfold_irs.kernels.matrices import (
    Matrix,
    blend,
    multiply,
    multiply_transposed,
    negligible,
    normalise,
    to_unit_circle,
)
from unfold_irs.kernels.preconditioned.interface import LEAKAGE_ROUNDS, OWN_CURVATURE
from unfold_irs.kernels.rates import reflection_gradient, update_channel
from unfold_irs.kernels.simd.jit import routine
from unfold_irs.kernels.simd.lanes import (
    WIDTH,
    abs2,
    load,
    sqrt,
    store,
    total,
    zeros,
)
from unfold_irs.kernels.starts import normalise_columns, user_gain
from unfold_irs.kernels.stiffness import Systems, factorise, fit


@routine
def _aim_beams(it: Instance, systems: Systems, damping: float, beams: Matrix) -> None:
    """Fit the beams to the phases in Y, and update Y."""
    tiny = negligible(beams)
    for k in range(it.counts[0]):
        size = 1 / (OWN_CURVATURE * math.sqrt(user_gain(it, k) + tiny))
        for lane in range(0, beams.shape[-1], WIDTH):
            own = load(it.amplitudes, k, lane) * load(it.own, k, lane)
            store(systems.dual, k, lane, own * (size / sqrt(abs2(own) + tiny)))
    fit(it, systems, damping)
    blend(damping, systems.primal, 0.0, systems.primal, beams)
    normalise_columns(beams)
    multiply(it.channel, it.counts[0], beams, it.amplitudes)


@routine
def _aim_tiles(it: Instance, slopes: Matrix, beams: Matrix, tiles: Matrix) -> None:
    users, groups, tiny, signal = it.counts[0], it.counts[1], negligible(beams), zeros(it.own)
    for k in range(users):
        for lane in range(0, beams.shape[-1], WIDTH):
            signal += abs2(load(it.amplitudes, k, lane)) * load(it.own, k, lane)
    mean = total(signal) / max(users, 1) + tiny
    for k in range(users):
        for lane in range(0, beams.shape[-1], WIDTH):
            own = load(it.amplitudes, k, lane) * load(it.own, k, lane)
            store(slopes, k, lane, own * (1 / (sqrt(abs2(own) + tiny) * sqrt(abs2(own) + mean))))
    multiply_transposed(beams, groups, it.tx_irs, it.illumination)
    reflection_gradient(it.irs_user, users, it.illumination, groups, slopes, tiles)
    to_unit_circle(tiles)


@routine
def leakage_start(
    it: Instance, systems: Systems, ridge: float, beams: Matrix, tiles: Matrix
) -> None:
    """Twin of `preconditioned.starts.leakage_point`. It leaves Z current."""
    users = it.counts[0]
    for m in range(0, tiles.shape[-1], WIDTH):
        store(tiles, 0, m, 1.0)
    for k in range(users):
        for lane in range(0, beams.shape[-1], WIDTH):
            store(systems.curvature, k, lane, OWN_CURVATURE + (1 - load(it.own, k, lane)))
            store(it.amplitudes, k, lane, 1.0)
    for step in range(LEAKAGE_ROUNDS + 1):
        if step:
            _aim_tiles(it, systems.dual, beams, tiles)
        update_channel(it, tiles)
        gain = 0.0
        for k in range(users):
            gain += user_gain(it, k)
        damping = max(users, 1) + ridge * gain / max(users, 1)
        factorise(it, systems, damping)
        for _ in range(1 if step else 2):
            _aim_beams(it, systems, damping, beams)
    normalise(beams)
