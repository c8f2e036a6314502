"""A user's own objective."""

from collections.abc import Callable

from torch import Tensor
from torch.nn.functional import softplus

from unfold_irs.core.algebra import abs2
from unfold_irs.core.constants import PENALTY
from unfold_irs.core.objectives.base import Objective, Rates, over_users
from unfold_irs.core.objectives.targets import nearness, target_nats
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.states import mean_over_states

#: A point that misses a target has a merit below this, and so below any value.
_MISSED = -1e30
USE_EXTRAS = (
    "solvers repeat and drop instances, so data for each instance belongs in problem.extras"
)


class Custom(Objective):
    """Optimise ``function(problem, point)`` [B], whose gradient comes from autograd.

    Its attributes ``label`` and ``unit`` name it in tables, and ``maximised = False`` has it
    minimised. It is smoothed by giving it a `Problem.smoothed`. With ``min_rate``, steps climb
    asinh of it, whose slope is free of its unit, less the penalty of `WithFloors`.
    """

    def __init__(self, function: Callable[[Problem, Point], Tensor], rates: Rates) -> None:
        self.function, self.rates = function, rates
        self.name = getattr(function, "__name__", type(function).__name__)
        self.label = getattr(function, "label", self.name)
        self.unit = getattr(function, "unit", "")
        self.maximised = bool(getattr(function, "maximised", True))
        self.sign = 1 if self.maximised else -1

    def value(self, problem: Problem, point: Point) -> Tensor:
        try:
            value = self.function(problem, point)
        except RuntimeError as error:
            if "must match the size" not in str(error):
                raise
            raise ValueError(f"objective: in {self.name}: {error}; {USE_EXTRAS}") from error
        if (
            not isinstance(value, Tensor)
            or value.is_complex()
            or value.shape != (problem.batch_size,)
        ):
            got = f"{value.dtype} {list(value.shape)}" if isinstance(value, Tensor) else value
            raise ValueError(
                f"objective: expected {self.name} to return a real tensor [B] = [{len(problem)}], "
                f"got {got}; {USE_EXTRAS}"
            )
        return value

    def instance_merit(self, problem: Problem, point: Point) -> Tensor:
        merit = self.sign * self.value(problem, point)
        if problem.min_rate is None:
            return merit
        near = nearness(problem, self.rates(problem, point)).clamp_max(1)
        return merit.where(near >= 1, _MISSED * (2 - near))

    def draw_merit(self, problem: Problem, merit: Tensor) -> Tensor:
        return mean_over_states(problem, merit)

    def value_of_merit(self, problem: Problem, merit: Tensor) -> Tensor:
        return self.sign * merit.masked_fill(merit <= _MISSED / problem.states, 0)

    def smoothed(self, problem: Problem, point: Point, tau: Tensor | float) -> Tensor:
        value = self.soft_value(problem, point, tau)
        if problem.min_rate is None:
            return value
        return value.asinh() - self.penalty(problem, point, tau)

    def soft_value(self, problem: Problem, point: Point, tau: Tensor | float) -> Tensor:
        """The function on smoothed rates, with the sign that makes higher better."""
        return self.sign * self.value(problem.smoothed(tau), point)

    def penalty(self, problem: Problem, point: Point, tau: Tensor | float) -> Tensor:
        """`PENALTY` times the users' smoothed shortfalls from ``min_rate``, in nats."""
        targets = target_nats(problem)[:, problem.groups]
        shortfall = over_users(tau) * (targets - self.rates(problem, point))
        return PENALTY * (softplus(shortfall) * (targets > 0)).sum(1) / tau


def transmit_power(problem: Problem, point: Point) -> Tensor:
    """|F|^2 in watts, [B]: ``min_power`` as an own objective."""
    return abs2(point.beamformers).sum((1, 2))


transmit_power.maximised = False  # type: ignore[attr-defined]
