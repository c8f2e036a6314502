"""Twin of `core.apg.apg_iteration`, for any number of layers in one call.

One iteration from (F, theta), whose signals are S, is four steps:

    noise  = 1 + extra_noise S                                                   `_set_noise`
    F'     = onto_ball(F + step_beam unit gradient(F, theta; noise, tau))        `_step_beams`
    theta' = onto_circle(theta + step_irs unit gradient(F', theta; noise, tau))  `_step_tiles`
    F''    = F' at the least power that meets the true rates, for min_power      `_rescale`

The backward pass takes them in reverse. Both middle steps have the form x' = project(m) with
m = x + step unit g. So once the projection has turned d_x' into d_m,

    d_x = d_m      d_g = step unit d_m      d_step = unit <d_m, g>      d_unit = step <d_m, g>

and d_g and d_unit go on through `slope` and `step_scale` to the point, the noise and the problem.
"""

import math
from typing import NamedTuple

import numpy as np

from unfold_irs.kernels.differentiable import least_power, slope, step_scale
from unfold_irs.kernels.differentiable.products import channel_backward
from unfold_irs.kernels.differentiable.projections import (
    onto_ball,
    onto_ball_backward,
    onto_circle,
    onto_circle_backward,
)
from unfold_irs.kernels.differentiable.step_scale import Scale
from unfold_irs.kernels.differentiable.workspace import (
    Backward,
    Forward,
    ProblemGradients,
    is_finite,
    new_backward,
    new_forward,
    read_instance,
    take_problem_gradients,
)
from unfold_irs.kernels.instance import GOAL, MIN_POWER, SIGNAL, Batch, Instance, new_instance
from unfold_irs.kernels.matrices import Matrix, blend, copy, inner, padded, read, write
from unfold_irs.kernels.rates import rates_with, update_channel
from unfold_irs.kernels.simd.jit import allocating, kernel, routine
from unfold_irs.kernels.simd.shared import release, share

#: The columns of a layer's row in the table. The last is left out if no layer has extra noise.
STEP_BEAM, STEP_IRS, TAU, EXTRA_NOISE = range(4)


class _Layer(NamedTuple):
    step_beam: float
    step_irs: float
    tau: float
    extra_noise: float
    scaled: bool


class _Tape(NamedTuple):
    """Slots, each for the input of an iteration and for what its backward pass needs."""

    beams: np.ndarray  # F
    tiles: np.ndarray  # theta
    channels: np.ndarray  # Z at theta
    noises: np.ndarray  # [slots, K]
    stepped_beams: np.ndarray  # F'
    tile_gradients: np.ndarray  # at (F', theta)


@allocating
def _new_tape(batch: Batch, slots: int) -> _Tape:
    _, users, antennas = batch.direct.shape
    dtype = batch.power.dtype
    beams = np.zeros((2, slots, antennas, 2, padded(len(batch.weights))), dtype)
    tiles = np.zeros((2, slots, 1, 2, padded(batch.tx_irs.shape[1])), dtype)
    channels = np.zeros((slots, users, 2, padded(antennas)), dtype)
    return _Tape(beams[0], tiles[0], channels, np.ones((slots, users)), beams[1], tiles[1])


@routine
def _layer_at(table: np.ndarray, scaled: np.ndarray, depth: int, instance: int) -> _Layer:
    row = table[depth, :, instance if table.shape[2] > 1 else 0]
    extra_noise = row[EXTRA_NOISE] if len(row) > EXTRA_NOISE else 0.0
    return _Layer(row[STEP_BEAM], row[STEP_IRS], row[TAU], extra_noise, scaled[depth])


@routine
def _is_valid(layer: _Layer) -> bool:
    steps_are_valid = 0 <= layer.step_beam < math.inf and 0 <= layer.step_irs < math.inf
    return steps_are_valid and 0 < layer.tau < math.inf and 0 <= layer.extra_noise < math.inf


@routine
def _receive(it: Instance, work: Forward, tape: _Tape, slot: int) -> float:
    """Set Z and the true rates at the point in ``slot``. Returns its merit."""
    update_channel(it, tape.tiles[slot])
    copy(it.channel, tape.channels[slot])
    return slope.reception(it, work, tape.beams[slot])


@routine
def _set_noise(it: Instance, noise: np.ndarray, layer: _Layer) -> None:
    for k in range(len(noise)):
        noise[k] = 1 + layer.extra_noise * it.users[SIGNAL, k]


