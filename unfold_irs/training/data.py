"""Batches as a pure function of (seed, split, rank, step), so that resuming repeats nothing."""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, asdict, dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold_irs.channels.estimation_error import with_estimation_error
from unfold_irs.channels.holdout import fingerprint, split_indices
from unfold_irs.channels.mix import ScenarioMix
from unfold_irs.channels.models import BLOCK, OwnModel
from unfold_irs.channels.pilots import Pilots
from unfold_irs.channels.scenario import Scenario
from unfold_irs.channels.seeding import SPLITS
from unfold_irs.core.limits import instance_entries
from unfold_irs.core.problem import Problem
from unfold_irs.core.units import watts_to_dbm
from unfold_irs.nn.scaled_layer import ScaledAPGLayer
from unfold_irs.nn.tools import initial_point, objective_of

_SEARCH_TAUS = np.geomspace(1, 6, 12).tolist()
_LEAST_TARGET = 1e-6  # bit/s/Hz; min_power needs a positive one, even where a user hears nothing


def batch_generator(seed: int, split: str, number: int) -> np.random.Generator:
    """The random choices behind batch ``number``, other than the channels themselves."""
    return np.random.default_rng((seed, 0xBA7C4, SPLITS.index(split), number))


@dataclass(frozen=True)
class Source(ABC):
    """Where batches come from. Batch ``step * world_size + rank`` goes to each rank."""

    _: KW_ONLY
    estimation_error: float = 0.0
    outage: float | None = None
    pilots: Pilots | None = None

    @abstractmethod
    def batch(self, split: str, number: int, size: int, seed: int) -> Problem:
        """``size`` whole draws, the same whenever the arguments are the same."""

    def seen_and_scored(self, truth: Problem, seed: int) -> tuple[Problem, Problem]:
        """What the layers see of ``truth``, and what their answer is scored on.

        They see estimates and are scored on the truth. With ``outage`` they are scored on the
        rates that the estimates promise, since the truth alone has no error to guard against.
        """
        if self.pilots is not None:
            return self.pilots(truth, seed), truth
        if self.outage is None:
            return with_estimation_error(truth, self.estimation_error, seed=seed), truth
        if self.estimation_error > 0:
            seen = with_estimation_error(
                truth, self.estimation_error, seed=seed, outage=self.outage
            )
        elif truth.error_covariance is not None:
            seen = truth.replace(outage=self.outage)
        else:
            raise ValueError(
                "outage: has no effect on exactly known channels; "
                "set estimation_error, such as 0.01"
            )
        return seen, seen

    def prior(self, count: int, seed: int) -> Problem:
        """The first training draws, which an evaluation takes for its estimator too."""
        return self.batch("train", 0, count, seed)

    def describe(self) -> dict[str, Any]:
        """What the weights record as ``trained_on``."""
        return self._describe() | ({"pilots": self.pilots.describe()} if self.pilots else {})

    def entries(self, size: int) -> int:
        """The complex numbers in the largest batch of ``size`` draws, as the layers see it."""
        instances, sizes = self._largest(size)
        of_pilots = self.pilots.entries if self.pilots else 0
        return instances * (
            instance_entries(*sizes, covariance=self.outage is not None) + of_pilots
        )

    @abstractmethod
    def _describe(self) -> dict[str, Any]: ...

    @abstractmethod
    def _largest(self, size: int) -> tuple[int, tuple[int, int, int]]:
        """B, and N, M and K, of the largest batch of ``size`` draws."""


