"""A channel model for ``channels=``: the scenario of Jiang, Cheng and Yu (IEEE JSAC, 2021).

python evaluate.py channels=examples.jiang_scenario.draw channels.num_users=4
"""

import math

import numpy as np

from unfold_irs import Problem

TRANSMITTER_M = np.array([100.0, -100.0, 0.0])  # the surface is at the origin, in the y-z plane
USERS_FROM_M, USERS_TO_M = (5.0, -35.0, -20.0), (35.0, 35.0, -20.0)
RICIAN_FACTOR = 10.0
NOISE_DBM = -85.0  # so 20 dBm is 105 dB over the noise, and pilots of 30 dBm are 115 dB


def draw(
    count: int,
    generator: np.random.Generator,
    num_antennas: int = 8,
    num_tiles: int = 100,
    num_users: int = 3,
    power_dbm: float = 20.0,
) -> Problem:
    """Users in groups of one, with Rayleigh direct links and Rician links through the surface."""

    def rayleigh(*shape: int) -> np.ndarray:
        return generator.standard_normal((count, *shape, 2)).view(complex)[..., 0] / math.sqrt(2)

    def rician(line_of_sight: np.ndarray) -> np.ndarray:
        scattered = rayleigh(*line_of_sight.shape[-2:])
        return (math.sqrt(RICIAN_FACTOR) * line_of_sight + scattered) / math.sqrt(1 + RICIAN_FACTOR)

    def steering(places: np.ndarray) -> np.ndarray:
        """Of rows of ten tiles, half a wavelength apart: [..., 3] -> [..., M]."""
        along_z, along_y = np.divmod(np.arange(num_tiles), 10)
        direction = places / distance(places)
        return np.exp(1j * np.pi * (direction[..., 1:2] * along_y + direction[..., 2:] * along_z))

    users = generator.uniform(USERS_FROM_M, USERS_TO_M, (count, num_users, 3))
    array = np.exp(1j * np.pi / math.sqrt(2) * np.arange(num_antennas))
    direct_loss_db = 32.6 + 36.7 * np.log10(distance(users - TRANSMITTER_M))
    cascade_loss_db = sum(30 + 22 * np.log10(distance(end)) for end in (TRANSMITTER_M, users))
    return Problem(
        direct=over_noise(direct_loss_db) * rayleigh(num_users, num_antennas),
        tx_irs=rician(np.outer(steering(TRANSMITTER_M).conj(), array)),
        irs_user=over_noise(cascade_loss_db) * rician(steering(users)),
        groups=np.arange(num_users),
        power=10 ** (power_dbm / 10 - 3),
    )


def distance(offsets: np.ndarray) -> np.ndarray:
    """[..., 3] -> [..., 1], in metres."""
    return np.linalg.norm(offsets, axis=-1, keepdims=True)


def over_noise(loss_db: np.ndarray | int) -> np.ndarray:
    """A link's amplitude, divided by that of the noise."""
    return np.power(10, (30 - NOISE_DBM - loss_db) / 20)
