"""Twin of the search over one tile at a time."""

import math
from typing import NamedTuple

import numpy as np

from unfold_irs.kernels.instance import (
    MIN_POWER,
    Batch,
    Instance,
    new_instance,
    read_goal,
    read_users,
)
from unfold_irs.kernels.matrices import negligible
from unfold_irs.kernels.rates import receive
from unfold_irs.kernels.simd.jit import kernel, routine
from unfold_irs.kernels.simd.lanes import put
from unfold_irs.kernels.simd.shared import release, share


class _Draw(NamedTuple):
    """The S states of one draw, in double precision, so that many small changes add up."""

    users: np.ndarray  # [K], in the order of the `Instance`
    illumination: np.ndarray  # [S, M, G], tx_irs F
    amplitudes: np.ndarray  # [S, K, G], Y
    loads: np.ndarray  # [S], |F|^2 / P


@routine
def _read_state(batch: Batch, b: int, beams: np.ndarray, draw: _Draw, state: int) -> None:
    """Take instance ``b`` with every tile off."""
    draw.illumination[state], draw.amplitudes[state], draw.loads[state] = 0, 0, 0
    for n in range(beams.shape[0]):
        for g in range(beams.shape[1]):
            beam = np.complex128(beams[n, g])
            draw.loads[state] += abs(beam) ** 2 / batch.power[b]
            for m in range(batch.tx_irs.shape[1]):
                draw.illumination[state, m, g] += batch.tx_irs[b, m, n] * beam
            for k in range(len(draw.users)):
                draw.amplitudes[state, k, g] += batch.direct[b, draw.users[k], n] * beam


@routine
def _change_tile(batch: Batch, first: int, draw: _Draw, m: int, change: complex) -> None:
    """Add ``change`` to tile ``m`` of the draw whose first instance is ``first``."""
    for state in range(len(draw.loads)):
        for k in range(len(draw.users)):
            path = batch.irs_user[first + state, draw.users[k], m] * change
            for g in range(draw.amplitudes.shape[2]):
                draw.amplitudes[state, k, g] += path * draw.illumination[state, m, g]


@routine
def _merit_after(
    it: Instance, paths: np.ndarray, draw: _Draw, state: int, m: int, change: complex
) -> float:
    """One state's merit if ``change`` were added to tile ``m``; ``paths`` is its irs_user."""
    for k in range(len(draw.users)):
        path = paths[draw.users[k], m] * change
        for g in range(draw.amplitudes.shape[2]):
            amplitude = draw.amplitudes[state, k, g] + path * draw.illumination[state, m, g]
            put(it.amplitudes, k, g, amplitude)
    it.load[0] = draw.loads[state] + negligible(it.amplitudes)
    return receive(it)


@routine
def _pooled(merits: np.ndarray, goal: int) -> float:
    """Twin of `Objective.draw_merit`."""
    if len(merits) == 1:
        return merits[0]
    total = missed = 0.0
    for merit in merits:
        total += math.exp(-merit) if goal == MIN_POWER else merit
        missed += min(merit, 0.0)
    if missed < 0:
        return missed / len(merits)
    return -math.log(total / len(merits)) if goal == MIN_POWER else total / len(merits)


@routine
def _best_turn(merits: np.ndarray, goal: int, least_gain: float) -> int:
    """The best row of ``merits`` [turns, S]; but 0, unless it gains ``least_gain`` on that."""
    best, record = 0, _pooled(merits[0], goal)
    record += least_gain * abs(record)
    for i in range(1, len(merits)):
        merit = _pooled(merits[i], goal)
        if merit > record:
            best, record = i, merit
    return best


@kernel
def search(
    first: int,
    last: int,
    batch: Batch,
    everyone: np.ndarray,
    users: np.ndarray,
    states: int,
    turns: np.ndarray,
    least_gain: float,
    max_sweeps: int,
    beamformers: np.ndarray,
    reflection: np.ndarray,
) -> None:
    """Search draws ``first`` to ``last - 1``, and change ``reflection`` in place.

    ``users`` sorts the users by group. The first of ``turns`` is 1.
    """
    it, size = share(new_instance(batch)), reflection.shape[1]
    draw = _Draw(
        users,
        np.zeros((states, size, len(everyone)), np.complex128),
        np.zeros((states, len(users), len(everyone)), np.complex128),
        np.zeros(states),
    )
    tiles, merits = np.zeros(size, np.complex128), np.zeros((len(turns), states))
    for b in range(first * states, last * states, states):
        read_users(batch, b, everyone, it)
        for state in range(states):
            _read_state(batch, b + state, beamformers[b + state], draw, state)
        for m in range(size):
            tiles[m] = reflection[b, m]
            _change_tile(batch, b, draw, m, tiles[m])
        for _ in range(max_sweeps):
            has_moved = False
            for m in range(size):
                for state in range(states):
                    if states > 1:
                        read_goal(batch, b + state, everyone, it)
                    paths = batch.irs_user[b + state]
                    for i in range(len(turns)):
                        change = tiles[m] * (turns[i] - 1)
                        merits[i, state] = _merit_after(it, paths, draw, state, m, change)
                best = _best_turn(merits, batch.goal, least_gain)
                if best:
                    _change_tile(batch, b, draw, m, tiles[m] * (turns[best] - 1))
                    tiles[m] *= turns[best]
                    has_moved = True
            if not has_moved:
                break
        for state in range(states):
            for m in range(size):
                reflection[b + state, m] = tiles[m]
    release(it)
