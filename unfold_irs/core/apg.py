"""The two half-steps of the paper's Algorithm 1, shared by the layers and the classic solver."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from torch import Tensor

from unfold_irs.core.algebra import abs2, inner, negligible
from unfold_irs.core.gradients import beam_gradient, rate_slopes, reflection_gradient
from unfold_irs.core.objectives import RateObjective, amplitude_gradient, objective_of
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.projections import feasible_set_of, project_beams
from unfold_irs.core.rates import Reception, effective_channel, receive


class Block(ABC):
    """The objective as a function of one part of a point, with the other held."""

    index: int  #: of the part, in a `Point`

    def __init__(self, problem: Problem, point: Point) -> None:
        self.problem, self.point, self.value = problem, point, point[self.index]
        self.objective = objective_of(problem)

    @abstractmethod
    def linear_part(self, value: Tensor) -> Tensor:
        """What ``value`` adds to the amplitudes Y, complex [B, K, G]."""

    @abstractmethod
    def reception(self, value: Tensor) -> Reception:
        """What the users receive with ``value`` in this block."""

    @abstractmethod
    def pull_back(self, in_amplitudes: Tensor) -> Tensor:
        """The gradient in this block, from the one in Y."""

    @abstractmethod
    def tangent(self, direction: Tensor) -> Tensor:
        """``direction`` less its radial part, which the paper's projection undoes."""

    @abstractmethod
    def project(self, value: Tensor) -> Tensor:
        """The feasible value nearest to ``value``."""

    def gradient(self, reception: Reception, tau: Tensor | float) -> Tensor:
        """A built-in objective's gradient, at the value that gave ``reception``."""
        return self.pull_back(amplitude_gradient(self.problem, reception, tau))

    def with_value(self, value: Tensor) -> Point:
        """The point with ``value`` in this block."""
        return Point(self.point[0], value) if self.index else Point(value, self.point[1])

    def smoothed(self, value: Tensor, tau: Tensor | float) -> Tensor:
        """Any objective's smoothed value [B], with ``value`` in this block."""
        if isinstance(self.objective, RateObjective):
            return self.objective.soft(self.problem, self.reception(value).nats, tau)
        return self.objective.smoothed(self.problem, self.with_value(value), tau)


class BeamBlock(Block):
    """F [B, N, G], with theta held."""

    index = 0

    def __init__(self, problem: Problem, point: Point) -> None:
        super().__init__(problem, point)
        self.channel = effective_channel(problem, point.reflection)
        #: [B], watts. A goal that lowers the power steps within the present one.
        self.budget = problem.power
        if not self.objective.maximised:
            present = inner(self.value, self.value) + negligible(self.value) * problem.power
            self.budget = present.minimum(problem.power)

    def linear_part(self, value: Tensor) -> Tensor:
        return self.channel @ value

    def reception(self, value: Tensor) -> Reception:
        return receive(self.problem, self.linear_part(value))

    def pull_back(self, in_amplitudes: Tensor) -> Tensor:
        return beam_gradient(self.channel, in_amplitudes)

    def tangent(self, direction: Tensor) -> Tensor:
        size = inner(self.value, self.value) + negligible(direction) * self.problem.power
        return direction - along_batch(inner(self.value, direction) / size, direction) * self.value

    def project(self, value: Tensor) -> Tensor:
        if self.objective.maximised:
            return feasible_set_of(self.problem).project_beams(self.problem, value)
        return project_beams(value, self.budget)


class ReflectionBlock(Block):
    """theta [B, M], with F held."""

    index = 1

    def __init__(self, problem: Problem, point: Point) -> None:
        super().__init__(problem, point)
        self.illumination = problem.tx_irs @ point.beamformers
        self.direct_amplitudes = problem.direct @ point.beamformers

    def linear_part(self, value: Tensor) -> Tensor:
        return self.problem.irs_user @ (value[..., None] * self.illumination)

    def reception(self, value: Tensor) -> Reception:
        return receive(self.problem, self.direct_amplitudes + self.linear_part(value))

    def pull_back(self, in_amplitudes: Tensor) -> Tensor:
        return reflection_gradient(self.problem, self.illumination, in_amplitudes)

    def tangent(self, direction: Tensor) -> Tensor:
        radial = self.value.real * direction.real + self.value.imag * direction.imag
        return direction - radial / (abs2(self.value) + negligible(direction)) * self.value

    def project(self, value: Tensor) -> Tensor:
        return feasible_set_of(self.problem).project_reflection(self.problem, value)


class Slope:
    """The gradient of any objective in ``block``, and what its closed form found on the way."""

    def __init__(self, block: Block, tau: Tensor | float) -> None:
        self.block, self.tau = block, tau
        #: w_k dR_k / d|Y_kl|^2, real [B, K, G]; None for a user's own objective.
        self.in_gains: Tensor | None = None
        problem, objective = block.problem, block.objective
        if isinstance(objective, RateObjective):
            reception = block.reception(block.value)
            attention = objective.attention(problem, reception.nats, tau)
            self.in_gains = attention[..., None] * rate_slopes(problem, reception)
            self.gradient = block.pull_back(reception.amplitudes * self.in_gains)
        else:
            self.gradient = objective.gradient(problem, block.point, tau)[block.index]


def along_batch(values: Tensor, like: Tensor) -> Tensor:
    """View ``values`` [B] so that it broadcasts over ``like`` [B, ...]."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def projected_step(block: Block, gradient: Tensor, step: Tensor) -> Tensor:
    """project(x + step * gradient), with one step [B] for each instance."""
    return block.project(block.value + along_batch(step, gradient) * gradient)


def alternate(
    problem: Problem, point: Point, tau: Tensor | float, step_of: Callable[[Slope], Tensor]
) -> Point:
    """Step F, then theta at the new F, each by ``step_of`` [B]; then `Objective.rescale`."""
    for kind in (BeamBlock, ReflectionBlock):
        slope = Slope(kind(problem, point), tau)
        point = slope.block.with_value(projected_step(slope.block, slope.gradient, step_of(slope)))
    return objective_of(problem).rescale(problem, point)


def apg_iteration(
    problem: Problem, point: Point, step_beam: Tensor, step_irs: Tensor, tau: Tensor
) -> Point:
    """One iteration with raw steps and tau [B]. The beams' step shrinks with their budget."""

    def step_of(slope: Slope) -> Tensor:
        if isinstance(slope.block, BeamBlock):
            return step_beam * (slope.block.budget / problem.power)
        return step_irs

    return alternate(problem, point, tau, step_of)
