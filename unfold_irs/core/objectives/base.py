"""What every objective offers, and what one of the users' rates adds."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.projections import has_power_budget, load_of
from unfold_irs.core.rates import NATS_PER_BIT, Reception, reception_at
from unfold_irs.core.states import mean_over_states

#: Every user's rate [B, K] in nats: `user_nats`, or a faster twin.
Rates = Callable[[Problem, Point], Tensor]


class Objective(ABC):
    """A goal, as functions of a checked problem and point. Every result is [B] unless stated."""

    name: str  #: as `Problem` takes it
    label: str  #: for tables and axes
    unit: str  #: of `value`
    maximised: bool = True  #: whether a higher `value` is better

    @abstractmethod
    def value(self, problem: Problem, point: Point) -> Tensor:
        """The figure that is reported, in `unit`."""

    @abstractmethod
    def instance_merit(self, problem: Problem, point: Point) -> Tensor:
        """The `merit` of each instance by itself."""

    @abstractmethod
    def smoothed(self, problem: Problem, point: Point, tau: Tensor | float) -> Tensor:
        """What gradient steps climb; ``tau`` is a number or [B], per nat."""

    def merit(self, problem: Problem, point: Point) -> Tensor:
        """What points are ranked by: higher is better, and a missed target is below any met.

        The states of a draw all get the draw's merit, so that a choice never mixes two surfaces.
        """
        merit = self.instance_merit(problem, point)
        return merit if problem.states == 1 else self.draw_merit(problem, merit)

    def draw_merit(self, problem: Problem, merit: Tensor) -> Tensor:
        """The mean of the states' ``merit``; but while some miss a target, only those count."""
        mean = mean_over_states(problem, merit)
        if problem.min_rate is None:
            return mean
        missed = mean_over_states(problem, merit.clamp_max(0))
        return missed.where(missed < 0, mean)

    def value_of_merit(self, problem: Problem, merit: Tensor) -> Tensor:
        """The `value` that a ``merit`` [B, T] stands for, as histories show it."""
        return merit

    def rescale(self, problem: Problem, point: Point) -> Point:
        """``point`` at the total power that this goal wants. Layers end with it."""
        return point

    def settle(self, problem: Problem, point: Point) -> Point:
        """``point`` with the groups' powers set, at no loss of merit. Solvers end with it."""
        return point


class RateObjective(Objective):
    """A goal that depends on the users' rates, and so has closed-form gradients.

    ``load`` [B] is the share |F|^2 / P of the budget behind a ``reception``.
    """

    @abstractmethod
    def merit_of(self, problem: Problem, reception: Reception, load: Tensor) -> Tensor:
        """`instance_merit`, from what is received."""

    @abstractmethod
    def soft(self, problem: Problem, nats: Tensor, tau: Tensor | float) -> Tensor:
        """`smoothed`, in nats, from the users' rates [B, K]."""

    @abstractmethod
    def attention(self, problem: Problem, nats: Tensor, tau: Tensor | float) -> Tensor:
        """w_k = d `soft` / d R_k, [B, K]."""

    def envelope(self, problem: Problem, point: Point, tau: Tensor) -> Tensor:
        """What has the gradient of the optimal `value`, if ``point`` is stationary at ``tau``."""
        return self.smoothed(problem, point, tau) * self.value_per_nat(problem)

    def value_per_nat(self, problem: Problem) -> Tensor | float:
        """The `value` of one unit of `soft`."""
        return 1 / NATS_PER_BIT

    def shares(self, problem: Problem) -> Tensor | None:
        """The proportions [B, G] in which the groups' rates should stand, if any; at most 1."""
        return None

    def power_factor(self, problem: Problem, reception: Reception, load: Tensor) -> Tensor:
        """The factor on every beam's power that is best for this goal."""
        return 1 / load

    def powers(self, problem: Problem, gains: Tensor, loads: Tensor) -> Tensor | None:
        """Factors [B, G] on the beams' powers, from |Y|^2 [B, K, G] and |f_g|^2 / P [B, G]."""
        return None

    def instance_merit(self, problem: Problem, point: Point) -> Tensor:
        load = load_of(problem, point.beamformers).sum(1)
        return self.merit_of(problem, reception_at(problem, point), load)

    def smoothed(self, problem: Problem, point: Point, tau: Tensor | float) -> Tensor:
        return self.soft(problem, reception_at(problem, point).nats, tau)

    def gain_gradient(self, problem: Problem, reception: Reception, tau: Tensor | float) -> Tensor:
        """d `soft` / d|Y_kl|^2 = w_k (1/T_k - [l != g(k)] / I_k): real [B, K, G].

        Times Y_kl it is D_kl, the gradient in Y.
        """
        interference = reception.interference
        sinr = reception.signal / interference
        own = self.attention(problem, sinr.log1p(), tau) / (reception.signal + interference)
        return own[..., None].where(problem.membership, (own * -sinr)[..., None])

    def settle(self, problem: Problem, point: Point) -> Point:
        if not has_power_budget(problem):
            return point
        gains = reception_at(problem, point).gains
        factors = self.powers(problem, gains, load_of(problem, point.beamformers))
        if factors is None:
            return point
        amplitudes = factors.clamp_min(torch.finfo(factors.dtype).tiny).sqrt()
        return Point(point.beamformers * amplitudes[:, None], point.reflection)


def over_users(tau: Tensor | float) -> Tensor | float:
    """A number or [B], so that it broadcasts over [B, K]."""
    return tau[:, None] if isinstance(tau, Tensor) and tau.ndim else tau
