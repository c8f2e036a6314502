"""Twin of the paper's iteration, with backtracking or with a schedule of steps."""

import math
from typing import NamedTuple

import numpy as np

from unfold_irs.core.constants import FIRST_BEAM_STEP, MAX_HALVINGS, MAX_STEP
from unfold_irs.kernels.instance import (
    GOAL,
    MIN_POWER,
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
from unfold_irs.kernels.step_scale import beam_scale, tile_scale

#: Columns of a schedule. Where IS_SCALED is 1, the steps are factors on the step scale.
STEP_BEAM, STEP_IRS, TAU, IS_SCALED = range(4)


class _Block(NamedTuple):
    value: Matrix
    gradient: Matrix
    trial: Matrix
    answer: Matrix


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
    it: Instance, beams: _Block, old: float, step: float, tau: float, search: bool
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
        if not search or new >= old + _promised_gain(beams, step * budget):
            copy(beams.trial, beams.value)
            return step, new
        step /= 2
    transmit(it, beams.value)
    return step, smoothed(it, tau)


@routine
def _step_tiles(
    it: Instance, beams: Matrix, tiles: _Block, old: float, step: float, tau: float, search: bool
) -> tuple[float, float]:
    """Move theta. Returns the step taken and, in a search, the smoothed objective."""
    users, groups = it.counts[0], it.counts[1]
    for _ in range(MAX_HALVINGS):
        blend(1.0, tiles.value, step, tiles.gradient, tiles.trial)
        to_unit_circle(tiles.trial)
        new = old
        if search:
            scale_columns(it.illumination, groups, tiles.trial, it.tile_scratch)
            multiply(it.direct, users, beams, it.amplitudes)
            add_dots(it.irs_user, users, it.tile_scratch, groups, it.amplitudes)
            receive(it)
            new = smoothed(it, tau)
        if not search or new >= old + _promised_gain(tiles, step):
            copy(tiles.trial, tiles.value)
            return step, new
        step /= 2
    return step, old


@routine
def _rescale(it: Instance, beams: Matrix, out: Matrix) -> None:
    """out = ``beams`` at the total power that the goal wants, after `transmit`."""
    factor = power_factor(it, it.load[0]) if it.counts[GOAL] == MIN_POWER else 1.0
    blend(math.sqrt(factor), beams, 0.0, beams, out)


@allocating
def _new_block(rows: int, columns: int, like: np.ndarray) -> _Block:
    return _Block(
        complex_matrix(rows, columns, like),
        complex_matrix(rows, columns, like),
        complex_matrix(rows, columns, like),
        complex_matrix(rows, columns, like),
    )


@kernel
def iterate(
    first: int,
    last: int,
    batch: Batch,
    everyone: np.ndarray,
    beamformers: np.ndarray,
    reflection: np.ndarray,
    schedule: np.ndarray,
    keeps_best: bool,
    max_iterations: int,
    tau: float,
    tolerance: float,
    iterations: np.ndarray,
    converged: np.ndarray,
    history: np.ndarray,
) -> None:
    """Advance instances ``first`` to ``last - 1`` in place from ``beamformers``, ``reflection``.

    ``schedule`` [B or 1, max_iterations, 4] has each iteration's settings; with no rows, the steps
    come from backtracking. ``history`` [B, max_iterations + 1] takes merits, or has no columns.
    """
    power = batch.power
    it = share(new_instance(batch))
    beams = _new_block(len(it.tx_irs), len(everyone), power)
    tiles = _new_block(1, reflection.shape[1], power)
    slopes = complex_matrix(len(it.group), len(everyone), power)
    search = schedule.shape[1] == 0
    for b in range(first, last):
        own = b % len(schedule)
        read_feed(batch, b, it)
        read_users(batch, b, everyone, it)
        read_point(beamformers[b], reflection[b], power[b], everyone, beams.value, tiles.value)
        to_unit_circle(tiles.value)  # for the padding
        step_beam, step_irs = FIRST_BEAM_STEP, 1.0
        count, done, record, value = 0, False, 0.0, 0.0
        while True:
            update_channel(it, tiles.value)
            merit = transmit(it, beams.value)
            if count == 0 or not (keeps_best and merit <= record):
                record = merit
                _rescale(it, beams.value, beams.answer)
                copy(tiles.value, tiles.answer)
            if history.shape[1]:
                history[b, count] = record
            if count == max_iterations or done:
                break
            if count and it.counts[GOAL] == MIN_POWER:
                _rescale(it, beams.value, beams.value)
                transmit(it, beams.value)

            is_scaled = not search and schedule[own, count, IS_SCALED] > 0
            tau = tau if search else schedule[own, count, TAU]
            old = _beam_gradient(it, beams, slopes, tau)
            if search:
                step_beam = min(2 * step_beam, MAX_STEP)
            elif is_scaled:
                scale = beam_scale(it, beams.value, beams.gradient, beams.trial, slopes)
                step_beam = schedule[own, count, STEP_BEAM] * scale / _budget(it)
            else:
                step_beam = schedule[own, count, STEP_BEAM] / power[b]
            step_beam, new = _step_beams(it, beams, old, step_beam, tau, search)

            _tile_gradient(it, beams.value, tiles, slopes)
            if search:
                step_irs = min(2 * step_irs, MAX_STEP)
            elif is_scaled:
                scale = tile_scale(it, tiles.value, tiles.gradient, tiles.trial, slopes)
                step_irs = schedule[own, count, STEP_IRS] * scale
            else:
                step_irs = schedule[own, count, STEP_IRS]
            step_irs, new = _step_tiles(it, beams.value, tiles, new, step_irs, tau, search)
            if count == 0 or it.counts[GOAL] == MIN_POWER:  # whose `_rescale` moved the point
                value = old
            done, value = search and abs(new - value) < tolerance, new
            count += 1
        for later in range(count, history.shape[1]):
            history[b, later] = record
        iterations[b], converged[b] = count, done
        write_point(beams.answer, tiles.answer, power[b], everyone, beamformers[b], reflection[b])
    release(it)
