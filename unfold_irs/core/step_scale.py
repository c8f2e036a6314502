"""The length of a gradient step that an instance can take, whatever its size and power."""

from torch import Tensor

from unfold_irs.core.algebra import abs2, inner, negligible
from unfold_irs.core.apg import BeamBlock, Slope, along_batch

#: Where the objective is flat, a step of one scale moves x by at most |x| / `TRUST`.
TRUST = 0.1
_PROBE = 1e-2  # of |x|


def scale_of(slope: Slope) -> Tensor:
    """1 / (curvature along g + `TRUST` |g| / |x|), [B], with g the gradient less its radial part.

    For a built-in objective the curvature is sum_kl |w_k dR_k / d|Y_kl|^2| |dY_kl|^2 / |g|^2, with
    dY the change of Y along g. For a user's own, it is the gradient's change over a short move.
    """
    block, tiny = slope.block, negligible(slope.gradient)
    # Sizes are taken relative to this, so that `tiny` is negligible at any power.
    unit = block.problem.power if isinstance(block, BeamBlock) else 1.0
    direction = block.tangent(slope.gradient)
    length = inner(direction, direction) * unit + tiny
    size = inner(block.value, block.value) / unit + tiny
    if slope.in_gains is not None:
        bend = (slope.in_gains.abs() * abs2(block.linear_part(direction))).sum((1, 2))
        curvature = bend * unit * unit / length
    else:
        move = along_batch(_PROBE * (size / length).sqrt() * unit, direction) * direction
        there = block.objective.gradient(
            block.problem, block.with_value(block.value + move), slope.tau
        )
        change = block.tangent(there[block.index] - slope.gradient)
        curvature = ((inner(change, change) * unit + tiny) / size).sqrt() / _PROBE
    return unit / (curvature + TRUST * length.sqrt() * size.rsqrt())
