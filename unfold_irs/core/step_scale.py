"""The length of a gradient step that an instance can take, whatever its size and power.

    scale = 1 / (curvature along g + `TRUST` |g| / |x|)

Here g is the gradient in the block x less the radial part that the projection undoes. In closed
form the curvature is sum_kl |w_k dR_k / d|Y_kl|^2| |dY_kl|^2 / |g|^2, with dY the change of Y along
g. Otherwise it is the gradient's change over a short move.
"""

from torch import Tensor

from unfold_irs.core.algebra import abs2, inner, negligible
from unfold_irs.core.apg import Slope, apg_iteration
from unfold_irs.core.constants import TRUST
from unfold_irs.core.objectives import Objective
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.states import mean_over_states

_PROBE = 1e-2  # of |x|
_AT_BUDGET = 0.99  # of the power


def scaled_iteration(
    problem: Problem,
    objective: Objective,
    point: Point,
    factor_beam: Tensor | float,
    factor_irs: Tensor | float,
    tau: Tensor | float,
) -> Point:
    """`apg_iteration`, with each step a factor times its scale."""
    return apg_iteration(
        problem, objective, point, factor_beam, factor_irs, tau, beam_scale, tile_scale
    )


def beam_scale(slope: Slope, gradient: Tensor) -> Tensor:
    """[B], in watts per nat, for the ``gradient`` in F."""
    (beams, tiles), power, tiny = slope.point, slope.problem.power, negligible(gradient)
    # Sizes are taken relative to the power, so that `tiny` is negligible at any.
    size = inner(beams, beams) / power + tiny

    per_square = 1 / (size * power)
    if not isinstance(slope.problem.objective, str):  # which may want less than the whole power
        per_square = per_square * ((inner(beams, gradient) > 0) & (size > _AT_BUDGET))

    def tangent(x: Tensor) -> Tensor:
        return x - (inner(beams, x) * per_square)[:, None, None] * beams

    direction = tangent(gradient)
    length = inner(direction, direction) * power + tiny
    if slope.is_closed_form:
        curvature = _bend(slope, slope.channel @ direction) * power * power / length
    else:
        move = (_PROBE * (size / length).sqrt() * power)[:, None, None] * direction
        change = tangent(slope.at(Point(beams + move, tiles)).in_beams() - gradient)
        curvature = ((inner(change, change) * power + tiny) / size).sqrt() / _PROBE
    return power / (curvature + TRUST * length.sqrt() * size.rsqrt())


def tile_scale(slope: Slope, gradient: Tensor) -> Tensor:
    """[B], per nat, for the ``gradient`` in theta."""
    (beams, tiles), problem, tiny = slope.point, slope.problem, negligible(gradient)
    size = inner(tiles, tiles) + tiny

    def tangent(x: Tensor) -> Tensor:
        return x - (tiles.real * x.real + tiles.imag * x.imag) / (abs2(tiles) + tiny) * tiles

    direction = tangent(gradient)
    length = inner(direction, direction) + tiny
    if slope.is_closed_form:
        change = problem.irs_user @ (direction[..., None] * (problem.tx_irs @ beams))
        curvature = mean_over_states(problem, _bend(slope, change)) / length
    else:
        move = (_PROBE * (size / length).sqrt())[:, None] * direction
        change = tangent(slope.at(Point(beams, tiles + move)).in_tiles() - gradient)
        curvature = ((inner(change, change) + tiny) / size).sqrt() / _PROBE
    return 1 / (curvature + TRUST * length.sqrt() * size.rsqrt())


def _bend(slope: Slope, change: Tensor) -> Tensor:
    sizes = slope.in_gains.where(slope.problem.membership, -slope.in_gains)
    return (sizes * abs2(change)).sum((1, 2))
