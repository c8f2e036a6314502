"""The functions of a point: rates, the smoothed objective, its gradients and the step scales."""

import math
from typing import NamedTuple

import numpy as np

from unfold_irs.kernels.differentiable import slope, step_scale
from unfold_irs.kernels.differentiable.products import channel_backward
from unfold_irs.kernels.differentiable.workspace import (
    Backward,
    Forward,
    ProblemGradients,
    is_finite,
    new_backward,
    new_forward,
    read_instance,
    take_problem_gradients,
)
from unfold_irs.kernels.instance import NATS, NATS_PER_BIT, Batch, Instance, Vector, new_instance
from unfold_irs.kernels.matrices import Matrix, clear, complex_matrix, read, write
from unfold_irs.kernels.objectives import smoothed
from unfold_irs.kernels.rates import update_channel
from unfold_irs.kernels.simd.jit import kernel, routine
from unfold_irs.kernels.simd.shared import release, share


class Quantities(NamedTuple):
    """What `evaluate` can give, by the names of the tools. Each needs those before it."""

    merit: int  # which has no backward pass
    user_rates: int
    group_rates: int
    sum_rate: int
    smoothed_objective: int
    gradients: int
    step_scale: int


QUANTITY = Quantities(*range(len(Quantities._fields)))


@routine
def _group_nats(it: Instance, tau: float, out: Vector) -> None:
    """Twin of `core.rates.group_nats`. A ``tau`` of infinity gives the true minimum."""
    for g in range(len(out)):
        out[g] = 0.0
    for k in range(len(it.group) if tau < math.inf else 0):
        g = it.group[k]
        out[g] += math.expm1(-tau * (it.users[NATS, k] - it.worst[g])) / it.size[g]
    for g in range(len(out)):
        out[g] = it.worst[g] - math.log1p(out[g]) / tau if out[g] else it.worst[g]


@routine
def _group_nats_backward(
    it: Instance, d: Backward, tau: float, nats: Vector, d_nats: Vector
) -> float:
    """Returns d_tau. Users who tie for a true minimum share its gradient, as in torch."""
    mass, d_tau = d.pools[0], 0.0
    for g in range(len(mass)):
        mass[g] = 0.0
    for k in range(len(it.group)):
        gap = it.users[NATS, k] - it.worst[it.group[k]]
        d.softmax[k] = 1.0 if gap == 0 else math.exp(-tau * gap)
        mass[it.group[k]] += d.softmax[k]
    for k in range(len(it.group)):
        g = it.group[k]
        part = d_nats[g] * d.softmax[k] / mass[g]
        d.nats[k] += part
        d_tau += part * (it.users[NATS, k] - nats[g]) / tau
    return d_tau


@routine
def _gradients(it: Instance, work: Forward, beams: Matrix, in_tiles: Matrix) -> None:
    slope.beam_gradient(it, work)
    slope.illuminate(it, beams)
    slope.tile_gradient(it, work, in_tiles)


@kernel
def evaluate(
    first: int,
    last: int,
    batch: Batch,
    quantity: int,
    beamformers: np.ndarray,
    reflection: np.ndarray,
    taus: np.ndarray,
    values: np.ndarray,
    in_beamformers: np.ndarray,
    in_reflection: np.ndarray,
    is_sound: np.ndarray,
) -> None:
    """Fill one `QUANTITY` of instances ``first`` to ``last - 1``.

    Args:
        taus: [B or 1].
        values: real [B, ...] as [B, columns], for all but the gradients.
        in_beamformers, in_reflection: for the gradients.
        is_sound: [1]; cleared by NaN or Inf in a point.
    """
    it, work = share(new_instance(batch)), share(new_forward(batch))
    beams = complex_matrix(len(it.tx_irs), len(it.weight), batch.power)
    tiles = complex_matrix(1, reflection.shape[1], batch.power)
    in_tiles, nats = work.moved_tiles, it.group_scratch[0]
    for b in range(first, last):
        tau = taus[b % len(taus)]
        read_instance(batch, b, it, work)
        read(beamformers[b], beams)
        read(reflection[b : b + 1], tiles)
        if not (is_finite(beams) and is_finite(tiles)):
            is_sound[0] = False
        update_channel(it, tiles)
        merit = slope.reception(it, work, beams)
        if quantity == QUANTITY.merit:
            values[b, 0] = merit
        elif quantity == QUANTITY.user_rates:
            for k in range(len(it.group)):
                values[b, k] = it.users[NATS, k] / NATS_PER_BIT
        elif quantity == QUANTITY.group_rates:
            _group_nats(it, tau, nats)
            for g in range(len(nats)):
                values[b, g] = nats[g] / NATS_PER_BIT
        elif quantity == QUANTITY.sum_rate:
            _group_nats(it, tau, nats)
            weighted = 0.0
            for g in range(len(nats)):
                weighted += it.weight[g] * nats[g]
            values[b, 0] = weighted / NATS_PER_BIT
        elif quantity == QUANTITY.smoothed_objective:
            values[b, 0] = smoothed(it, tau)
        else:
            slope.slopes(it, work, tau)
            _gradients(it, work, beams, in_tiles)
            if quantity == QUANTITY.gradients:
                write(work.beam_gradient, in_beamformers[b])
                write(in_tiles, in_reflection[b : b + 1])
            else:
                values[b, 0] = step_scale.beam_scale(it, work, beams).value
                values[b, 1] = step_scale.tile_scale(it, work, tiles, in_tiles).value
    release(work)
    release(it)


