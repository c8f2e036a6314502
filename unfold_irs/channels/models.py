"""Channel models that take the scenario's place: Gaussian links, and a user's function."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from unfold_irs.channels.fading import complex_gaussian
from unfold_irs.channels.scenario import Scenario, changed_fields
from unfold_irs.channels.seeding import SPLITS, derived_seed, draw_generator, seeded_globals
from unfold_irs.core import limits
from unfold_irs.core.checks import nearest_hint
from unfold_irs.core.problem import Problem

#: A user's function is always asked for so many draws, so that none depends on the chunk size.
BLOCK = 32
_GAUSSIAN_FIELDS = ("num_antennas", "num_tiles", "group_sizes", "power_dbm", "weights")


@dataclass(frozen=True)
class GaussianLinks:
    """Complex Gaussian links without a geometry, as many publications draw them.

    Attributes:
        scenario: gives the sizes, the power and the weights. The noise has unit power.
        gains: of ``direct``, ``tx_irs`` and ``irs_user``. Each link of each state is rescaled so
            that its squared Frobenius norm is its gain times its number of entries.
    """

    scenario: Scenario
    gains: tuple[float, ...]

    def __post_init__(self) -> None:
        if unused := set(changed_fields(self.scenario)) - set(_GAUSSIAN_FIELDS):
            raise ValueError(
                f"scenario.{min(unused)}: has no effect with link_gains, "
                f"whose draws use only {', '.join(_GAUSSIAN_FIELDS)}"
            )

    def sample(
        self, count: int, seed: int, *, split: str, offset: int, states: int, dtype: torch.dtype
    ) -> Problem:
        """As `Scenario.sample`. The ``states`` of a draw are independent."""
        limits.require_batch("draws", count, states * self.scenario.entries)
        antennas, tiles, users = self.scenario.sizes
        shapes = ((users, antennas), (tiles, antennas), (users, tiles))
        links = [torch.empty(count, states, *shape, dtype=dtype) for shape in shapes]
        for index in range(count):
            generator = draw_generator(seed, split, offset + index)
            for state in range(states):
                for link, shape, gain in zip(links, shapes, self.gains, strict=True):
                    drawn = complex_gaussian(generator, shape)
                    scale = math.sqrt(gain * drawn.size) / np.linalg.norm(drawn)
                    link[index, state] = torch.from_numpy(scale * drawn)
        return self.scenario.problem(*(link.flatten(0, 1) for link in links), states=states)


class OwnModel:
    """A user's ``function(count, generator, **keys)``, which returns a `Problem` of so many draws.

    Attributes:
        name: the function's dotted name.
        parameters: the keys that the function names.
        example: two training draws. All others have to share their sizes, groups and goal.
    """

    def __init__(self, name: str, function: Callable[..., Any], keys: dict[str, Any]) -> None:
        self.name, self.function, self.keys = name, function, keys
        self.parameters = keys_of(function)
        self._require_fitting_keys()
        self.example, again, other = (self._call(2, seed, "train", 0) for seed in (0, 0, 1))
        varies = not _are_alike(*self.example.each_draw())
        if not _are_alike(self.example, again) or (varies and _are_alike(self.example, other)):
            raise ValueError(
                f"channels: the draws of {name} do not follow its generator. Take all random "
                "numbers from it, or runs would not repeat, and training could share test draws"
            )
        self._latest: dict[tuple[int, str, int], Problem] = {}

    @property
    def sizes(self) -> tuple[int, int, int]:
        """N, M and K."""
        return self.example.num_antennas, self.example.num_tiles, self.example.num_users

    def describe(self) -> dict[str, Any]:
        """Its section of a config."""
        return {"_target_": self.name} | self.keys

    def sample(
        self, count: int, seed: int, *, split: str, offset: int, states: int, dtype: torch.dtype
    ) -> Problem:
        """As `Scenario.sample`. ``states`` are those of the `example`."""
        limits.require_batch("channels", max(count, BLOCK), states * self.example.entries)
        numbers = range(offset // BLOCK, math.ceil((offset + count) / BLOCK))
        blocks = Problem.cat(self._block(seed, split, number).to(dtype) for number in numbers)
        return blocks.draws(slice(offset % BLOCK, offset % BLOCK + count))

    def _block(self, seed: int, split: str, number: int) -> Problem:
        """The latest block is kept, since the next chunk often begins in it."""
        key = (seed, split, number)
        if key not in self._latest:
            block = self._call(BLOCK, *key)
            try:
                Problem.cat([self.example, block.draws(0)])
            except ValueError as error:
                raise ValueError(f"channels: two calls of {self.name} differ in {error}") from None
            self._latest = {key: block}
        return self._latest[key]

    def _call(self, count: int, seed: int, split: str, number: int) -> Problem:
        try:
            with seeded_globals(derived_seed(seed, SPLITS.index(split), number)):
                drawn = self.function(count, draw_generator(seed, split, number), **self.keys)
        except ValueError as error:
            raise ValueError(f"channels: in {self.name}, {error}") from error
        if not isinstance(drawn, Problem) or drawn.num_draws != count:
            got = f"{drawn.num_draws} draws" if isinstance(drawn, Problem) else type(drawn).__name__
            raise ValueError(
                f"channels: expected {self.name}(count={count}, generator) to return a Problem "
                f"of {count} draws, got {got}"
            )
        if drawn.error_covariance is not None:
            raise ValueError(
                f"channels: expected true channels from {self.name}, got an error_covariance; "
                "set estimation_error and outage in its place"
            )
        return drawn.detach()

    def _require_fitting_keys(self) -> None:
        if not callable(self.function):
            raise ValueError(f"channels: expected a function, but {self.name} cannot be called")
        signature = inspect.signature(self.function)
        takes_any = any(x.kind is x.VAR_KEYWORD for x in signature.parameters.values())
        known = self.parameters
        for key in self.keys:
            if key not in known and not takes_any:
                hint = nearest_hint(key, known) or f" It has: {', '.join(known) or 'none'}."
                raise ValueError(f"channels.{key}: {self.name} has no such key.{hint}")
        try:
            signature.bind(1, None, **self.keys)
        except TypeError as error:
            raise ValueError(
                f"channels: cannot call {self.name}(count, generator, **keys): {error}. "
                "A key is set as channels.KEY=VALUE"
            ) from None


ChannelModel = Scenario | GaussianLinks | OwnModel


def keys_of(function: Any) -> list[str]:
    """The named parameters of a user's ``function`` after the count and the generator."""
    parameters = list(inspect.signature(function).parameters.values()) if callable(function) else []
    return [x.name for x in parameters[2:] if x.kind in (x.POSITIONAL_OR_KEYWORD, x.KEYWORD_ONLY)]


def _are_alike(first: Problem, second: Problem) -> bool:
    pairs = ((getattr(first, x), getattr(second, x)) for x in ("direct", "tx_irs", "irs_user"))
    return all(a.shape == b.shape and torch.allclose(a, b.to(a), atol=0) for a, b in pairs)
