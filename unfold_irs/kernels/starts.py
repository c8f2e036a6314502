"""Twin of the informed start."""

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


@routine
def normalise_columns(x: Matrix) -> None:
    """Scale every column of ``x`` to unit length. Zero stays zero."""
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
        normalise_columns(systems.primal)
        blend(1.0, beams, 1.0, systems.primal, beams)
    normalise_columns(beams)
    normalise(beams)


@routine
def user_gain(it: Instance, k: int) -> float:
    """|z_k|^2."""
    power = zeros(it.own)
    for n in range(0, it.channel.shape[-1], WIDTH):
        power += abs2(load(it.channel, k, n))
    return float(total(power))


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