@routine
def _rates_backward(
    it: Instance, d: Backward, quantity: int, tau: float, d_values: np.ndarray
) -> float:
    if quantity == QUANTITY.user_rates:
        for k in range(len(it.group)):
            d.nats[k] = d_values[k] / NATS_PER_BIT
        return 0.0
    nats, d_nats = it.group_scratch[0], it.group_scratch[1]
    _group_nats(it, tau, nats)
    for g in range(len(nats)):
        if quantity == QUANTITY.group_rates:
            d_nats[g] = d_values[g] / NATS_PER_BIT
        else:
            d_nats[g] = d_values[0] * it.weight[g] / NATS_PER_BIT
            d.weight[g] += d_values[0] * nats[g] / NATS_PER_BIT
    return _group_nats_backward(it, d, tau, nats, d_nats)


@routine
def _scales_backward(
    it: Instance, work: Forward, d: Backward, beams: Matrix, tiles: Matrix, d_values: np.ndarray
) -> None:
    in_tiles = work.moved_tiles
    _gradients(it, work, beams, in_tiles)
    clear(d.beam_gradient)
    clear(d.tile_gradient)
    scale = step_scale.beam_scale(it, work, beams)
    step_scale.beam_scale_backward(it, work, d, beams, scale, float(d_values[0]))
    scale = step_scale.tile_scale(it, work, tiles, in_tiles)
    step_scale.tile_scale_backward(it, work, d, beams, tiles, in_tiles, scale, float(d_values[1]))


@kernel
def evaluate_backward(
    first: int,
    last: int,
    batch: Batch,
    quantity: int,
    beamformers: np.ndarray,
    reflection: np.ndarray,
    taus: np.ndarray,
    d_values: np.ndarray,
    d_batch: ProblemGradients,
    d_beamformers: np.ndarray,
    d_reflection: np.ndarray,
    d_taus: np.ndarray,
) -> None:
    """Fill the last four from ``d_values``; for the gradients, from what the next two hold."""
    it, work = share(new_instance(batch)), share(new_forward(batch))
    d = share(new_backward(batch, d_batch))
    beams = complex_matrix(len(it.tx_irs), len(it.weight), batch.power)
    tiles = complex_matrix(1, reflection.shape[1], batch.power)
    for b in range(first, last):
        tau = taus[b % len(taus)]
        read_instance(batch, b, it, work)
        read(beamformers[b], beams)
        read(reflection[b : b + 1], tiles)
        update_channel(it, tiles)
        slope.reception(it, work, beams)
        clear(d.beams)
        clear(d.tiles)
        if quantity < QUANTITY.smoothed_objective:
            d_taus[b] = _rates_backward(it, d, quantity, tau, d_values[b])
        else:
            slope.slopes(it, work, tau)
            d_value = float(d_values[b, 0]) if quantity == QUANTITY.smoothed_objective else 0.0
            if quantity == QUANTITY.gradients:
                read(d_beamformers[b], d.beam_gradient)
                read(d_reflection[b : b + 1], d.tile_gradient)
            elif quantity == QUANTITY.step_scale:
                _scales_backward(it, work, d, beams, tiles, d_values[b])
            if quantity > QUANTITY.smoothed_objective:
                slope.beam_gradient_backward(it, work, d)
                slope.tile_gradient_backward(it, work, d, beams)
            d_taus[b] = slope.slopes_backward(it, d, tau, d_value)
        slope.reception_backward(it, d, beams)
        channel_backward(it, d, tiles)
        write(d.beams, d_beamformers[b])
        write(d.tiles, d_reflection[b : b + 1])
        take_problem_gradients(d, b, d_batch)
    release(d)
    release(work)
    release(it)
