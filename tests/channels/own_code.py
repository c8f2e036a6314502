"""What users might write: channel models, and methods and layers that meet pilots."""

import random

import numpy as np
import torch

from unfold_irs import Point, Problem, initial_point

#: What `spy` and `Spy` were given, and the batches that `draw` returned.
SEEN, DRAWN = [], []


def draw(count, generator, num_tiles=3, gain=1.0, states=1):
    def link(*shape):
        return generator.normal(size=(count * states, *shape, 2)) @ [1, 1j]

    direct, tx_irs, irs_user = gain * link(2, 2), link(num_tiles, 2), link(2, num_tiles)
    extras = {"secret": direct}
    DRAWN.append(Problem(direct, tx_irs, irs_user, [0, 1], 1.0, extras=extras, states=states))
    return DRAWN[-1]


def any_keys(count, generator, **keys):
    return draw(count, generator, **keys)


def needs_a_key(count, generator, num_tiles):
    return draw(count, generator, num_tiles)


def from_globals(count, generator):
    seed = [int(torch.randint(999, ())), np.random.randint(999), random.randrange(999)]
    return draw(count, np.random.default_rng(seed))


def faulty(count, generator, fault):
    problem = draw(count, generator)
    return {
        "tuple": lambda: (problem.direct, problem.tx_irs, problem.irs_user),
        "count": lambda: draw(3, generator),
        "shape": lambda: problem.replace(tx_irs=problem.tx_irs.mT),
        "fixed_seed": lambda: draw(count, np.random.default_rng(0)),
        "no_seed": lambda: draw(count, np.random.default_rng()),
        "sizes": lambda: draw(count, generator, num_tiles=count),
        "estimates": lambda: problem.replace(error_covariance=0.1, outage=0.1),
    }[fault]()


def spy(problem, start):
    SEEN.append(problem)
    return start


class Spy(torch.nn.Module):
    """Its size is fixed, and it draws noise from every global generator."""

    def __init__(self, num_tiles=3):
        super().__init__()
        self.turn = torch.nn.Parameter(torch.randn(num_tiles))

    def forward(self, problem):
        SEEN.append(problem)
        beams, tiles = initial_point(problem)
        noise = torch.randn(tiles.shape) + np.random.normal() + random.random()
        return Point(beams, tiles * torch.exp(1j * (self.turn + noise)))
