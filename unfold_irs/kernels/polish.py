"""The polish: L-BFGS on the power sphere and the phases. See `solvers.general.polish`.

A direction is one real row: Re F, Im F, then the phases. Below 1 nat, tau is divided by the rate,
so that the stages mean the same at any SNR. For the least power, each stage keeps the power that
met the rates when it began.
"""

import math
from typing import NamedTuple

import numpy as np

from unfold_irs.kernels.instance import (
    GOAL,
    MIN_POWER,
    NATS_PER_BIT,
    SUM,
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
    blend,
    clear,
    complex_matrix,
    copy,
    inner,
    multiply_adjoint,
    multiply_transposed,
    negligible,
    normalise,
    real_matrix,
    to_unit_circle,
)
from unfold_irs.kernels.objectives import power_factor, smoothed, sum_rate, worst_ratio
from unfold_irs.kernels.rates import (
    amplitude_gradient,
    reflection_gradient,
    transmit,
    update_channel,
)
from unfold_irs.kernels.simd.jit import kernel, routine
from unfold_irs.kernels.simd.lanes import (
    WIDTH,
    abs2,
    conj,
    imag,
    load,
    pair,
    real,
    sqrt,
    store,
    total,
    zeros,
)
from unfold_irs.kernels.simd.shared import release, share

MEMORY = 10
WINDOW = 10  # iterations over which the gain is compared with the tolerance
MAX_SHRINKS = 12
SHRINK = 0.3
SUFFICIENT_GAIN = 1e-4
FIRST_MOVE = 1e-2
PHASE_SCALE = 2.0  # a tile's curvature is about 1 / M of a beam's, so phases count in sqrt(2 M)
# Rows of the vectors: the last steps s, the gradient's decreases y along them, then these.
_GRADIENT, _NEW_GRADIENT, _DIRECTION = range(2 * MEMORY, 2 * MEMORY + 3)


class _Point(NamedTuple):
    beams: Matrix
    tiles: Matrix


class _Stage(NamedTuple):
    tau: float
    attenuation: float
    bits: int
    phase_unit: float
    radius: float  # of the beams


@routine
def _dot(vectors: Matrix, i: int, j: int) -> float:
    result = zeros(vectors)
    for column in range(0, vectors.shape[1], WIDTH):
        result += load(vectors, i, column) * load(vectors, j, column)
    return float(total(result))


@routine
def _combine(vectors: Matrix, a: float, i: int, b: float, j: int, out: int) -> None:
    for column in range(0, vectors.shape[1], WIDTH):
        store(vectors, out, column, a * load(vectors, i, column) + b * load(vectors, j, column))


@routine
def _attenuated(tiles: Matrix, stage: _Stage, share: float, out: Matrix) -> None:
    """out = u (1 - attenuation + share conj(u)^L) in the first row, for u = ``tiles``."""
    for m in range(0, tiles.shape[-1], WIDTH):
        power = unit = load(tiles, 0, m)
        for _ in range(stage.bits):
            power = power * power
        store(out, 0, m, unit * (1 - stage.attenuation + share * conj(power)))


@routine
def _evaluate(it: Instance, point: _Point, stage: _Stage) -> tuple[float, float]:
    """The stage's objective in nats, and the merit."""
    if stage.attenuation:
        _attenuated(point.tiles, stage, stage.attenuation, it.illumination)
    update_channel(it, it.illumination if stage.attenuation else point.tiles)
    rate = transmit(it, point.beams)
    return smoothed(it, stage.tau), rate


