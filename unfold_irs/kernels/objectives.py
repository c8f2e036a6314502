"""Twins of the objectives. Each reads the users' rates in the `Instance`."""

import math

from unfold_irs.core.constants import PENALTY
from unfold_irs.kernels.instance import (
    ATTENTION,
    FLOORS,
    GOAL,
    LEAKAGE,
    MAX_MIN,
    MIN_POWER,
    NATS,
    NATS_PER_BIT,
    SCORE,
    SIGNAL,
    SUM,
    Instance,
    Vector,
)
from unfold_irs.kernels.simd.jit import routine

CUT_OFF = -40.0  # keeps subnormal numbers, which are slow, out of the gradients


@routine
def lower(old: float, new: float) -> float:
    """The minimum, or NaN if either is."""
    return new if new < old or new != new else old


@routine
def worst_ratio(it: Instance, divisors: Vector) -> float:
    """min_g R_g / divisors_g over the positive divisors, in nats."""
    result = math.inf
    for g in range(it.counts[1]):
        if divisors[g] > 0:
            result = lower(result, it.worst[g] / divisors[g])
    return result


@routine
def headroom(it: Instance) -> float:
    """The factor by which the power could fall with every target met."""
    result = math.inf
    for k in range(it.counts[0]):
        wanted = it.target_sinr[it.group[k]]
        if wanted > 0:
            result = lower(result, it.users[SIGNAL, k] / wanted - it.users[LEAKAGE, k])
    return result


@routine
def power_factor(it: Instance, load: float) -> float:
    """The factor on every beam's power that is best for the goal."""
    return 1 / max(headroom(it), load) if it.counts[GOAL] == MIN_POWER else 1 / load


@routine
def _power_merit(it: Instance) -> float:
    load = it.load[0]
    room = headroom(it) / load
    if not room < 1:
        return math.log(room)
    near = 1.0
    for k in range(it.counts[0]):
        target = it.target[it.group[k]]
        if target > 0:
            sinr = it.users[SIGNAL, k] / (load + it.users[LEAKAGE, k])
            near = lower(near, math.log1p(sinr) / target)
    return near - 1


@routine
def sum_rate(it: Instance) -> float:
    """sum_g weight_g min_k R_k, in bit/s/Hz."""
    result = 0.0
    for g in range(it.counts[1]):
        result += it.weight[g] * it.worst[g]
    return result / NATS_PER_BIT


@routine
def merit(it: Instance) -> float:
    """What points are ranked by; for the paper's objective, the sum rate in bit/s/Hz."""
    if it.counts[GOAL] == MIN_POWER:
        return _power_merit(it)
    if it.counts[FLOORS]:
        near = worst_ratio(it, it.target)
        if near < 1:
            return near - 1
    if it.counts[GOAL] == MAX_MIN:
        return worst_ratio(it, it.weight) / NATS_PER_BIT
    return sum_rate(it)


@routine
def attend(it: Instance) -> None:
    """ATTENTION = the softmax of SCORE within each group.

    Each group's largest score and sum of exponentials stay in ``group_scratch``.
    """
    peak, mass = it.group_scratch[0], it.group_scratch[1]
    for g in range(it.counts[1]):
        peak[g], mass[g] = -math.inf, 0.0
    for k in range(it.counts[0]):
        if it.users[SCORE, k] > peak[it.group[k]]:
            peak[it.group[k]] = it.users[SCORE, k]
    for k in range(it.counts[0]):
        gap = it.users[SCORE, k] - peak[it.group[k]]
        share = 1.0 if gap == 0 else 0.0 if gap < CUT_OFF else math.exp(gap)
        it.users[ATTENTION, k] = share
        mass[it.group[k]] += share
    for k in range(it.counts[0]):
        it.users[ATTENTION, k] /= mass[it.group[k]]


@routine
def _attend_to_sum(it: Instance, tau: float) -> None:
    for k in range(it.counts[0]):
        it.users[SCORE, k] = -tau * it.users[NATS, k]
    attend(it)
    for k in range(it.counts[0]):
        it.users[ATTENTION, k] *= it.weight[it.group[k]]


@routine
def _soft_sum(it: Instance, tau: float) -> float:
    _attend_to_sum(it, tau)
    result = 0.0
    for g in range(it.counts[1]):
        peak, mass = it.group_scratch[0, g], it.group_scratch[1, g]
        result -= it.weight[g] * (peak + math.log(mass) if mass > 1 else peak)
    return result / tau


@routine
def _soft_minimum(it: Instance, tau: float) -> float:
    least, mass = worst_ratio(it, it.share), 0.0
    for k in range(it.counts[0]):
        share, part = it.share[it.group[k]], 0.0
        gap = tau * (least - it.users[NATS, k] / share) if share > 0 else -math.inf
        if not gap < CUT_OFF:
            part = math.exp(gap)
            mass += part
            part /= share
        it.users[ATTENTION, k] = part
    for k in range(it.counts[0]):
        it.users[ATTENTION, k] /= mass
    return least - math.log(mass) / tau


@routine
def _penalty(it: Instance, tau: float) -> float:
    price, result = PENALTY * (it.heaviest[0] if it.counts[GOAL] == SUM else 1.0), 0.0
    for k in range(it.counts[0]):
        target = it.target[it.group[k]]
        shortfall = tau * (target - it.users[NATS, k])
        if target > 0 and shortfall > CUT_OFF:
            small = math.exp(-abs(shortfall))
            result += max(shortfall, 0.0) + math.log1p(small)
            it.users[ATTENTION, k] += price * (1 if shortfall > 0 else small) / (1 + small)
    return price * result / tau


@routine
def smoothed(it: Instance, tau: float) -> float:
    """The smoothed objective in nats, after `receive`. Sets ATTENTION to its slopes."""
    result = _soft_sum(it, tau) if it.counts[GOAL] == SUM else _soft_minimum(it, tau)
    return result - _penalty(it, tau) if it.counts[FLOORS] else result


@routine
def attention(it: Instance, tau: float) -> None:
    """Set ATTENTION as `smoothed` does, without the logarithms that the sum's value takes."""
    if it.counts[GOAL] == SUM:
        _attend_to_sum(it, tau)
    else:
        _soft_minimum(it, tau)
    if it.counts[FLOORS]:
        _penalty(it, tau)
