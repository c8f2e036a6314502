"""No method is taken at its word: its answer is checked, and its objective computed anew.

That runs the torch definition, so no kernel checks its own work.
"""

from collections.abc import Collection
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold_irs.core.algebra import abs2
from unfold_irs.core.checks import as_tensor, require_choice, require_finite, require_values
from unfold_irs.core.objectives import meets_targets
from unfold_irs.core.points import conform_point
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.rates import worst_in_group
from unfold_irs.core.states import first_state
from unfold_irs.nn.backend import use_backend
from unfold_irs.nn.tools import objective_of, project, user_rates
from unfold_irs.results.chunks import OMITTED, Goal
from unfold_irs.solvers.discrete.grid import round_phases

SLACK = 1e-4  # relative; rounding in single precision stays well inside it
_LEAST_PROMISE = 1e-9  # bit/s/Hz; less is rounding


def goal_of(problem: Problem) -> Goal:
    """What `scores` measures on ``problem``."""
    goal, omit = objective_of(problem), getattr(problem.objective, "omit", ())
    omit = [omit] if isinstance(omit, str) else omit
    if not isinstance(omit, Collection):
        raise ValueError(f"objective.omit: expected names of columns, got {omit!r}")
    for name in omit:
        require_choice("objective.omit", name, dict.fromkeys(chain(OMITTED, *OMITTED.values())))
    names = (str(goal.name), str(goal.label), str(goal.unit))
    return Goal(*names, goal.maximised, problem.min_rate is not None, tuple(sorted(omit)))


def point_and_history(answer: Any) -> tuple[Any, Any]:
    """Take apart an object with attributes, a point, or a point followed by its history."""
    if hasattr(answer, "beamformers") and hasattr(answer, "reflection"):
        return (answer.beamformers, answer.reflection), getattr(answer, "history", None)
    if isinstance(answer, tuple | list):
        if len(answer) == 3:
            return answer[:2], answer[2]
        if len(answer) == 2 and isinstance(answer[0], tuple):
            return answer[0], answer[1]
    return answer, None


@torch.no_grad()
@use_backend("torch")
def feasible_point(problem: Problem, answer: Any, phase_bits: int | None, *, snap: bool) -> Point:
    """The point ``answer``, if it is in the problem's feasible set and on the phase grid.

    The states of a draw have to share their phases. A reflection of all zeros stands for no
    surface. ``snap`` first rounds to the grid.
    """
    beams, reflection = (x.detach() for x in conform_point(problem, answer, "answer"))
    present = reflection.any(1, keepdim=True)
    apart = (reflection - first_state(problem, reflection)).abs()
    _require_zero(f"difference of the phases between a draw's {problem.states} states", apart)
    if problem.feasible_set is None:
        load = abs2(beams).sum((1, 2)) / problem.power
        require_values("power used over the budget", load, "at most 1", lambda x: x <= 1 + SLACK)
        modulus = reflection.abs().where(present, 1)
        require_values("modulus of the reflection", modulus, "1", lambda x: (x - 1).abs() <= SLACK)
    else:
        nearest = project(problem, Point(beams, reflection))
        size = abs2(beams).sum((1, 2)).clamp_min(torch.finfo(problem.power.dtype).tiny)
        moved = (abs2(nearest.beamformers - beams).sum((1, 2)) / size).sqrt()
        _require_zero("distance of the beams from feasible_set", moved)
        moved = (nearest.reflection - reflection).abs() / reflection.abs().clamp_min(1)
        _require_zero("distance of the reflection from feasible_set", moved * present)
    if phase_bits:
        on_grid = project(problem, Point(beams, round_phases(reflection, phase_bits))).reflection
        reflection = on_grid * present if snap else reflection
        distance = (reflection - on_grid).abs() * present
        _require_zero(f"distance from the {phase_bits}-bit grid", distance)
    return Point(beams, reflection)


@torch.no_grad()
@use_backend("torch")
def scores(truth: Problem, point: Point, answer: Any) -> dict[str, np.ndarray]:
    """Per-instance results on ``truth``: rates in bit/s/Hz, and the power in watts."""
    users = user_rates(truth, point)
    groups = worst_in_group(truth, users)
    tensors = {"sum_rate": groups @ truth.weights, "group_rates": groups, "user_rates": users}
    require_values("sum rate", tensors["sum_rate"], "a finite rate", torch.isfinite)
    tensors |= {
        "objective": objective_of(truth).value(truth, point),
        "power": abs2(point.beamformers).sum((1, 2)),
        "feasible": meets_targets(truth, groups),
    }
    require_finite("objective", tensors["objective"])
    for name in ("iterations", "converged"):
        if getattr(answer, name, None) is not None:
            tensors[name] = as_tensor(name, getattr(answer, name)).expand(len(truth))
    return {name: tensor.numpy(force=True) for name, tensor in tensors.items()}


@torch.no_grad()
@use_backend("torch")
def promises(believed: Problem, truth: Problem, point: Point) -> dict[str, np.ndarray]:
    """The rates that a method's own model, ``believed``, promises, set against the true ones."""
    promised, delivered = user_rates(believed, point), user_rates(truth, point)
    is_promised = promised > _LEAST_PROMISE
    tensors = {
        "promised_rate": worst_in_group(truth, promised) @ truth.weights,
        "true_rate": worst_in_group(truth, delivered) @ truth.weights,
        "promises": is_promised.sum(1),
        "missed_promises": (is_promised & (delivered < promised - _LEAST_PROMISE)).sum(1),
    }
    return {name: tensor.numpy(force=True) for name, tensor in tensors.items()}


@torch.no_grad()
@use_backend("torch")
def own_history(truth: Problem, history: Any, length: int) -> Tensor:
    """A user's history as [B, at most length + 1], from the start on.

    It is numbers [B, T + 1], or a list of [B], or a list of points, which are checked and scored.
    """
    if isinstance(history, list | tuple) and history:
        if isinstance(history[0], tuple):
            goal = objective_of(truth)
            points = (feasible_point(truth, x, None, snap=False) for x in history[: length + 1])
            merits = torch.stack([goal.merit(truth, point) for point in points], 1)
            history = goal.value_of_merit(truth, merits)
        elif all(isinstance(x, Tensor | np.ndarray) and x.shape == (len(truth),) for x in history):
            history = torch.stack([as_tensor("history", x) for x in history], 1)
    values = as_tensor("history", history)
    if values.ndim != 2 or len(values) != len(truth) or not values.numel() or values.is_complex():
        raise ValueError(
            f"history: expected real numbers [B, T + 1] with B = {len(truth)}, or a list of "
            f"points; got {values.dtype} {list(values.shape)}"
        )
    require_finite("history", values)
    return values[:, : length + 1]


def _require_zero(name: str, distance: Tensor) -> None:
    require_values(name, distance, "0", lambda x: x <= SLACK)
