"""A simpler problem for a method, whose user's functions still see the real one.

What was taken out travels in ``extras``, so that it is sliced, moved and joined with the rest.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from unfold_irs.core.algebra import abs2, negligible
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.projections import FeasibleSet, has_power_budget, overrides, project
from unfold_irs.core.rates import effective_channel

_Reveal = Callable[[Problem, Point], tuple[Problem, Point]]
_BISECTIONS = 22
#: A projection with less `tile_strain` has only rounded theta.
UNMOVED = 1e-11
_OVERSHOOT = 0.01


def with_surface_fixed(problem: Problem, reflection: Tensor) -> Problem:
    """The problem in F alone: the effective channel as the direct link, and one dead tile."""
    changes: dict[str, Any] = {
        "direct": effective_channel(problem, reflection),
        "tx_irs": torch.zeros_like(problem.tx_irs[:, :1]),
        "irs_user": torch.zeros_like(problem.irs_user[..., :1]),
    }
    real = {name: getattr(problem, name) for name in changes} | {"reflection": reflection}
    hidden = _Hidden(problem, real)
    changes["feasible_set"] = None if has_power_budget(problem) else _BeamLimits(hidden.reveal)
    if not isinstance(problem.objective, str):
        changes["objective"] = _OwnObjective(problem.objective, hidden.reveal)
    elif has_power_budget(problem):  # no user's function runs, and nothing ties the states together
        return problem.snapshot(**changes, states=1)
    return problem.snapshot(**changes, extras=hidden.extras)


def beams_alone(beamformers: Tensor) -> Point:
    """The point with these beams in a problem `with_surface_fixed`."""
    return Point(beamformers, torch.ones_like(beamformers[:, 0, :1]))


def without_floors(problem: Problem) -> Problem:
    """``problem`` without its ``min_rate``."""
    if isinstance(problem.objective, str):
        return problem.snapshot(min_rate=None)
    return with_only_goal(problem, problem.objective)


def with_only_goal(problem: Problem, function: Callable[[Problem, Point], Tensor]) -> Problem:
    """The problem of optimising ``function`` with no floors. The function sees ``problem``."""
    real = {} if problem.min_rate is None else {"min_rate": problem.min_rate}
    hidden = _Hidden(problem, real)
    objective = _OwnObjective(function, hidden.reveal)
    return problem.snapshot(objective=objective, min_rate=None, extras=hidden.extras)


class _Hidden:
    """The ``real`` tensors of ``problem``, put among the extras of a stand-in for it."""

    def __init__(self, problem: Problem, real: dict[str, Tensor]) -> None:
        # The count keeps the keys apart when a stand-in gets a stand-in of its own.
        self._keys = {name: f"real{len(problem.extras)}.{name}" for name in real}
        self._functions = {"objective": problem.objective, "feasible_set": problem.feasible_set}
        self.extras = problem.extras | {self._keys[name]: x for name, x in real.items()}

    def reveal(self, problem: Problem, point: Point) -> tuple[Problem, Point]:
        """From any part of the stand-in and a point of it, back to the real ones."""
        extras = dict(problem.extras)
        real = {name: extras.pop(key) for name, key in self._keys.items()}
        point = Point(point.beamformers, real.pop("reflection", point.reflection))
        return problem.snapshot(**real, **self._functions, extras=extras), point


class _OwnObjective:
    """A user's ``function``, with its attributes, as the objective of a stand-in."""

    def __init__(self, function: Callable[[Problem, Point], Tensor], reveal: _Reveal) -> None:
        self._function, self._reveal = function, reveal
        self.__name__ = getattr(function, "__name__", type(function).__name__)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._function, name)

    def __call__(self, problem: Problem, point: Point) -> Tensor:
        return self._function(*self._reveal(problem, point))


class _BeamLimits(FeasibleSet):
    """What a user's feasible set allows the beams while theta is held."""

    def __init__(self, reveal: _Reveal) -> None:
        self._reveal = reveal

    def project_beams(self, problem: Problem, beamformers: Tensor) -> Tensor:
        real, point = self._reveal(problem, beams_alone(beamformers))
        beams = project(real, point).beamformers
        if not overrides(real, "project"):
            return beams
        return beams * _largest_scale(real, Point(beams, point.reflection))[:, None, None]


def tile_strain(problem: Problem, point: Point) -> Tensor:
    """[B]: the square of how far the projection moves a tile that is on, over the largest tile."""
    tiles = point.reflection
    moves = abs2(project(problem, point).reflection - tiles).where(tiles != 0, 0)
    return moves.amax(1) / (abs2(tiles).amax(1) + negligible(tiles))


def _largest_scale(problem: Problem, point: Point) -> Tensor:
    """The largest factor [B] on the beams, up to 1, at which a joint projection leaves theta."""

    def strain(scale: Tensor) -> Tensor:
        return tile_strain(problem, Point(point[0] * scale[:, None, None], point[1]))

    low, high = torch.zeros_like(problem.power), torch.ones_like(problem.power)
    with torch.no_grad():
        is_too_strong = strain(high) > UNMOVED
        if not is_too_strong.any():
            return high
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            moves = strain(middle) > UNMOVED
            low, high = low.where(moves, middle), middle.where(moves, high)
    # Bisection has no gradient. Just past the limit, theta's move grows as the overshoot does.
    beyond = strain(high * (1 + _OVERSHOOT)).where(is_too_strong, 1)
    change = _OVERSHOOT * ((beyond / beyond.detach()).sqrt() - 1)
    return (low * (1 - change)).where(is_too_strong, 1)