@routine
def _set_noise_backward(it: Instance, d: Backward, layer: _Layer) -> float:
    """From ``d.noise``, which it uses up, to the signals. Returns d_extra_noise."""
    d_extra_noise = 0.0
    for k in range(len(d.noise)):
        d.signal[k] += d.noise[k] * layer.extra_noise
        d_extra_noise += d.noise[k] * it.users[SIGNAL, k]
        d.noise[k] = 0.0
    return d_extra_noise


@routine
def _move_beams(it: Instance, work: Forward, beams: Matrix, layer: _Layer) -> Scale:
    """m of the step in F, from the noisy rates at F. Returns the step's unit."""
    slope.slopes(it, work, layer.tau)
    slope.beam_gradient(it, work)
    if layer.scaled:
        unit = step_scale.beam_scale(it, work, beams)
    else:
        unit = Scale(least_power.beam_budget(it, work) / work.power[0], 0.0, 0.0, 0.0, 0.0)
    blend(1.0, beams, layer.step_beam * unit.value, work.beam_gradient, work.moved_beams)
    return unit


@routine
def _step_beams(it: Instance, work: Forward, tape: _Tape, slot: int, layer: _Layer) -> None:
    if layer.extra_noise:  # or else the true rates, which are at hand, are the noisy ones
        rates_with(it, tape.noises[slot])
    _move_beams(it, work, tape.beams[slot], layer)
    onto_ball(work.moved_beams, least_power.beam_budget(it, work), tape.stepped_beams[slot])


@routine
def _step_beams_backward(
    it: Instance, work: Forward, d: Backward, tape: _Tape, slot: int, layer: _Layer
) -> tuple[float, float]:
    """As far as the rates and Y at F, which it leaves current. Returns d_step_beam and d_tau."""
    beams = tape.beams[slot]
    slope.noisy_reception(it, work, beams, tape.noises[slot])
    unit = _move_beams(it, work, beams, layer)
    d_budget = onto_ball_backward(work.moved_beams, least_power.beam_budget(it, work), d.beams)
    along = inner(d.beams, work.beam_gradient)
    d_unit = layer.step_beam * along
    blend(layer.step_beam * unit.value, d.beams, 0.0, d.beams, d.beam_gradient)
    if layer.scaled:
        step_scale.beam_scale_backward(it, work, d, beams, unit, d_unit)
    elif it.counts[GOAL] == MIN_POWER:  # whose unit is the budget over the power
        d_budget += d_unit / work.power[0]
        d.power[0] -= d_unit * unit.value / work.power[0]
    least_power.beam_budget_backward(it, d, beams, d_budget)
    slope.beam_gradient_backward(it, work, d)
    d_tau = slope.slopes_backward(it, d, layer.tau, 0.0)
    slope.noise_backward(it, d)
    return unit.value * along, d_tau


@routine
def _move_tiles(it: Instance, work: Forward, tape: _Tape, slot: int, layer: _Layer) -> Scale:
    """m of the step in theta, from the gradient on the tape. Returns the step's unit."""
    tiles, gradient = tape.tiles[slot], tape.tile_gradients[slot]
    if layer.scaled:
        unit = step_scale.tile_scale(it, work, tiles, gradient)
    else:
        unit = Scale(1.0, 0.0, 0.0, 0.0, 0.0)
    blend(1.0, tiles, layer.step_irs * unit.value, gradient, work.moved_tiles)
    return unit


@routine
def _step_tiles(
    it: Instance, work: Forward, tape: _Tape, slot: int, output: int, layer: _Layer
) -> None:
    beams = tape.stepped_beams[slot]
    slope.noisy_reception(it, work, beams, tape.noises[slot])
    slope.slopes(it, work, layer.tau)
    slope.illuminate(it, beams)
    slope.tile_gradient(it, work, tape.tile_gradients[slot])
    _move_tiles(it, work, tape, slot, layer)
    onto_circle(work.moved_tiles, it.counts[2], tape.tiles[output])


