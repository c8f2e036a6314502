"""Simpler problems with the same answers, in which the user's functions still see the original.

A method gets the rewritten problem, and may slice, repeat, cast or move it. So `rewrite` puts the
tensors that it replaces among the ``extras``, which follow all of that, and wraps the user's
objective and feasible set. The wrappers put the originals back before each call.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from unfold_irs.core.algebra import abs2, negligible
from unfold_irs.core.constants import TARGET_TOLERANCE
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.projections import FeasibleSet, has_power_budget, overrides, project
from unfold_irs.core.rates import effective_channel

#: A projection with a smaller `tile_shift` has only rounded theta.
UNMOVED = 1e-11
_BISECTIONS = 22
_OVERSHOOT = 0.01


def rewrite(problem: Problem, held: Tensor | None = None, **changes: Any) -> Problem:
    """``problem`` with these unchecked ``changes``, which no objective or feasible set sees.

    Args:
        held: theta [B, M], which those functions get in place of a point's own.
    """
    simpler = problem.snapshot(**changes)
    objective, limits = simpler.objective, simpler.feasible_set
    if isinstance(objective, str) and limits is None:
        return simpler
    original = _Original(problem, held, *changes)
    if not isinstance(objective, str):
        objective = _OnOriginal(objective, original)
    if limits is not None:
        limits = _OwnLimits(problem, original) if held is None else _BeamLimits(original)
    return simpler.snapshot(objective=objective, feasible_set=limits, extras=original.extras)


def with_unit_weights(problem: Problem) -> Problem:
    """The largest weight is 1, as in training, so that their scale changes no answer."""
    return rewrite(problem, weights=problem.weights / problem.weights.max())


def with_floors_alone(problem: Problem) -> Problem:
    """The least power for the floors. If they are out of reach, it ends nearest in proportion."""
    floors = problem.min_rate
    assert floors is not None
    # min_power needs a target in each state.
    floors = floors.where(floors.any(1, keepdim=True), TARGET_TOLERANCE)
    return rewrite(problem, objective="min_power", min_rate=floors)


def with_phases_held(problem: Problem, reflection: Tensor) -> Problem:
    """The problem in F alone: the effective channel as the direct link, and one dead tile."""
    changes: dict[str, Any] = {
        "direct": effective_channel(problem, reflection),
        "tx_irs": torch.zeros_like(problem.tx_irs[:, :1]),
        "irs_user": torch.zeros_like(problem.irs_user[..., :1]),
    }
    if has_power_budget(problem):  # a feasible set then limits the tiles only
        changes["feasible_set"] = None
        if isinstance(problem.objective, str):  # and nothing ties the states together
            changes["states"] = 1
    return rewrite(problem, reflection, **changes)


def beams_alone(beamformers: Tensor) -> Point:
    """The point with these beams in a problem `with_phases_held`."""
    return Point(beamformers, torch.ones_like(beamformers[:, 0, :1]))


class _Original:
    """What ``problem`` has under these ``names``, and the ``held`` phases."""

    def __init__(self, problem: Problem, held: Tensor | None, *names: str) -> None:
        values = {name: getattr(problem, name) for name in ("objective", "feasible_set", *names)}
        values["held"] = held
        if "weights" in values:  # extras have a row for each instance
            values["weights"] = problem.weights.expand(len(problem), -1)
        self._shared = {name: x for name, x in values.items() if not isinstance(x, Tensor)}
        # The count keeps the keys apart when a rewritten problem is rewritten again.
        prefix = f"original{len(problem.extras)}."
        self._keys = {name: prefix + name for name in values if name not in self._shared}
        self.extras = problem.extras | {key: values[name] for name, key in self._keys.items()}

    def restore(self, part: Problem) -> tuple[Problem, Tensor | None]:
        """The original problem and the held phases, for the instances in ``part``."""
        extras = dict(part.extras)
        values = self._shared | {name: extras.pop(key) for name, key in self._keys.items()}
        if "weights" in values:
            values["weights"] = values["weights"][0]
        held = values.pop("held")
        return part.snapshot(**values, extras=extras), held


class _OnOriginal:
    """An objective or a projection, with its attributes, that is called on the original."""

    def __init__(self, function: Callable[[Problem, Any], Any], original: _Original) -> None:
        self._function, self._original = function, original
        self.__name__ = getattr(function, "__name__", type(function).__name__)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._function, name)

    def __call__(self, part: Problem, given: Any) -> Any:
        problem, held = self._original.restore(part)
        return self._function(problem, given if held is None else Point(given.beamformers, held))


class _OwnLimits(FeasibleSet):
    """The feasible set of ``problem``. It overrides the same methods, which solvers look at."""

    def __init__(self, problem: Problem, original: _Original) -> None:
        self._limits = problem.feasible_set
        for name in ("project_beams", "project_reflection", "project"):
            if overrides(problem, name):
                setattr(self, name, _OnOriginal(getattr(self._limits, name), original))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._limits, name)


class _BeamLimits(FeasibleSet):
    """What the original's feasible set allows the beams while theta is held."""

    def __init__(self, original: _Original) -> None:
        self._original = original

    def project_beams(self, problem: Problem, beamformers: Tensor) -> Tensor:
        problem, held = self._original.restore(problem)
        assert held is not None
        beams = project(problem, Point(beamformers, held)).beamformers
        if not overrides(problem, "project"):
            return beams
        return beams * _largest_scale(problem, Point(beams, held))[:, None, None]


def tile_shift(problem: Problem, point: Point) -> Tensor:
    """[B]: the square of how far the projection moves a tile that is on, over the largest tile."""
    tiles = point.reflection
    moves = abs2(project(problem, point).reflection - tiles).where(tiles != 0, 0)
    return moves.amax(1) / (abs2(tiles).amax(1) + negligible(tiles))


def _largest_scale(problem: Problem, point: Point) -> Tensor:
    """The largest factor s [B] on the beams, up to 1, at which a joint projection leaves theta.

    Bisection finds s, but gives no gradient. Just past s the projection moves theta by about
    d = c (scale - s). So at scale = (1 + e) s, a change of the problem that moves s by ds changes
    d by -c ds, and ds / s = -e dd / d. The result has the value s and that derivative.
    """

    def shift(scale: Tensor) -> Tensor:
        return tile_shift(problem, Point(point[0] * scale[:, None, None], point[1]))

    low, high = torch.zeros_like(problem.power), torch.ones_like(problem.power)
    with torch.no_grad():
        is_limited = shift(high) > UNMOVED
        if not is_limited.any():
            return high
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            moves = shift(middle) > UNMOVED
            low, high = low.where(moves, middle), middle.where(moves, high)
    distance = shift(high * (1 + _OVERSHOOT)).where(is_limited, 1).sqrt()
    return (low * (1 - _OVERSHOOT * (distance / distance.detach() - 1))).where(is_limited, 1)
