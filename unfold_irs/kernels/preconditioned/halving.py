"""Twin of `preconditioned.halving`. An instance's starts run each round one after another."""

import math
from typing import NamedTuple

import numpy as np

from unfold_irs.kernels.finish import report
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
    CAUTIOUS,
    EXTRA,
    FALLBACK,
    FEATURE,
    INFORMED,
    LEAKAGE,
    PATIENCE,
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


class _Pool(NamedTuple):
    """Every start's `State`, best point and figures, along a first axis of S."""

    beams: np.ndarray
    tiles: np.ndarray
    beam_moves: np.ndarray
    tile_moves: np.ndarray
    users: np.ndarray  # [S, 2, K]
    groups: np.ndarray  # [S, 2, G]
    best_beams: np.ndarray
    best_tiles: np.ndarray
    merit: Vector
    best_merit: Vector
    score: Vector  # the merit expected; -inf once the start has stopped
    stalled: np.ndarray  # layers in a row that changed next to nothing
    depth: np.ndarray  # layers done
    chosen: np.ndarray  # bool, for `_choose_best`


@allocating
def _new_pool(it: Instance, starts: int, size: int) -> _Pool:
    users, groups, dtype = len(it.group), len(it.weight), it.own.dtype
    beams = np.zeros((3, starts, len(it.tx_irs), 2, padded(groups)), dtype)
    tiles = np.zeros((2, starts, 1, 2, padded(size)), dtype)
    return _Pool(
        beams=beams[0],
        tiles=tiles[0],
        beam_moves=beams[1],
        tile_moves=np.zeros((starts, 1, padded(size)), dtype),
        users=np.zeros((starts, 2, users), np.float64),
        groups=np.zeros((starts, 2, groups), np.float64),
        best_beams=beams[2],
        best_tiles=tiles[1],
        merit=np.zeros(starts),
        best_merit=np.zeros(starts),
        score=np.zeros(starts),
        stalled=np.zeros(starts, np.int64),
        depth=np.zeros(starts, np.int64),
        chosen=np.zeros(starts, np.bool_),
    )