@routine
def _step_tiles_backward(
    it: Instance, work: Forward, d: Backward, tape: _Tape, slot: int, layer: _Layer
) -> tuple[float, float]:
    """To F', theta, Z and the noise. Returns d_step_irs and d_tau."""
    beams, tiles, gradient = tape.stepped_beams[slot], tape.tiles[slot], tape.tile_gradients[slot]
    slope.noisy_reception(it, work, beams, tape.noises[slot])
    slope.slopes(it, work, layer.tau)
    if layer.scaled:
        slope.illuminate(it, beams)
    unit = _move_tiles(it, work, tape, slot, layer)
    onto_circle_backward(work.moved_tiles, tape.tiles[slot + 1], d.tiles)
    along = inner(d.tiles, gradient)
    blend(layer.step_irs * unit.value, d.tiles, 0.0, d.tiles, d.tile_gradient)
    if layer.scaled:
        d_unit = layer.step_irs * along
        step_scale.tile_scale_backward(it, work, d, beams, tiles, gradient, unit, d_unit)
    slope.tile_gradient_backward(it, work, d, beams)
    d_tau = slope.slopes_backward(it, d, layer.tau, 0.0)
    slope.noise_backward(it, d)
    slope.reception_backward(it, d, beams)
    return unit.value * along, d_tau


@routine
def _rescale(it: Instance, work: Forward, tape: _Tape, slot: int, output: int) -> None:
    copy(tape.stepped_beams[slot], tape.beams[output])
    if it.counts[GOAL] == MIN_POWER:
        _receive(it, work, tape, output)
        least_power.rescale(it, tape.beams[output], tape.beams[output])


@routine
def _rescale_backward(it: Instance, work: Forward, d: Backward, tape: _Tape, slot: int) -> None:
    if it.counts[GOAL] == MIN_POWER:
        copy(tape.channels[slot + 1], it.channel)
        slope.reception(it, work, tape.stepped_beams[slot])
        least_power.rescale_backward(it, work, d, tape.stepped_beams[slot])
        channel_backward(it, d, tape.tiles[slot + 1])


@routine
def _iteration(
    it: Instance, work: Forward, tape: _Tape, slot: int, output: int, layer: _Layer
) -> None:
    """From the point in ``slot``, after `_receive` there, to that in the slot ``output``."""
    _set_noise(it, tape.noises[slot], layer)
    _step_beams(it, work, tape, slot, layer)
    _step_tiles(it, work, tape, slot, output, layer)
    _rescale(it, work, tape, slot, output)


@routine
def _iteration_backward(
    it: Instance, work: Forward, d: Backward, tape: _Tape, slot: int, layer: _Layer
) -> tuple[float, float, float, float]:
    """Turns ``d.beams`` and ``d.tiles`` into the input's gradients. Returns the settings'."""
    _rescale_backward(it, work, d, tape, slot)
    copy(tape.channels[slot], it.channel)
    d_step_irs, d_tau_of_tiles = _step_tiles_backward(it, work, d, tape, slot, layer)
    d_step_beam, d_tau_of_beams = _step_beams_backward(it, work, d, tape, slot, layer)
    d_extra_noise = _set_noise_backward(it, d, layer)
    slope.reception_backward(it, d, tape.beams[slot])
    channel_backward(it, d, tape.tiles[slot])
    return d_step_beam, d_step_irs, d_tau_of_tiles + d_tau_of_beams, d_extra_noise


@routine
def _make_feasible(it: Instance, work: Forward, tape: _Tape, slot: int, output: int) -> None:
    """The start, projected and rescaled: the answer if no layer improves on it."""
    onto_ball(tape.beams[slot], work.power[0], tape.stepped_beams[slot])
    onto_circle(tape.tiles[slot], it.counts[2], tape.tiles[output])
    _rescale(it, work, tape, slot, output)


@routine
def _make_feasible_backward(
    it: Instance, work: Forward, d: Backward, tape: _Tape, slot: int
) -> None:
    _rescale_backward(it, work, d, tape, slot)
    onto_circle_backward(tape.tiles[slot], tape.tiles[slot + 1], d.tiles)
    d.power[0] += onto_ball_backward(tape.beams[slot], work.power[0], d.beams)


@routine
def _is_finite(tape: _Tape, slot: int) -> bool:
    return is_finite(tape.beams[slot]) and is_finite(tape.tiles[slot])


