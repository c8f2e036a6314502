"""Checking a point against its problem, and choosing between points."""

from typing import Any

import torch
from torch import Tensor

from unfold_irs.core.caller import warn_caller
from unfold_irs.core.checks import as_tensor, convert, is_hidden, require_finite, require_shape
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.torch_internals import unwrap


def conform_point(problem: Problem, point: Any, name: str = "point") -> Point:
    """Check the shapes and values of ``point``, and give it the problem's dtype and device."""
    _ = problem.group_labels  # refuses a bad edit in place, as the way to the kernels does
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
    like, (beams, tiles) = problem.tx_irs, point
    batch, num_tiles, antennas = like.shape
    beam_shape, tile_shape = (batch, antennas, problem.num_groups), (batch, num_tiles)
    if not _fits(beams, like, beam_shape):
        beams = _shaped(f"{name}.beamformers", beams, like, "B, N, G", beam_shape)
    if not _fits(tiles, like, tile_shape):
        tiles = _shaped(f"{name}.reflection", tiles, like, "B, M", tile_shape)
        warn_of_angles(f"{name}.reflection", as_tensor(name, point[1]))
    return Point(beams, tiles)


def warn_of_angles(name: str, reflection: Tensor) -> None:
    """Warn of real numbers as tile coefficients, but for the 1, -1 and 0 of a switched tile."""
    if reflection.is_complex() or is_hidden(reflection):
        return
    values = unwrap(reflection).detach()
    if unwrap((values != values.sign()).any()):
        warn_caller(
            f"{name}: expected complex coefficients, got real numbers. If they are phase angles, "
            "pass exp(1j * angles); if they are coefficients, give them a complex dtype",
            UserWarning,
        )


def _fits(value: Any, like: Tensor, shape: tuple[int, ...]) -> bool:
    is_alike = isinstance(value, Tensor) and value.dtype is like.dtype and value.shape == shape
    return is_alike and ((value.is_cpu and like.is_cpu) or value.device == like.device)


def _shaped(name: str, value: Any, like: Tensor, axes: str, shape: tuple[int, ...]) -> Tensor:
    tensor = as_tensor(name, value)
    require_shape(name, tensor, axes, shape)
    return convert(tensor, like.device, like.dtype)


def where_point(condition: Tensor, chosen: Point, otherwise: Point) -> Point:
    """Pick between two points for each instance; ``condition`` is [B]."""
    return Point(
        torch.where(condition[:, None, None], chosen.beamformers, otherwise.beamformers),
        torch.where(condition[:, None], chosen.reflection, otherwise.reflection),
    )
