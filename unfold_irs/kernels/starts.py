"""Twin of the informed start."""

from typing import NamedTuple

import numpy as np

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
    factorise,
    multiply_adjoint,
    negligible,
    normalise,
    real_matrix,
    substitute,
    to_unit_circle,
)
from unfold_irs.kernels.rates import reflection_gradient, update_channel
from unfold_irs.kernels.simd.jit import allocating, kernel, routine
from unfold_irs.kernels.simd.lanes import WIDTH, abs2, load, put, real, sqrt, store, total, zeros
from unfold_irs.kernels.simd.shared import release, share

ALIGNMENT_ROUNDS = 3


class Systems(NamedTuple):
    """Room to solve one K x K system for each beam."""

    ridge: Matrix  # [K, G]
    factor: Matrix
    dual: Matrix  # [K, G], right-hand sides, then solutions
    primal: Matrix  # [N, G], Z^H dual


@allocating
def new_systems(it: Instance) -> Systems:
    """Room for the systems of ``it``."""
    users, groups, like = len(it.group), len(it.weight), it.own[0]
    return Systems(
        real_matrix(users, groups, like),
        complex_matrix(users * (users + 3) // 2, groups, like),
        complex_matrix(users, groups, like),
        complex_matrix(len(it.tx_irs), groups, like),
    )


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
            power = real(zeros(channel))
            for n in range(0, channel.shape[-1], WIDTH):
                power += abs2(load(channel, k, n))
            scale = 1 / (total(power) + negligible(channel))
            for n in range(0, channel.shape[-1], WIDTH):
                store(channel, k, n, load(channel, k, n) * scale)
        reflection_gradient(it.irs_user, users, it.tx_irs, len(it.tx_irs), channel, tiles)
        to_unit_circle(tiles)


@routine
def informed_start(it: Instance, systems: Systems, beams: Matrix, tiles: Matrix) -> None:
    """The informed start for the served groups."""
    users = it.counts[0]
    _align(it, tiles)
    update_channel(it, tiles)
    for k in range(users):
        for lane in range(0, beams.shape[-1], WIDTH):
            store(systems.ridge, k, lane, users)
    factorise(it.channel, users, 1.0, systems.ridge, systems.factor)
    clear(beams)
    # Each round zero-forces one more user of every group; users are sorted by group.
    for rank in range(users):
        clear(systems.dual)
        position, found = 0, False
        for k in range(users):
            position = position + 1 if k > 0 and it.group[k] == it.group[k - 1] else 0
            if position == rank:
                put(systems.dual, k, it.group[k], 1.0)
                found = True
        if not found:
            break
        substitute(systems.factor, users, systems.dual)
        multiply_adjoint(it.channel, users, systems.dual, systems.primal)
        _normalise_columns(systems.primal)
        blend(1.0, beams, 1.0, systems.primal, beams)
    _normalise_columns(beams)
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
    power = batch[4]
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
