"""No method is taken at its word: its answer is checked, and its objective computed anew."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold_irs.core.algebra import abs2
from unfold_irs.core.checks import as_tensor, require_finite, require_values
from unfold_irs.core.objectives import meets_targets, objective_of
from unfold_irs.core.problem import Point, Problem, conform_point
from unfold_irs.core.projections import feasible_set_of, has_power_budget
from unfold_irs.core.rates import worst_in_group
from unfold_irs.nn.tools import user_rates
from unfold_irs.results.chunks import Goal
from unfold_irs.solvers.grid import round_phases

SLACK = 1e-4  # relative; rounding in single precision stays well inside it


def goal_of(problem: Problem) -> Goal:
    """What `scores` measures on ``problem``."""
    goal = objective_of(problem)
    has_targets = problem.min_rate is not None
    return Goal(str(goal.name), str(goal.label), str(goal.unit), goal.maximised, has_targets)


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


def feasible_point(problem: Problem, answer: Any, phase_bits: int | None, *, snap: bool) -> Point:
    """The point ``answer``, if it is in the problem's feasible set and on the phase grid.

    A reflection of all zeros stands for no surface. ``snap`` first rounds to the grid.
    """
    beams, reflection = conform_point(problem, answer, "answer")
    allowed, present = feasible_set_of(problem), reflection.any(1, keepdim=True)
    if has_power_budget(problem):
        load = abs2(beams).sum((1, 2)) / problem.power
        require_values("power used over the budget", load, "at most 1", lambda x: x <= 1 + SLACK)
    else:
        moved = abs2(allowed.project_beams(problem, beams) - beams).sum((1, 2))
        size = abs2(beams).sum((1, 2)).clamp_min(torch.finfo(moved.dtype).tiny)
        _require_zero("distance of the beams from feasible_set", (moved / size).sqrt())
    if problem.feasible_set is None:
        modulus = reflection.abs().where(present, 1)
        require_values("modulus of the reflection", modulus, "1", lambda x: (x - 1).abs() <= SLACK)
    else:
        moved = (allowed.project_reflection(problem, reflection) - reflection).abs()
        _require_zero("distance of the reflection from feasible_set", moved * present)
    if phase_bits:
        on_grid = allowed.project_reflection(problem, round_phases(reflection, phase_bits))
        reflection = on_grid * present if snap else reflection
        distance = (reflection - on_grid).abs() * present
        _require_zero(f"distance from the {phase_bits}-bit grid", distance)
    return Point(beams, reflection)


@torch.no_grad()
def scores(truth: Problem, point: Point, answer: Any) -> dict[str, np.ndarray]:
    """Per-instance results on the true channels: rates in bit/s/Hz, and the power in watts."""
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
