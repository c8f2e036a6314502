"""Small-scale fading."""

import math
from collections.abc import Sequence

import numpy as np

_LAST_TAP_DB = -10.0  # against the first


def complex_gaussian(generator: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Circular Gaussian entries of unit variance."""
    return generator.standard_normal((*shape, 2)).view(complex)[..., 0] * math.sqrt(0.5)


def line_of_sight(distance: np.ndarray, wavelength: float) -> np.ndarray:
    """exp(-j 2 pi d / lambda), both lengths in metres."""
    return np.exp(distance * (-2j * math.pi / wavelength))


def rician(specular: np.ndarray, scattered: np.ndarray, factor: float) -> np.ndarray:
    """(sqrt(factor) specular + scattered) / sqrt(1 + factor), of unit mean power."""
    return (math.sqrt(factor) * specular + scattered) / math.sqrt(1 + factor)


def scattering(
    generators: Sequence[np.random.Generator],
    shapes: Sequence[tuple[int, ...]],
    states: int,
    taps: int | None,
) -> list[np.ndarray]:
    """Gaussian entries [draws, S, *shape] of unit variance, for links of these ``shapes``.

    The states are independent or, with ``taps``, the subcarriers s = 0 .. S - 1 of

        H_s = sum_l sqrt(p_l) h_l exp(-j 2 pi s l / S)

    where the powers p_l fall exponentially and sum to 1.
    """
    sizes = [math.prod(shape) for shape in shapes]
    drawn = np.stack([complex_gaussian(each, (taps or states, sum(sizes))) for each in generators])
    if taps is not None:
        profile = np.logspace(0, _LAST_TAP_DB / 10, taps)
        turns = np.outer(np.arange(states), np.arange(taps)) / states
        drawn = (np.sqrt(profile / profile.sum()) * np.exp(-2j * math.pi * turns)) @ drawn
    parts = np.split(drawn, np.cumsum(sizes)[:-1], axis=2)
    return [part.reshape(-1, states, *shape) for part, shape in zip(parts, shapes, strict=True)]
