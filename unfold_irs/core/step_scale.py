"""The length of a gradient step that an instance can take, whatever its size and power.

    scale = 1 / (curvature along g + `TRUST` |g| / |x|)

Here g is the gradient in the block x less the radial part that the projection undoes. In closed
form the curvature is sum_kl |w_k dR_k / d|Y_kl|^2| |dY_kl|^2 / |g|^2, with dY the change of Y along
g. Otherwise it is the gradient's change over a short move.
"""

from torch import Tensor

from unfold_irs.core.algebra import abs2, inner, negligible
from unfold_irs.core.constants import TRUST
from unfold_irs.core.objectives import Gradient
from unfold_irs.core.problem import Point
from unfold_irs.core.states import mean_over_states

_PROBE = 1e-2  # of |x|
_AT_BUDGET = 0.99  # of the power


def beam_scale(here: Gradient, gradient: Tensor) -> Tensor:
    """[B], in watts per nat, for the ``gradient`` in F that was taken ``here``."""
    (beams, tiles), power, tiny = here.point, here.problem.power, negligible(gradient)
    # Sizes are taken relative to the power, so that `tiny` is negligible at any.
    size = inner(beams, beams) / power + tiny

    per_square = 1 / (size * power)
    if not isinstance(here.problem.objective, str):  # which may want less than the whole power
        per_square = per_square * ((inner(beams, gradient) > 0) & (size > _AT_BUDGET))

    def tangent(x: Tensor) -> Tensor:
        return x - (inner(beams, x) * per_square)[:, None, None] * beams

    direction = tangent(gradient)
    length = inner(direction, direction) * power + tiny
    if here.is_closed_form:
        curvature = _curvature_along(here, here.channel @ direction) * power * power / length
    else:
        move = (_PROBE * (size / length).sqrt() * power)[:, None, None] * direction
        change = tangent(here.at(Point(beams + move, tiles)).in_beams() - gradient)
        curvature = ((inner(change, change) * power + tiny) / size).sqrt() / _PROBE
    return power / (curvature + TRUST * length.sqrt() * size.rsqrt())


def tile_scale(here: Gradient, gradient: Tensor) -> Tensor:
    """[B], per nat, for the ``gradient`` in theta that was taken ``here``."""
    (beams, tiles), problem, tiny = here.point, here.problem, negligible(gradient)
    size = inner(tiles, tiles) + tiny

    def tangent(x: Tensor) -> Tensor:
        return x - (tiles.real * x.real + tiles.imag * x.imag) / (abs2(tiles) + tiny) * tiles

    direction = tangent(gradient)
    length = inner(direction, direction) + tiny
    if here.is_closed_form:
        change = problem.irs_user @ (direction[..., None] * (problem.tx_irs @ beams))
        curvature = mean_over_states(problem, _curvature_along(here, change)) / length
    else:
        move = (_PROBE * (size / length).sqrt())[:, None] * direction
        change = tangent(here.at(Point(beams, tiles + move)).in_tiles() - gradient)
        curvature = ((inner(change, change) + tiny) / size).sqrt() / _PROBE
    return 1 / (curvature + TRUST * length.sqrt() * size.rsqrt())


def _curvature_along(here: Gradient, change: Tensor) -> Tensor:
    sizes = here.in_gains.where(here.problem.membership, -here.in_gains)
    return (sizes * abs2(change)).sum((1, 2))
