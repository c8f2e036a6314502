"""Twins of the starts."""

import math

import numpy as np

from unfold_irs.core.constants import ALIGNMENT_ROUNDS
from unfold_irs.kernels.instance import (
    Batch,
    Instance,
    new_instance,
    read_feed,
    read_users,
    write_point,
)
from unfold_irs.kernels.matrices import (
    Matrix,
    blend,
    clear,
    complex_matrix,
    multiply,
    multiply_transposed,
    negligible,
    normalise,
    to_unit_circle,
)
from unfold_irs.kernels.rates import reflection_gradient, update_channel
from unfold_irs.kernels.simd.jit import kernel, routine
from unfold_irs.kernels.simd.lanes import (
    WIDTH,
    abs2,
    get,
    load,
    put,
    real,
    sqrt,
    store,
    total,
    zeros,
)
from unfold_irs.kernels.simd.shared import release, share
from unfold_irs.kernels.stiffness import Systems, by_user, factorise, fit, new_systems, substitute
from unfold_irs.preconditioned.settings import LEAKAGE_ROUNDS, OWN_CURVATURE


@routine
def _normalise_columns(x: Matrix) -> None:
    for lane in range(0, x.shape[-1], WIDTH):
        power = real(zeros(x)) + negligible(x)
        for n in range(len(x)):
            power += abs2(load(x, n, lane))
        scale = 1 / sqrt(power)
        for n in range(len(x)):
            store(x, n, lane, load(x, n, lane) * scale)


@routine
def _align(it: Instance, tiles: Matrix) -> None:
    users, channel = it.counts[0], it.channel
    for m in range(0, tiles.shape[-1], WIDTH):
        store(tiles, 0, m, 1.0)
    for _ in range(ALIGNMENT_ROUNDS):
        update_channel(it, tiles)
        for k in range(users):
            scale = 1 / (user_gain(it, k) + negligible(channel))
            for n in range(0, channel.shape[-1], WIDTH):
                store(channel, k, n, load(channel, k, n) * scale)
        reflection_gradient(it.irs_user, users, it.tx_irs, len(it.tx_irs), channel, tiles)
        to_unit_circle(tiles)


@routine
def informed_start(it: Instance, systems: Systems, beams: Matrix, tiles: Matrix) -> None:
    """The informed start for the served groups. It leaves Z current."""
    users, largest = it.counts[0], 0
    _align(it, tiles)
    update_channel(it, tiles)
    for k in range(users):
        for lane in range(0, beams.shape[-1], WIDTH):
            store(systems.curvature, k, lane, 1.0)
    factorise(it, systems, float(users))
    for g in range(it.counts[1]):
        largest = max(largest, it.size[g])
    clear(beams)
    for rank in range(largest):  # each round zero-forces one more user of every group
        clear(systems.dual if by_user(it) else systems.primal)
        k = rank
        for g in range(it.counts[1]):
            if rank < it.size[g] and by_user(it):
                put(systems.dual, k, g, 1.0)
            elif rank < it.size[g]:
                for n in range(len(beams)):
                    put(systems.primal, n, g, get(it.channel, k, n).conjugate() / users)
            k += it.size[g]
        if by_user(it):
            fit(it, systems, float(users))
        else:
            substitute(systems.factor, len(beams), systems.primal)
        _normalise_columns(systems.primal)
        blend(1.0, beams, 1.0, systems.primal, beams)
    _normalise_columns(beams)
    normalise(beams)


@routine
def user_gain(it: Instance, k: int) -> float:
    """|z_k|^2."""
    power = zeros(it.own)
    for n in range(0, it.channel.shape[-1], WIDTH):
        power += abs2(load(it.channel, k, n))
    return float(total(power))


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
    _normalise_columns(beams)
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


@kernel
def informed(
    first: int,
    last: int,
    batch: Batch,
    everyone: np.ndarray,
    beamformers: np.ndarray,
    reflection: np.ndarray,
) -> None:
    """Fill the informed start of instances ``first`` to ``last - 1``."""
    power = batch.power
    it = share(new_instance(batch))
    systems = share(new_systems(it))
    beams = complex_matrix(len(it.tx_irs), len(everyone), power)
    tiles = complex_matrix(1, reflection.shape[1], power)
    for b in range(first, last):
        read_feed(batch, b, it)
        read_users(batch, b, everyone, it)
        informed_start(it, systems, beams, tiles)
        write_point(beams, tiles, power[b], everyone, beamformers[b], reflection[b])
    release(systems)
    release(it)
