"""The end of every compiled solve: set the groups' powers, and measure the point."""

import numpy as np

from unfold_irs.core.constants import TARGET_TOLERANCE
from unfold_irs.kernels.instance import (
    GOAL,
    MAX_MIN,
    MIN_POWER,
    NATS,
    NATS_PER_BIT,
    Batch,
    Instance,
    new_instance,
    read_feed,
    read_point,
    read_users,
    write_point,
)
from unfold_irs.kernels.matrices import Matrix, complex_matrix, inner
from unfold_irs.kernels.objectives import sum_rate, worst_ratio
from unfold_irs.kernels.power_control import new_powers, settle
from unfold_irs.kernels.rates import transmit, update_channel
from unfold_irs.kernels.simd.jit import kernel, routine
from unfold_irs.kernels.simd.shared import release, share

#: Rows of ``figures``.
SUM_RATE, VALUE, POWER, MERIT = range(4)


@routine
def report(
    batch: Batch,
    b: int,
    it: Instance,
    beams: Matrix,
    merit: float,
    user_rates: np.ndarray,
    group_rates: np.ndarray,
    figures: np.ndarray,
    feasible: np.ndarray,
) -> None:
    """Fill in instance ``b``, after `transmit` with every group served.

    Rates are in bit/s/Hz, and ``figures`` is [4, B]. The sum rate is NaN if any user's rate is
    not finite.
    """
    groups = batch.groups
    rate, watts = sum_rate(it), inner(beams, beams) * batch.power[b]
    row, met = 0, True
    for g in range(len(batch.weights)):
        group_rates[b, g] = it.worst[g] / NATS_PER_BIT
        met &= (it.worst[g] - it.target[g]) / NATS_PER_BIT >= -TARGET_TOLERANCE
        for k in range(len(groups)):
            if groups[k] == g:
                user_rates[b, k] = it.users[NATS, row] / NATS_PER_BIT
                if not np.isfinite(user_rates[b, k]):
                    rate = np.nan
                row += 1
    value = watts if it.counts[GOAL] == MIN_POWER else rate
    if it.counts[GOAL] == MAX_MIN:
        value = worst_ratio(it, it.weight) / NATS_PER_BIT
    figures[SUM_RATE, b], figures[VALUE, b] = rate, value
    figures[POWER, b], figures[MERIT, b], feasible[b] = watts, merit, met


@kernel
def finish(
    first: int,
    last: int,
    batch: Batch,
    everyone: np.ndarray,
    with_settling: bool,
    beamformers: np.ndarray,
    reflection: np.ndarray,
    user_rates: np.ndarray,
    group_rates: np.ndarray,
    figures: np.ndarray,
    feasible: np.ndarray,
) -> None:
    """`report` instances ``first`` to ``last - 1``; ``with_settling`` changes the beams first."""
    power = batch.power
    it = share(new_instance(batch))
    powers = share(new_powers(it))
    beams = complex_matrix(len(it.tx_irs), len(everyone), power)
    tiles = complex_matrix(1, reflection.shape[1], power)
    for b in range(first, last):
        read_feed(batch, b, it)
        read_users(batch, b, everyone, it)
        read_point(beamformers[b], reflection[b], power[b], everyone, beams, tiles)
        update_channel(it, tiles)
        merit = transmit(it, beams)
        if with_settling:
            settle(it, powers, beams)
            merit = transmit(it, beams)
            write_point(beams, tiles, power[b], everyone, beamformers[b], reflection[b])
        report(batch, b, it, beams, merit, user_rates, group_rates, figures, feasible)
    release(powers)
    release(it)
