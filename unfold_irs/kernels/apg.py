"""Twin of the paper's iteration, with backtracking or with a schedule of steps."""

import math
from typing import NamedTuple

import numpy as np

from unfold_irs.kernels.instance import (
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
from unfold_irs.kernels.objectives import smoothed
from unfold_irs.kernels.rates import (
    amplitude_gradient,
    receive,
    reflection_gradient,
    transmit,
    update_channel,
)
from unfold_irs.kernels.simd.jit import kernel, routine
from unfold_irs.kernels.simd.lanes import WIDTH, abs2, conj, load, real, total, zeros
from unfold_irs.kernels.simd.shared import release, share

FIRST_BEAM_STEP = 1e-3
MAX_HALVINGS = 40
MAX_STEP = 1e9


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
def _step_beams(
    it: Instance, beams: _Block, slopes: Matrix, step: float, tau: float, search: bool
) -> tuple[float, float]:
    """Move F, with Z current. Returns the step taken and the smoothed objective."""
    transmit(it, beams.value)
    old = smoothed(it, tau)
    amplitude_gradient(it, slopes)
    multiply_adjoint(it.channel, it.counts[0], slopes, beams.gradient)
    for _ in range(MAX_HALVINGS):
        blend(1.0, beams.value, step, beams.gradient, beams.trial)
        power = inner(beams.trial, beams.trial)
        if power > 1:
            blend(1 / math.sqrt(power), beams.trial, 0.0, beams.trial, beams.trial)
        transmit(it, beams.trial)
        new = smoothed(it, tau)
        if not search or new >= old + _promised_gain(beams, step):
            copy(beams.trial, beams.value)
            return step, new
        step /= 2
    transmit(it, beams.value)
    return step, smoothed(it, tau)


@routine
def _step_tiles(
    it: Instance,
    beams: Matrix,
    tiles: _Block,
    slopes: Matrix,
    old: float,
    step: float,
    tau: float,
    search: bool,
) -> tuple[float, float]:
    """Move theta, after `_step_beams`. Returns the step taken and the smoothed objective."""
    users, groups = it.counts[0], it.counts[1]
    amplitude_gradient(it, slopes)
    multiply_transposed(beams, groups, it.tx_irs, it.illumination)
    reflection_gradient(it.irs_user, users, it.illumination, groups, slopes, tiles.gradient)
    for _ in range(MAX_HALVINGS):
        blend(1.0, tiles.value, step, tiles.gradient, tiles.trial)
        to_unit_circle(tiles.trial)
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


@kernel
def iterate(
    first: int,
    last: int,
    batch: Batch,
    everyone: np.ndarray,
    beamformers: np.ndarray,
    reflection: np.ndarray,
    schedule: np.ndarray,
    max_iterations: int,
    tau: float,
    tolerance: float,
    iterations: np.ndarray,
    converged: np.ndarray,
    history: np.ndarray,
) -> None:
    """Advance instances ``first`` to ``last - 1`` in place from ``beamformers``, ``reflection``.

    Row i of ``schedule`` is the beam step, the tile step and tau of iteration i. With no rows,
    the steps come from backtracking. ``history`` [B, max_iterations + 1] may have no columns.
    """
    power = batch[4]
    it = share(new_instance(batch))
    antennas, groups, size = len(it.tx_irs), len(everyone), reflection.shape[1]
    beams = _Block(
        complex_matrix(antennas, groups, power),
        complex_matrix(antennas, groups, power),
        complex_matrix(antennas, groups, power),
    )
    tiles = _Block(
        complex_matrix(1, size, power),
        complex_matrix(1, size, power),
        complex_matrix(1, size, power),
    )
    slopes = complex_matrix(len(it.group), groups, power)
    search = len(schedule) == 0
    for b in range(first, last):
        read_feed(batch, b, it)
        read_users(batch, b, everyone, it)
        read_point(beamformers[b], reflection[b], power[b], everyone, beams.value, tiles.value)
        to_unit_circle(tiles.value)  # for the padding
        update_channel(it, tiles.value)
        rate = transmit(it, beams.value)
        value = smoothed(it, tau)
        step_beam, step_irs = FIRST_BEAM_STEP, 1.0
        count, done = 0, False
        while count < max_iterations and not done:
            if history.shape[1]:
                history[b, count] = rate
            if search:
                step_beam, step_irs = min(2 * step_beam, MAX_STEP), min(2 * step_irs, MAX_STEP)
            else:
                step_beam = schedule[count, 0] / power[b]
                step_irs, tau = schedule[count, 1], schedule[count, 2]
            step_beam, new = _step_beams(it, beams, slopes, step_beam, tau, search)
            step_irs, new = _step_tiles(it, beams.value, tiles, slopes, new, step_irs, tau, search)
            update_channel(it, tiles.value)
            if history.shape[1]:
                rate = transmit(it, beams.value)
            done = search and abs(new - value) < tolerance
            value = new
            count += 1
        for later in range(count, history.shape[1]):
            history[b, later] = rate
        iterations[b], converged[b] = count, done
        write_point(beams.value, tiles.value, power[b], everyone, beamformers[b], reflection[b])
    release(it)
