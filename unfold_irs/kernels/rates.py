"""Twins of the rates and gradients. Each leaves its result in the `Instance`."""

import math

from unfold_irs.kernels.instance import (
    ATTENTION,
    GOAL,
    INTERFERENCE,
    LEAKAGE,
    MIN_POWER,
    NATS,
    SIGNAL,
    Instance,
    Vector,
)
from unfold_irs.kernels.matrices import (
    Matrix,
    add_dots,
    clear,
    copy,
    inner,
    multiply,
    negligible,
    scale_columns,
)
from unfold_irs.kernels.objectives import lower, merit
from unfold_irs.kernels.simd.jit import routine
from unfold_irs.kernels.simd.lanes import WIDTH, abs2, conj, get, load, store, total, zeros


@routine
def update_channel(it: Instance, tiles: Matrix) -> None:
    """Z = direct + (irs_user * theta) tx_irs."""
    scale_columns(it.irs_user, it.counts[0], tiles, it.tile_scratch)
    copy(it.direct, it.channel)
    add_dots(it.tile_scratch, it.counts[0], it.tx_irs, len(it.tx_irs), it.channel)


@routine
def split_gains(it: Instance) -> None:
    """Every user's signal and leakage, from Y."""
    for k in range(it.counts[0]):
        wanted = unwanted = zeros(it.own)
        for lane in range(0, it.own.shape[1], WIDTH):
            power, own = abs2(load(it.amplitudes, k, lane)), load(it.own, k, lane)
            wanted += power * own
            unwanted += power * (1 - own)
        it.users[SIGNAL, k], it.users[LEAKAGE, k] = total(wanted), total(unwanted)


@routine
def rates_with(it: Instance, noise: Vector | None) -> None:
    """Every user's interference and rate, after `split_gains`. The ``noise`` [K] is 1 if None."""
    for g in range(it.counts[1]):
        it.worst[g] = math.inf
    for k in range(it.counts[0]):
        interference = (1.0 if noise is None else noise[k]) + it.users[LEAKAGE, k]
        sinr = it.users[SIGNAL, k] / interference
        nats = math.log(1 + sinr) if sinr > 0.1 else math.log1p(sinr)  # which is slower
        it.users[INTERFERENCE, k], it.users[NATS, k] = interference, nats
        it.worst[it.group[k]] = lower(it.worst[it.group[k]], nats)


@routine
def receive(it: Instance) -> float:
    """Every user's signal, interference and rate from Y. Returns the objective's merit."""
    split_gains(it)
    rates_with(it, None)
    return merit(it)


@routine
def transmit(it: Instance, beams: Matrix) -> float:
    """Y = Z F, then `receive`."""
    multiply(it.channel, it.counts[0], beams, it.amplitudes)
    if it.counts[GOAL] == MIN_POWER:
        it.load[0] = inner(beams, beams) + negligible(beams)
    return receive(it)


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
    end = out.shape[-1]
    if beams == 0:
        clear(out)
    # Two beams by two runs of tiles at a time, which keeps the multipliers busy.
    for j in range(0, beams, 2):
        j2 = min(j + 1, beams - 1)
        for m in range(0, end, 2 * WIDTH):
            m2 = min(m + WIDTH, end - WIDTH)
            s11 = s12 = s21 = s22 = zeros(out)
            for k in range(users):
                back1, back2 = conj(load(irs_user, k, m)), conj(load(irs_user, k, m2))
                first, second = get(slopes, k, j), get(slopes, k, j2)
                s11 += back1 * first
                s12 += back1 * second
                s21 += back2 * first
                s22 += back2 * second
            s11, s21 = s11 * conj(load(illumination, j, m)), s21 * conj(load(illumination, j, m2))
            if j2 > j:
                s11 += s12 * conj(load(illumination, j2, m))
                s21 += s22 * conj(load(illumination, j2, m2))
            if j:
                s11, s21 = s11 + load(out, 0, m), s21 + load(out, 0, m2)
            store(out, 0, m, s11)
            store(out, 0, m2, s21)
