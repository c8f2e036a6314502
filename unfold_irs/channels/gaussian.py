"""Channels without a geometry, as many publications draw them."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from unfold_irs.channels.fading import complex_gaussian
from unfold_irs.channels.scenario import Scenario
from unfold_irs.channels.seeding import draw_generator
from unfold_irs.core.problem import Problem

#: The fields of a `Scenario` that `gaussian_draws` reads.
USED_FIELDS = ("num_antennas", "num_tiles", "group_sizes", "power_dbm", "weights")


def gaussian_draws(
    scenario: Scenario,
    gains: Sequence[float],
    numbers: range,
    seed: int,
    dtype: torch.dtype,
    states: int = 1,
) -> Problem:
    """The test draws ``numbers``: complex Gaussian links, with noise of unit power.

    Args:
        gains: of ``direct``, ``tx_irs`` and ``irs_user``. Each link of each state is rescaled so
            that its squared Frobenius norm is its gain times its number of entries.
        states: independent instances of each draw.
    """
    users, antennas = sum(scenario.group_sizes), scenario.num_antennas
    tiles = scenario.num_tiles or 0
    shapes = ((users, antennas), (tiles, antennas), (users, tiles))
    links = [torch.empty(len(numbers), states, *shape, dtype=dtype) for shape in shapes]
    for index, number in enumerate(numbers):
        generator = draw_generator(seed, "test", number)
        for state in range(states):
            for link, shape, gain in zip(links, shapes, gains, strict=True):
                drawn = complex_gaussian(generator, shape)
                scale = math.sqrt(gain * drawn.size) / np.linalg.norm(drawn)
                link[index, state] = torch.from_numpy(scale * drawn)
    return scenario.problem(*(link.flatten(0, 1) for link in links), states=states)
