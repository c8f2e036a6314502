"""Twin of `preconditioned.race`. An instance's entrants run each heat one after another."""

import math
from typing import NamedTuple

import numpy as np

from unfold_irs.kernels.instance import (
    NATS_PER_BIT,
    SUM,
    Batch,
    Instance,
    Vector,
    is_plain_sum,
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
    copy,
    normalise,
    padded,
    to_unit_circle,
)
from unfold_irs.kernels.objectives import lower, power_factor
from unfold_irs.kernels.power_control import Powers, new_powers, settle
from unfold_irs.kernels.preconditioned.features import find_features, forecast
from unfold_irs.kernels.preconditioned.interface import (
    CALM_LAYERS,
    CAUTIOUS,
    EXTRA,
    FALLBACK,
    FEATURE,
    INFORMED,
    LEAKAGE,
)
from unfold_irs.kernels.preconditioned.layer import Scratch, State, layer, new_scratch
from unfold_irs.kernels.preconditioned.multipliers import Groups, new_groups
from unfold_irs.kernels.preconditioned.starts import leakage_start
from unfold_irs.kernels.rates import transmit, update_channel
from unfold_irs.kernels.simd.jit import allocating, kernel, routine
from unfold_irs.kernels.simd.lanes import WIDTH, abs2, load, sqrt, store, total, zeros
from unfold_irs.kernels.simd.shared import release, share
from unfold_irs.kernels.starts import informed_start, user_gain
from unfold_irs.kernels.stiffness import Systems, new_systems

_ANY_TABLE = -1


class _Work(NamedTuple):
    """References to everything that a layer works in."""

    it: Instance
    systems: Systems
    scratch: Scratch
    groups: Groups
    powers: Powers


class _Field(NamedTuple):
    """Every entrant's `State`, best point and standing, along a first axis of S."""

    beams: np.ndarray
    tiles: np.ndarray
    beam_moves: np.ndarray
    tile_moves: np.ndarray
    users: np.ndarray  # [S, 2, K]
    groups: np.ndarray  # [S, 2, G]
    best_beams: np.ndarray
    best_tiles: np.ndarray
    merit: Vector
    record: Vector  # the best merit so far
    promise: Vector  # -inf once the entrant has stopped
    calm: np.ndarray  # layers in a row that changed next to nothing
    depth: np.ndarray  # layers done
    chosen: np.ndarray  # bool, for `_choose_best`


@allocating
def _new_field(it: Instance, starts: int, size: int) -> _Field:
    users, groups, dtype = len(it.group), len(it.weight), it.own.dtype
    beams = np.zeros((3, starts, len(it.tx_irs), 2, padded(groups)), dtype)
    tiles = np.zeros((2, starts, 1, 2, padded(size)), dtype)
    return _Field(
        beams=beams[0],
        tiles=tiles[0],
        beam_moves=beams[1],
        tile_moves=np.zeros((starts, 1, padded(size)), dtype),
        users=np.zeros((starts, 2, users), np.float64),
        groups=np.zeros((starts, 2, groups), np.float64),
        best_beams=beams[2],
        best_tiles=tiles[1],
        merit=np.zeros(starts),
        record=np.zeros(starts),
        promise=np.zeros(starts),
        calm=np.zeros(starts, np.int64),
        depth=np.zeros(starts, np.int64),
        chosen=np.zeros(starts, np.bool_),
    )


@allocating  # it returns arrays, whose references have to be counted
def _state(field: _Field, s: int) -> State:
    return State(
        field.beams[s],
        field.tiles[s],
        field.beam_moves[s],
        field.tile_moves[s],
        field.users[s, 0],
        field.users[s, 1],
        field.groups[s, 0],
        field.groups[s, 1],
    )


@routine
def _begin(it: Instance, systems: Systems, source: int, ridge: float, state: State) -> float:
    """Put ``state`` at its start, with nothing to remember; a guess is in it. Returns the merit."""
    clear(state.beam_move)
    clear(state.tile_move)
    for k in range(len(state.scores)):
        state.scores[k] = state.signal_turn[k] = 0
    for g in range(len(state.duals)):
        state.duals[g] = state.lifts[g] = 0
    if source == INFORMED or source == FALLBACK:  # noqa: SIM109
        informed_start(it, systems, state.beams, state.tiles)
    elif source == LEAKAGE:
        leakage_start(it, systems, ridge, state.beams, state.tiles)
    else:
        normalise(state.beams)
        to_unit_circle(state.tiles)
        update_channel(it, state.tiles)
    merit, factor = transmit(it, state.beams), power_factor(it, 1.0)
    if factor < 1:
        blend(math.sqrt(factor), state.beams, 0.0, state.beams, state.beams)
        transmit(it, state.beams)
    return merit


