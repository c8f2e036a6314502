"""Twin of the race: several starts go through the layers, and the weak ones drop out."""

import math
from typing import NamedTuple

import numpy as np

from unfold_irs.kernels.instance import (
    FLOORS,
    GOAL,
    NATS_PER_BIT,
    SUM,
    Batch,
    Instance,
    Vector,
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
from unfold_irs.kernels.power_control import new_powers
from unfold_irs.kernels.preconditioned.features import find_features, forecast
from unfold_irs.kernels.preconditioned.interface import (
    CALM_LAYERS,
    EXTRA,
    FEATURE,
    INFORMED,
    INFORMED_AT_REST,
    LEAKAGE,
)
from unfold_irs.kernels.preconditioned.layer import State, layer, new_scratch
from unfold_irs.kernels.preconditioned.multipliers import new_groups
from unfold_irs.kernels.preconditioned.starts import leakage_start
from unfold_irs.kernels.rates import transmit, update_channel
from unfold_irs.kernels.simd.jit import allocating, kernel, routine
from unfold_irs.kernels.simd.lanes import WIDTH, abs2, load, sqrt, store, total, zeros
from unfold_irs.kernels.simd.shared import release, share
from unfold_irs.kernels.starts import informed_start, user_gain
from unfold_irs.kernels.stiffness import Systems, new_systems


class _Runners(NamedTuple):
    """Every start's `State`, best point and standing, along a first axis of S."""

    beams: np.ndarray
    tiles: np.ndarray
    beam_moves: np.ndarray
    tile_moves: np.ndarray
    users: np.ndarray  # [S, 2, K]
    groups: np.ndarray  # [S, 2, G]
    best_beams: np.ndarray
    best_tiles: np.ndarray
    merit: Vector
    record: Vector
    promise: Vector
    calm: np.ndarray
    order: np.ndarray


@allocating
def _new_runners(it: Instance, starts: int, size: int) -> _Runners:
    users, groups, dtype = len(it.group), len(it.weight), it.own.dtype
    beams = np.zeros((3, starts, len(it.tx_irs), 2, padded(groups)), dtype)
    tiles = np.zeros((2, starts, 1, 2, padded(size)), dtype)
    return _Runners(
        beams[0],
        tiles[0],
        beams[1],
        np.zeros((starts, 1, padded(size)), dtype),
        np.zeros((starts, 2, users), np.float64),
        np.zeros((starts, 2, groups), np.float64),
        beams[2],
        tiles[1],
        np.zeros(starts),
        np.zeros(starts),
        np.zeros(starts),
        np.zeros(starts, np.int64),
        np.zeros(starts, np.int64),
    )


@allocating  # it returns arrays, whose references have to be counted
def _state(runners: _Runners, s: int) -> State:
    return State(
        runners.beams[s],
        runners.tiles[s],
        runners.beam_moves[s],
        runners.tile_moves[s],
        runners.users[s, 0],
        runners.users[s, 1],
        runners.groups[s, 0],
        runners.groups[s, 1],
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
    if source <= INFORMED:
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
def _keep(runners: _Runners, s: int, state: State, history: np.ndarray, depth: int) -> None:
    """Make the present point of start ``s`` its best."""
    copy(state.beams, runners.best_beams[s])
    copy(state.tiles, runners.best_tiles[s])
    runners.record[s] = runners.merit[s]
    if len(history) and runners.record[s] > history[depth]:
        history[depth] = runners.record[s]


@routine
def _bound(bounds: Vector, served: np.ndarray) -> float:
    result = 0.0
    for g in range(len(bounds)):
        result += bounds[g] if served[g] else 0.0
    return result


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
def _rank(order: np.ndarray, count: int, scores: Vector, needed: int) -> None:
    """Bring the ``needed`` highest of the first ``count`` to the front; ties keep their order."""
    for place in range(min(needed, count)):
        top = place
        for i in range(place + 1, count):
            if scores[order[i]] > scores[order[top]]:
                top = i
        chosen = order[top]
        for i in range(top, place, -1):
            order[i] = order[i - 1]
        order[place] = chosen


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
    everyone: np.ndarray,
    served: np.ndarray,
    source: np.ndarray,
    guess_beams: np.ndarray,
    guess_tiles: np.ndarray,
    tables: np.ndarray,
    adaptive: bool,
    heats: np.ndarray,
    tolerance: float,
    beamformers: np.ndarray,
    reflection: np.ndarray,
    promises: np.ndarray,
    counts: np.ndarray,
    history: np.ndarray,
) -> None:
    """Race the starts of instances ``first`` to ``last - 1``.

    Args:
        served, source, guess_beams, guess_tiles: the `preconditioned.race.Entrants`.
        tables: [L, features, padded settings], in the problem's precision.
        heats: rows of (layers done by the end of the heat, starts that go on).
        beamformers, reflection: [B * W, N, G] and [B * W, M], for the W winners' best points.
        promises: [B, S], for what each start was last ranked by.
        counts: [2, B], for the greatest depth, and the conjugate-gradient steps of all layers.
        history: [B, L + 1], for the best merit so far; it may have no columns.
    """
    power, starts, size = batch.power, served.shape[1], reflection.shape[1]
    it = share(new_instance(batch))
    systems, scratch = share(new_systems(it)), share(new_scratch(it, size))
    groups, powers = share(new_groups(it)), share(new_powers(it))
    runners = share(_new_runners(it, starts, size))
    winners, bounds = len(reflection) // len(power), np.zeros(len(everyone))
    loaded = np.zeros(len(everyone), np.bool_)
    order, record = runners.order, runners.record
    ridge = math.exp(tables[0, FEATURE.bias, EXTRA.start_ridge])
    for b in range(first, last):
        subsets, guess = served[b % len(served)], b % len(guess_beams)
        read_feed(batch, b, it)
        read_users(batch, b, everyone, it)
        for g in range(len(loaded)):
            loaded[g] = True
        is_plain = it.counts[GOAL] == SUM and not it.counts[FLOORS]
        if is_plain and starts > 1:
            _solo_bounds(it, scratch.vectors, bounds)
        for s in range(starts):
            order[s], record[s], runners.promise[s] = s, -math.inf, -math.inf
        for depth in range(history.shape[1]):
            history[b, depth] = -math.inf
        running, done, current, deepest, scratch.cg_steps[0] = starts, 0, -1, 0, 0
        for heat in range(len(heats)):
            end, going_on = heats[heat, 0], heats[heat, 1]
            for s in order[:running]:
                state = _state(runners, s)
                if heat == 0:
                    if is_plain and s > 0 and _bound(bounds, subsets[s]) < record[0]:
                        continue
                    _serve(batch, b, subsets[s], loaded, it)
                    if source[s] > LEAKAGE:
                        given = guess_beams[guess, source[s]], guess_tiles[guess, source[s]]
                        read_point(given[0], given[1], 1.0, subsets[s], state.beams, state.tiles)
                    runners.merit[s] = _begin(it, systems, source[s], ridge, state)
                    runners.calm[s], current = CALM_LAYERS * (source[s] == INFORMED_AT_REST), s
                    _keep(runners, s, state, history[b], 0)
                elif s != current:
                    _serve(batch, b, subsets[s], loaded, it)
                    update_channel(it, state.tiles)
                    transmit(it, state.beams)
                    current = s
                depth = done
                while depth < end and runners.calm[s] < CALM_LAYERS:
                    merit = layer(
                        it, systems, scratch, groups, powers, tables[depth], adaptive, state
                    )
                    is_calm = abs(merit - runners.merit[s]) < tolerance * abs(merit)
                    runners.calm[s], runners.merit[s] = (runners.calm[s] + 1) * is_calm, merit
                    depth += 1
                    deepest = max(deepest, depth)
                    if merit > record[s]:
                        _keep(runners, s, state, history[b], depth)
                promise = record[s] if runners.calm[s] < CALM_LAYERS else -math.inf
                is_judged = is_plain and (running > going_on or heat == 0) and end < len(tables)
                if is_judged and promise > -math.inf:
                    find_features(it, state.beams, powers, scratch.features)
                    expected = forecast(it, tables[end], scratch.features)
                    promise = expected if expected > promise else promise
                runners.promise[s] = promise
            _rank(order, running, runners.promise, going_on)
            done, running = end, min(running, going_on)
            while running > 0 and not runners.promise[order[running - 1]] > -math.inf:
                running -= 1
        for s in range(starts):
            order[s], promises[b, s] = s, runners.promise[s]
        _rank(order, starts, record, winners)
        for place in range(winners):
            s, row = order[place if record[order[place]] > -math.inf else 0], b * winners + place
            beams, tiles = runners.best_beams[s], runners.best_tiles[s]
            write_point(beams, tiles, power[b], subsets[s], beamformers[row], reflection[row])
        for depth in range(1, history.shape[1]):
            history[b, depth] = max(history[b, depth], history[b, depth - 1])
        counts[0, b], counts[1, b] = deepest, scratch.cg_steps[0]
    release(runners)
    release(powers)
    release(groups)
    release(scratch)
    release(systems)
    release(it)
