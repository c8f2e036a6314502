"""L-BFGS ascent on rows of real variables, each row with its own memory and line search.

With the last steps in the rows of S, the decreases of the gradient g along them in Y, R the upper
triangle of S Y^T in order of age and D its diagonal, the two-loop recursion has the compact form

    a = R^-1 S g        q = scale (g - Y^T a)        direction = q + S^T R^-T (D a - Y q)

An iteration is one trial in every row. A row whose trial fails stays and shortens its next step,
so no row waits for another's line search.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot, vector_norm

MEMORY = 20
FIRST_MOVE, LONGEST_MOVE = 1e-2, 0.5
SHRINK = 0.3
SUFFICIENT_GAIN = 1e-4

#: From variables [R, D] to the values [R] and their gradients [R, D].
Function = Callable[[Tensor], tuple[Tensor, Tensor]]


class Memory(NamedTuple):
    """A ring of the last steps, which is written in place. A slot of zeros is not in use."""

    steps: Tensor  #: S, [R, MEMORY, D]
    changes: Tensor  #: Y, [R, MEMORY, D]
    curvatures: Tensor  #: D, [R, 1, MEMORY]
    inverse: Tensor  #: R^-1, [R, MEMORY, MEMORY]


class Search(NamedTuple):
    """Where each row stands."""

    variables: Tensor  #: [R, D]
    value: Tensor  #: [R]
    gradient: Tensor  #: [R, D]
    scale: Tensor  #: [R], the inverse curvature outside the memory
    length: Tensor  #: [R], the share of the full step to try next
    memory: Memory


def begin(function: Function, variables: Tensor) -> Search:
    """A search at ``variables`` [R, D], which should be of order 1."""
    value, gradient = _finite(*function(variables))
    rows, size = variables.shape
    shapes = ((MEMORY, size), (MEMORY, size), (1, MEMORY), (MEMORY, MEMORY))
    memory = Memory(*(variables.new_zeros(rows, *shape) for shape in shapes))
    steepness = vector_norm(gradient, dim=1)
    scale = FIRST_MOVE / steepness.where(steepness > 0, 1)
    return Search(variables, value, gradient, scale, torch.ones_like(scale), memory)


def step(function: Function, search: Search, count: int) -> Search:
    """Iteration number ``count``. No row's value changes."""
    direction = _direction(search)
    reach = (LONGEST_MOVE / vector_norm(direction, dim=1)).clamp_max(1)
    move = (direction * (search.length * reach)[:, None]).nan_to_num(0, 0, 0)
    trial = search.variables + move
    value, gradient = _finite(*function(trial))
    accepted = value > search.value + SUFFICIENT_GAIN * vecdot(search.gradient, move).abs()

    change = search.gradient - gradient
    curvature, change_squared = vecdot(move, change), vecdot(change, change)
    least = (
        1e-6 * (change_squared * vecdot(move, move)).sqrt() + torch.finfo(curvature.dtype).eps ** 4
    )
    is_usable = accepted & (curvature > least)  # a failed trial says little of the curvature here
    _remember(search.memory, count % MEMORY, move, change, curvature.where(is_usable, torch.inf))
    return Search(
        trial.where(accepted[:, None], search.variables),
        value.where(accepted, search.value),
        gradient.where(accepted[:, None], search.gradient),
        (curvature / change_squared).where(is_usable, search.scale * (1 + accepted)),
        (search.length * SHRINK).masked_fill(accepted, 1),
        search.memory,
    )


def _finite(value: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
    """A row with NaN or Inf gets the value -inf and no gradient."""
    is_finite = (value + gradient.sum(1)).isfinite()
    return value.where(is_finite, -torch.inf), gradient.where(is_finite[:, None], 0)


def _direction(search: Search) -> Tensor:
    steps, changes, curvatures, inverse = search.memory
    gradient = search.gradient[:, None]
    shares = gradient.bmm(steps.mT).bmm(inverse.mT)
    plain = (gradient - shares.bmm(changes)) * search.scale[:, None, None]
    corrections = (curvatures * shares - plain.bmm(changes.mT)).bmm(inverse)
    return (plain + corrections.bmm(steps))[:, 0]


def _remember(memory: Memory, slot: int, move: Tensor, change: Tensor, curvature: Tensor) -> None:
    """Replace the oldest pair, in ``slot``. One of infinite ``curvature`` has no effect."""
    steps, changes, curvatures, inverse = memory
    steps[:, slot], changes[:, slot], curvatures[:, 0, slot] = (
        move,
        change,
        curvature.nan_to_num(posinf=0),
    )
    inverse[:, slot] = 0
    column = -change[:, None].bmm(steps.mT).bmm(inverse.mT)[:, 0]
    column[:, slot] = 1
    inverse[:, :, slot] = column / curvature[:, None]