@kernel
def iterate(
    first: int,
    last: int,
    batch: Batch,
    beamformers: np.ndarray,
    reflection: np.ndarray,
    table: np.ndarray,
    scaled: np.ndarray,
    keeps_best: bool,
    new_beamformers: np.ndarray,
    new_reflection: np.ndarray,
    depths: np.ndarray,
    history: np.ndarray,
    is_sound: np.ndarray,
) -> None:
    """Run L layers on instances ``first`` to ``last - 1``.

    Args:
        table: [L, 3 or 4, B or 1], each layer's two steps, tau and extra noise.
        scaled: bool [L], whether a layer's steps are in step scales.
        keeps_best: answer with the iterate of the highest merit, or the start made feasible.
        depths: [B], for the number of layers that led to the answer.
        history: [B, L + 1], for the answer's merit at each depth; it may have no columns.
        is_sound: [1]; cleared by an invalid setting, and by NaN or Inf in a start or an answer.
    """
    it, work = share(new_instance(batch)), share(new_forward(batch))
    tape = share(_new_tape(batch, 3))  # the iterates take turns in two slots
    best, has_history = len(tape.beams) - 1, history.shape[1] > 0
    for b in range(first, last):
        slot = depths[b] = 0
        read_instance(batch, b, it, work)
        read(beamformers[b], tape.beams[slot])
        read(reflection[b : b + 1], tape.tiles[slot])
        sound = _is_finite(tape, slot)
        if keeps_best:
            _make_feasible(it, work, tape, slot, best)
            record = _receive(it, work, tape, best)
            _receive(it, work, tape, slot)
        else:
            record = _receive(it, work, tape, slot)
        for depth in range(len(table)):
            if has_history:
                history[b, depth] = record
            layer = _layer_at(table, scaled, depth, b)
            sound &= _is_valid(layer)
            _iteration(it, work, tape, slot, 1 - slot, layer)
            slot = 1 - slot
            needs_rates = keeps_best or has_history or depth + 1 < len(table)
            merit = _receive(it, work, tape, slot) if needs_rates else 0.0
            if not keeps_best:
                record, depths[b] = merit, depth + 1
            elif not merit <= record:  # a NaN must show
                copy(tape.beams[slot], tape.beams[best])
                copy(tape.tiles[slot], tape.tiles[best])
                record, depths[b] = merit, depth + 1
        if has_history:
            history[b, len(table)] = record
        answer = best if keeps_best else slot
        write(tape.beams[answer], new_beamformers[b])
        write(tape.tiles[answer], new_reflection[b : b + 1])
        if not (sound and _is_finite(tape, answer)):
            is_sound[0] = False
    release(tape)
    release(work)
    release(it)


@kernel
def iterate_backward(
    first: int,
    last: int,
    batch: Batch,
    beamformers: np.ndarray,
    reflection: np.ndarray,
    table: np.ndarray,
    scaled: np.ndarray,
    depths: np.ndarray,
    d_batch: ProblemGradients,
    d_beamformers: np.ndarray,
    d_reflection: np.ndarray,
    d_table: np.ndarray,
) -> None:
    """Turn the point's gradients from the answer's into the start's, and fill the others.

    It runs the layers that led to each answer again, with a slot for each. ``d_table``
    [L, 3 or 4, B] comes with zeros.
    """
    it, work = share(new_instance(batch)), share(new_forward(batch))
    d, tape = share(new_backward(batch, d_batch)), share(_new_tape(batch, len(table) + 1))
    for b in range(first, last):
        read_instance(batch, b, it, work)
        read(beamformers[b], tape.beams[0])
        read(reflection[b : b + 1], tape.tiles[0])
        read(d_beamformers[b], d.beams)
        read(d_reflection[b : b + 1], d.tiles)
        used = depths[b]
        if used == 0:
            _make_feasible(it, work, tape, used, used + 1)
            _make_feasible_backward(it, work, d, tape, used)
        for depth in range(used):
            _receive(it, work, tape, depth)
            _iteration(it, work, tape, depth, depth + 1, _layer_at(table, scaled, depth, b))
        for depth in range(used - 1, -1, -1):
            layer = _layer_at(table, scaled, depth, b)
            d_settings = _iteration_backward(it, work, d, tape, depth, layer)
            for column in range(table.shape[1]):
                d_table[depth, column, b] = d_settings[column]
        write(d.beams, d_beamformers[b])
        write(d.tiles, d_reflection[b : b + 1])
        take_problem_gradients(d, b, d_batch)
    release(tape)
    release(d)
    release(work)
    release(it)
