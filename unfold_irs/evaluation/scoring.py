"""No method is taken at its word: its answer is checked, and its rate computed anew."""

from typing import Any

import numpy as np
import torch

from unfold_irs.core.algebra import abs2
from unfold_irs.core.checks import as_tensor, require_values
from unfold_irs.core.problem import Point, Problem, conform_point
from unfold_irs.core.rates import user_rates, worst_in_group
from unfold_irs.solvers.quantised import round_phases

SLACK = 1e-4  # relative; rounding in single precision stays well inside it


def feasible_point(problem: Problem, answer: Any, phase_bits: int | None, *, snap: bool) -> Point:
    """The point in ``answer``, if it keeps the power budget, unit modulus and the phase grid.

    A reflection of all zeros stands for no surface. ``snap`` first rounds to the grid.
    """
    if hasattr(answer, "beamformers") and hasattr(answer, "reflection"):
        answer = (answer.beamformers, answer.reflection)
    beams, reflection = conform_point(problem, answer, "answer")
    load = abs2(beams).sum((1, 2)) / problem.power
    require_values("power used over the budget", load, "at most 1", lambda x: x <= 1 + SLACK)
    present = reflection.any(1, keepdim=True)
    modulus = reflection.abs().where(present, 1)
    require_values("modulus of the reflection", modulus, "1", lambda x: (x - 1).abs() <= SLACK)
    if phase_bits:
        on_grid = round_phases(reflection, phase_bits) * present
        reflection = on_grid if snap else reflection
        distance = (reflection - on_grid).abs()
        require_values(
            f"distance from the {phase_bits}-bit grid", distance, "0", lambda x: x <= SLACK
        )
    return Point(beams, reflection)


def scores(truth: Problem, point: Point, answer: Any) -> dict[str, np.ndarray]:
    """Per-instance results, with rates in bit/s/Hz on the true channels."""
    users = user_rates(truth, point)
    groups = worst_in_group(truth, users)
    tensors = {"sum_rate": groups @ truth.weights, "group_rates": groups, "user_rates": users}
    require_values("sum rate", tensors["sum_rate"], "a finite rate", torch.isfinite)
    for name in ("iterations", "converged"):
        if getattr(answer, name, None) is not None:
            tensors[name] = as_tensor(name, getattr(answer, name)).expand(len(truth))
    return {name: tensor.numpy(force=True) for name, tensor in tensors.items()}