@routine
def _gradient(
    it: Instance, point: _Point, stage: _Stage, slopes: Matrix, raw: _Point, vectors: Matrix
) -> None:
    """Fill the row _NEW_GRADIENT, after `_evaluate`."""
    users, groups = it.counts[0], it.counts[1]
    amplitude_gradient(it, slopes)
    multiply_adjoint(it.channel, users, slopes, raw.beams)
    multiply_transposed(point.beams, groups, it.tx_irs, it.illumination)
    reflection_gradient(it.irs_user, users, it.illumination, groups, slopes, raw.tiles)
    price, column = inner(raw.beams, point.beams) / stage.radius**2, 0
    for n in range(len(point.beams)):
        for lane in range(0, point.beams.shape[-1], WIDTH):
            tangent = (
                2 * stage.radius * (load(raw.beams, n, lane) - price * load(point.beams, n, lane))
            )
            store(vectors, _NEW_GRADIENT, column, real(tangent))
            store(vectors, _NEW_GRADIENT, column + WIDTH, imag(tangent))
            column += 2 * WIDTH
    if stage.attenuation:
        _attenuated(
            point.tiles, stage, (1 - (1 << stage.bits)) * stage.attenuation, it.illumination
        )
    in_phase = it.illumination if stage.attenuation else point.tiles
    for m in range(0, point.tiles.shape[-1], WIDTH):
        slope = 2 * imag(conj(load(in_phase, 0, m)) * load(raw.tiles, 0, m))
        store(vectors, _NEW_GRADIENT, column + m, slope * stage.phase_unit)


@routine
def _move(point: _Point, vectors: Matrix, length: float, stage: _Stage, out: _Point) -> None:
    column = 0
    for n in range(len(point.beams)):
        for lane in range(0, point.beams.shape[-1], WIDTH):
            step = pair(
                load(vectors, _DIRECTION, column), load(vectors, _DIRECTION, column + WIDTH)
            )
            store(out.beams, n, lane, load(point.beams, n, lane) + length * stage.radius * step)
            column += 2 * WIDTH
    size = math.sqrt(inner(out.beams, out.beams) + negligible(out.beams) * stage.radius**2)
    blend(stage.radius / size, out.beams, 0.0, out.beams, out.beams)
    for m in range(0, point.tiles.shape[-1], WIDTH):
        angle = length * stage.phase_unit * load(vectors, _DIRECTION, column + m)
        turned = load(point.tiles, 0, m) * pair(1.0, angle)
        store(out.tiles, 0, m, turned * (1 / sqrt(abs2(turned))))


@routine
def _two_loops(vectors: Matrix, pairs: np.ndarray, count: int, scale: float) -> None:
    """Fill the row _DIRECTION. ``pairs`` holds 1 / <s, y>, and scratch."""
    _combine(vectors, 1.0, _GRADIENT, 0.0, _GRADIENT, _DIRECTION)
    oldest = max(0, count - MEMORY)
    for age in range(count - 1, oldest - 1, -1):
        i = age % MEMORY
        pairs[1, i] = pairs[0, i] * _dot(vectors, i, _DIRECTION)
        _combine(vectors, 1.0, _DIRECTION, -pairs[1, i], MEMORY + i, _DIRECTION)
    _combine(vectors, scale, _DIRECTION, 0.0, _DIRECTION, _DIRECTION)
    for age in range(oldest, count):
        i = age % MEMORY
        share = pairs[1, i] - pairs[0, i] * _dot(vectors, MEMORY + i, _DIRECTION)
        _combine(vectors, 1.0, _DIRECTION, share, i, _DIRECTION)


@routine
def _remember(vectors: Matrix, pairs: np.ndarray, count: int, length: float, scale: float) -> float:
    """Store the last s and y. Returns the new scale of the initial inverse Hessian."""
    i = count % MEMORY
    _combine(vectors, length, _DIRECTION, 0.0, _DIRECTION, i)
    _combine(vectors, 1.0, _GRADIENT, -1.0, _NEW_GRADIENT, MEMORY + i)
    s_y, y_y = _dot(vectors, i, MEMORY + i), _dot(vectors, MEMORY + i, MEMORY + i)
    concave = s_y > 1e-6 * math.sqrt(y_y * _dot(vectors, i, i)) + 1e-30
    pairs[0, i] = 1 / s_y if concave else 0.0
    return s_y / y_y if concave else 2 * length * scale


@routine
def _assign(source: _Point, out: _Point) -> None:
    copy(source.beams, out.beams)
    copy(source.tiles, out.tiles)


@routine
def _rescale(it: Instance, point: _Point) -> float:
    """Twin of `Objective.rescale`. Returns the merit."""
    update_channel(it, point.tiles)
    merit = transmit(it, point.beams)
    if it.counts[GOAL] != MIN_POWER:
        return merit
    blend(math.sqrt(power_factor(it, it.load[0])), point.beams, 0.0, point.beams, point.beams)
    return transmit(it, point.beams)


