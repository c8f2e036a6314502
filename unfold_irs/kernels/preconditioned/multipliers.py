"""Twin of the groups' multipliers and powers in `preconditioned.newton_step`."""

import math
from typing import NamedTuple

import numpy as np

from unfold_irs.kernels.instance import (
    ATTENTION,
    FLOORS,
    GOAL,
    INTERFERENCE,
    SIGNAL,
    SUM,
    Instance,
    Vector,
)
from unfold_irs.kernels.matrices import Matrix, clear, negligible, real_matrix
from unfold_irs.kernels.objectives import lower, power_factor
from unfold_irs.kernels.power_control import FACTORS, LOADS, Powers, receive_with
from unfold_irs.kernels.preconditioned.interface import (
    GUARD,
    MOST_FACTOR,
    MOST_LIFT,
    MULTIPLIER_ROUNDS,
    MULTIPLIER_STEP,
)
from unfold_irs.kernels.simd.jit import allocating, routine
from unfold_irs.kernels.simd.lanes import WIDTH, abs2, load, store


class Groups(NamedTuple):
    """Numbers for each served group."""

    multipliers: Vector
    flow: Matrix  # [G, G], real
    outflow: Vector
    trial: Vector
    implied: Vector
    sinr: Vector


@allocating
def new_groups(it: Instance) -> Groups:
    """Room for the groups of ``it``."""
    count = len(it.weight)
    rows = np.zeros((5, count))
    return Groups(rows[0], real_matrix(count, count, it.own[0]), rows[1], rows[2], rows[3], rows[4])


@routine
def _share(it: Instance, g: int) -> float:
    return it.alive[g] * (1.0 * (it.weight[g] > 0) if it.counts[GOAL] == SUM else it.share[g])


@routine
def _weight(it: Instance, g: int) -> float:
    return it.alive[g] * (it.weight[g] if it.counts[GOAL] == SUM else 1.0 * (it.share[g] > 0))


@routine
def _bounded(factor: float) -> float:
    return min(max(factor, 1 / MOST_FACTOR), MOST_FACTOR)


@routine
def _worst_sinr(it: Instance, out: Vector) -> None:
    for g in range(it.counts[1]):
        out[g] = math.inf
    for k in range(it.counts[0]):
        sinr = it.users[SIGNAL, k] / it.users[INTERFERENCE, k]
        out[it.group[k]] = lower(out[it.group[k]], sinr)


@routine
def _shortfall(it: Instance, groups: Groups, g: int, reserve: float) -> float:
    floor = it.alive[g] * math.expm1(it.target[g] * (1 + reserve))
    return _bounded(floor / (groups.sinr[g] + GUARD))


@routine
def _imply(it: Instance, groups: Groups) -> None:
    """implied = the multipliers at which no group would trade power with those of ``trial``."""
    for to in range(it.counts[1]):
        inflow = 0.0
        for g in range(it.counts[1]):
            inflow += groups.trial[g] * groups.flow[g, to]
        groups.implied[to] = inflow / groups.outflow[to]


@routine
def find_multipliers(
    it: Instance, groups: Groups, powers: Powers, used: float, balance: float, duals: Vector
) -> None:
    """Fill ``multipliers`` without the floors' lifts, from ATTENTION and the beams' LOADS."""
    count, flow, fair = it.counts[1], groups.flow, groups.trial
    clear(flow)
    for k in range(it.counts[0]):
        signal, interference, g = it.users[SIGNAL, k], it.users[INTERFERENCE, k], it.group[k]
        harm = it.users[ATTENTION, k] * signal / ((signal + interference) * interference)
        for lane in range(0, flow.shape[-1], WIDTH):
            heard = abs2(load(it.amplitudes, k, lane)) * (1 - load(it.own, k, lane))
            heard += load(powers.rows, LOADS, lane) * (1 / used)
            store(flow, g, lane, load(flow, g, lane) + harm * heard)
    for g in range(count):
        groups.outflow[g] = GUARD
        for to in range(count):
            groups.outflow[g] += flow[g, to]
        fair[g] = (duals[g] + GUARD) * (_share(it, g) > 0) / groups.outflow[g]
    for _ in range(MULTIPLIER_ROUNDS):
        _imply(it, groups)
        for g in range(count):
            fair[g] += MULTIPLIER_STEP * (groups.implied[g] - fair[g]) * (_share(it, g) > 0)
    dual_mass, fair_mass, mass = GUARD**2, GUARD**2, 0.0
    for g in range(count):
        duals[g] = fair[g] * groups.outflow[g]
        dual_mass, fair_mass, mass = (
            dual_mass + duals[g],
            fair_mass + fair[g],
            mass + _weight(it, g),
        )
    for g in range(count):
        duals[g] /= dual_mass
        weight = _weight(it, g)
        ratio = (fair[g] / fair_mass * mass + GUARD) / weight if weight > 0 else 1.0
        groups.multipliers[g] = weight * ratio**balance


@routine
def lift_to_floors(
    it: Instance, groups: Groups, reserve: float, gain: float, lifts: Vector
) -> None:
    """Add the floors' lifts to ``multipliers``, after `find_multipliers`."""
    count, base, urge, mass = it.counts[1], groups.multipliers, groups.sinr, 0.0
    _worst_sinr(it, groups.sinr)
    for g in range(count):
        urge[g] = _shortfall(it, groups, g, reserve) ** gain if it.alive[g] * it.target[g] else 0.0
        mass += _weight(it, g)
    for _ in range(MULTIPLIER_ROUNDS):
        for g in range(count):
            groups.trial[g] = base[g] + lifts[g]
        _imply(it, groups)
        for g in range(count):
            wanted = min(max(groups.implied[g] * urge[g] - base[g], 0.0), MOST_LIFT * mass)
            lifts[g] += MULTIPLIER_STEP * (wanted - lifts[g])
    for g in range(count):
        base[g] += lifts[g]


@routine
def level_powers(
    it: Instance, groups: Groups, powers: Powers, balance: float, step: float, reserve: float
) -> None:
    """Fill the row FACTORS, total power included, from Y and after `begin_powers`."""
    count, rows, tiny = it.counts[1], powers.rows, negligible(powers.rows)
    used = receive_with(it, powers, FACTORS)
    if count > 1:
        _worst_sinr(it, groups.sinr)
        nats, mass = 0.0, tiny
        for g in range(count):
            if _share(it, g) > 0:
                nats, mass = nats + math.log1p(groups.sinr[g]), mass + _share(it, g)
        for g in range(count):
            wanted = math.expm1(nats / mass * _share(it, g))
            logarithm = balance * math.log(_bounded((wanted + tiny) / (groups.sinr[g] + tiny)))
            if it.counts[FLOORS]:
                logarithm = max(logarithm, math.log(_shortfall(it, groups, g, reserve)))
            rows[FACTORS, g] = math.exp(step * logarithm)
        used = receive_with(it, powers, FACTORS)
    scale = power_factor(it, used)
    for g in range(count):
        rows[FACTORS, g] *= scale * it.alive[g]