@routine
def _keep(field: _Field, s: int, state: State, history: np.ndarray) -> None:
    """Make the present point of entrant ``s`` its best."""
    copy(state.beams, field.best_beams[s])
    copy(state.tiles, field.best_tiles[s])
    field.record[s] = field.merit[s]
    if len(history) and field.record[s] > history[field.depth[s]]:
        history[field.depth[s]] = field.record[s]


@routine
def _may_win(bounds: Vector, served: np.ndarray, to_beat: float) -> bool:
    """Whether ``served`` is not empty, and its groups' ``bounds`` are not below ``to_beat``."""
    bound, is_empty = 0.0, True
    for g in range(len(bounds)):
        if served[g]:
            bound, is_empty = bound + bounds[g], False
    return not is_empty and not bound < to_beat


@routine
def _serve(batch: Batch, index: int, served: np.ndarray, loaded: np.ndarray, it: Instance) -> None:
    """`read_users`, unless ``served`` is the subset that is ``loaded`` already."""
    is_loaded = True
    for g in range(len(served)):
        is_loaded &= served[g] == loaded[g]
        loaded[g] = served[g]
    if not is_loaded:
        read_users(batch, index, served, it)


@routine
def _choose_best(scores: Vector, table: np.ndarray, wanted: int, chosen: np.ndarray) -> int:
    """Mark and return the best entrant not ``chosen`` yet, or -1, in the table ``wanted``."""
    best, highest = -1, -math.inf
    for s in range(len(scores)):
        if scores[s] > highest and not chosen[s] and (wanted == _ANY_TABLE or table[s] == wanted):
            best, highest = s, scores[s]
    if best >= 0:
        chosen[best] = True
    return best


@routine
def _keep_best(field: _Field, table: np.ndarray, survivors: int) -> None:
    """Stop all but the most promising entrants of each table."""
    for s in range(len(table)):
        field.chosen[s] = False
    for wanted in range(CAUTIOUS + 1):
        for _ in range(survivors):
            if _choose_best(field.promise, table, wanted, field.chosen) < 0:
                break
    for s in range(len(table)):
        if not field.chosen[s]:
            field.promise[s] = -math.inf


@routine
def _run_layers(
    work: _Work,
    tables: np.ndarray,
    adaptive: bool,
    tolerance: float,
    field: _Field,
    s: int,
    state: State,
    history: np.ndarray,
) -> None:
    """Take entrant ``s`` through the rest of ``tables``, or until it stops early."""
    it, systems, scratch, groups, powers = work
    while field.depth[s] < len(tables) and field.calm[s] < CALM_LAYERS:
        merit = layer(it, systems, scratch, groups, powers, tables[field.depth[s]], adaptive, state)
        is_calm = abs(merit - field.merit[s]) < tolerance * abs(merit)
        field.calm[s] = (field.calm[s] + 1) * is_calm
        field.merit[s] = merit
        field.depth[s] += 1
        if merit > field.record[s]:
            _keep(field, s, state, history)


@routine
def _promise(
    work: _Work, tables: np.ndarray, is_last: bool, field: _Field, s: int, state: State
) -> float:
    """Twin of `_Field.promises`. After the last heat it spoils ``state``."""
    if field.calm[s] >= CALM_LAYERS:
        return -math.inf
    it, expected = work.it, -math.inf
    if is_plain_sum(it) and field.depth[s] < len(tables):
        find_features(it, state.beams, work.powers, work.scratch.features)
        expected = forecast(it, tables[field.depth[s]], work.scratch.features)
    elif not is_plain_sum(it) and is_last:
        copy(field.best_beams[s], state.beams)
        update_channel(it, field.best_tiles[s])
        transmit(it, state.beams)
        settle(it, work.powers, state.beams)
        expected = transmit(it, state.beams)
    return expected if expected > field.record[s] else field.record[s]


@routine
def _write_winners(
    it: Instance,
    field: _Field,
    subsets: np.ndarray,
    table: np.ndarray,
    power: float,
    b: int,
    beamformers: np.ndarray,
    reflection: np.ndarray,
) -> None:
    """Twin of `_Field.winners`, for instance ``b``."""
    for s in range(len(table)):
        field.chosen[s] = False
        if not is_plain_sum(it) and field.promise[s] > field.record[s]:
            field.record[s] = field.promise[s]
    champion = max(0, _choose_best(field.record, table, _ANY_TABLE, field.chosen))
    s = champion
    for place in range(len(reflection)):
        beams, tiles = field.best_beams[s], field.best_tiles[s]
        write_point(beams, tiles, power, subsets[s], beamformers[place, b], reflection[place, b])
        following = _choose_best(field.record, table, _ANY_TABLE, field.chosen)
        s = following if following >= 0 else champion


