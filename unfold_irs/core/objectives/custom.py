"""A user's own objective."""

from collections.abc import Callable

import torch
from torch import Tensor

from unfold_irs.core.objectives.base import Objective
from unfold_irs.core.problem import Point, Problem


class Custom(Objective):
    """Maximise ``function(problem, point)`` [B], whose gradient comes from autograd.

    Its attributes ``label`` and ``unit``, if it has them, name it in tables. It is not smoothed.
    """

    def __init__(self, function: Callable[[Problem, Point], Tensor]) -> None:
        self.function = function
        self.name = getattr(function, "__name__", type(function).__name__)
        self.label = getattr(function, "label", self.name)
        self.unit = getattr(function, "unit", "")

    def check(self, problem: Problem) -> None:
        if problem.min_rate is not None:
            raise ValueError(
                f"min_rate: not an option of the objective {self.name}; add a penalty to it"
            )

    def value(self, problem: Problem, point: Point) -> Tensor:
        value = self.function(problem, point)
        if (
            not isinstance(value, Tensor)
            or value.is_complex()
            or value.shape != (problem.batch_size,)
        ):
            got = f"{value.dtype} {list(value.shape)}" if isinstance(value, Tensor) else value
            raise ValueError(
                f"objective: expected {self.name} to return a real tensor [B] = [{len(problem)}], "
                f"got {got}"
            )
        return value

    def merit(self, problem: Problem, point: Point) -> Tensor:
        return self.value(problem, point)

    def smoothed(self, problem: Problem, point: Point, tau: Tensor | float) -> Tensor:
        return self.value(problem, point)

    def gradient(self, problem: Problem, point: Point, tau: Tensor | float) -> Point:
        def total(beams: Tensor, reflection: Tensor) -> Tensor:
            return self.value(problem, Point(beams, reflection)).sum()

        return Point(*(x / 2 for x in torch.func.grad(total, (0, 1))(*point)))
