"""Twin of the preconditioned layer."""

import math
from typing import NamedTuple

import numpy as np

from unfold_irs.kernels.instance import ATTENTION, INTERFERENCE, NATS, SCORE, SIGNAL, Instance
from unfold_irs.kernels.matrices import (
    Matrix,
    add_dots,
    blend,
    clear,
    complex_matrix,
    copy,
    factorise,
    multiply,
    multiply_adjoint,
    multiply_transposed,
    normalise,
    real_matrix,
    scale_columns,
    substitute,
)
from unfold_irs.kernels.objectives import attend
from unfold_irs.kernels.rates import reflection_gradient, transmit, update_channel
from unfold_irs.kernels.simd.jit import allocating, routine
from unfold_irs.kernels.simd.lanes import (
    WIDTH,
    abs2,
    if_below,
    imag,
    load,
    pair,
    real,
    sqrt,
    store,
    total,
    zeros,
)
from unfold_irs.kernels.starts import Systems

(
    TAU,
    RECALL,
    FLOOR,
    PUSH,
    SIGNAL_CURVATURE,
    BEAM_DAMPING,
    BEAM_DAMPING_FLOOR,
    BEAM_MOMENTUM,
    TILE_DAMPING_SIZE,
    TILE_DAMPING_RADIAL,
    TILE_DAMPING_MEAN,
    TILE_MOMENTUM,
) = range(12)
CG_STEPS = 4
GUARD = 1e-12
_DAMPING, _RESIDUAL, _DIRECTION, _PRODUCT = range(4)


class State(NamedTuple):
    """A point and what a layer remembers of the layers before it."""

    beams: Matrix  # [N, G]
    tiles: Matrix  # [1, M]
    beam_move: Matrix  # [N, G]
    tile_move: Matrix  # [1, M], real
    scores: np.ndarray  # [K]


class Scratch(NamedTuple):
    """What a layer works in."""

    target: Matrix  # [K, G]
    drift: Matrix  # [N, G]
    pull: Matrix  # [1, M]
    vectors: Matrix  # [4, M], real: the rows named above


@allocating
def new_scratch(it: Instance, tiles: int) -> Scratch:
    """Room for a layer on ``it``."""
    groups, like = len(it.weight), it.own[0]
    return Scratch(
        complex_matrix(len(it.group), groups, like),
        complex_matrix(len(it.tx_irs), groups, like),
        complex_matrix(1, tiles, like),
        real_matrix(4, tiles, like),
    )


@routine
def _build_model(
    it: Instance, knobs: np.ndarray, scores: np.ndarray, ridge: Matrix, target: Matrix
) -> tuple[float, float]:
    """Fill 1 / curvature and the wanted change of Y. Returns the price of power and the damping."""
    users, values = it.counts[0], it.users
    saturation, size = it.group_scratch[0], it.group_scratch[1]
    for g in range(it.counts[1]):
        saturation[g] = size[g] = 0.0
    for k in range(users):
        saturation[it.group[k]] += values[SIGNAL, k] / (values[SIGNAL, k] + values[INTERFERENCE, k])
        size[it.group[k]] += 1
    recall = knobs[RECALL] / (1 + knobs[RECALL])
    for k in range(users):
        g = it.group[k]
        standing = values[NATS, k] / (saturation[g] / size[g] + GUARD)
        scores[k] = values[SCORE, k] = recall * scores[k] - knobs[TAU] * standing
        ridge[k, 0] = size[g]  # parked here because `attend` takes the scratch
    attend(it)
    price, activity = GUARD, 0.0
    for k in range(users):
        signal, interference = values[SIGNAL, k], values[INTERFERENCE, k]
        attention, inverse_total = (
            values[ATTENTION, k] * it.weight[it.group[k]],
            1 / (signal + interference),
        )
        floor = knobs[FLOOR] * it.weight[it.group[k]] / ridge[k, 0]
        harm = signal * inverse_total / interference
        price += attention * harm
        activity += attention * signal * inverse_total
        care = attention + floor + GUARD
        own_ridge = 1 / (care * inverse_total * knobs[SIGNAL_CURVATURE] + GUARD**2)
        other_ridge = 1 / (care * harm + GUARD**2)
        grow = attention / (care * knobs[SIGNAL_CURVATURE])
        shrink = (attention + floor * knobs[PUSH]) / care
        for lane in range(0, ridge.shape[-1], WIDTH):
            own = load(it.own, k, lane)
            store(ridge, k, lane, own * own_ridge + (1 - own) * other_ridge)
            store(target, k, lane, load(it.amplitudes, k, lane) * (own * grow - (1 - own) * shrink))
    return price, knobs[BEAM_DAMPING] * price + knobs[BEAM_DAMPING_FLOOR] * activity


@routine
def _pull_back(it: Instance, systems: Systems, out: Matrix) -> None:
    """out = J^H W dual."""
    substitute(systems.factor, it.counts[0], systems.dual)
    reflection_gradient(it.irs_user, it.counts[0], it.illumination, it.counts[1], systems.dual, out)


