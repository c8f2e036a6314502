"""Which groups to serve. With few antennas the best answer often drops some."""

import functools
import itertools

import numpy as np
from torch import Tensor

from unfold_irs.core.problem import Problem
from unfold_irs.core.rates import NATS_PER_BIT, worst_in_group
from unfold_irs.kernels.preconditioned.interface import FADED, VANISHED

_EXHAUSTIVE_UP_TO = 4
_THOROUGH_COUNT = 127  # every subset of seven groups


def candidate_subsets(problem: Problem, *, thorough: bool = False) -> np.ndarray:
    """Subsets worth a start: bool [B or 1, S, G], the full set first.

    Up to four groups, every subset. Beyond that groups are ranked by strength, and the subsets
    are the i strongest for every i, and any one group with the none, one or two strongest; so
    S < 4 G. ``thorough`` adds up to 127 others, which makes them all for up to seven groups.
    """
    if not problem.is_plain_sum:
        return np.ones((1, 1, problem.num_groups), bool)
    table = _subsets_of_ranks(problem.num_groups, thorough)
    if problem.num_groups <= _EXHAUSTIVE_UP_TO:
        return table[None]
    return np.ascontiguousarray(table[:, _ranks(problem)].transpose(1, 0, 2))


def is_exhaustive(problem: Problem) -> bool:
    """Whether `candidate_subsets` are all the subsets that can win."""
    return problem.num_groups <= _EXHAUSTIVE_UP_TO or not problem.is_plain_sum


def nested_subsets(problem: Problem) -> np.ndarray:
    """The G strongest groups, the G - 1 strongest, and so on: bool [B, G, G]."""
    return _ranks(problem)[:, None] < np.arange(problem.num_groups, 0, -1)[:, None]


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


def training_subsets(problem: Problem) -> np.ndarray:
    """A subset for each instance, bool [B, G]: the strongest groups, in log-uniform numbers."""
    count, groups = len(problem), problem.num_groups
    if not problem.is_plain_sum:
        return np.ones((count, groups), bool)
    # The range overshoots, so that about a third of the instances serve every group.
    sizes = 1.5 * (groups / 1.5) ** np.linspace(1.4, -0.15, count)
    return _ranks(problem) < sizes.round().clip(1)[:, None]


def solo_bounds(problem: Problem) -> Tensor:
    """[B, G] in bit/s/Hz: no point gives a group a higher weighted rate.

    It is that of its weakest user with all the power, no interference and every path in phase.
    """
    reflected = (problem.irs_user.abs() * problem.tx_irs.norm(dim=2)[:, None]).sum(2)
    gain = problem.power[:, None] * (problem.direct.norm(dim=2) + reflected).square()
    return problem.weights * worst_in_group(problem, gain).log1p() / NATS_PER_BIT


def served_groups(problem: Problem, loads: Tensor) -> Tensor:
    """Ones for the groups whose ``loads`` [B, G] have not faded away, and zeros for the rest."""
    least = FADED if problem.is_plain_sum else VANISHED
    return (loads > least * loads.sum(1, keepdim=True)).to(loads)
