"""Twins of the rates and gradients. Each leaves its result in the `Instance`."""

import math

import numpy as np

from unfold_irs.kernels.instance import (
    ATTENTION,
    INTERFERENCE,
    NATS,
    SCORE,
    SIGNAL,
    Batch,
    Instance,
    new_instance,
    read_feed,
    read_point,
    read_users,
)
from unfold_irs.kernels.matrices import (
    Matrix,
    add_dots,
    complex_matrix,
    copy,
    multiply,
    scale_columns,
)
from unfold_irs.kernels.simd.jit import kernel, routine
from unfold_irs.kernels.simd.lanes import WIDTH, abs2, conj, get, load, store, total, zeros
from unfold_irs.kernels.simd.shared import release, share

NATS_PER_BIT = math.log(2)


@routine
def update_channel(it: Instance, tiles: Matrix) -> None:
    """Z = direct + (irs_user * theta) tx_irs."""
    scale_columns(it.irs_user, it.counts[0], tiles, it.tile_scratch)
    copy(it.direct, it.channel)
    add_dots(it.tile_scratch, it.counts[0], it.tx_irs, len(it.tx_irs), it.channel)


@routine
def receive(it: Instance) -> float:
    """Signal, interference and rate of every user from Y. Returns the sum rate in bit/s/Hz."""
    worst = it.group_scratch[0]
    for g in range(it.counts[1]):
        worst[g] = math.inf
    for k in range(it.counts[0]):
        wanted = unwanted = zeros(it.own)
        for lane in range(0, it.own.shape[1], WIDTH):
            power, own = abs2(load(it.amplitudes, k, lane)), load(it.own, k, lane)
            wanted += power * own
            unwanted += power * (1 - own)
        signal, interference = float(total(wanted)), 1.0 + total(unwanted)
        nats = math.log1p(signal / interference)
        it.users[SIGNAL, k], it.users[INTERFERENCE, k] = signal, interference
        it.users[NATS, k] = nats
        if not nats >= worst[it.group[k]]:  # keeps a NaN
            worst[it.group[k]] = nats
    result = 0.0
    for g in range(it.counts[1]):
        result += it.weight[g] * worst[g]
    return result / NATS_PER_BIT


@routine
def transmit(it: Instance, beams: Matrix) -> float:
    """Y = Z F, then `receive`."""
    multiply(it.channel, it.counts[0], beams, it.amplitudes)
    return receive(it)


@routine
def attend(it: Instance) -> None:
    """ATTENTION = weight times the softmax of SCORE within each group.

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
        # The cut-off keeps subnormal numbers, which are slow, out of the gradients.
        share = 1.0 if gap == 0 else 0.0 if gap < -40 else math.exp(gap)
        it.users[ATTENTION, k] = share
        mass[it.group[k]] += share
    for k in range(it.counts[0]):
        it.users[ATTENTION, k] *= it.weight[it.group[k]] / mass[it.group[k]]


@routine
def smoothed(it: Instance, tau: float) -> float:
    """The smoothed objective in nats, after `receive`. Sets ATTENTION."""
    for k in range(it.counts[0]):
        it.users[SCORE, k] = -tau * it.users[NATS, k]
    attend(it)
    result = 0.0
    for g in range(it.counts[1]):
        peak, mass = it.group_scratch[0, g], it.group_scratch[1, g]
        result -= it.weight[g] * (peak + math.log(mass) if mass > 1 else peak)
    return result / tau


@routine
def amplitude_gradient(it: Instance, out: Matrix) -> None:
    """D [K, G], after `smoothed`."""
    for k in range(it.counts[0]):
        signal, interference = it.users[SIGNAL, k], it.users[INTERFERENCE, k]
        gain = it.users[ATTENTION, k] / (signal + interference)
        harm = gain * signal / interference
        for lane in range(0, out.shape[-1], WIDTH):
            own = load(it.own, k, lane)
            store(out, k, lane, load(it.amplitudes, k, lane) * (own * gain - (1 - own) * harm))


@routine
def reflection_gradient(
    irs_user: Matrix, users: int, illumination: Matrix, beams: int, slopes: Matrix, out: Matrix
) -> None:
    """out_m = sum_kl conj(irs_user_km illumination_lm) slopes_kl."""
    for m in range(0, out.shape[-1], WIDTH):
        result = zeros(out)
        for j in range(0, beams, 2):
            j2 = min(j + 1, beams - 1)
            first = second = zeros(out)
            for k in range(users):
                back = conj(load(irs_user, k, m))
                first += back * get(slopes, k, j)
                second += back * get(slopes, k, j2)
            result += first * conj(load(illumination, j, m))
            if j2 > j:
                result += second * conj(load(illumination, j2, m))
        store(out, 0, m, result)


@kernel
def measure(
    first: int,
    last: int,
    batch: Batch,
    everyone: np.ndarray,
    beamformers: np.ndarray,
    reflection: np.ndarray,
    user_rates: np.ndarray,
    group_rates: np.ndarray,
    sum_rate: np.ndarray,
) -> None:
    """Fill the three rates, in bit/s/Hz, of instances ``first`` to ``last - 1``."""
    groups, power = batch[3], batch[4]
    it = share(new_instance(batch))
    beams = complex_matrix(len(it.tx_irs), len(everyone), power)
    tiles = complex_matrix(1, reflection.shape[1], power)
    for b in range(first, last):
        read_feed(batch, b, it)
        read_users(batch, b, everyone, it)
        read_point(beamformers[b], reflection[b], power[b], everyone, beams, tiles)
        update_channel(it, tiles)
        sum_rate[b] = transmit(it, beams)
        row = 0
        for g in range(len(everyone)):
            group_rates[b, g] = it.group_scratch[0, g] / NATS_PER_BIT
            for k in range(len(groups)):
                if groups[k] == g:
                    user_rates[b, k] = it.users[NATS, row] / NATS_PER_BIT
                    row += 1
    release(it)
