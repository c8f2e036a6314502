"""Checking a point against its problem, and choosing between points."""

from typing import Any

import torch
from torch import Tensor

from unfold_irs.core.checks import as_tensor, convert, require_finite, require_shape
from unfold_irs.core.problem import Point, Problem


def conform_point(problem: Problem, point: Any, name: str = "point") -> Point:
    """Check the shapes and values of ``point``, and give it the problem's dtype and device."""
    point = shaped_point(problem, point, name)
    for field, tensor in zip(Point._fields, point, strict=True):
        require_finite(f"{name}.{field}", tensor)
    return point


def shaped_point(problem: Problem, point: Any, name: str = "point") -> Point:
    """`conform_point`, without a look at the values."""
    if not isinstance(point, tuple | list) or len(point) != 2:
        raise ValueError(
            f"{name}: expected Point(beamformers, reflection), got {type(point).__name__}"
        )
    like = problem.tx_irs
    batch, tiles, antennas = like.shape
    shapes = (batch, antennas, problem.num_groups), (batch, tiles)
    return Point(
        _shaped(point[0], like, shapes[0], name, "beamformers", "B, N, G"),
        _shaped(point[1], like, shapes[1], name, "reflection", "B, M"),
    )


def _shaped(
    value: Any, like: Tensor, sizes: tuple[int, ...], name: str, field: str, axes: str
) -> Tensor:
    is_alike = isinstance(value, Tensor) and value.dtype == like.dtype
    if is_alike and value.shape == sizes and value.device == like.device:
        return value
    tensor = as_tensor(f"{name}.{field}", value)
    require_shape(f"{name}.{field}", tensor, axes, sizes)
    return convert(tensor, like.device, like.dtype)


def where_point(condition: Tensor, chosen: Point, otherwise: Point) -> Point:
    """Pick between two points for each instance; ``condition`` is [B]."""
    return Point(
        torch.where(condition[:, None, None], chosen.beamformers, otherwise.beamformers),
        torch.where(condition[:, None], chosen.reflection, otherwise.reflection),
    )
