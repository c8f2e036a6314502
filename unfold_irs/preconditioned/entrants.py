"""The starts that enter a race, the rule that chooses them, and the course that they run."""

import functools
from typing import NamedTuple, Protocol

import numpy as np
from torch import Tensor

from unfold_irs.core.problem import Point
from unfold_irs.kernels.preconditioned.interface import (
    CAUTIOUS,
    FALLBACK,
    LEARNED,
    Entrants,
)
from unfold_irs.preconditioned.subsets import Layout

#: Stands for the depth of the network.
LAST_LAYER = 10**9


class Heat(NamedTuple):
    """One round of successive halving."""

    end: int  #: the layers done by then, counted from the start of the race
    survivors: int  #: how many entrants go on, of the learned ones and of the cautious ones each


class Course(NamedTuple):
    """When entrants drop out of a race, and how many answers it gives."""

    heats: tuple[Heat, ...] = ()
    winners: int = 1
    #: An entrant stops early once `CALM_LAYERS` layers each change its merit by under this share.
    tolerance: float = 0.0
    end: int = LAST_LAYER


class Finish(NamedTuple):
    """The result of a race."""

    winners: list[Point]  #: best first
    depths: Tensor  #: [B], the layers that the longest-running entrant went through
    history: Tensor | None  #: [B, L + 1], the best merit so far
    promises: np.ndarray  #: [B, S], the merit expected of each entrant; -inf if it has stopped


class Race(Protocol):
    """A race on one problem through one network, on either backend."""

    def __call__(self, entrants: Entrants, course: Course, guesses: Point | None = None) -> Finish:
        """``guesses`` has beams [B or 1, R, N, G] at unit power, and tiles [B or 1, R, M]."""


def choose_entrants(
    layout: Layout,
    subsets: np.ndarray,
    sources: tuple[int, ...],
    restarts: np.ndarray,
    *,
    limit: int | None,
    if_overloaded: tuple[int, ...],
    fallback: bool,
) -> Entrants:
    """Each of ``subsets`` from each of ``sources``, then each of ``restarts`` from a new guess.

    Args:
        subsets, restarts: bool [B or 1, any, G].
        limit: keep only the first so many.
        if_overloaded: the tables with which a start on an overloaded subset enters, once with each.
            Any other start has the `LEARNED` one.
        fallback: add the informed start on the first subset, which the answer then never trails.
    """
    first_new = max(0, max(sources) + 1)
    served = side_by_side(*[subsets] * len(sources), restarts)[:, :limit]
    source = np.append(
        np.repeat(sources, subsets.shape[1]), first_new + np.arange(restarts.shape[1])
    )[:limit]
    overloaded, teams = is_overloaded(layout, served), []
    for table in (LEARNED, CAUTIOUS):
        enters = np.where(overloaded, table in if_overloaded, table == LEARNED)
        anywhere = enters.any(0)
        own = (served & enters[..., None])[:, anywhere]
        teams.append(Entrants(own, source[anywhere], np.full(own.shape[1], table)))
    if fallback:
        teams.append(with_learned_steps(served[:, :1], FALLBACK))
    return Entrants(
        served=side_by_side(*(team.served for team in teams)),
        source=np.concatenate([team.source for team in teams]),
        table=np.concatenate([team.table for team in teams]),
    )


def with_learned_steps(served: np.ndarray, source: np.ndarray | int) -> Entrants:
    """An entrant for each subset of ``served`` [B or 1, S, G]."""
    count = served.shape[1]
    return Entrants(served, np.full(count, source), np.full(count, LEARNED))


def is_overloaded(layout: Layout, served: np.ndarray) -> np.ndarray:
    """Whether a beam has to avoid N users or more, which only the surface can help it to do."""
    sizes = np.bincount(layout.groups)
    smallest = np.where(served, sizes, len(layout.groups)).min(-1)
    return served @ sizes - smallest >= layout.num_antennas


def side_by_side(*parts: np.ndarray) -> np.ndarray:
    """Join lists of subsets, each [B or 1, any, G]."""
    count = max(len(part) for part in parts)
    whole = [part if len(part) == count else part.repeat(count, 0) for part in parts]
    return np.ascontiguousarray(np.concatenate(whole, 1))


def in_turn(subsets: np.ndarray, count: int) -> np.ndarray:
    """``count`` subsets, going round and round ``subsets`` [B or 1, S, G]."""
    return subsets[:, np.arange(count) % subsets.shape[1]]


@functools.lru_cache(maxsize=256)
def heat_table(course: Course, num_layers: int) -> np.ndarray:
    """Rows of `Heat` for a network of this depth; the last row is the run to the finish."""
    end = min(course.end, num_layers)
    return np.array([*(heat for heat in course.heats if heat.end < end), (end, course.winners)])