@kernel
def polish(
    first: int,
    last: int,
    batch: Batch,
    everyone: np.ndarray,
    beamformers: np.ndarray,
    reflection: np.ndarray,
    stages: np.ndarray,
    bits: int,
    keep_last: bool,
    max_iterations: int,
    tolerance: float,
    iterations: np.ndarray,
    converged: np.ndarray,
    history: np.ndarray,
) -> None:
    """Polish instances ``first`` to ``last - 1`` in place.

    Rows of ``stages`` are (tau, attenuation between the phases of the grid of ``bits``). The answer
    is the best point on the way, unless ``keep_last``.
    """
    power, weights = batch.power, batch.weights
    it = share(new_instance(batch))
    antennas, groups, size = len(it.tx_irs), len(weights), reflection.shape[1]
    beams, tiles = complex_matrix(4 * antennas, groups, power), complex_matrix(4, size, power)
    point = _Point(beams[:antennas], tiles[:1])
    trial = _Point(beams[antennas : 2 * antennas], tiles[1:2])
    best = _Point(beams[2 * antennas : 3 * antennas], tiles[2:3])
    raw = _Point(beams[3 * antennas :], tiles[3:])
    slopes = complex_matrix(len(it.group), groups, power)
    vectors = real_matrix(_DIRECTION + 1, point.beams.size + size, power)
    pairs = np.zeros((2, MEMORY), np.float64)
    served = np.zeros(groups, np.bool_)
    phase_unit = math.sqrt(PHASE_SCALE * size)
    for b in range(first, last):
        for g in range(groups):
            served[g] = batch.goal != SUM or (len(batch.min_rate) > 0 and batch.min_rate[b, g] > 0)
            for n in range(antennas):
                served[g] |= beamformers[b, n, g] != 0
        read_feed(batch, b, it)
        read_users(batch, b, served, it)
        read_point(beamformers[b], reflection[b], power[b], served, point.beams, point.tiles)
        normalise(point.beams)
        to_unit_circle(point.tiles)
        clear(vectors)
        best_rate = _rescale(it, point)
        _assign(point, best)
        nats = sum_rate(it) * NATS_PER_BIT if batch.goal == SUM else worst_ratio(it, it.share)
        level = min(1.0, nats / (it.heaviest[0] if batch.goal == SUM else 1.0) + 1e-12)
        steps, done = 0, False
        for row in range(len(stages)):
            _rescale(it, point)
            radius = math.sqrt(inner(point.beams, point.beams) + negligible(beams))
            stage = _Stage(stages[row, 0] / level, stages[row, 1], bits, phase_unit, radius)
            value, _ = _evaluate(it, point, stage)
            _gradient(it, point, stage, slopes, raw, vectors)
            scale = FIRST_MOVE / math.sqrt(_dot(vectors, _NEW_GRADIENT, _NEW_GRADIENT) + 1e-30)
            count, done, window_value = 0, False, value
            while count < max_iterations and not done:
                if history.shape[1]:
                    history[b, steps] = best_rate
                _combine(vectors, 1.0, _NEW_GRADIENT, 0.0, _NEW_GRADIENT, _GRADIENT)
                _two_loops(vectors, pairs, count, scale)
                slope = _dot(vectors, _GRADIENT, _DIRECTION)
                length, done = 1.0, True
                for _ in range(MAX_SHRINKS):
                    _move(point, vectors, length, stage, trial)
                    new, rate = _evaluate(it, trial, stage)
                    if new > value + SUFFICIENT_GAIN * length * abs(slope):
                        value, done = new, False
                        break
                    length *= SHRINK
                if not done:
                    _assign(trial, point)
                    _gradient(it, point, stage, slopes, raw, vectors)
                    scale = _remember(vectors, pairs, count, length, scale)
                    if keep_last or rate > best_rate:
                        best_rate = rate
                        _assign(point, best)
                count, steps = count + 1, steps + 1
                if count % WINDOW == 0:
                    done, window_value = done or value - window_value <= tolerance * nats, value
        for later in range(steps, history.shape[1]):
            history[b, later] = best_rate
        iterations[b], converged[b] = steps, done
        write_point(best.beams, best.tiles, power[b], served, beamformers[b], reflection[b])
    release(it)
