"""Batches as a pure function of (seed, split, rank, step), so that resuming repeats nothing."""

from dataclasses import asdict, dataclass, field
from typing import Any, Protocol

import numpy as np

from unfold_irs.channels.estimation_error import with_estimation_error
from unfold_irs.channels.holdout import fingerprint, split_indices
from unfold_irs.channels.mix import ScenarioMix
from unfold_irs.channels.scenario import Scenario
from unfold_irs.channels.seeding import SPLITS
from unfold_irs.core.problem import Problem
from unfold_irs.training.goals import with_drawn_goal


def batch_generator(seed: int, split: str, number: int) -> np.random.Generator:
    """The random choices behind batch ``number``, other than the channels themselves."""
    return np.random.default_rng((seed, 0xBA7C4, SPLITS.index(split), number))


def seen_and_scored(
    truth: Problem, error: float, outage: float | None, seed: int
) -> tuple[Problem, Problem]:
    """What the layers see of ``truth``, and what their answer is scored on.

    They see estimates and are scored on the truth. With ``outage`` they are scored on the rates
    that the estimates promise, since the truth alone has no error to guard against.
    """
    if outage is None:
        return with_estimation_error(truth, error, seed=seed), truth
    if error > 0:
        seen = with_estimation_error(truth, error, seed=seed, outage=outage)
    elif truth.error_covariance is not None:
        seen = truth.replace(outage=outage)
    else:
        raise ValueError(
            "outage: has no effect on exactly known channels; set estimation_error, such as 0.01"
        )
    return seen, seen


class Source(Protocol):
    """Where batches come from. Batch ``step * world_size + rank`` goes to each rank."""

    def batch(self, split: str, number: int, size: int, seed: int) -> Problem:
        """``size`` whole draws, the same whenever the arguments are the same."""

    def describe(self) -> dict[str, Any]:
        """What the weights record as ``trained_on``."""

    def entries(self, size: int) -> int:
        """The complex numbers in the largest batch of ``size`` draws."""


@dataclass(frozen=True)
class Synthetic:
    """Fresh draws from one scenario, or from a scenario of the mix for each batch."""

    scenario: Scenario
    mix: ScenarioMix | None = None
    goal: dict[str, Any] = field(default_factory=dict)  #: arguments of `Problem.replace`
    states: int = 1

    def batch(self, split: str, number: int, size: int, seed: int) -> Problem:
        generator = batch_generator(seed, split, number)
        scenario = self.mix.draw(self.scenario, generator) if self.mix else self.scenario
        problem = scenario.sample(size, seed, split=split, offset=number * size, states=self.states)
        if self.goal:
            problem = problem.replace(**self.goal)
        if not self.mix or not self.mix.goals:
            return problem
        goal = self.mix.goals[number % len(self.mix.goals)]
        shares = generator.uniform(*self.mix.target_range, size)
        return with_drawn_goal(problem, goal, shares.repeat(self.states))

    def entries(self, size: int) -> int:
        return size * self.states * (self.mix or self.scenario).entries

    def describe(self) -> dict[str, Any]:
        mix = {"mix": self.mix.describe()} if self.mix else {}
        return {"scenario": asdict(self.scenario)} | mix


@dataclass(frozen=True)
class Stored:
    """A user's draws. The test split is never drawn."""

    problem: Problem
    held_out: float

    def __post_init__(self) -> None:
        split_indices(self.problem.num_draws, "train", self.held_out)

    def batch(self, split: str, number: int, size: int, seed: int) -> Problem:
        pool = split_indices(self.problem.num_draws, split, self.held_out)
        order = batch_generator(seed, split, number).permutation(len(pool))
        return self.problem.draws(pool[order[:size]])

    def entries(self, size: int) -> int:
        links = (self.problem.direct, self.problem.tx_irs, self.problem.irs_user)
        return min(size * self.problem.states, len(self.problem)) * sum(
            link[0].numel() for link in links
        )

    def describe(self) -> dict[str, Any]:
        problem = self.problem
        dbm = 30 + 10 * problem.power.double().log10()
        file = {"fingerprint": fingerprint(problem), "held_out": self.held_out}
        return {
            "file": file | ({"states": problem.states} if problem.states > 1 else {}),
            "mix": {
                "num_antennas": [problem.num_antennas] * 2,
                "num_tiles": [problem.num_tiles] * 2,
                "num_groups": [problem.num_groups] * 2,
                "group_size": [min(problem.group_sizes), max(problem.group_sizes)],
                "power_dbm": [dbm.min().item(), dbm.max().item()],
            },
        }