@dataclass(frozen=True)
class Synthetic(Source):
    """Fresh draws from one channel model, or from a scenario of the mix for each batch."""

    model: Scenario | OwnModel
    mix: ScenarioMix | None = None
    goal: dict[str, Any] = field(default_factory=dict)  #: arguments of `Problem.replace`
    states: int = 1

    def batch(self, split: str, number: int, size: int, seed: int) -> Problem:
        generator, model = batch_generator(seed, split, number), self.model
        if self.mix and isinstance(model, Scenario):
            model = self.mix.draw(model, generator)
        problem = model.sample(
            size, seed, split=split, offset=number * size, states=self.states, dtype=torch.complex64
        )
        if self.goal:
            problem = problem.replace(**self.goal)
        if not self.mix or not self.mix.goals:
            return problem
        goal = self.mix.goals[number % len(self.mix.goals)]
        shares = generator.uniform(*self.mix.target_range, size)
        return with_drawn_goal(problem, goal, shares.repeat(self.states))

    def _describe(self) -> dict[str, Any]:
        if isinstance(self.model, OwnModel):
            return {"channels": self.model.describe(), "mix": _ranges(self.prior(BLOCK, 0))}
        return {"scenario": asdict(self.model)} | ({"mix": self.mix.describe()} if self.mix else {})

    def _largest(self, size: int) -> tuple[int, tuple[int, int, int]]:
        return size * self.states, (self.mix or self.model).sizes


@dataclass(frozen=True)
class Stored(Source):
    """A user's draws. The test split is never drawn."""

    problem: Problem
    held_out: float

    def __post_init__(self) -> None:
        self._pool("train")

    def batch(self, split: str, number: int, size: int, seed: int) -> Problem:
        pool = self._pool(split)
        order = batch_generator(seed, split, number).permutation(len(pool))
        return self.problem.draws(pool.start + order[:size])

    def prior(self, count: int, seed: int) -> Problem:
        return self.problem.draws(slice(min(count, len(self._pool("train")))))

    def _pool(self, split: str) -> range:
        return split_indices(self.problem.num_draws, split, self.held_out)

    def _describe(self) -> dict[str, Any]:
        file = {"fingerprint": fingerprint(self.problem), "held_out": self.held_out}
        states = {"states": self.problem.states} if self.problem.states > 1 else {}
        return {"file": file | states, "mix": _ranges(self.problem)}

    def _largest(self, size: int) -> tuple[int, tuple[int, int, int]]:
        problem = self.problem
        sizes = problem.num_antennas, problem.num_tiles, problem.num_users
        return min(size * problem.states, len(problem)), sizes


def _ranges(problem: Problem) -> dict[str, list[float]]:
    """The sizes and powers of ``problem``, in the form of a mix."""
    return {
        "num_antennas": [problem.num_antennas] * 2,
        "num_tiles": [problem.num_tiles] * 2,
        "num_groups": [problem.num_groups] * 2,
        "group_size": [min(problem.group_sizes), max(problem.group_sizes)],
        "power_dbm": [x.item() for x in watts_to_dbm(problem.power.double()).aminmax()],
    }


def with_drawn_goal(problem: Problem, goal: str, shares: np.ndarray) -> Problem:
    """``problem`` under a ``goal`` of the mix; targets are ``shares`` [B] of `reachable_rates`."""
    if goal in ("sum", "max_min"):
        return problem.replace(objective=goal)
    targets = reachable_rates(problem) * torch.from_numpy(shares).to(problem.power)[:, None]
    objective = "sum" if goal == "min_rate" else goal
    return problem.replace(objective=objective, min_rate=targets.clamp_min(_LEAST_TARGET))


@torch.no_grad()
def reachable_rates(problem: Problem) -> Tensor:
    """Rates [B, G] in bit/s/Hz, in proportion to the weights, that a short max-min search meets.

    The search learns nothing, so the targets do not move while a network trains.
    """
    fair = problem.replace(objective="max_min", min_rate=None)
    objective, layer, point = objective_of(fair), ScaledAPGLayer(1.0, 1.0), initial_point(fair)
    for tau in _SEARCH_TAUS:
        point = layer(fair, point, tau=tau)
    return objective.value(fair, objective.settle(fair, point))[:, None] * problem.weights
