"""An objective's gradients at a point: in closed form where it has one, and else by autograd."""

import torch
from torch import Tensor

from unfold_irs.core.gradients import autograd_gradient, beam_gradient, reflection_gradient
from unfold_irs.core.objectives.base import Objective, RateObjective
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.rates import effective_channel, receive
from unfold_irs.core.states import mean_over_states


class Gradient:
    """d smoothed objective / d conj(x) at ``point``. ``channel`` is Z, if it is known already."""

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
            self._both = autograd_gradient(
                lambda x: objective.smoothed(problem, x, tau), point, problem.outage is not None
            )
            return
        self.channel = effective_channel(problem, point.reflection) if channel is None else channel
        reception = receive(problem, torch.bmm(self.channel, point.beamformers))
        #: In |Y|^2, real [B, K, G].
        self.in_gains = objective.gain_gradient(problem, reception, tau)
        self._in_amplitudes = reception.amplitudes * self.in_gains

    def at(self, point: Point) -> "Gradient":
        """The gradients at another point. Z is kept if theta has not moved."""
        is_kept = self.is_closed_form and point.reflection is self.point.reflection
        channel = self.channel if is_kept else None
        return Gradient(self.problem, self.objective, point, self.tau, channel)

    def in_beams(self) -> Tensor:
        """Complex [B, N, G]."""
        if not self.is_closed_form:
            return self._both.beamformers
        return beam_gradient(self.channel, self._in_amplitudes)

    def in_tiles(self) -> Tensor:
        """Complex [B, M]; with states, their mean."""
        if not self.is_closed_form:
            return mean_over_states(self.problem, self._both.reflection)
        illumination = torch.bmm(self.point.beamformers.mT, self.problem.tx_irs.mT).mT
        gradient = reflection_gradient(self.problem, illumination, self._in_amplitudes)
        return mean_over_states(self.problem, gradient)
