"""Small-scale fading, and errors in its estimate."""

import math

import numpy as np
import torch

from unfold_irs.core.algebra import abs2
from unfold_irs.core.checks import require_count, require_positive
from unfold_irs.core.problem import Problem

_ESTIMATION_STREAM = 0xE57


def complex_gaussian(generator: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Circular Gaussian entries of unit variance."""
    return generator.standard_normal((*shape, 2)).view(complex)[..., 0] * math.sqrt(0.5)


def line_of_sight(distance: np.ndarray, wavelength: float) -> np.ndarray:
    """exp(-j 2 pi d / lambda), both lengths in metres."""
    return np.exp(distance * (-2j * math.pi / wavelength))


def rician(generator: np.random.Generator, specular: np.ndarray, factor: float) -> np.ndarray:
    """(sqrt(factor) specular + Gaussian) / sqrt(1 + factor), of unit mean power."""
    scattered = complex_gaussian(generator, specular.shape)
    return (math.sqrt(factor) * specular + scattered) / math.sqrt(1 + factor)


def with_estimation_error(
    problem: Problem, error: float, *, seed: int = 0, offset: int = 0
) -> Problem:
    """Noisy estimates of the channels: H + sqrt(error * mean |H|^2) * Gaussian.

    The mean runs over each user's row of ``direct`` and ``irs_user``, and over all of ``tx_irs``.

    Args:
        error: the normalised mean squared error of every link; 0.01 is -20 dB.
        seed: of the error.
        offset: the number of the first instance, so that chunks match one large batch.
    """
    require_positive("estimation_error", error, allow_zero=True)
    key = (require_count("seed", seed, 0), _ESTIMATION_STREAM)
    first = require_count("offset", offset, 0)
    if error == 0:
        return problem
    generators = [np.random.default_rng((*key, first + index)) for index in range(len(problem))]
    estimates = {}
    for name, axes in (("direct", (2,)), ("tx_irs", (1, 2)), ("irs_user", (2,))):
        channel = getattr(problem, name)
        noise = np.stack([complex_gaussian(each, channel.shape[1:]) for each in generators])
        spread = (error * abs2(channel.detach()).mean(axes, keepdim=True)).sqrt()
        estimates[name] = channel + spread * torch.from_numpy(noise).to(channel)
    return problem.replace(**estimates)
