"""The smoothed objective's gradients at one point, in closed form where there is one."""

from torch import Tensor

from unfold_irs.core.gradients import beam_gradient, rate_slopes, reflection_gradient
from unfold_irs.core.objectives import Objective, RateObjective
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.rates import effective_channel, receive
from unfold_irs.core.states import mean_over_states


class Slope:
    """Both gradients at ``point``, which share D. ``channel`` is Z, if it is known already."""

    def __init__(
        self,
        problem: Problem,
        objective: Objective,
        point: Point,
        tau: Tensor | float,
        channel: Tensor | None = None,
    ) -> None:
        self.problem, self.objective, self.point, self.tau = problem, objective, point, tau
        self.is_closed_form = isinstance(objective, RateObjective)
        if not isinstance(objective, RateObjective):
            self.by_autograd = objective.gradient(problem, point, tau)
            return
        self.channel = effective_channel(problem, point.reflection) if channel is None else channel
        reception = receive(problem, self.channel @ point.beamformers)
        attention = objective.attention(problem, reception.nats, tau)
        #: w_k dR_k / d|Y_kl|^2, real [B, K, G]
        self.in_gains = attention[..., None] * rate_slopes(problem, reception)
        #: D, complex [B, K, G]
        self.in_amplitudes = reception.amplitudes * self.in_gains

    def at(self, point: Point) -> "Slope":
        """The slope at another point. Z is kept if theta has not moved."""
        is_kept = self.is_closed_form and point.reflection is self.point.reflection
        channel = self.channel if is_kept else None
        return Slope(self.problem, self.objective, point, self.tau, channel)

    def in_beams(self) -> Tensor:
        """The gradient in F, complex [B, N, G]."""
        if not self.is_closed_form:
            return self.by_autograd.beamformers
        return beam_gradient(self.channel, self.in_amplitudes)

    def in_tiles(self) -> Tensor:
        """The gradient in theta, complex [B, M]; with states, its mean over each draw."""
        if not self.is_closed_form:
            return mean_over_states(self.problem, self.by_autograd.reflection)
        illumination = self.problem.tx_irs @ self.point.beamformers
        gradient = reflection_gradient(self.problem, illumination, self.in_amplitudes)
        return mean_over_states(self.problem, gradient)