@allocating  # it returns arrays, whose references have to be counted
def _state(pool: _Pool, s: int) -> State:
    return State(
        pool.beams[s],
        pool.tiles[s],
        pool.beam_moves[s],
        pool.tile_moves[s],
        pool.users[s, 0],
        pool.users[s, 1],
        pool.groups[s, 0],
        pool.groups[s, 1],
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
def _keep(pool: _Pool, s: int, state: State, history: np.ndarray) -> None:
    """Make the present point of start ``s`` its best."""
    copy(state.beams, pool.best_beams[s])
    copy(state.tiles, pool.best_tiles[s])
    pool.best_merit[s] = pool.merit[s]
    if len(history) and pool.best_merit[s] > history[pool.depth[s]]:
        history[pool.depth[s]] = pool.best_merit[s]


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
    """Mark and return the best start not ``chosen`` yet, or -1, in the table ``wanted``."""
    best, highest = -1, -math.inf
    for s in range(len(scores)):
        if scores[s] > highest and not chosen[s] and (wanted == _ANY_TABLE or table[s] == wanted):
            best, highest = s, scores[s]
    if best >= 0:
        chosen[best] = True
    return best


@routine
def _keep_best(pool: _Pool, table: np.ndarray, survivors: int) -> None:
    """Stop all but the best-scoring starts of each table."""
    for s in range(len(table)):
        pool.chosen[s] = False
    for wanted in range(CAUTIOUS + 1):
        for _ in range(survivors):
            if _choose_best(pool.score, table, wanted, pool.chosen) < 0:
                break
    for s in range(len(table)):
        if not pool.chosen[s]:
            pool.score[s] = -math.inf


@routine
def _run_layers(
    work: _Work,
    tables: np.ndarray,
    adaptive: bool,
    tolerance: float,
    pool: _Pool,
    s: int,
    state: State,
    history: np.ndarray,
) -> None:
    """Take start ``s`` through the rest of ``tables``, or until it stops early."""
    it, systems, scratch, groups, powers = work
    while pool.depth[s] < len(tables) and pool.stalled[s] < PATIENCE:
        merit = layer(it, systems, scratch, groups, powers, tables[pool.depth[s]], adaptive, state)
        has_stalled = abs(merit - pool.merit[s]) < tolerance * abs(merit)
        pool.stalled[s] = (pool.stalled[s] + 1) * has_stalled
        pool.merit[s] = merit
        pool.depth[s] += 1
        if merit > pool.best_merit[s]:
            _keep(pool, s, state, history)


@routine
def _score(
    work: _Work, tables: np.ndarray, is_last: bool, pool: _Pool, s: int, state: State
) -> float:
    """Twin of `_Pool.scores`. After the last round it spoils ``state``."""
    if pool.stalled[s] >= PATIENCE:
        return -math.inf
    it, expected = work.it, -math.inf
    if is_plain_sum(it) and pool.depth[s] < len(tables):
        find_features(it, state.beams, work.powers, work.scratch.features)
        expected = forecast(it, tables[pool.depth[s]], work.scratch.features)
    elif not is_plain_sum(it) and is_last:
        copy(pool.best_beams[s], state.beams)
        update_channel(it, pool.best_tiles[s])
        transmit(it, state.beams)
        settle(it, work.powers, state.beams)
        expected = transmit(it, state.beams)
    return expected if expected > pool.best_merit[s] else pool.best_merit[s]


@routine
def _write_winners(
    it: Instance,
    pool: _Pool,
    subsets: np.ndarray,
    table: np.ndarray,
    power: float,
    b: int,
    beamformers: np.ndarray,
    reflection: np.ndarray,
) -> None:
    """Twin of `_Pool.winners`, for instance ``b``."""
    for s in range(len(table)):
        pool.chosen[s] = False
        if not is_plain_sum(it) and pool.score[s] > pool.best_merit[s]:
            pool.best_merit[s] = pool.score[s]
    winner = max(0, _choose_best(pool.best_merit, table, _ANY_TABLE, pool.chosen))
    s = winner
    for place in range(len(reflection)):
        beams, tiles = pool.best_beams[s], pool.best_tiles[s]
        write_point(beams, tiles, power, subsets[s], beamformers[place, b], reflection[place, b])
        following = _choose_best(pool.best_merit, table, _ANY_TABLE, pool.chosen)
        s = following if following >= 0 else winner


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
def successive_halving(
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
    rounds: np.ndarray,
    tolerance: float,
    beamformers: np.ndarray,
    reflection: np.ndarray,
    scores: np.ndarray,
    depths: np.ndarray,
    cg_steps: np.ndarray,
    history: np.ndarray,
    user_rates: np.ndarray,
    group_rates: np.ndarray,
    figures: np.ndarray,
    feasible: np.ndarray,
) -> None:
    """Run the starts of instances ``first`` to ``last - 1``.

    Args:
        served, source, table: the `Starts`.
        guess_beams, guess_tiles: [B or 1, R, N, G] at unit power, and [B or 1, R, M].
        tables: [2, L, features, padded settings], in the problem's precision.
        rounds: rows of (layers done by its end, starts of each table that go on).
        beamformers, reflection: [W, B, N, G] and [W, B, M], for the W winners' best points.
        scores, depths, history: as in `Outcome`; ``history`` may have no columns.
        cg_steps: [B], for the conjugate-gradient steps of all layers.
        user_rates, group_rates, figures, feasible: for the `report` on the first winner.
    """
    starts, size, num_groups = len(source), reflection.shape[2], len(batch.weights)
    it = share(new_instance(batch))
    systems, scratch = share(new_systems(it)), share(new_scratch(it, size))
    groups, powers = share(new_groups(it)), share(new_powers(it))
    work, pool = _Work(it, systems, scratch, groups, powers), share(_new_pool(it, starts, size))
    bounds, flags = np.zeros(num_groups), np.ones((2, num_groups), np.bool_)
    loaded, everyone = flags[0], flags[1]
    best_merit, score = pool.best_merit, pool.score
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
            best_merit[s], score[s], pool.depth[s] = -math.inf, -math.inf, 0
        for depth in range(history.shape[1]):
            history[b, depth] = -math.inf
        scratch.cg_steps[0] = 0
        current = -1  # the start whose reception `it` holds

        for i in range(len(rounds)):
            end, survivors, is_last = rounds[i, 0], rounds[i, 1], i == len(rounds) - 1
            for s in range(starts):
                if i == 0:
                    takes_part = _may_win(bounds, subsets[s], best_merit[0] if has_bounds else 0.0)
                else:
                    takes_part = score[s] > -math.inf
                if not takes_part:
                    continue
                state, own = _state(pool, s), tables[table[s]]
                _serve(batch, b, subsets[s], loaded, it)
                if i == 0:
                    if source[s] >= 0:
                        given = guess_beams[guess, source[s]], guess_tiles[guess, source[s]]
                        read_point(given[0], given[1], 1.0, subsets[s], state.beams, state.tiles)
                    ridge = math.exp(own[0, FEATURE.bias, EXTRA.start_ridge])
                    pool.merit[s] = _begin(it, systems, source[s], ridge, state)
                    pool.stalled[s] = PATIENCE * (source[s] == FALLBACK)
                    _keep(pool, s, state, history[b])
                elif s != current:
                    update_channel(it, state.tiles)
                    transmit(it, state.beams)
                _run_layers(work, own[:end], adaptive, tolerance, pool, s, state, history[b])
                score[s], current = _score(work, own, is_last, pool, s, state), s
            if not is_last:
                _keep_best(pool, table, survivors)

        _write_winners(it, pool, subsets, table, batch.power[b], b, beamformers, reflection)
        beams, tiles = pool.beams[0], pool.tiles[0]  # which are free now
        _serve(batch, b, everyone, loaded, it)
        read_point(beamformers[0, b], reflection[0, b], batch.power[b], everyone, beams, tiles)
        update_channel(it, tiles)
        report(batch, b, it, beams, transmit(it, beams), user_rates, group_rates, figures, feasible)
        depths[b], cg_steps[b] = 0, scratch.cg_steps[0]
        for s in range(starts):
            scores[b, s], depths[b] = score[s], max(depths[b], pool.depth[s])
        for depth in range(1, history.shape[1]):
            history[b, depth] = max(history[b, depth], history[b, depth - 1])
    release(pool)
    release(powers)
    release(groups)
    release(scratch)
    release(systems)
    release(it)
