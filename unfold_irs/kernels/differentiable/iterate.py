"""Twin of `core.apg.apg_iteration`, for any number of layers in one call."""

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
from unfold_irs.kernels.instance import GOAL, MIN_POWER, Batch, Instance, new_instance
from unfold_irs.kernels.matrices import Matrix, blend, copy, inner, padded, read, write
from unfold_irs.kernels.rates import update_channel
from unfold_irs.kernels.simd.jit import allocating, kernel, routine
from unfold_irs.kernels.simd.shared import release, share


class _Settings(NamedTuple):
    step_beam: float
    step_irs: float
    tau: float
    scaled: bool


class _Tape(NamedTuple):
    """For each layer, its input and what its backward pass needs beside that."""

    beams: np.ndarray
    tiles: np.ndarray
    channels: np.ndarray  # Z at the input
    stepped_beams: np.ndarray  # before any rescaling
    tile_gradients: np.ndarray


@allocating
def _new_tape(batch: Batch, length: int) -> _Tape:
    _, users, antennas = batch.direct.shape
    dtype = batch.power.dtype
    beams = np.zeros((2, length, antennas, 2, padded(len(batch.weights))), dtype)
    tiles = np.zeros((2, length, 1, 2, padded(batch.tx_irs.shape[1])), dtype)
    channels = np.zeros((length, users, 2, padded(antennas)), dtype)
    return _Tape(beams[0], tiles[0], channels, beams[1], tiles[1])


@routine
def _settings(table: np.ndarray, scaled: np.ndarray, layer: int, b: int) -> _Settings:
    """Layer -1 takes no step, and so has the backward pass of `_make_feasible`."""
    if layer < 0:
        return _Settings(0.0, 0.0, 1.0, bool(0))
    own = b % table.shape[2]
    return _Settings(
        table[layer, 0, own], table[layer, 1, own], table[layer, 2, own], scaled[layer]
    )


@routine
def _plain_scale(value: float) -> Scale:
    return Scale(value, 0.0, 0.0, 0.0, 0.0)


@routine
def _move_beams(it: Instance, work: Forward, beams: Matrix, settings: _Settings) -> Scale:
    """Fill ``moved_beams``, after `reception`. Returns the unit of the step."""
    slope.slopes(it, work, settings.tau)
    slope.beam_gradient(it, work)
    if settings.scaled:
        scale = step_scale.beam_scale(it, work, beams)
    else:
        scale = _plain_scale(least_power.beam_budget(it, work) / work.power[0])
    blend(1.0, beams, settings.step_beam * scale.value, work.beam_gradient, work.moved_beams)
    return scale


@routine
def _move_tiles(
    it: Instance, work: Forward, tiles: Matrix, gradient: Matrix, settings: _Settings
) -> Scale:
    """Fill ``moved_tiles``, after `slopes` and `illuminate`. Returns the unit of the step."""
    if settings.scaled:
        scale = step_scale.tile_scale(it, work, tiles, gradient)
    else:
        scale = _plain_scale(1.0)
    blend(1.0, tiles, settings.step_irs * scale.value, gradient, work.moved_tiles)
    return scale


@routine
def _arrive(it: Instance, work: Forward, tape: _Tape, here: int) -> float:
    """Receive at the point in slot ``here``. Returns its merit."""
    update_channel(it, tape.tiles[here])
    copy(it.channel, tape.channels[here])
    return slope.reception(it, work, tape.beams[here])


@routine
def _make_feasible(it: Instance, work: Forward, tape: _Tape, here: int, there: int) -> float:
    """What an `_iteration` with steps of 0 gives, and its merit."""
    onto_ball(tape.beams[here], work.power[0], tape.beams[there])
    onto_circle(tape.tiles[here], it.counts[2], tape.tiles[there])
    merit = _arrive(it, work, tape, there)
    if it.counts[GOAL] == MIN_POWER:
        least_power.rescale(it, tape.beams[there], tape.beams[there])
    return merit


@routine
def _iteration(
    it: Instance, work: Forward, tape: _Tape, here: int, there: int, settings: _Settings
) -> None:
    """From the point in slot ``here``, after `_arrive`, to that in slot ``there``."""
    stepped, gradient = tape.stepped_beams[here], tape.tile_gradients[here]
    _move_beams(it, work, tape.beams[here], settings)
    onto_ball(work.moved_beams, least_power.beam_budget(it, work), stepped)

    slope.reception(it, work, stepped)
    slope.slopes(it, work, settings.tau)
    slope.illuminate(it, stepped)
    slope.tile_gradient(it, work, gradient)
    _move_tiles(it, work, tape.tiles[here], gradient, settings)
    onto_circle(work.moved_tiles, it.counts[2], tape.tiles[there])

    copy(stepped, tape.beams[there])
    if it.counts[GOAL] == MIN_POWER:
        _arrive(it, work, tape, there)
        least_power.rescale(it, stepped, tape.beams[there])


