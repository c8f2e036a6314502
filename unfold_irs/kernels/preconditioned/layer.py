"""Twin of the preconditioned layer."""

import math
from typing import NamedTuple

import numpy as np

from unfold_irs.kernels.instance import (
    ATTENTION,
    FLOORS,
    GOAL,
    INTERFERENCE,
    NATS,
    SCORE,
    SIGNAL,
    SUM,
    Instance,
    Vector,
)
from unfold_irs.kernels.matrices import (
    Matrix,
    add_dots,
    blend,
    complex_matrix,
    copy,
    inner,
    multiply,
    multiply_transposed,
    negligible,
    real_matrix,
    scale_columns,
)
from unfold_irs.kernels.objectives import attend
from unfold_irs.kernels.power_control import FACTORS, Powers, begin_powers, scale_beams
from unfold_irs.kernels.preconditioned.features import find_features, find_settings
from unfold_irs.kernels.preconditioned.interface import (
    CG_TOLERANCE,
    EXTRA,
    FEATURE,
    FORECAST,
    GUARD,
    KNOB,
    MOST_CG_STEPS,
    PLAIN_CG_STEPS,
)
from unfold_irs.kernels.preconditioned.multipliers import (
    Groups,
    find_multipliers,
    level_powers,
    lift_to_floors,
)
from unfold_irs.kernels.rates import reflection_gradient, transmit, update_channel
from unfold_irs.kernels.simd.jit import allocating, routine
from unfold_irs.kernels.simd.lanes import (
    WIDTH,
    abs2,
    get,
    if_below,
    imag,
    load,
    pair,
    put,
    real,
    sqrt,
    store,
    total,
    zeros,
)
from unfold_irs.kernels.stiffness import Systems, factorise, fit, resist

_DAMPING, _COMPLIANCE, _RESIDUAL, _DIRECTION, _PRODUCT = range(5)
_COLUMNS = max(FORECAST) + 1


class State(NamedTuple):
    """A point and what a layer remembers of the layers before it."""

    beams: Matrix  # [N, G]
    tiles: Matrix  # [1, M]
    beam_move: Matrix  # [N, G]
    tile_move: Matrix  # [1, M], real
    signal_turn: Vector  # [K]
    scores: Vector  # [K]
    duals: Vector  # [G]
    lifts: Vector  # [G]


class Scratch(NamedTuple):
    """What a layer works in."""

    features: Vector
    settings: Matrix  # one real row, in the places of `KNOB` and `EXTRA`
    before: Matrix  # [K, G], Y before the step
    target: Matrix  # [K, G]
    drift: Matrix  # [N, G]
    pull: Matrix  # [1, M]
    vectors: Matrix  # [5, M], real: the rows named above
    cg_steps: np.ndarray  # [1], of all layers so far


@allocating
def new_scratch(it: Instance, tiles: int) -> Scratch:
    """Room for a layer on ``it``."""
    users, groups, like = len(it.group), len(it.weight), it.own[0]
    return Scratch(
        np.zeros(len(FEATURE)),
        real_matrix(1, _COLUMNS, like),
        complex_matrix(users, groups, like),
        complex_matrix(users, groups, like),
        complex_matrix(len(it.tx_irs), groups, like),
        complex_matrix(1, tiles, like),
        real_matrix(5, tiles, like),
        np.zeros(1, np.int64),
    )


@routine
def _attend_in_groups(it: Instance, settings: Vector, scores: Vector) -> None:
    values, saturation = it.users, it.group_scratch[0]
    for g in range(it.counts[1]):
        saturation[g] = 0.0
    for k in range(it.counts[0]):
        saturation[it.group[k]] += values[SIGNAL, k] / (values[SIGNAL, k] + values[INTERFERENCE, k])
    for g in range(it.counts[1]):
        saturation[g] = 1 / (saturation[g] / it.size[g] + GUARD)
    recall = settings[KNOB.recall] / (1.0 + settings[KNOB.recall])
    for k in range(it.counts[0]):
        standing = values[NATS, k] * saturation[it.group[k]]
        scores[k] = recall * scores[k] - settings[KNOB.tau] * standing
        values[SCORE, k] = scores[k] - settings[EXTRA.tau_now] * standing
    attend(it)


