"""Where random numbers come from, so that a result depends on its seed and on no chunk size."""

import contextlib
import hashlib
import random
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from unfold_irs.core.checks import require_count
from unfold_irs.core.problem import Problem
from unfold_irs.core.transforms import outside_transforms

SPLITS = ("test", "train", "validation")


def draw_generator(seed: int, split: str, number: int, *branch: int) -> np.random.Generator:
    """The random numbers of one draw, which depend on nothing else; a ``branch`` has its own."""
    key = np.random.SeedSequence(seed, spawn_key=(SPLITS.index(split), number, *branch))
    return np.random.default_rng(key)


def noise_generators(
    problem: Problem, stream: int, seed: int | None, offset: int
) -> list[np.random.Generator]:
    """A generator for each instance of ``problem``, whose first draw has the number ``offset``.

    Without ``seed``, each instance's own channels are its seed. So other channels get other noise,
    and the same call gets the same.
    """
    first = require_count("offset", offset, minimum=0) * problem.states
    if seed is None:
        links = (problem.direct, problem.tx_irs, problem.irs_user)
        seeds = outside_transforms("seed=None", _hash_of_each_instance, *links)
    else:
        seeds = [require_count("seed", seed, minimum=0)] * len(problem)
    return [np.random.default_rng((x, stream, number)) for number, x in enumerate(seeds, first)]


def derived_seed(*key: int) -> int:
    """One seed of 32 bits for several numbers."""
    return int(np.random.SeedSequence(key).generate_state(1)[0])


def seed_globals(seed: int, device: torch.device | None = None) -> None:
    """Seed the global generators of torch, NumPy and Python, from which users' code may draw."""
    on_cpu = device is None or device.type == "cpu"
    (torch.default_generator if on_cpu else torch).manual_seed(seed)  # all devices take longer
    np.random.seed(seed % 2**32)
    random.seed(seed)


@contextlib.contextmanager
def seeded_globals(seed: int) -> Iterator[None]:
    """Within it the global generators follow ``seed``; afterwards they are as they were."""
    numpy_state, python_state = np.random.get_state(), random.getstate()
    try:
        with torch.random.fork_rng(devices=[]):
            seed_globals(seed % 2**64)
            yield
    finally:
        np.random.set_state(numpy_state)
        random.setstate(python_state)


def _hash_of_each_instance(*links: Tensor) -> list[int]:
    # In single precision, so that a cast to double keeps the noise.
    rows = torch.cat([link.flatten(1) for link in links], 1).to(torch.complex64).numpy(force=True)
    return [int.from_bytes(hashlib.sha256(row.tobytes()).digest()[:16]) for row in rows]
