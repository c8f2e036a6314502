"""Twin of power control: the groups' powers, with the beams' directions and the phases held."""

import math
from typing import NamedTuple

import numpy as np

from unfold_irs.core.constants import POWER_CONTROL_DAMPING, POWER_CONTROL_ROUNDS
from unfold_irs.kernels.instance import (
    FLOORS,
    INTERFERENCE,
    LEAKAGE,
    SIGNAL,
    Instance,
    Vector,
    is_plain_sum,
)
from unfold_irs.kernels.matrices import Matrix, negligible, real_matrix
from unfold_irs.kernels.objectives import lower, power_factor
from unfold_irs.kernels.simd.jit import allocating, routine
from unfold_irs.kernels.simd.lanes import WIDTH, abs2, load, sqrt, store, total, zeros

#: Rows of `Powers.rows`.
LOADS, FACTORS, BEST = range(3)


class Powers(NamedTuple):
    """What power control works in."""

    rows: Matrix  # [3, G], real
    sinr: Vector  # [G], each group's worst
    lack: Vector  # [K]


@allocating
def new_powers(it: Instance) -> Powers:
    """Room for power control on ``it``."""
    users, groups = len(it.group), len(it.weight)
    return Powers(real_matrix(3, groups, it.own[0]), np.zeros(groups), np.zeros(users))


@routine
def begin_powers(beams: Matrix, powers: Powers) -> None:
    """LOADS = each beam's power, and FACTORS = 1."""
    for lane in range(0, beams.shape[-1], WIDTH):
        power = zeros(powers.rows)
        for n in range(len(beams)):
            power += abs2(load(beams, n, lane))
        store(powers.rows, LOADS, lane, power)
        store(powers.rows, FACTORS, lane, 1.0)


@routine
def receive_with(it: Instance, powers: Powers, row: int) -> float:
    """SIGNAL, LEAKAGE and INTERFERENCE with the beams' powers times ``row``. Returns the load."""
    for k in range(it.counts[0]):
        wanted = unwanted = zeros(it.own)
        for lane in range(0, it.own.shape[1], WIDTH):
            power = abs2(load(it.amplitudes, k, lane)) * load(powers.rows, row, lane)
            wanted += power * load(it.own, k, lane)
            unwanted += power * (1 - load(it.own, k, lane))
        it.users[SIGNAL, k], it.users[LEAKAGE, k] = total(wanted), total(unwanted)
        it.users[INTERFERENCE, k] = 1 + it.users[LEAKAGE, k]
    result = negligible(it.own)
    for g in range(it.counts[1]):
        result += powers.rows[LOADS, g] * powers.rows[row, g]
    return result


@routine
def scale_beams(powers: Powers, row: int, beams: Matrix) -> None:
    """Multiply the beams' powers by ``row``."""
    for lane in range(0, beams.shape[-1], WIDTH):
        amplitude = sqrt(load(powers.rows, row, lane))
        for n in range(len(beams)):
            store(beams, n, lane, load(beams, n, lane) * amplitude)


@routine
def _balance(it: Instance, powers: Powers, shares: Vector, unit: float) -> None:
    """Fill the row BEST for the proportions ``shares`` / ``unit``."""
    groups, rows, sinr, best_worth = it.counts[1], powers.rows, powers.sinr, -math.inf
    tiny = negligible(rows)
    for g in range(groups):
        rows[FACTORS, g] = rows[BEST, g] = 1
    for _ in range(POWER_CONTROL_ROUNDS):
        used = receive_with(it, powers, FACTORS)
        scale = power_factor(it, used)
        for g in range(groups):
            rows[FACTORS, g] *= scale
            sinr[g] = math.inf
        for k in range(it.counts[0]):
            ratio = scale * it.users[SIGNAL, k] / (1 + scale * it.users[LEAKAGE, k])
            sinr[it.group[k]] = lower(sinr[it.group[k]], ratio)
        worth, nats, mass = math.inf, 0.0, tiny
        for g in range(groups):
            if shares[g] > 0:
                rate, share = math.log1p(sinr[g]), shares[g] / unit
                worth, nats, mass = lower(worth, rate / share), nats + rate, mass + share
        worth /= used * scale
        for g in range(groups):
            if worth > best_worth:
                rows[BEST, g] = rows[FACTORS, g]
            wanted = (math.expm1(nats / mass * shares[g] / unit) + tiny) / (sinr[g] + tiny)
            rows[FACTORS, g] *= min(max(wanted, 1e-4), 1e4) ** POWER_CONTROL_DAMPING
        if worth > best_worth:
            best_worth = worth


@routine
def _meet_floors(it: Instance, powers: Powers) -> None:
    """Fill the row BEST with the least move towards the powers that come nearest the targets."""
    rows = powers.rows
    highest = used = tiny = negligible(rows)
    for g in range(it.counts[1]):
        highest, used = max(highest, it.target[g]), used + rows[LOADS, g]
    for g in range(it.counts[1]):
        rows[FACTORS, g] = 1 / used
    receive_with(it, powers, FACTORS)
    missed, move = False, 0.0
    for k in range(it.counts[0]):
        wanted = it.target_sinr[it.group[k]] * it.users[INTERFERENCE, k]
        powers.lack[k] = max(wanted - it.users[SIGNAL, k], 0.0)
        missed |= powers.lack[k] > 0
    if missed:
        _balance(it, powers, it.target, highest)
        receive_with(it, powers, BEST)
        for k in range(it.counts[0]):
            lack = powers.lack[k]
            spare = it.users[SIGNAL, k] - it.target_sinr[it.group[k]] * it.users[INTERFERENCE, k]
            move = max(move, 1.0 if spare < 0 else lack / (lack + spare + tiny))
    for g in range(it.counts[1]):
        rows[BEST, g] = (1 - move) / used + (move * rows[BEST, g] if missed else 0.0)


@routine
def settle(it: Instance, powers: Powers, beams: Matrix) -> None:
    """Twin of `Objective.settle`, with Y current for ``beams``; it is not afterwards."""
    if is_plain_sum(it):
        return
    begin_powers(beams, powers)
    if it.counts[FLOORS]:
        _meet_floors(it, powers)
    else:
        _balance(it, powers, it.share, 1.0)
    scale_beams(powers, BEST, beams)
