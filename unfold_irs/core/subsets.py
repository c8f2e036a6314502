"""Which groups to serve. With few antennas the best answer often drops some."""

import functools
import itertools

import numpy as np

from unfold_irs.core.problem import Problem

_EXHAUSTIVE_UP_TO = 4
_THOROUGH_COUNT = 127  # every subset of seven groups


def candidate_subsets(problem: Problem, *, thorough: bool = False) -> np.ndarray:
    """Subsets worth a start: bool [B or 1, S, G], the full set first.

    Up to four groups, every subset. Beyond that groups are ranked by strength, and the subsets
    are the i strongest for every i, and any one group with the none, one or two strongest; so
    S < 4 G. ``thorough`` adds up to 127 others, which makes them all for up to seven groups.
    """
    table = _subsets_of_ranks(problem.num_groups, thorough)
    if problem.num_groups <= _EXHAUSTIVE_UP_TO:
        return table[None]
    return np.ascontiguousarray(table[:, _ranks(problem)].transpose(1, 0, 2))


@functools.cache
def _subsets_of_ranks(count: int, thorough: bool) -> np.ndarray:
    if count <= _EXHAUSTIVE_UP_TO or (thorough and 2**count - 1 <= _THOROUGH_COUNT):
        return np.array(list(itertools.product((True, False), repeat=count))[:-1])
    subsets = [frozenset(range(size)) for size in range(count, 3, -1)]
    subsets += [frozenset((*range(top), g)) for top in range(3) for g in range(top, count)]
    if thorough:
        generator = np.random.default_rng(0)
        for size in generator.integers(2, count, _THOROUGH_COUNT):
            shuffled_ranks = np.argsort(np.arange(count) + generator.normal(0, count / 2, count))
            subsets.append(frozenset(shuffled_ranks[:size].tolist()))
    return np.array([[rank in each for rank in range(count)] for each in dict.fromkeys(subsets)])


def _ranks(problem: Problem) -> np.ndarray:
    """[B, G], 0 for the group with the highest estimate of its weighted rate when served alone."""
    direct, tx_irs, irs_user, power, weights, membership = (
        getattr(problem, name).detach().cpu().numpy()
        for name in ("direct", "tx_irs", "irs_user", "power", "weights", "membership")
    )
    reflected = (abs(irs_user) * np.linalg.norm(tx_irs, axis=2)[:, None]).sum(2)
    gain = power[:, None] * (np.linalg.norm(direct, axis=2) + reflected / 2) ** 2
    # A beam shared among a group's users gives each about the harmonic share of their gains.
    shared = 1 / (membership / (gain[..., None] + 1e-30)).sum(1)
    return np.argsort(np.argsort(-weights * np.log1p(shared), kind="stable"), kind="stable")
