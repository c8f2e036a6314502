"""Twin of `features_of`, and of the settings and the forecast that a layer makes of them."""

import math

from unfold_irs.kernels.instance import (
    FLOORS,
    INTERFERENCE,
    LEAKAGE,
    NATS,
    NATS_PER_BIT,
    SIGNAL,
    Instance,
    Vector,
    is_plain_sum,
)
from unfold_irs.kernels.matrices import Matrix, negligible
from unfold_irs.kernels.power_control import LOADS, Powers, begin_powers
from unfold_irs.kernels.preconditioned.interface import (
    AUDIBLE,
    FADED,
    FEATURE,
    FORECAST,
    GUARD,
    VANISHED,
)
from unfold_irs.kernels.simd.jit import routine
from unfold_irs.kernels.simd.lanes import WIDTH, abs2, if_below, load, store, total, zeros

_HALVINGS, _TERMS, _LEAST_LOGARITHM = 6, 9, -60.0


@routine
def _squashed(ratio: float) -> float:
    return (ratio - 1) / (ratio + 1)


@routine
def find_features(it: Instance, beams: Matrix, powers: Powers, out: Vector) -> float:
    """Fill ``out``, ``it.alive`` and the LOADS at the current point. Returns the power in use."""
    begin_powers(beams, powers)
    used, users, groups = 0.0, 0.0, 0.0
    for g in range(it.counts[1]):
        used += powers.rows[LOADS, g]
    least = used * (FADED if is_plain_sum(it) else VANISHED)
    for g in range(it.counts[1]):
        it.alive[g] = powers.rows[LOADS, g] > least
        users, groups = users + it.alive[g] * it.size[g], groups + it.alive[g]
    users, groups = max(users, 1.0), max(groups, 1.0)
    gain = reflected = plain = zeros(it.own)
    saturation = quiet = noise = 0.0
    for k in range(it.counts[0]):
        if not it.alive[it.group[k]]:
            continue
        for n in range(0, it.channel.shape[-1], WIDTH):
            channel, direct = load(it.channel, k, n), load(it.direct, k, n)
            gain += abs2(channel)
            reflected += abs2(channel - direct)
            plain += abs2(direct)
        signal, interference = it.users[SIGNAL, k], it.users[INTERFERENCE, k]
        saturation += signal / (signal + interference)
        quiet += 1 / interference
        noise += 1 / (signal + interference)
    by_surface, both = total(reflected) / users, total(reflected + plain) / users
    audience = _squashed(users / groups / 4)
    audible = max(min(1.0, (1 - noise / users) / AUDIBLE), audience**3)
    snr = 2 * _squashed(math.sqrt(math.sqrt(total(gain) / users * used / 300 + GUARD)))
    out[FEATURE.bias] = 1
    out[FEATURE.crowding] = _squashed(((users - users / groups) / len(it.tx_irs)) ** 2)
    out[FEATURE.audience] = audience
    out[FEATURE.alone] = 2 / groups - 1
    out[FEATURE.freedom] = _squashed(it.counts[2] / (8 * users * groups))
    out[FEATURE.snr] = audible * snr
    out[FEATURE.surface] = 2 * by_surface / (both + GUARD) - 1
    out[FEATURE.saturation] = audible * (2 * saturation / users - 1.5)
    out[FEATURE.clash] = audible * (1 - 2 * quiet / users)
    out[FEATURE.floors] = it.counts[FLOORS]
    return used + negligible(beams)


@routine
def find_settings(table: Matrix, features: Vector, out: Matrix) -> None:
    """out[0] = exp(features @ table), as (a series of x / 64)^64, which takes whole lanes."""
    for column in range(0, out.shape[-1], WIDTH):
        x = zeros(out)
        for row in range(len(features)):
            x += features[row] * load(table, row, column)
        x = if_below(x, _LEAST_LOGARITHM, _LEAST_LOGARITHM, x) * (1 / 2**_HALVINGS)
        power = zeros(out) + 1
        for term in range(_TERMS, 0, -1):
            power = 1 + power * x * (1 / term)
        for _ in range(_HALVINGS):
            power = power * power
        store(out, 0, column, power)


@routine
def forecast(it: Instance, table: Matrix, features: Vector) -> float:
    """The sum rate that the layer of ``table`` expects of the current point, in bit/s/Hz."""
    groups = rate = interference = spread = 0.0
    for g in range(it.counts[1]):
        weight = it.alive[g] * it.weight[g]
        groups, rate = groups + weight, rate + weight * it.worst[g]
    for k in range(it.counts[0]):
        part = it.alive[it.group[k]] * it.weight[it.group[k]] / it.size[it.group[k]]
        interference += part * math.log1p(it.users[LEAKAGE, k])
        spread += part * (it.users[NATS, k] - it.worst[it.group[k]])
    gain = 0.0
    for row in range(len(features)):
        gain += features[row] * (
            table[row, FORECAST.groups] * groups
            + table[row, FORECAST.rate] * rate
            + table[row, FORECAST.interference] * interference
            + table[row, FORECAST.spread] * spread
        )
    trust = min(max(2 * (rate + spread) / it.heaviest[0] - 1, 0.0), 1.0)
    return (rate + trust * gain) / NATS_PER_BIT
