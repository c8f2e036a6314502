"""Whom to serve: every subset of the groups, or where those are too many, a local search."""

from typing import NamedTuple

import numpy as np

from unfold_irs.core.problem import Problem
from unfold_irs.core.torch_internals import as_list
from unfold_irs.kernels.preconditioned.interface import LEAKAGE
from unfold_irs.preconditioned.entrants import Course, Race, with_learned_steps
from unfold_irs.preconditioned.subsets import Layout, Subset, all_subsets, strength_ranks

#: Up to so many optional groups, every subset enters the race.
EXHAUSTIVE_UP_TO = 4
#: The search ends after so many rounds without a better subset. A swap of two groups takes two.
PATIENCE = 3


class Search(NamedTuple):
    """The effort of the local search."""

    keep: int  #: the subsets that it returns, beside the full one
    width: int  #: the subsets whose neighbours it tries in a round
    depth: int  #: the layers after which it judges a subset


def needs_search(layout: Layout) -> bool:
    """Whether there are too many subsets to race them all."""
    return sum(layout.optional) > EXHAUSTIVE_UP_TO


def promising_subsets(problem: Problem, layout: Layout, race: Race, search: Search) -> np.ndarray:
    """The subsets worth a start, bool [B or 1, S, G]: the full one, then the best found.

    The search begins with the strongest optional groups, in every number. Each round takes the best
    subsets that it has not taken yet, and tries their neighbours: one group more, or one fewer.
    """
    if not needs_search(layout):
        return np.array([all_subsets(layout)])
    searchers = [_Searcher(layout, search.width) for _ in range(len(problem))]
    trials = [_strongest_first(layout, ranks) for ranks in as_list(strength_ranks(problem))]
    while any(trials):
        entrants = with_learned_steps(_padded(trials, layout, max(map(len, trials))), LEAKAGE)
        promises = race(entrants, Course(end=search.depth)).promises.tolist()
        for searcher, subsets, scores in zip(searchers, trials, promises, strict=True):
            searcher.note(dict(zip(subsets, scores, strict=False)))
        trials = [searcher.next_trials() for searcher in searchers]
    found = [[layout.full, *searcher.best(search.keep)] for searcher in searchers]
    return _padded(found, layout, 1 + search.keep)


class _Searcher:
    """The local search of one instance."""

    def __init__(self, layout: Layout, width: int) -> None:
        self.layout, self.width = layout, width
        self.scores: dict[Subset, float] = {}
        self.taken: set[Subset] = set()
        self.record, self.idle_rounds = -np.inf, 0

    def note(self, scores: dict[Subset, float]) -> None:
        """Take in the results of a round."""
        self.scores |= scores
        highest = max(scores.values(), default=-np.inf)
        self.idle_rounds = 0 if highest > self.record else self.idle_rounds + 1
        self.record = max(self.record, highest)

    def next_trials(self) -> list[Subset]:
        """The untried neighbours of the best subsets that have any; none once the search ends."""
        trials: dict[Subset, None] = {}
        if self.idle_rounds < PATIENCE:
            waiting = [subset for subset in self._ranked() if subset not in self.taken]
            for subset in waiting[: self.width]:
                self.taken.add(subset)
                trials |= dict.fromkeys(self._neighbours(subset))
        untried = [subset for subset in trials if any(subset) and subset not in self.scores]
        if not untried:
            self.idle_rounds = PATIENCE
        return untried

    def best(self, count: int) -> list[Subset]:
        """The best subsets found, apart from the full one."""
        full = self.layout.full
        return [subset for subset in self._ranked() if subset != full][:count]

    def _ranked(self) -> list[Subset]:
        return sorted(self.scores, key=self.scores.__getitem__, reverse=True)

    def _neighbours(self, subset: Subset) -> list[Subset]:
        return [
            (*subset[:group], not subset[group], *subset[group + 1 :])
            for group, is_optional in enumerate(self.layout.optional)
            if is_optional
        ]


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
