"""Twins of `core.projections`."""

import math

import numpy as np

from unfold_irs.kernels.differentiable.workspace import is_finite
from unfold_irs.kernels.matrices import (
    Matrix,
    blend,
    complex_matrix,
    inner,
    negligible,
    read,
    write,
)
from unfold_irs.kernels.simd.jit import kernel, routine
from unfold_irs.kernels.simd.lanes import (
    WIDTH,
    abs2,
    conj,
    if_below,
    imag,
    load,
    put,
    real,
    sqrt,
    store,
)


@routine
def onto_ball(beams: Matrix, budget: float, out: Matrix) -> None:
    """out = the nearest beams within ``budget`` watts."""
    blend(1 / math.sqrt(max(inner(beams, beams) / budget, 1.0)), beams, 0.0, beams, out)


@routine
def onto_ball_backward(beams: Matrix, budget: float, d_beams: Matrix) -> float:
    """Turns ``d_beams`` from the output's gradient into the input's. Returns d_budget."""
    square = inner(beams, beams)
    if square < budget:
        return 0.0
    shrink, along = math.sqrt(budget / square), inner(d_beams, beams)
    blend(shrink, d_beams, -shrink * along / square, beams, d_beams)
    return shrink * along / (2 * budget)


@routine
def _larger_part(z: complex) -> float:
    """max(|Re z|, |Im z|) of lanes. Dividing by it first keeps the square in range."""
    across = if_below(real(z), 0.0, -1 * real(z), real(z))
    up = if_below(imag(z), 0.0, -1 * imag(z), imag(z))
    return if_below(across, up, up, across)


@routine
def onto_circle(tiles: Matrix, count: int, out: Matrix) -> None:
    """out = tiles / |tiles| for the first ``count``; a negligible entry goes to 1."""
    tiny = negligible(tiles)
    for m in range(0, tiles.shape[-1], WIDTH):
        size = _larger_part(load(tiles, 0, m))
        scaled = if_below(size, tiny, 1 + 0j, load(tiles, 0, m) * (1 / size))
        store(out, 0, m, scaled * (1 / sqrt(abs2(scaled))))
    for m in range(count, tiles.shape[-1]):
        put(out, 0, m, 0.0)


@routine
def onto_circle_backward(tiles: Matrix, projected: Matrix, d_tiles: Matrix) -> None:
    """Turns ``d_tiles`` from the output's gradient into the input's."""
    tiny = negligible(tiles)
    for m in range(0, tiles.shape[-1], WIDTH):
        tile, unit, d_unit = load(tiles, 0, m), load(projected, 0, m), load(d_tiles, 0, m)
        d_tile = (d_unit - real(conj(unit) * d_unit) * unit) * (1 / real(conj(unit) * tile))
        store(d_tiles, 0, m, if_below(_larger_part(tile), tiny, 0j, d_tile))


@kernel
def project(
    first: int,
    last: int,
    power: np.ndarray,
    beamformers: np.ndarray,
    reflection: np.ndarray,
    new_beamformers: np.ndarray,
    new_reflection: np.ndarray,
    is_sound: np.ndarray,
) -> None:
    """Project instances ``first`` to ``last - 1``. NaN or Inf clears ``is_sound`` [1]."""
    beams = complex_matrix(beamformers.shape[1], beamformers.shape[2], power)
    tiles = complex_matrix(1, reflection.shape[1], power)
    for b in range(first, last):
        read(beamformers[b], beams)
        read(reflection[b : b + 1], tiles)
        if not (is_finite(beams) and is_finite(tiles)):
            is_sound[0] = False
        onto_ball(beams, float(power[b]), beams)
        onto_circle(tiles, reflection.shape[1], tiles)
        write(beams, new_beamformers[b])
        write(tiles, new_reflection[b : b + 1])


@kernel
def project_backward(
    first: int,
    last: int,
    power: np.ndarray,
    beamformers: np.ndarray,
    reflection: np.ndarray,
    d_power: np.ndarray,
    d_beamformers: np.ndarray,
    d_reflection: np.ndarray,
) -> None:
    """Fill ``d_power``, and turn the last two from the outputs' gradients into the inputs'."""
    (_, antennas, groups), size = beamformers.shape, reflection.shape[1]
    beams, d_beams = (
        complex_matrix(antennas, groups, power),
        complex_matrix(antennas, groups, power),
    )
    tiles, d_tiles = complex_matrix(1, size, power), complex_matrix(1, size, power)
    projected = complex_matrix(1, size, power)
    for b in range(first, last):
        read(beamformers[b], beams)
        read(d_beamformers[b], d_beams)
        d_power[b] = onto_ball_backward(beams, float(power[b]), d_beams)
        write(d_beams, d_beamformers[b])
        read(reflection[b : b + 1], tiles)
        read(d_reflection[b : b + 1], d_tiles)
        onto_circle(tiles, size, projected)
        onto_circle_backward(tiles, projected, d_tiles)
        write(d_tiles, d_reflection[b : b + 1])
