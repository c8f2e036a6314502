"""What `solve` hands to a method, and what it gets back."""

from typing import Any, NamedTuple

from torch import Tensor

from unfold_irs.core.problem import Point


class Request(NamedTuple):
    """The checked arguments of `solve`. None means the method's own default."""

    start: str | Point
    compiled: bool
    threads: int
    seed: int = 0
    offset: int = 0
    history: bool = False
    max_iterations: int | None = None
    tolerance: float | None = None
    tau: float | None = None
    weights: Any = None
    num_starts: int | None = None
    dense: bool | None = None


class Run(NamedTuple):
    """A method's answer; the fields are those of `Solution`."""

    point: Point
    iterations: Tensor
    converged: Tensor
    history: Tensor | None


def default(value: Any, fallback: Any) -> Any:
    """``value``, unless it is None."""
    return fallback if value is None else value