@routine
def _build_model(
    it: Instance, multipliers: Vector, turn: Vector, curvature: Matrix, scratch: Scratch
) -> tuple[float, float]:
    """Fill the curvature and the target. Returns the price and the damping at full power."""
    settings, values = scratch.settings[0], it.users
    price, activity, signal_curvature = GUARD, 0.0, settings[KNOB.signal_curvature]
    for k in range(it.counts[0]):
        signal, interference, g = values[SIGNAL, k], values[INTERFERENCE, k], it.group[k]
        attention, inverse_total = (
            values[ATTENTION, k] * multipliers[g],
            1 / (signal + interference),
        )
        floor = settings[KNOB.floor] * multipliers[g] / it.size[g]
        harm = signal * inverse_total / interference
        price += attention * harm
        activity += attention * signal * inverse_total
        care = attention + floor + GUARD
        wanted, unwanted = care * inverse_total * signal_curvature, care * harm
        grow = attention / care / signal_curvature
        shrink = (attention + floor * settings[KNOB.push]) / care
        spin = settings[EXTRA.phase_momentum] * turn[k]
        for lane in range(0, curvature.shape[-1], WIDTH):
            own, now = load(it.own, k, lane), load(it.amplitudes, k, lane)
            store(curvature, k, lane, own * wanted + (1 - own) * unwanted + GUARD**2)
            store(scratch.before, k, lane, now)
            store(scratch.target, k, lane, now * pair(own * grow - (1 - own) * shrink, own * spin))
    return price, settings[KNOB.beam_damping] * price + settings[KNOB.beam_damping_floor] * activity


@routine
def _miss(it: Instance, scratch: Scratch, share: float, out: Matrix) -> None:
    """out = target + share * before - Z drift."""
    multiply(it.channel, it.counts[0], scratch.drift, out)
    for k in range(it.counts[0]):
        for lane in range(0, out.shape[-1], WIDTH):
            wanted = load(scratch.target, k, lane) + share * load(scratch.before, k, lane)
            store(out, k, lane, wanted - load(out, k, lane))


@routine
def _begin_descent(scratch: Scratch, count: int, move: Matrix) -> float:
    """Set the tiles' damping and the first residual and direction. Returns the residual's size."""
    settings, pull, vectors = scratch.settings[0], scratch.pull, scratch.vectors
    power = size = zeros(move)
    for m in range(0, move.shape[-1], WIDTH):
        power += abs2(load(pull, 0, m))
    mean_square = total(power) / count + GUARD**2
    common = settings[KNOB.tile_damping_mean] * math.sqrt(mean_square)
    by_size, by_radial = settings[KNOB.tile_damping_size], settings[KNOB.tile_damping_radial]
    momentum = settings[KNOB.tile_momentum]
    for m in range(0, move.shape[-1], WIDTH):
        force = load(pull, 0, m)
        outward = if_below(real(force), 0.0, 0.0, real(force))
        damping = by_size * sqrt(abs2(force) + 1e-4 * mean_square) + by_radial * outward + common
        residual, compliance = imag(force) + damping * momentum * load(move, 0, m), 1 / damping
        size += residual * residual * compliance
        store(vectors, _DAMPING, m, damping)
        store(vectors, _COMPLIANCE, m, compliance)
        store(vectors, _RESIDUAL, m, residual)
        store(vectors, _DIRECTION, m, residual * compliance)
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
        scaled = residual * load(vectors, _COMPLIANCE, m)
        new_size += residual * scaled
        store(vectors, _RESIDUAL, m, residual)
        store(vectors, _PRODUCT, m, scaled)
    kept = total(new_size) / (size + guard)
    for m in range(0, move.shape[-1], WIDTH):
        direction = load(vectors, _PRODUCT, m) + kept * load(vectors, _DIRECTION, m)
        store(vectors, _DIRECTION, m, direction)
    return float(total(new_size))