@routine
def _iteration_backward(
    it: Instance, work: Forward, d: Backward, tape: _Tape, here: int, settings: _Settings
) -> tuple[float, float, float]:
    """Turns ``d.beams`` and ``d.tiles`` into the input's gradients. Returns the settings'."""
    beams, tiles = tape.beams[here], tape.tiles[here]
    stepped, gradient = tape.stepped_beams[here], tape.tile_gradients[here]
    if it.counts[GOAL] == MIN_POWER:
        copy(tape.channels[here + 1], it.channel)
        slope.reception(it, work, stepped)
        least_power.rescale_backward(it, work, d, stepped)
        channel_backward(it, d, tape.tiles[here + 1])

    copy(tape.channels[here], it.channel)
    slope.reception(it, work, stepped)
    slope.slopes(it, work, settings.tau)
    if settings.scaled:
        slope.illuminate(it, stepped)
    scale = _move_tiles(it, work, tiles, gradient, settings)
    onto_circle_backward(work.moved_tiles, tape.tiles[here + 1], d.tiles)
    d_step = inner(d.tiles, gradient)
    d_step_irs, d_scale = d_step * scale.value, d_step * settings.step_irs
    blend(settings.step_irs * scale.value, d.tiles, 0.0, d.tiles, d.tile_gradient)
    if settings.scaled:
        step_scale.tile_scale_backward(it, work, d, stepped, tiles, gradient, scale, d_scale)
    slope.tile_gradient_backward(it, work, d, stepped)
    d_tau = slope.slopes_backward(it, d, settings.tau, 0.0)
    slope.reception_backward(it, d, stepped)

    slope.reception(it, work, beams)
    scale = _move_beams(it, work, beams, settings)
    d_budget = onto_ball_backward(work.moved_beams, least_power.beam_budget(it, work), d.beams)
    d_step = inner(d.beams, work.beam_gradient)
    d_step_beam, d_scale = d_step * scale.value, d_step * settings.step_beam
    blend(settings.step_beam * scale.value, d.beams, 0.0, d.beams, d.beam_gradient)
    if settings.scaled:
        step_scale.beam_scale_backward(it, work, d, beams, scale, d_scale)
    elif it.counts[GOAL] == MIN_POWER:
        d_budget += d_scale / work.power[0]
        d.power[0] -= d_scale * scale.value / work.power[0]
    least_power.beam_budget_backward(it, d, beams, d_budget)
    slope.beam_gradient_backward(it, work, d)
    d_tau += slope.slopes_backward(it, d, settings.tau, 0.0)
    slope.reception_backward(it, d, beams)
    channel_backward(it, d, tiles)
    return d_step_beam, d_step_irs, d_tau


@routine
def _is_valid(settings: _Settings) -> bool:
    steps_are_valid = 0 <= settings.step_beam < math.inf and 0 <= settings.step_irs < math.inf
    return steps_are_valid and 0 < settings.tau < math.inf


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
        table: [L, 3, B or 1], each layer's two steps and tau.
        scaled: bool [L], whether a layer's steps are in step scales.
        keeps_best: answer with the iterate of the highest merit, or the start made feasible.
        depths: [B], for the number of layers that led to the answer.
        history: [B, L + 1], for the answer's merit at each depth; it may have no columns.
        is_sound: [1]; cleared by an invalid setting, and by NaN or Inf in a start or an answer.
    """
    it, work = share(new_instance(batch)), share(new_forward(batch))
    tape = share(_new_tape(batch, 3))
    best, is_judged = len(tape.beams) - 1, keeps_best or history.shape[1] > 0
    for b in range(first, last):
        here = answer = depths[b] = 0
        read_instance(batch, b, it, work)
        read(beamformers[b], tape.beams[here])
        read(reflection[b : b + 1], tape.tiles[here])
        sound = is_finite(tape.beams[here]) and is_finite(tape.tiles[here])
        if keeps_best:
            answer, record = best, _make_feasible(it, work, tape, here, best)
            _arrive(it, work, tape, here)
        else:
            record = _arrive(it, work, tape, here)
        for layer in range(len(table)):
            if history.shape[1]:
                history[b, layer] = record
            settings = _settings(table, scaled, layer, b)
            sound &= _is_valid(settings)
            _iteration(it, work, tape, here, 1 - here, settings)
            here = 1 - here
            merit = _arrive(it, work, tape, here) if is_judged or layer + 1 < len(table) else 0.0
            if not keeps_best:
                answer, record, depths[b] = here, merit, layer + 1
            elif not merit <= record:  # a NaN must show
                copy(tape.beams[here], tape.beams[best])
                copy(tape.tiles[here], tape.tiles[best])
                record, depths[b] = merit, layer + 1
        if history.shape[1]:
            history[b, len(table)] = record
        write(tape.beams[answer], new_beamformers[b])
        write(tape.tiles[answer], new_reflection[b : b + 1])
        if not (sound and is_finite(tape.beams[answer]) and is_finite(tape.tiles[answer])):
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

    ``d_table`` [L, 3, B] comes with zeros.
    """
    it, work = share(new_instance(batch)), share(new_forward(batch))
    d, tape = share(new_backward(batch, d_batch)), share(_new_tape(batch, len(table) + 1))
    for b in range(first, last):
        count = max(depths[b], 1)
        first_layer = depths[b] - count
        read_instance(batch, b, it, work)
        read(beamformers[b], tape.beams[0])
        read(reflection[b : b + 1], tape.tiles[0])
        for here in range(count):
            _arrive(it, work, tape, here)
            settings = _settings(table, scaled, first_layer + here, b)
            _iteration(it, work, tape, here, here + 1, settings)
        read(d_beamformers[b], d.beams)
        read(d_reflection[b : b + 1], d.tiles)
        for here in range(count - 1, -1, -1):
            settings = _settings(table, scaled, first_layer + here, b)
            d_settings = _iteration_backward(it, work, d, tape, here, settings)
            for i in range(len(d_settings) if depths[b] else 0):
                d_table[here, i, b] = d_settings[i]
        write(d.beams, d_beamformers[b])
        write(d.tiles, d_reflection[b : b + 1])
        take_problem_gradients(d, b, d_batch)
    release(tape)
    release(d)
    release(work)
    release(it)
