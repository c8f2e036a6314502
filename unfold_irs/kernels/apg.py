"""Twin of the method ``apg``: the paper's iteration with backtracking."""

import math
from typing import NamedTuple

import numpy as np

from unfold_irs.core.constants import FAINT_NATS, FIRST_BEAM_STEP, MAX_HALVINGS, MAX_STEP
from unfold_irs.kernels.instance import (
    GOAL,
    MIN_POWER,
    Batch,
    Instance,
    is_plain_sum,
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
    scale_columns,
    to_unit_circle,
)
from unfold_irs.kernels.objectives import power_factor, smoothed
from unfold_irs.kernels.rates import (
    amplitude_gradient,
    receive,
    reflection_gradient,
    transmit,
    update_channel,
)
from unfold_irs.kernels.simd.jit import allocating, kernel, routine
from unfold_irs.kernels.simd.lanes import WIDTH, abs2, conj, load, real, total, zeros
from unfold_irs.kernels.simd.shared import release, share


class _Block(NamedTuple):
    value: Matrix
    gradient: Matrix
    trial: Matrix


@routine
def _promised_gain(block: _Block, step: float) -> float:
    """2 Re<gradient, move> - |move|^2 / step."""
    along = length = real(zeros(block.value))
    for row in range(len(block.value)):
        for column in range(0, block.value.shape[-1], WIDTH):
            move = load(block.trial, row, column) - load(block.value, row, column)
            along += real(conj(load(block.gradient, row, column)) * move)
            length += abs2(move)
    return 2 * total(along) - total(length) / step


@routine
def _beam_gradient(it: Instance, beams: _Block, slopes: Matrix, tau: float) -> float:
    """After `transmit`. Returns the smoothed objective."""
    value = smoothed(it, tau)
    amplitude_gradient(it, slopes)
    multiply_adjoint(it.channel, it.counts[0], slopes, beams.gradient)
    return value


@routine
def _tile_gradient(it: Instance, beams: Matrix, tiles: _Block, slopes: Matrix) -> None:
    """After `_step_beams`."""
    users, groups = it.counts[0], it.counts[1]
    amplitude_gradient(it, slopes)
    multiply_transposed(beams, groups, it.tx_irs, it.illumination)
    reflection_gradient(it.irs_user, users, it.illumination, groups, slopes, tiles.gradient)


@routine
def _budget(it: Instance) -> float:
    """The power that the beams step within, after `transmit`."""
    return min(it.load[0], 1.0) if it.counts[GOAL] == MIN_POWER else 1.0


@routine
def _step_beams(
    it: Instance, beams: _Block, old: float, step: float, tau: float
) -> tuple[float, float]:
    """Move F by ``step`` times its budget. Returns the step taken and the smoothed objective."""
    budget = _budget(it)
    for _ in range(MAX_HALVINGS):
        blend(1.0, beams.value, step * budget, beams.gradient, beams.trial)
        excess = inner(beams.trial, beams.trial) / budget
        if excess > 1:
            blend(1 / math.sqrt(excess), beams.trial, 0.0, beams.trial, beams.trial)
        transmit(it, beams.trial)
        new = smoothed(it, tau)
        if new >= old + _promised_gain(beams, step * budget):
            copy(beams.trial, beams.value)
            return step, new
        step /= 2
    transmit(it, beams.value)
    return step, smoothed(it, tau)


@routine
def _step_tiles(
    it: Instance, beams: Matrix, tiles: _Block, old: float, step: float, tau: float
) -> tuple[float, float]:
    """Move theta. Returns the step taken and the smoothed objective."""
    users, groups = it.counts[0], it.counts[1]
    for _ in range(MAX_HALVINGS):
        blend(1.0, tiles.value, step, tiles.gradient, tiles.trial)
        to_unit_circle(tiles.trial)
        scale_columns(it.illumination, groups, tiles.trial, it.tile_scratch)
        multiply(it.direct, users, beams, it.amplitudes)
        add_dots(it.irs_user, users, it.tile_scratch, groups, it.amplitudes)
        receive(it)
        new = smoothed(it, tau)
        if new >= old + _promised_gain(tiles, step):
            copy(tiles.trial, tiles.value)
            return step, new
        step /= 2
    return step, old


