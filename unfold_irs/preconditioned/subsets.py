"""Which groups to serve. With few antennas, the best sum rate often leaves some without power."""

import itertools
import operator
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfold_irs.core.problem import Problem
from unfold_irs.core.rates import NATS_PER_BIT, sum_in_group, worst_in_group
from unfold_irs.core.torch_internals import as_list
from unfold_irs.kernels.preconditioned.interface import FADED, VANISHED

#: For each group, whether it gets power.
Subset = tuple[bool, ...]
#: Up to so many optional groups, every subset gets a start.
EXHAUSTIVE_UP_TO = 4
#: The search ends after so many rounds without a better subset. A swap of two groups takes two.
PATIENCE = 3


class Layout(NamedTuple):
    """What the choice of starts depends on, apart from the channels."""

    num_antennas: int
    groups: tuple[int, ...]  #: each user's group
    required: Subset  #: the groups that have to be served
    optional: Subset  #: those that may be served or dropped; the rest are of no use to the goal

    @property
    def full(self) -> Subset:
        """The largest subset worth serving."""
        return tuple(a or b for a, b in zip(self.required, self.optional, strict=True))

    @property
    def needs_search(self) -> bool:
        """Whether there are too many subsets to try them all."""
        return sum(self.optional) > EXHAUSTIVE_UP_TO


def layout_of(problem: Problem) -> Layout:
    """A positive floor makes a group required, as does a positive weight in ``max_min``.

    Only the sum has optional groups. `solve` passes instances with the same required groups.
    """
    nobody = required = (False,) * problem.num_groups
    if problem.min_rate is not None:
        floors_by_group = zip(*as_list(problem.min_rate), strict=True)
        required = tuple(map(any, floors_by_group))
    if problem.objective == "max_min":
        required = tuple(map(any, zip(required, as_list(problem.weights), strict=True)))
    may_choose = problem.objective == "sum" or required == nobody
    optional = tuple(map(operator.not_, required)) if may_choose else nobody
    return Layout(problem.num_antennas, tuple(as_list(problem.groups)), required, optional)


def all_subsets(layout: Layout) -> list[Subset]:
    """The required groups with every choice of optional ones, the full subset first."""
    choices = [
        (True, False) if is_optional else (is_required,)
        for is_required, is_optional in zip(layout.required, layout.optional, strict=True)
    ]
    return [subset for subset in itertools.product(*choices) if any(subset)]


def search_subsets(
    problem: Problem, score: Callable[[np.ndarray], np.ndarray], keep: int, width: int
) -> np.ndarray:
    """The full subset and the ``keep`` best others that a beam search finds: bool [B, S, G].

    It begins with the strongest optional groups, in every number. Each round expands the ``width``
    best subsets that it has not expanded yet, by one group more or one fewer.

    Args:
        score: from subsets [B, any, G], some of them empty, to their worth [B, any].
    """
    layout = layout_of(problem)
    searches = [_Search(layout, width) for _ in range(len(problem))]
    trials = [_strongest_first(layout, ranks) for ranks in as_list(strength_ranks(problem))]
    while any(trials):
        scores = score(_padded(trials, layout, max(map(len, trials)))).tolist()
        trials = [
            search.next_trials(dict(zip(subsets, own, strict=False)))
            for search, subsets, own in zip(searches, trials, scores, strict=True)
        ]
    others = [[x for x in search.ranked() if x != layout.full] for search in searches]
    return _padded([[layout.full, *each[:keep]] for each in others], layout, 1 + keep)


class _Search:
    """The beam search of one instance."""

    def __init__(self, layout: Layout, width: int) -> None:
        self.optional = [g for g, is_optional in enumerate(layout.optional) if is_optional]
        self.width, self.idle_rounds = width, 0
        self.scores: dict[Subset, float] = {}
        self.expanded: set[Subset] = set()

    def ranked(self) -> list[Subset]:
        return sorted(self.scores, key=self.scores.__getitem__, reverse=True)

    def next_trials(self, scores: dict[Subset, float]) -> list[Subset]:
        """What to try after the last round's ``scores``; nothing once the search has ended."""
        old, new = (max(x.values(), default=-np.inf) for x in (self.scores, scores))
        self.idle_rounds = 0 if new > old else self.idle_rounds + 1
        self.scores |= scores
        if not scores or self.idle_rounds >= PATIENCE:
            return []
        best = [subset for subset in self.ranked() if subset not in self.expanded][: self.width]
        self.expanded.update(best)
        neighbours = ((*x[:g], not x[g], *x[g + 1 :]) for x in best for g in self.optional)
        return [x for x in dict.fromkeys(neighbours) if any(x) and x not in self.scores]


def _strongest_first(layout: Layout, ranks: list[int]) -> list[Subset]:
    """The full subset, then that without its weakest optional group, and so on."""
    served, subsets = list(layout.full), [layout.full]
    for group in sorted(range(len(ranks)), key=ranks.__getitem__, reverse=True):
        if layout.optional[group]:
            served[group] = False
            subsets.append(tuple(served))
    return [subset for subset in subsets if any(subset)]


def _padded(subsets: list[list[Subset]], layout: Layout, count: int) -> np.ndarray:
    """Each instance's ``subsets`` as bool [B, count, G], filled up with empty ones."""
    served = np.zeros((len(subsets), count, len(layout.required)), bool)
    for row, own in zip(served, subsets, strict=True):
        if own:
            row[: len(own)] = own
    return served


def strength_ranks(problem: Problem) -> Tensor:
    """[B, G]: 0 for the group whose weighted rate, served alone, is likely to be highest."""
    direct, reflected = _path_amplitudes(problem)
    gain = (direct + reflected / 2).square()
    # A beam shared among a group's users gives each about the harmonic share of their gains.
    shared_gain = 1 / sum_in_group(problem, 1 / (gain + 1e-30))
    rates = problem.weights * shared_gain.log1p()
    return rates.argsort(dim=1, descending=True, stable=True).argsort(dim=1)


def solo_bounds(problem: Problem) -> Tensor:
    """[B, G] in bit/s/Hz: no point gives a group a higher weighted rate.

    It is that of its weakest user with all the power, no interference and every path in phase.
    """
    direct, reflected = _path_amplitudes(problem)
    gain = worst_in_group(problem, (direct + reflected).square())
    return problem.weights * gain.log1p() / NATS_PER_BIT


def _path_amplitudes(problem: Problem) -> tuple[Tensor, Tensor]:
    """The most that the direct path, and all tiles together, can give each user: both [B, K]."""
    amplitude = problem.power.sqrt()[:, None]
    reflected = (problem.irs_user.abs() * problem.tx_irs.norm(dim=2)[:, None]).sum(2)
    return amplitude * problem.direct.norm(dim=2), amplitude * reflected


def training_subsets(problem: Problem) -> Tensor:
    """A subset for each instance, bool [B, G]: the strongest groups, in log-uniform numbers."""
    ranks = strength_ranks(problem)
    if not problem.is_plain_sum:
        return torch.ones_like(ranks, dtype=torch.bool)
    # The range overshoots, so that about a third of the instances serve every group.
    exponents = torch.linspace(1.4, -0.15, len(problem), device=problem.device)
    sizes = 1.5 * (problem.num_groups / 1.5) ** exponents
    return ranks < sizes.round().clamp_min(1)[:, None]


def served_groups(problem: Problem, loads: Tensor) -> Tensor:
    """Ones for the groups whose ``loads`` [B, G] have not faded away, and zeros for the rest."""
    least = FADED if problem.is_plain_sum else VANISHED
    return (loads > least * loads.sum(1, keepdim=True)).to(loads)