@routine
def _begin_descent(
    knobs: np.ndarray, count: int, pull: Matrix, move: Matrix, vectors: Matrix
) -> float:
    """Set the tiles' damping and the first residual and direction. Returns the residual's size."""
    power = size = zeros(move)
    for m in range(0, move.shape[-1], WIDTH):
        power += abs2(load(pull, 0, m))
    mean_square = total(power) / count + GUARD**2
    common = knobs[TILE_DAMPING_MEAN] * math.sqrt(mean_square)
    for m in range(0, move.shape[-1], WIDTH):
        force = load(pull, 0, m)
        damping = (
            knobs[TILE_DAMPING_SIZE] * sqrt(abs2(force) + 1e-4 * mean_square)
            + knobs[TILE_DAMPING_RADIAL] * if_below(real(force), 0.0, 0.0, real(force))
            + common
        )
        residual = imag(force) + damping * knobs[TILE_MOMENTUM] * load(move, 0, m)
        direction = residual / damping
        size += residual * direction
        store(vectors, _DAMPING, m, damping)
        store(vectors, _RESIDUAL, m, residual)
        store(vectors, _DIRECTION, m, direction)
        store(move, 0, m, 0.0)
    return float(total(size))


@routine
def _descend(pull: Matrix, size: float, guard: float, move: Matrix, vectors: Matrix) -> float:
    """One conjugate-gradient step, given pull = J^H W J direction. Returns the residual's size."""
    curvature = new_size = zeros(move)
    for m in range(0, move.shape[-1], WIDTH):
        direction = load(vectors, _DIRECTION, m)
        product = load(vectors, _DAMPING, m) * direction + real(load(pull, 0, m))
        curvature += direction * product
        store(vectors, _PRODUCT, m, product)
    length = size / (abs(total(curvature)) + guard)
    for m in range(0, move.shape[-1], WIDTH):
        store(move, 0, m, load(move, 0, m) + length * load(vectors, _DIRECTION, m))
        residual = load(vectors, _RESIDUAL, m) - length * load(vectors, _PRODUCT, m)
        scaled = residual / load(vectors, _DAMPING, m)
        new_size += residual * scaled
        store(vectors, _RESIDUAL, m, residual)
        store(vectors, _PRODUCT, m, scaled)
    kept = total(new_size) / (size + guard)
    for m in range(0, move.shape[-1], WIDTH):
        direction = load(vectors, _PRODUCT, m) + kept * load(vectors, _DIRECTION, m)
        store(vectors, _DIRECTION, m, direction)
    return float(total(new_size))


@routine
def _turn(tiles: Matrix, move: Matrix) -> None:
    for m in range(0, move.shape[-1], WIDTH):
        angle = load(move, 0, m)
        turned = load(tiles, 0, m) * pair(1.0, angle)
        scale = 1 / sqrt(abs2(turned))
        store(tiles, 0, m, turned * scale)
        store(move, 0, m, angle * scale)


@routine
def layer(
    it: Instance, systems: Systems, scratch: Scratch, knobs: np.ndarray, state: State
) -> float:
    """Advance ``state`` by one layer, and return its sum rate in bit/s/Hz.

    ``it`` holds what is received at the state's point, before and after.
    """
    users, groups = it.counts[0], it.counts[1]
    target, drift, pull, vectors = scratch.target, scratch.drift, scratch.pull, scratch.vectors
    price, damping = _build_model(it, knobs, state.scores, systems.ridge, target)
    blend(-price / damping, state.beams, knobs[BEAM_MOMENTUM], state.beam_move, drift)

    factorise(it.channel, users, 1 / damping, systems.ridge, systems.factor)
    multiply_transposed(state.beams, groups, it.tx_irs, it.illumination)
    scale_columns(it.illumination, groups, state.tiles, it.illumination)
    multiply(it.channel, users, drift, systems.dual)
    blend(1.0, target, -1.0, systems.dual, systems.dual)
    _pull_back(it, systems, pull)
    size = _begin_descent(knobs, it.counts[2], pull, state.tile_move, vectors)
    guard = 1e-6 * size + GUARD
    for _ in range(CG_STEPS):
        scale_columns(it.illumination, groups, vectors[_DIRECTION:], it.tile_scratch)
        clear(systems.dual)
        add_dots(it.irs_user, users, it.tile_scratch, groups, systems.dual)
        _pull_back(it, systems, pull)
        size = _descend(pull, size, guard, state.tile_move, vectors)
    _turn(state.tiles, state.tile_move)

    update_channel(it, state.tiles)
    factorise(it.channel, users, 1 / damping, systems.ridge, systems.factor)
    blend(1.0, state.beams, 1.0, drift, drift)
    blend(1.0, target, 1.0, it.amplitudes, target)
    multiply(it.channel, users, drift, systems.dual)
    blend(1.0, target, -1.0, systems.dual, systems.dual)
    substitute(systems.factor, users, systems.dual)
    multiply_adjoint(it.channel, users, systems.dual, systems.primal)
    blend(1.0, drift, 1 / damping, systems.primal, drift)
    normalise(drift)
    blend(1.0, drift, -1.0, state.beams, state.beam_move)
    copy(drift, state.beams)
    return transmit(it, state.beams)