@routine
def _level(it: Instance) -> float:
    """Twin of `solvers.methods.apg._level`, with Z current."""
    users, nats, highest = it.counts[0], 0.0, 0.0
    sharers = users / it.counts[1] if is_plain_sum(it) else float(users)
    for k in range(users):
        nats += math.log1p(inner(it.channel[k : k + 1], it.channel[k : k + 1]) / sharers) / users
        highest = max(highest, it.target[it.group[k]])
    if it.counts[GOAL] == MIN_POWER:
        nats = min(nats, highest)
    return min(max(nats / FAINT_NATS, 1e-12), 1.0)


@allocating
def _new_block(rows: int, columns: int, like: np.ndarray) -> _Block:
    return _Block(
        complex_matrix(rows, columns, like),
        complex_matrix(rows, columns, like),
        complex_matrix(rows, columns, like),
    )


@kernel
def converge(
    first: int,
    last: int,
    batch: Batch,
    everyone: np.ndarray,
    beamformers: np.ndarray,
    reflection: np.ndarray,
    max_iterations: int,
    usual_tau: float,
    usual_tolerance: float,
    tau_follows: bool,
    tolerance_follows: bool,
    iterations: np.ndarray,
    converged: np.ndarray,
    history: np.ndarray,
) -> None:
    """Advance instances ``first`` to ``last - 1`` in place from ``beamformers``, ``reflection``.

    The two flags let tau and the tolerance follow faint rates. ``history`` [B, max_iterations + 1]
    takes merits, or has no columns.
    """
    power = batch.power
    it = share(new_instance(batch))
    beams = _new_block(len(it.tx_irs), len(everyone), power)
    tiles = _new_block(1, reflection.shape[1], power)
    slopes = complex_matrix(len(it.group), len(everyone), power)
    for b in range(first, last):
        read_feed(batch, b, it)
        read_users(batch, b, everyone, it)
        read_point(beamformers[b], reflection[b], power[b], everyone, beams.value, tiles.value)
        to_unit_circle(tiles.value)  # for the padding
        update_channel(it, tiles.value)
        level = _level(it)
        tau = usual_tau / level if tau_follows else usual_tau
        tolerance = usual_tolerance * level if tolerance_follows else usual_tolerance
        step_beam, step_irs = FIRST_BEAM_STEP / level, 1 / level
        count, done, value = 0, False, 0.0
        while True:
            merit = transmit(it, beams.value)
            if count and it.counts[GOAL] == MIN_POWER:
                factor = math.sqrt(power_factor(it, it.load[0]))
                blend(factor, beams.value, 0.0, beams.value, beams.value)
                transmit(it, beams.value)
            if count == max_iterations or done:
                break
            if history.shape[1]:
                history[b, count] = merit

            old = _beam_gradient(it, beams, slopes, tau)
            step_beam, new = _step_beams(it, beams, old, min(2 * step_beam, MAX_STEP), tau)
            _tile_gradient(it, beams.value, tiles, slopes)
            step_irs = min(2 * step_irs, MAX_STEP)
            step_irs, new = _step_tiles(it, beams.value, tiles, new, step_irs, tau)
            if count == 0 or it.counts[GOAL] == MIN_POWER:  # whose power has changed since
                value = old
            count, done, value = count + 1, abs(new - value) < tolerance, new
            update_channel(it, tiles.value)
        for later in range(count, history.shape[1]):
            history[b, later] = merit
        iterations[b], converged[b] = count, done
        write_point(beams.value, tiles.value, power[b], everyone, beamformers[b], reflection[b])
    release(it)
