"""Twin of majorisation-minimisation with SQUAREM. It needs double precision."""

import math
from typing import NamedTuple

import numpy as np

from unfold_irs.kernels.eigenvalue import largest_eigenvalue, square
from unfold_irs.kernels.instance import (
    INTERFERENCE,
    SIGNAL,
    Batch,
    Instance,
    new_instance,
    read_feed,
    read_point,
    read_users,
    write_point,
)
from unfold_irs.kernels.matrices import (
    Matrix,
    add_dots,
    blend,
    complex_matrix,
    copy,
    inner,
    multiply,
    multiply_adjoint,
    multiply_transposed,
    negligible,
    real_matrix,
    scale_columns,
    to_unit_circle,
)
from unfold_irs.kernels.objectives import smoothed, sum_rate
from unfold_irs.kernels.rates import (
    amplitude_gradient,
    receive,
    reflection_gradient,
    transmit,
    update_channel,
)
from unfold_irs.kernels.simd.jit import allocating, kernel, routine
from unfold_irs.kernels.simd.lanes import (
    WIDTH,
    abs2,
    conj,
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

#: Rows of ``_Work.sizes``: the largest eigenvalue of V_k^H V_k, the squared length of its own
#: beam's column of V_k, and |V_k V_k^H times that column|_1. For the beams V_k is z_k.
_LARGEST, _OWN_POWER, _CROSS = range(3)


class _Block(NamedTuple):
    """The beams or the tiles."""

    is_tiles: bool
    live: Matrix  # one real row: 1, and 0 in the padding
    value: Matrix
    gradient: Matrix
    move: Matrix
    bend: Matrix
    trial: Matrix
    best: Matrix


class _Work(NamedTuple):
    slopes: Matrix  # D [K, G]
    direct_amplitudes: Matrix  # [K, G]
    paths: Matrix  # [G, M]
    gram: Matrix  # [G, G]
    row: Matrix  # [1, G]
    sizes: np.ndarray  # [3, K]
    peaks: np.ndarray  # [2, G]


@allocating
def _new_block(is_tiles: bool, rows: int, columns: int, like: np.ndarray) -> _Block:
    live = real_matrix(1, columns, like)
    for column in range(columns):
        live[0, column] = 1
    return _Block(
        is_tiles,
        live,
        complex_matrix(rows, columns, like),
        complex_matrix(rows, columns, like),
        complex_matrix(rows, columns, like),
        complex_matrix(rows, columns, like),
        complex_matrix(rows, columns, like),
        complex_matrix(rows, columns, like),
    )


@allocating
def _new_work(users: int, groups: int, tiles: int, like: np.ndarray) -> _Work:
    return _Work(
        complex_matrix(users, groups, like),
        complex_matrix(users, groups, like),
        complex_matrix(groups, tiles, like),
        complex_matrix(groups, groups, like),
        complex_matrix(1, groups, like),
        real_matrix(3, users, like),
        real_matrix(2, groups, like),
    )


@routine
def _hold_tiles(it: Instance, work: _Work, tiles: Matrix) -> None:
    """Prepare the steps in F."""
    update_channel(it, tiles)
    for k in range(it.counts[0]):
        gain = real(zeros(it.channel))
        for n in range(0, it.channel.shape[-1], WIDTH):
            gain += abs2(load(it.channel, k, n))
        work.sizes[_LARGEST, k] = total(gain)


@routine
def _hold_beams(it: Instance, work: _Work, beams: Matrix) -> None:
    """Prepare the steps in theta. V_k is never stored."""
    groups, lit, direct = it.counts[1], it.illumination, work.direct_amplitudes
    multiply_transposed(beams, groups, it.tx_irs, lit)
    multiply(it.direct, it.counts[0], beams, direct)
    for k in range(it.counts[0]):
        for i in range(groups):
            for j in range(i + 1):
                products = zeros(lit)
                for m in range(0, lit.shape[-1], WIDTH):
                    weighted = conj(load(lit, i, m)) * abs2(load(it.irs_user, k, m))
                    products += weighted * load(lit, j, m)
                entry = total(products) + get(direct, k, i).conjugate() * get(direct, k, j)
                put(work.gram, j, i, entry.conjugate())
                put(work.gram, i, j, entry)
        own, cross, last = it.group[k], real(zeros(lit)), 0j
        for m in range(0, lit.shape[-1], WIDTH):
            image = zeros(lit)
            for j in range(groups):
                image += load(lit, j, m) * get(work.gram, j, own)
            cross += sqrt(abs2(image) * abs2(load(it.irs_user, k, m)))
        for j in range(groups):
            last += get(direct, k, j) * get(work.gram, j, own)
        work.sizes[_CROSS, k] = total(cross) + math.sqrt(square(last))
        work.sizes[_OWN_POWER, k] = get(work.gram, own, own).real
        work.sizes[_LARGEST, k] = largest_eigenvalue(work.gram, groups, work.row)


@routine
def _curvature(it: Instance, work: _Work, is_tiles: bool, mu: float) -> float:
    """L, at the point that was received last."""
    for g in range(it.counts[1]):
        work.peaks[0, g] = work.peaks[1, g] = 0.0
    for k in range(it.counts[0]):
        signal, interference = it.users[SIGNAL, k], it.users[INTERFERENCE, k]
        a, b = math.sqrt(signal) / interference, signal / interference / (signal + interference)
        own = b * work.sizes[_LARGEST, k]
        if is_tiles:
            slope = a * a * work.sizes[_OWN_POWER, k] + (it.counts[2] + 1) * own * own
            slope += 2 * b * a * work.sizes[_CROSS, k]
        else:
            slope = own + a * math.sqrt(work.sizes[_LARGEST, k])
            slope *= slope
        g = it.group[k]
        work.peaks[0, g] = max(work.peaks[0, g], own)
        work.peaks[1, g] = max(work.peaks[1, g], slope)
    result = negligible(work.gram)
    for g in range(it.counts[1]):
        result += it.weight[g] * (work.peaks[0, g] + 2 * mu * work.peaks[1, g])
    return result


@routine
def _evaluate(it: Instance, work: _Work, is_tiles: bool, x: Matrix, mu: float) -> float:
    """The smoothed objective with one block at ``x``."""
    if is_tiles:
        scale_columns(it.illumination, it.counts[1], x, work.paths)
        copy(work.direct_amplitudes, it.amplitudes)
        add_dots(it.irs_user, it.counts[0], work.paths, it.counts[1], it.amplitudes)
        receive(it)
    else:
        transmit(it, x)
    return smoothed(it, mu)


@routine
def _project(is_tiles: bool, x: Matrix) -> None:
    if is_tiles:
        to_unit_circle(x)
    else:
        blend(1 / math.sqrt(max(inner(x, x), 1.0)), x, 0.0, x, x)


@routine
def _maximise(it: Instance, work: _Work, block: _Block, x: Matrix, mu: float, out: Matrix) -> None:
    """One MM step from ``x``, which was evaluated last."""
    users, groups = it.counts[0], it.counts[1]
    step = 1 / _curvature(it, work, block.is_tiles, mu)
    amplitude_gradient(it, work.slopes)
    if block.is_tiles:
        lit, pull = it.illumination, zeros(x)
        reflection_gradient(it.irs_user, users, lit, groups, work.slopes, block.gradient)
        for k in range(users):
            for j in range(0, work.slopes.shape[-1], WIDTH):
                pull += conj(load(work.direct_amplitudes, k, j)) * load(work.slopes, k, j)
        turn = (1 + step * total(pull)).conjugate()
        for m in range(0, x.shape[-1], WIDTH):
            store(out, 0, m, (load(x, 0, m) + step * load(block.gradient, 0, m)) * turn)
    else:
        multiply_adjoint(it.channel, users, work.slopes, block.gradient)
        blend(1.0, x, step, block.gradient, out)
    _project(block.is_tiles, out)


@routine
def _squarem(
    it: Instance, work: _Work, block: _Block, old: float, mu: float, retreats: int
) -> float:
    """Two MM steps and an extrapolation. Before and after, the block's value is evaluated."""
    value, move, bend, trial = block.value, block.move, block.bend, block.trial
    _maximise(it, work, block, value, mu, move)
    _evaluate(it, work, block.is_tiles, move, mu)
    _maximise(it, work, block, move, mu, bend)
    for row in range(len(value)):
        for column in range(0, value.shape[-1], WIDTH):
            origin, first = load(value, row, column), load(move, row, column)
            live = load(block.live, 0, column)
            store(move, row, column, (first - origin) * live)
            store(bend, row, column, (load(bend, row, column) - 2 * first + origin) * live)
    reach = min(max(math.sqrt(inner(move, move) / (inner(bend, bend) + 1e-300)), 1.0), 1e8)
    for retreat in range(retreats):
        blend(1.0, value, 2 * reach, move, trial)
        blend(1.0, trial, reach * reach, bend, trial)
        _project(block.is_tiles, trial)
        new = _evaluate(it, work, block.is_tiles, trial, mu)
        if new >= old:
            copy(trial, value)
            return new
        if reach == 1:
            break
        reach = (reach + 1) / 2 if retreat < retreats - 2 else 1.0
    return _evaluate(it, work, block.is_tiles, value, mu)


@kernel
def iterate(
    first: int,
    last: int,
    batch: Batch,
    everyone: np.ndarray,
    beamformers: np.ndarray,
    reflection: np.ndarray,
    max_iterations: int,
    mu: float,
    tolerance: float,
    retreats: int,
    iterations: np.ndarray,
    converged: np.ndarray,
    history: np.ndarray,
) -> None:
    """Replace the points of instances ``first`` to ``last - 1`` by their best iterates.

    ``history`` [B, max_iterations + 1], the best sum rate so far, may have no columns.
    """
    power, groups, size = batch.power, len(everyone), reflection.shape[1]
    it = share(new_instance(batch))
    work = share(_new_work(len(it.group), groups, size, power))
    # Literals would give the blocks two types, and every routine would be compiled twice.
    beams = share(_new_block(bool(0), len(it.tx_irs), groups, power))
    tiles = share(_new_block(bool(1), len(work.row), size, power))
    for b in range(first, last):
        read_feed(batch, b, it)
        read_users(batch, b, everyone, it)
        read_point(beamformers[b], reflection[b], power[b], everyone, beams.value, tiles.value)
        to_unit_circle(tiles.value)
        _project(beams.is_tiles, beams.value)
        _hold_tiles(it, work, tiles.value)
        value = _evaluate(it, work, beams.is_tiles, beams.value, mu)
        count, done, best_rate = 0, False, 0.0
        while True:
            if count == 0 or sum_rate(it) > best_rate:
                best_rate = sum_rate(it)
                copy(beams.value, beams.best)
                copy(tiles.value, tiles.best)
            if done or count == max_iterations:
                break
            if history.shape[1]:
                history[b, count] = best_rate
            new = _squarem(it, work, beams, value, mu, retreats)
            _hold_beams(it, work, beams.value)
            new = _squarem(it, work, tiles, new, mu, retreats)
            _hold_tiles(it, work, tiles.value)
            count, done, value = count + 1, not abs(new - value) >= tolerance, new
        for later in range(count, history.shape[1]):
            history[b, later] = best_rate
        iterations[b], converged[b] = count, done
        write_point(beams.best, tiles.best, power[b], everyone, beamformers[b], reflection[b])
    release(tiles)
    release(beams)
    release(work)
    release(it)
