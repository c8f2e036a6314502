"""One instance in the kernels' layout, and the way in from and out to the caller's arrays.

Inside, sqrt(P) is folded into the channels, so that the beams have unit power. Groups that are
not served are left out altogether, with their users.
"""

import math
from typing import NamedTuple

import numpy as np

from unfold_irs.core.constants import GOALS, MARGIN, NATS_PER_BIT
from unfold_irs.kernels.matrices import (
    Matrix,
    clear,
    complex_matrix,
    read,
    read_transposed,
    real_matrix,
)
from unfold_irs.kernels.simd.jit import allocating, routine
from unfold_irs.kernels.simd.lanes import WIDTH, get, load, put, store

Vector = np.ndarray  # float64

SUM, MAX_MIN, MIN_POWER = range(len(GOALS))


class Batch(NamedTuple):
    """The arrays of a `Problem`."""

    direct: np.ndarray  # [B, K, N]
    tx_irs: np.ndarray  # [B, M, N]
    irs_user: np.ndarray  # [B, K, M]
    groups: np.ndarray  # [K]
    power: np.ndarray  # [B]
    weights: np.ndarray  # [G]
    min_rate: np.ndarray  # [B or 0, G]
    goal: int  # the objective's place in `GOALS`


class Instance(NamedTuple):
    """The channels of the served users, and what they receive at the current point."""

    counts: np.ndarray  # served users, served groups, tiles, then GOAL and FLOORS
    direct: Matrix  # [K, N]
    tx_irs: Matrix  # [N, M], transposed
    irs_user: Matrix  # [K, M]
    own: Matrix  # [K, G], 1 where the user is in the group
    group: np.ndarray  # [K]
    weight: Vector  # [G]
    size: np.ndarray  # [G], users; they are sorted by group
    alive: Vector  # [G], 0 once the preconditioned layers have dropped the group
    heaviest: Vector  # [1], the largest weight, served or not
    share: Vector  # [G], the proportions of max_min and min_power
    target: Vector  # [G], nats
    target_sinr: Vector  # [G], with the margin
    load: Vector  # [1], the beams' power; kept for min_power only
    worst: Vector  # [G], nats
    channel: Matrix  # Z [K, N]
    amplitudes: Matrix  # Y [K, G]
    illumination: Matrix  # [G, M], (tx_irs F)^T
    tile_scratch: Matrix  # [max(K, N), M]
    users: np.ndarray  # [6, K]: see the row names below
    group_scratch: np.ndarray  # [2, G]


SIGNAL, LEAKAGE, INTERFERENCE, NATS, SCORE, ATTENTION = range(6)
GOAL, FLOORS = 3, 4


@allocating
def new_instance(batch: Batch) -> Instance:
    """Room for any one instance of ``batch``."""
    _, users, antennas = batch.direct.shape
    tiles, groups, like = batch.tx_irs.shape[1], len(batch.weights), batch.power
    of_groups = np.zeros((8, groups))
    return Instance(
        np.zeros(5, np.int64),
        complex_matrix(users, antennas, like),
        complex_matrix(antennas, tiles, like),
        complex_matrix(users, tiles, like),
        real_matrix(users, groups, like),
        np.zeros(users, np.int64),
        of_groups[0],
        np.zeros(groups, np.int64),
        of_groups[1],
        np.zeros(1),
        of_groups[2],
        of_groups[3],
        of_groups[4],
        np.ones(1),
        of_groups[5],
        complex_matrix(users, antennas, like),
        complex_matrix(users, groups, like),
        complex_matrix(groups, tiles, like),
        complex_matrix(max(users, antennas), tiles, like),
        np.zeros((6, users), np.float64),
        of_groups[6:],
    )


@routine
def is_plain_sum(it: Instance) -> bool:
    """Twin of `Problem.is_plain_sum`, after `read_goal`."""
    return it.counts[GOAL] == SUM and not it.counts[FLOORS]


@routine
def read_feed(batch: Batch, index: int, it: Instance) -> None:
    """Take ``tx_irs`` of instance ``index``."""
    read_transposed(batch.tx_irs[index], it.tx_irs)


@routine
def _read_row(given: np.ndarray, k: int, factor: float, out: Matrix, row: int) -> None:
    read(given[k : k + 1], out[row : row + 1])
    for column in range(0, out.shape[-1], WIDTH):
        store(out, row, column, load(out, row, column) * factor)


@routine
def read_goal(batch: Batch, index: int, served: np.ndarray, it: Instance) -> None:
    """Take the objective, and the weights and targets of the ``served`` groups."""
    weights, min_rate, goal = batch.weights, batch.min_rate, batch.goal
    it.counts[GOAL], it.counts[FLOORS] = goal, len(min_rate) > 0 and goal != MIN_POWER
    column, heaviest, largest = 0, 0.0, 0.0
    for g in range(len(weights)):
        target = min_rate[index, g] * NATS_PER_BIT if len(min_rate) else 0.0
        proportion = target if goal == MIN_POWER else float(weights[g])
        heaviest, largest = max(heaviest, float(weights[g])), max(largest, proportion)
        if served[g]:
            it.weight[column], it.share[column], it.target[column] = weights[g], proportion, target
            it.target_sinr[column] = math.expm1(target * (1 + MARGIN)) if target else 0.0
            column += 1
    it.heaviest[0] = heaviest
    for g in range(column):
        it.share[g] /= largest


@routine
def read_users(batch: Batch, index: int, served: np.ndarray, it: Instance) -> None:
    """Take the users of the ``served`` groups (bool [G]) of instance ``index``."""
    direct, irs_user, groups = batch.direct, batch.irs_user, batch.groups
    amplitude = np.sqrt(batch.power[index])
    clear(it.own)
    row = column = 0
    for g in range(len(batch.weights)):
        if not served[g]:
            continue
        it.size[column] = 0
        for k in range(len(groups)):
            if groups[k] == g:
                it.group[row] = column
                it.own[row, column] = 1
                _read_row(direct[index], k, amplitude, it.direct, row)
                _read_row(irs_user[index], k, amplitude, it.irs_user, row)
                it.size[column] += 1
                row += 1
        column += 1
    it.counts[0], it.counts[1], it.counts[2] = row, column, irs_user.shape[2]
    read_goal(batch, index, served, it)


@routine
def read_point(
    beamformers: np.ndarray,
    reflection: np.ndarray,
    power: float,
    served: np.ndarray,
    beams: Matrix,
    tiles: Matrix,
) -> None:
    """Take F [N, G] at ``power`` watts and theta [M] as ``beams`` and ``tiles``."""
    clear(beams)
    column, scale = 0, 1 / math.sqrt(power)
    for g in range(len(served)):
        if served[g]:
            for n in range(len(beams)):
                put(beams, n, column, beamformers[n, g] * scale)
            column += 1
    for m in range(len(reflection)):
        put(tiles, 0, m, reflection[m])


@routine
def write_point(
    beams: Matrix,
    tiles: Matrix,
    power: float,
    served: np.ndarray,
    beamformers: np.ndarray,
    reflection: np.ndarray,
) -> None:
    """The inverse of `read_point`."""
    column, scale = 0, math.sqrt(power)
    for g in range(len(served)):
        for n in range(len(beams)):
            beamformers[n, g] = get(beams, n, column) * scale if served[g] else 0
        column += served[g]
    for m in range(len(reflection)):
        reflection[m] = get(tiles, 0, m)
