"""A simpler problem for a method, whose user's functions still see the real one.

What was taken out travels in ``extras``, so that it is sliced, moved and joined with the rest.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from unfold_irs.core.algebra import abs2
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.projections import FeasibleSet, has_power_budget, overrides, project
from unfold_irs.core.rates import effective_channel

_REAL = "real."  # begins the names of those extras
_BISECTIONS = 22
#: A projection that moves theta by less than this share, squared, has only rounded it.
_UNMOVED = 1e-12
_OVERSHOOT = 0.01


def with_surface_fixed(problem: Problem, reflection: Tensor) -> Problem:
    """The problem in F alone: the effective channel as the direct link, and one dead tile."""
    changes: dict[str, Any] = {
        "direct": effective_channel(problem, reflection),
        "tx_irs": torch.zeros_like(problem.tx_irs[:, :1]),
        "irs_user": torch.zeros_like(problem.irs_user[..., :1]),
    }
    real = {name: getattr(problem, name) for name in changes} | {"reflection": reflection}
    reveal = _Revealer(problem, tuple(real))
    changes["feasible_set"] = None if has_power_budget(problem) else _BeamLimits(reveal)
    if not isinstance(problem.objective, str):
        changes["objective"] = _OwnObjective(problem.objective, reveal)
    elif has_power_budget(problem):  # no user's function runs, and nothing ties the states together
        return problem._with(changes | {"states": 1})
    return _hiding(problem._with(changes), real)


def beams_alone(beamformers: Tensor) -> Point:
    """The point with these beams in a problem `with_surface_fixed`."""
    return Point(beamformers, torch.ones_like(beamformers[:, 0, :1]))


def without_floors(problem: Problem) -> Problem:
    """``problem`` without its ``min_rate``."""
    if isinstance(problem.objective, str):
        return problem._with({"min_rate": None})
    return with_only_goal(problem, problem.objective)


def with_only_goal(problem: Problem, function: Callable[[Problem, Point], Tensor]) -> Problem:
    """The problem of optimising ``function`` with no floors. The function sees ``problem``."""
    real = {} if problem.min_rate is None else {"min_rate": problem.min_rate}
    objective = _OwnObjective(function, _Revealer(problem, tuple(real)))
    return _hiding(problem._with({"objective": objective, "min_rate": None}), real)


def _hiding(problem: Problem, real: dict[str, Any]) -> Problem:
    return problem._with({"extras": problem.extras | {_REAL + x: real[x] for x in real}})


class _Revealer:
    """From a stand-in for ``problem`` and a point of it, back to the real ones."""

    def __init__(self, problem: Problem, names: tuple[str, ...]) -> None:
        self.names = names
        self.functions = {"objective": problem.objective, "feasible_set": problem.feasible_set}

    def __call__(self, problem: Problem, point: Point) -> tuple[Problem, Point]:
        extras = dict(problem.extras)
        real = {name: extras.pop(_REAL + name) for name in self.names}
        point = Point(point.beamformers, real.pop("reflection", point.reflection))
        return problem._with(real | self.functions | {"extras": extras}), point


class _OwnObjective:
    """A user's ``function``, with its attributes, as the objective of a stand-in."""

    def __init__(self, function: Callable[[Problem, Point], Tensor], reveal: _Revealer) -> None:
        self._function, self._reveal = function, reveal
        self.__name__ = getattr(function, "__name__", type(function).__name__)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._function, name)

    def __call__(self, problem: Problem, point: Point) -> Tensor:
        return self._function(*self._reveal(problem, point))


class _BeamLimits(FeasibleSet):
    """What a user's feasible set allows the beams while theta is held."""

    def __init__(self, reveal: _Revealer) -> None:
        self._reveal = reveal

    def project_beams(self, problem: Problem, beamformers: Tensor) -> Tensor:
        real, point = self._reveal(problem, beams_alone(beamformers))
        beams = project(real, point).beamformers
        if not overrides(real, "project"):
            return beams
        return beams * _largest_scale(real, Point(beams, point.reflection))[:, None, None]


def _largest_scale(problem: Problem, point: Point) -> Tensor:
    """The largest factor [B] on the beams, up to 1, at which a joint projection leaves theta."""
    beams, tiles = point

    def projected(scale: Tensor) -> Tensor:
        moved = project(problem, Point(beams * scale[:, None, None], tiles)).reflection
        return moved.where(tiles != 0, 0)

    low, high = torch.full_like(problem.power, 2.0**-_BISECTIONS), torch.ones_like(problem.power)
    with torch.no_grad():
        at_rest, rounding = projected(low), _UNMOVED * abs2(tiles).sum(1)
        is_too_strong = abs2(projected(high) - at_rest).sum(1) > rounding
        if not is_too_strong.any():
            return high
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            moves = abs2(projected(middle) - at_rest).sum(1) > rounding
            low, high = low.where(moves, middle), middle.where(moves, high)
    # Bisection has no gradient. Just past the limit, theta's move grows as the overshoot does.
    strain = abs2(projected(low * (1 + _OVERSHOOT)) - at_rest).sum(1).where(is_too_strong, 1)
    change = _OVERSHOOT * ((strain / strain.detach()).sqrt() - 1)
    return (low * (1 - change)).where(is_too_strong, 1)
