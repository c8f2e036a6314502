"""Batches as a pure function of (seed, split, rank, step), so that resuming repeats nothing."""

from dataclasses import asdict, dataclass, field
from typing import Any, Protocol

import numpy as np

from unfold_irs.channels.holdout import fingerprint, split_indices
from unfold_irs.channels.mix import ScenarioMix
from unfold_irs.channels.scenario import SPLITS, Scenario
from unfold_irs.core.problem import Problem
from unfold_irs.training.goals import with_drawn_goal


def batch_generator(seed: int, split: str, number: int) -> np.random.Generator:
    """The random choices behind batch ``number``, other than the channels themselves."""
    return np.random.default_rng((seed, 0xBA7C4, SPLITS.index(split), number))


class Source(Protocol):
    """Where batches come from. Batch ``step * world_size + rank`` goes to each rank."""

    def batch(self, split: str, number: int, size: int, seed: int) -> Problem:
        """The same instances whenever the arguments are the same."""

    def describe(self) -> dict[str, Any]:
        """What the weights record as ``trained_on``."""

    def entries(self, size: int) -> int:
        """The complex numbers in the largest batch of ``size``."""


@dataclass(frozen=True)
class Synthetic:
    """Fresh draws from one scenario, or from a scenario of the mix for each batch."""

    scenario: Scenario
    mix: ScenarioMix | None = None
    goal: dict[str, Any] = field(default_factory=dict)  #: arguments of `Problem.replace`

    def batch(self, split: str, number: int, size: int, seed: int) -> Problem:
        generator = batch_generator(seed, split, number)
        scenario = self.mix.draw(self.scenario, generator) if self.mix else self.scenario
        problem = scenario.sample(size, seed, split=split, offset=number * size)
        if self.goal:
            problem = problem.replace(**self.goal)
        if not self.mix or not self.mix.goals:
            return problem
        goal = self.mix.goals[number % len(self.mix.goals)]
        return with_drawn_goal(problem, goal, generator.uniform(*self.mix.target_range, size))

    def entries(self, size: int) -> int:
        return size * (self.mix or self.scenario).entries

    def describe(self) -> dict[str, Any]:
        mix = {"mix": self.mix.describe()} if self.mix else {}
        return {"scenario": asdict(self.scenario)} | mix


@dataclass(frozen=True)
class Stored:
    """A user's instances. The test split is never drawn."""

    problem: Problem
    held_out: float

    def __post_init__(self) -> None:
        split_indices(len(self.problem), "train", self.held_out)

    def batch(self, split: str, number: int, size: int, seed: int) -> Problem:
        pool = split_indices(len(self.problem), split, self.held_out)
        order = batch_generator(seed, split, number).permutation(len(pool))
        return self.problem[pool[order[:size]]]

    def entries(self, size: int) -> int:
        links = (self.problem.direct, self.problem.tx_irs, self.problem.irs_user)
        return min(size, len(self.problem)) * sum(link[0].numel() for link in links)

    def describe(self) -> dict[str, Any]:
        problem = self.problem
        dbm = 30 + 10 * problem.power.double().log10()
        return {
            "file": {"fingerprint": fingerprint(problem), "held_out": self.held_out},
            "mix": {
                "num_antennas": [problem.num_antennas] * 2,
                "num_tiles": [problem.num_tiles] * 2,
                "num_groups": [problem.num_groups] * 2,
                "group_size": [min(problem.group_sizes), max(problem.group_sizes)],
                "power_dbm": [dbm.min().item(), dbm.max().item()],
            },
        }