@routine
def _solo_bounds(it: Instance, sizes: Matrix, out: Vector) -> None:
    """Twin of `preconditioned.subsets.solo_bounds`, with every group served. It spoils Z."""
    for m in range(0, sizes.shape[-1], WIDTH):
        power = zeros(sizes)
        for n in range(len(it.tx_irs)):
            power += abs2(load(it.tx_irs, n, m))
        store(sizes, 0, m, power)
    for g in range(it.counts[1]):
        out[g] = math.inf
    copy(it.direct, it.channel)
    for k in range(it.counts[0]):
        reflected = zeros(sizes)
        for m in range(0, sizes.shape[-1], WIDTH):
            reflected += sqrt(abs2(load(it.irs_user, k, m)) * load(sizes, 0, m))
        out[it.group[k]] = lower(out[it.group[k]], math.sqrt(user_gain(it, k)) + total(reflected))
    for g in range(it.counts[1]):
        out[g] = it.weight[g] * math.log1p(out[g] ** 2) / NATS_PER_BIT


@kernel
def race(
    first: int,
    last: int,
    batch: Batch,
    served: np.ndarray,
    source: np.ndarray,
    table: np.ndarray,
    guess_beams: np.ndarray,
    guess_tiles: np.ndarray,
    tables: np.ndarray,
    adaptive: bool,
    heats: np.ndarray,
    tolerance: float,
    beamformers: np.ndarray,
    reflection: np.ndarray,
    promises: np.ndarray,
    depths: np.ndarray,
    cg_steps: np.ndarray,
    history: np.ndarray,
) -> None:
    """Race the entrants of instances ``first`` to ``last - 1``.

    Args:
        served, source, table: the `Entrants`.
        guess_beams, guess_tiles: [B or 1, R, N, G] at unit power, and [B or 1, R, M].
        tables: [2, L, features, padded settings], in the problem's precision.
        heats: rows of (layers done by the end of the heat, entrants of each table that go on).
        beamformers, reflection: [W, B, N, G] and [W, B, M], for the W winners' best points.
        promises, depths, history: as in `Finish`; ``history`` may have no columns.
        cg_steps: [B], for the conjugate-gradient steps of all layers.
    """
    starts, size, num_groups = len(source), reflection.shape[2], len(batch.weights)
    it = share(new_instance(batch))
    systems, scratch = share(new_systems(it)), share(new_scratch(it, size))
    groups, powers = share(new_groups(it)), share(new_powers(it))
    work, field = _Work(it, systems, scratch, groups, powers), share(_new_field(it, starts, size))
    bounds, loaded = np.zeros(num_groups), np.zeros(num_groups, np.bool_)
    record, promise = field.record, field.promise
    for b in range(first, last):
        subsets, guess = served[b % len(served)], b % len(guess_beams)
        for g in range(num_groups):
            loaded[g] = True
        read_feed(batch, b, it)
        read_users(batch, b, loaded, it)
        has_bounds = batch.goal == SUM and starts > 1
        if has_bounds:
            _solo_bounds(it, scratch.vectors, bounds)
        for s in range(starts):
            record[s], promise[s], field.depth[s] = -math.inf, -math.inf, 0
        for depth in range(history.shape[1]):
            history[b, depth] = -math.inf
        scratch.cg_steps[0] = 0
        current = -1  # the entrant whose reception `it` holds

        for heat in range(len(heats)):
            end, survivors, is_last = heats[heat, 0], heats[heat, 1], heat == len(heats) - 1
            for s in range(starts):
                if heat == 0:
                    takes_part = _may_win(bounds, subsets[s], record[0] if has_bounds else 0.0)
                else:
                    takes_part = promise[s] > -math.inf
                if not takes_part:
                    continue
                state, own = _state(field, s), tables[table[s]]
                _serve(batch, b, subsets[s], loaded, it)
                if heat == 0:
                    if source[s] >= 0:
                        given = guess_beams[guess, source[s]], guess_tiles[guess, source[s]]
                        read_point(given[0], given[1], 1.0, subsets[s], state.beams, state.tiles)
                    ridge = math.exp(own[0, FEATURE.bias, EXTRA.start_ridge])
                    field.merit[s] = _begin(it, systems, source[s], ridge, state)
                    field.calm[s] = CALM_LAYERS * (source[s] == FALLBACK)
                    _keep(field, s, state, history[b])
                elif s != current:
                    update_channel(it, state.tiles)
                    transmit(it, state.beams)
                _run_layers(work, own[:end], adaptive, tolerance, field, s, state, history[b])
                promise[s], current = _promise(work, own, is_last, field, s, state), s
            if not is_last:
                _keep_best(field, table, survivors)

        _write_winners(it, field, subsets, table, batch.power[b], b, beamformers, reflection)
        depths[b], cg_steps[b] = 0, scratch.cg_steps[0]
        for s in range(starts):
            promises[b, s], depths[b] = promise[s], max(depths[b], field.depth[s])
        for depth in range(1, history.shape[1]):
            history[b, depth] = max(history[b, depth], history[b, depth - 1])
    release(field)
    release(powers)
    release(groups)
    release(scratch)
    release(systems)
    release(it)
