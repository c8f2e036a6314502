"""Twin of `core.step_scale`. Each block's routine follows `slopes` at the present point."""

import math
from typing import NamedTuple

from unfold_irs.core.constants import TRUST
from unfold_irs.kernels.differentiable.products import (
    add,
    add_adjoint_times,
    add_times_adjoint,
    links_backward,
    pull,
    push,
)
from unfold_irs.kernels.differentiable.workspace import Backward, Forward
from unfold_irs.kernels.instance import ATTENTION, INTERFERENCE, SIGNAL, Instance
from unfold_irs.kernels.matrices import (
    Matrix,
    add_dots,
    blend,
    clear,
    inner,
    multiply,
    multiply_adjoint,
    negligible,
    scale_columns,
)
from unfold_irs.kernels.simd.jit import routine
from unfold_irs.kernels.simd.lanes import WIDTH, abs2, conj, load, real, store, total, zeros


class Scale(NamedTuple):
    """value = unit / (curvature + `TRUST` sqrt(length / size))."""

    value: float
    unit: float  # the power for F, and 1 for theta
    size: float  # |x|^2 / unit
    length: float  # |tangent|^2 unit
    curvature: float


@routine
def _scale(it: Instance, change: Matrix, x: Matrix, tangent: Matrix, unit: float) -> Scale:
    bend = zeros(it.own)
    for k in range(len(it.group)):
        signal, interference = it.users[SIGNAL, k], it.users[INTERFERENCE, k]
        gain = it.users[ATTENTION, k] / (signal + interference)
        harm = gain * signal / interference
        for lane in range(0, change.shape[-1], WIDTH):
            own = load(it.own, k, lane)
            bend += abs2(load(change, k, lane)) * (own * gain + (1 - own) * harm)
    size = inner(x, x) / unit + negligible(x)
    length = inner(tangent, tangent) * unit + negligible(x)
    curvature = total(bend) * unit * unit / length
    return Scale(
        unit / (curvature + TRUST * math.sqrt(length / size)), unit, size, length, curvature
    )


@routine
def _scale_backward(
    it: Instance, d: Backward, change: Matrix, scale: Scale, d_scale: float
) -> tuple[float, float, float]:
    """Turns ``change`` into its gradient. Returns those in the unit, the size and the length."""
    d_divisor = -d_scale * scale.value**2 / scale.unit
    d_bend = d_divisor * scale.unit**2 / scale.length
    for k in range(len(it.group)):
        signal, interference = it.users[SIGNAL, k], it.users[INTERFERENCE, k]
        gain = 2 * d_bend * it.users[ATTENTION, k] / (signal + interference)
        harm = gain * signal / interference
        owns = others = zeros(it.own)
        for lane in range(0, change.shape[-1], WIDTH):
            own, moved = load(it.own, k, lane), load(change, k, lane)
            owns += abs2(moved) * own
            others += abs2(moved) * (1 - own)
            store(change, k, lane, moved * (own * gain + (1 - own) * harm))
        d.own_gain[k] += d_bend * total(owns)
        d.other_gains[k] -= d_bend * total(others)
    half_trust = TRUST * math.sqrt(scale.length / scale.size) / 2
    d_unit = (d_scale * scale.value + 2 * d_divisor * scale.curvature) / scale.unit
    d_size = -d_divisor * half_trust / scale.size
    return d_unit, d_size, d_divisor * (half_trust - scale.curvature) / scale.length


@routine
def beam_scale(it: Instance, work: Forward, beams: Matrix) -> Scale:
    """The scale for F, after `beam_gradient`."""
    power = work.power[0]
    radial = inner(beams, work.beam_gradient) / (inner(beams, beams) + negligible(beams) * power)
    blend(1.0, work.beam_gradient, -radial, beams, work.beam_tangent)
    multiply(it.channel, len(it.group), work.beam_tangent, work.change)
    return _scale(it, work.change, beams, work.beam_tangent, power)


@routine
def beam_scale_backward(
    it: Instance, work: Forward, d: Backward, beams: Matrix, scale: Scale, d_scale: float
) -> None:
    """To F, its gradient, Z, the power and the gains."""
    gradient, tangent, d_tangent, power = (
        work.beam_gradient,
        work.beam_tangent,
        d.like_beams,
        scale.unit,
    )
    d_power, d_size, d_length = _scale_backward(it, d, work.change, scale, d_scale)
    add_times_adjoint(d, work.change, tangent, d.channel)
    multiply_adjoint(it.channel, len(it.group), work.change, d_tangent)
    add(2 * d_length * power, tangent, d_tangent)

    square = scale.size * power
    radial = inner(beams, gradient) / square
    d_along = -inner(d_tangent, beams) / square
    d_square = -d_along * radial
    add(1.0, d_tangent, d.beam_gradient)
    add(d_along, beams, d.beam_gradient)
    add(-radial, d_tangent, d.beams)
    add(d_along, gradient, d.beams)
    add(2 * (d_square + d_size / power), beams, d.beams)
    d.power[0] += d_power + d_length * inner(tangent, tangent) + d_square * negligible(beams)
    d.power[0] -= d_size * inner(beams, beams) / power**2


@routine
def tile_scale(it: Instance, work: Forward, tiles: Matrix, gradient: Matrix) -> Scale:
    """The scale for theta, after `illuminate`."""
    users, groups, tiny = len(it.group), len(it.weight), negligible(tiles)
    for m in range(0, tiles.shape[-1], WIDTH):
        tile, slope = load(tiles, 0, m), load(gradient, 0, m)
        radial = real(conj(tile) * slope) / (abs2(tile) + tiny)
        store(work.tile_tangent, 0, m, slope - radial * tile)
    scale_columns(it.illumination, groups, work.tile_tangent, it.tile_scratch)
    clear(work.change)
    add_dots(it.irs_user, users, it.tile_scratch, groups, work.change)
    return _scale(it, work.change, tiles, work.tile_tangent, 1.0)


@routine
def tile_scale_backward(
    it: Instance,
    work: Forward,
    d: Backward,
    beams: Matrix,
    tiles: Matrix,
    gradient: Matrix,
    scale: Scale,
    d_scale: float,
) -> None:
    """To theta, its gradient, F, the links and the gains. The change of Y is push(tangent) F."""
    tangent, tiny = work.tile_tangent, negligible(tiles)
    _, d_size, d_length = _scale_backward(it, d, work.change, scale, d_scale)
    push(it, tangent, d.like_channel)
    add_adjoint_times(d, d.like_channel, work.change, d.beams)
    clear(d.like_channel)
    add_times_adjoint(d, work.change, beams, d.like_channel)
    links_backward(it, d, tangent, d.like_channel)
    pull(it, d.like_channel, d.like_tiles)
    for m in range(0, tiles.shape[-1], WIDTH):
        tile, slope = load(tiles, 0, m), load(gradient, 0, m)
        d_tangent = load(d.like_tiles, 0, m) + 2 * d_length * load(tangent, 0, m)
        inverse = 1 / (abs2(tile) + tiny)
        radial = real(conj(tile) * slope) * inverse
        d_along = -1 * real(conj(d_tangent) * tile) * inverse
        d_tile = d_along * slope - radial * d_tangent + 2 * (d_size - d_along * radial) * tile
        store(d.tiles, 0, m, load(d.tiles, 0, m) + d_tile)
        store(d.tile_gradient, 0, m, load(d.tile_gradient, 0, m) + d_tangent + d_along * tile)
