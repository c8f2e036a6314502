"""The backward passes of the objectives' smoothed value and its slopes w in the rates.

Every goal takes soft minima of x_k = R_k / share over pools of users: the sum has a pool for each
group, and the others have one. With p the softmax of -tau x in a pool, w = weight p / share.
"""

import math

from unfold_irs.core.constants import PENALTY
from unfold_irs.kernels.differentiable.workspace import Backward
from unfold_irs.kernels.instance import FLOORS, GOAL, MIN_POWER, NATS, SUM, Instance, Vector
from unfold_irs.kernels.objectives import CUT_OFF, worst_ratio
from unfold_irs.kernels.simd.jit import routine


@routine
def _maximum_backward(values: Vector, d_maximum: float, out: Vector) -> None:
    """Ties share the gradient, as in torch."""
    maximum, ties = 0.0, 0
    for value in values:
        maximum = max(maximum, value)
    for value in values:
        ties += value == maximum
    for g in range(len(values)):
        out[g] += d_maximum / ties if values[g] == maximum else 0.0


@routine
def _shares_backward(it: Instance, d: Backward, d_share: Vector) -> None:
    """Of share = proportions / their maximum."""
    is_power = it.counts[GOAL] == MIN_POWER
    proportions, out = (it.target, d.target) if is_power else (it.weight, d.weight)
    maximum = d_maximum = 0.0
    for value in proportions:
        maximum = max(maximum, value)
    for g in range(len(out)):
        out[g] += d_share[g] / maximum
        d_maximum -= d_share[g] * it.share[g] / maximum
    _maximum_backward(proportions, d_maximum, out)


@routine
def _soft_minima_backward(it: Instance, d: Backward, tau: float, d_value: float) -> float:
    is_sum = it.counts[GOAL] == SUM
    mass, mean, d_share, softmax = d.pools[0], d.pools[1], d.pools[2], d.softmax
    least, d_tau = 0.0 if is_sum else worst_ratio(it, it.share), 0.0
    for g in range(len(mass)):
        mass[g] = mean[g] = d_share[g] = 0.0
    for k in range(len(softmax)):
        g = it.group[k]
        pool, share, lowest = (g, 1.0, it.worst[g]) if is_sum else (0, it.share[g], least)
        gap = tau * (lowest - it.users[NATS, k] / share) if share > 0 else -math.inf
        softmax[k] = 1.0 if gap == 0 else 0.0 if gap < CUT_OFF else math.exp(gap)
        mass[pool] += softmax[k]
        mean[pool] += softmax[k] * d.attention[k] / share if share > 0 else 0.0
    for k in range(len(softmax)):
        if softmax[k] == 0:
            continue
        g = it.group[k]
        pool, share, lowest = (g, 1.0, it.worst[g]) if is_sum else (0, it.share[g], least)
        weight, p, x = (
            it.weight[g] if is_sum else 1.0,
            softmax[k] / mass[pool],
            it.users[NATS, k] / share,
        )
        d_score = weight * p * (d.attention[k] / share - mean[pool] / mass[pool])
        d_x = d_value * weight * p - tau * d_score
        d.nats[k] += d_x / share
        d_share[g] -= (d_x * x + d.attention[k] * p / share) / share
        d_tau += (x - lowest) * (d_value * weight * p / tau - d_score)
    for pool in range(len(mass) if is_sum else 1):
        below = math.log(mass[pool]) / tau if d_value else 0.0
        d_tau += d_value * (it.weight[pool] if is_sum else 1.0) * below / tau
        if is_sum:
            d.weight[pool] += mean[pool] / mass[pool] + d_value * (it.worst[pool] - below)
    if not is_sum:
        _shares_backward(it, d, d_share)
    return d_tau


@routine
def _penalty_backward(it: Instance, d: Backward, tau: float, d_value: float) -> float:
    is_sum = it.counts[GOAL] == SUM
    price, d_price, d_tau = PENALTY * (it.heaviest[0] if is_sum else 1.0), 0.0, 0.0
    for k in range(len(it.group)):
        target = it.target[it.group[k]]
        lack = target - it.users[NATS, k]
        if target > 0 and tau * lack > CUT_OFF:
            small = math.exp(-abs(tau * lack))
            sigmoid = (1.0 if lack > 0 else small) / (1 + small)
            cost = max(lack, 0.0) + math.log1p(small) / tau
            d_scaled = price * (d.attention[k] * small / (1 + small) ** 2 - d_value * sigmoid / tau)
            d.nats[k] -= tau * d_scaled
            d.target[it.group[k]] += tau * d_scaled
            d_price += d.attention[k] * sigmoid - d_value * cost
            d_tau += d_scaled * lack + d_value * price * cost / tau
    if is_sum:
        _maximum_backward(it.weight, PENALTY * d_price, d.weight)
    return d_tau


@routine
def smoothed_backward(it: Instance, d: Backward, tau: float, d_value: float) -> float:
    """From ``d_value`` and ``d.attention`` to the rates, weights and targets. Returns d_tau."""
    d_tau = _soft_minima_backward(it, d, tau, d_value)
    return d_tau + _penalty_backward(it, d, tau, d_value) if it.counts[FLOORS] else d_tau
