"""Positions of antennas, tiles and users, in metres, with x, y, z on the last axis."""

import cmath
import itertools
import math

import numpy as np

_PLACEMENT_TRIES = 1000
_AROUND = tuple(itertools.product((-1, 0, 1), repeat=2))


def _centred_offsets(count: int, spacing: float) -> np.ndarray:
    return (np.arange(count) - (count - 1) / 2) * spacing


def linear_array(centre: tuple[float, ...], count: int, spacing: float) -> np.ndarray:
    """A uniform array along y: [count, 3]."""
    return np.add(centre, np.outer(_centred_offsets(count, spacing), (0, 1, 0)))


def planar_array(centre: tuple[float, ...], shape: tuple[int, ...], spacing: float) -> np.ndarray:
    """A surface parallel to y = 0, rows along z and columns along x: [rows * columns, 3]."""
    z, x = np.meshgrid(*(_centred_offsets(count, spacing) for count in shape), indexing="ij")
    return np.add(centre, np.stack([x, np.zeros_like(x), z], -1).reshape(-1, 3))


def squarest_shape(count: int) -> tuple[int, int]:
    """The rows and columns, closest to a square, that hold exactly ``count`` tiles."""
    rows = next(rows for rows in range(math.isqrt(count), 0, -1) if count % rows == 0)
    return rows, count // rows


def place_users(
    generator: np.random.Generator,
    centre: tuple[float, ...],
    radius: float,
    count: int,
    separation: float,
) -> np.ndarray:
    """Users uniform over a horizontal disc, at least ``separation`` apart: [count, 3]."""
    placed: list[complex] = []
    # Only users in the same or a touching square of side `separation` can be too near.
    squares: dict[tuple[int, int], list[complex]] = {}
    while len(placed) < count:
        for _ in range(_PLACEMENT_TRIES):
            area, turn = generator.random(), generator.random()
            spot = radius * math.sqrt(area) * cmath.exp(2j * math.pi * turn)
            x, y = math.floor(spot.real / separation), math.floor(spot.imag / separation)
            near = (other for i, j in _AROUND for other in squares.get((x + i, y + j), ()))
            if all(abs(spot - other) >= separation for other in near):
                placed.append(spot)
                squares.setdefault((x, y), []).append(spot)
                break
        else:
            raise ValueError(
                f"user_radius_m: expected room for {count} users {separation:.3g} m apart, "
                f"got {radius}"
            )
    return np.add(centre, [(spot.real, spot.imag, 0) for spot in placed])


def distances(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Distance from each of [R, 3] to each of [C, 3]: [R, C]."""
    return np.sqrt(sum((rows[:, None, axis] - columns[:, axis]) ** 2 for axis in range(3)))
