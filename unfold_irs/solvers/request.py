"""What `solve` hands to a method, and what it gets back."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from torch import Tensor

from unfold_irs.core.problem import Point, Problem
from unfold_irs.nn.unfolded import UnfoldedAPG

Value = TypeVar("Value")
#: The options of a method that iterates until its smoothed objective stands still.
ITERATIVE = ("max_iterations", "tolerance", "tau")
#: All the `Problem.extensions`.
ANY_PROBLEM = ("objective", "feasible_set", "states", "outage")


class Memo:
    """What the kernels of one call of `solve` have last worked on, so that it is done once."""

    problem: Problem | None = None
    batch: Any  #: the arrays of that problem
    measures: "Measures | None"  #: of a point of it, which a kernel has just found


class Request(NamedTuple):
    """The checked arguments of `solve`. None means the method's own default."""

    start: str | Point
    compiled: bool  #: whether the method runs as a kernel
    threads: int
    seed: int = 0
    offset: int = 0
    history: bool = False
    method: str = "refined"
    backend: str = "auto"
    phase_bits: int | None = None
    quantiser: str = "anneal"
    memo: Memo | None = None
    reflection: Tensor | None = None  #: [B, M], if the phases are held
    max_iterations: int | None = None
    tolerance: float | None = None
    tau: float | None = None
    weights: UnfoldedAPG | None = None
    num_starts: int | None = None
    dense: bool | None = None


class Run(NamedTuple):
    """A method's answer; the fields are those of `Solution`, but the history holds merits."""

    point: Point
    iterations: Tensor
    converged: Tensor
    history: Tensor | None


class Measures(NamedTuple):
    """A point, and what `Solution` reports of it. The sum rate is NaN if any rate is not finite."""

    point: Point
    user_rates: Tensor
    group_rates: Tensor
    sum_rate: Tensor
    objective: Tensor
    power: Tensor
    merit: Tensor
    feasible: Tensor


class Method(NamedTuple):
    """What `solve` has to know of a method. Each file in ``methods`` defines one."""

    run: Callable[[Problem, Request], Run]
    #: The arguments of `solve` that it takes beside the common ones.
    options: tuple[str, ...]
    #: Why its kernel cannot serve a request, or that it has none; else None.
    obstacle: Callable[[Request], str | None] = lambda request: None
    #: The `Problem.extensions` that it takes.
    takes: tuple[str, ...] = ()
    #: Whether it takes the sum without targets only.
    sum_only: bool = False
    #: Whether gradients flow through its steps on torch. Otherwise they are those of the optimum.
    unrolled: bool = False
    #: The phases [B, M] that it holds, if it optimises the beams alone.
    holds: Callable[[Problem, Request], Tensor] | None = None
    #: What `Solution.backend` says when it does not run compiled.
    backend: str = "torch"


def default(value: Value | None, fallback: Value) -> Value:
    """``value``, unless it is None."""
    return fallback if value is None else value