@routine
def _turn_tiles(
    it: Instance, systems: Systems, scratch: Scratch, damping: float, adaptive: bool, state: State
) -> None:
    users, groups, dual, move = it.counts[0], it.counts[1], systems.dual, state.tile_move
    factorise(it, systems, damping)
    multiply_transposed(state.beams, groups, it.tx_irs, it.illumination)
    scale_columns(it.illumination, groups, state.tiles, it.illumination)
    _miss(it, scratch, 0.0, dual)
    resist(it, systems, damping)
    reflection_gradient(it.irs_user, users, it.illumination, groups, dual, scratch.pull)
    size = _begin_descent(scratch, it.counts[2], move)
    guard, enough = 1e-6 * size + GUARD, CG_TOLERANCE * size
    for _ in range(MOST_CG_STEPS if adaptive else PLAIN_CG_STEPS):
        scale_columns(it.illumination, groups, scratch.vectors[_DIRECTION:], it.tile_scratch)
        for k in range(users):
            for lane in range(0, dual.shape[-1], WIDTH):
                store(dual, k, lane, 0.0)
        add_dots(it.irs_user, users, it.tile_scratch, groups, dual)
        resist(it, systems, damping)
        reflection_gradient(it.irs_user, users, it.illumination, groups, dual, scratch.pull)
        size = _descend(scratch.pull, size, guard, move, scratch.vectors)
        scratch.cg_steps[0] += 1
        if adaptive and not size > enough:
            break
    for m in range(0, move.shape[-1], WIDTH):
        angle = load(move, 0, m)
        turned = load(state.tiles, 0, m) * pair(1.0, angle)
        scale = 1 / sqrt(abs2(turned))
        store(state.tiles, 0, m, turned * scale)
        store(move, 0, m, angle * scale)


@routine
def _note_turns(it: Instance, before: Matrix, turn: Vector) -> None:
    for k in range(it.counts[0]):
        old, new = get(before, k, it.group[k]), get(it.amplitudes, k, it.group[k])
        change = new - old
        size = new.real**2 + new.imag**2 + change.real**2 + change.imag**2
        turn[k] = (new.imag * old.real - new.real * old.imag) / (size + negligible(before))


@routine
def layer(
    it: Instance,
    systems: Systems,
    scratch: Scratch,
    groups: Groups,
    powers: Powers,
    table: Matrix,
    adaptive: bool,
    state: State,
) -> float:
    """Advance ``state`` by the layer of ``table`` [features, settings], and return its merit.

    ``it`` holds what is received at the state's point, before and after.
    """
    beams, drift, settings = state.beams, scratch.drift, scratch.settings[0]
    used = find_features(it, beams, powers, scratch.features)
    find_settings(table, scratch.features if adaptive else scratch.features[:1], scratch.settings)
    odds, reserve = float(settings[EXTRA.balance]), float(settings[EXTRA.reserve])
    balance = odds / (1 + odds) if it.counts[GOAL] == SUM else 1.0

    _attend_in_groups(it, settings, state.scores)
    find_multipliers(it, groups, powers, used, balance, state.duals)
    if it.counts[FLOORS]:
        lift_to_floors(it, groups, reserve, float(settings[EXTRA.floor_gain]), state.lifts)
    price, damping = _build_model(
        it, groups.multipliers, state.signal_turn, systems.curvature, scratch
    )
    blend(-price / damping, beams, float(settings[KNOB.beam_momentum]), state.beam_move, drift)
    damping /= used
    _turn_tiles(it, systems, scratch, damping, adaptive, state)

    update_channel(it, state.tiles)
    factorise(it, systems, damping)
    blend(1.0, beams, 1.0, drift, drift)
    _miss(it, scratch, 1.0, systems.dual)
    fit(it, systems, damping)
    blend(1.0, drift, 1.0, systems.primal, drift)
    blend(math.sqrt(used / (inner(drift, drift) + negligible(drift))), drift, 0.0, drift, drift)
    blend(1.0, drift, -1.0, beams, state.beam_move)
    copy(drift, beams)

    multiply(it.channel, it.counts[0], beams, it.amplitudes)
    begin_powers(beams, powers)
    step = settings[EXTRA.levelling] / (1.0 + settings[EXTRA.levelling])
    level_powers(it, groups, powers, balance, step, reserve)
    scale_beams(powers, FACTORS, beams)
    for g in range(it.counts[1]):
        for n in range(0 if it.alive[g] else len(beams)):
            put(state.beam_move, n, g, 0.0)
    merit = transmit(it, beams)
    _note_turns(it, scratch.before, state.signal_turn)
    return merit
