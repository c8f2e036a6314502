"""The paper's iteration as a module."""

from typing import Any

import torch
from torch import Tensor, nn

from unfold_irs.core.apg_step import apg_iteration
from unfold_irs.core.checks import per_instance, require_positive
from unfold_irs.core.problem import Point, Problem, conform_point

_SETTINGS = ("step_beam", "step_irs", "tau")


class APGLayer(nn.Module):
    """Exactly one iteration of Algorithm 1, on the objective smoothed with ``tau`` (in nats).

        F     <- project(F     + step_beam * gradient in F     at (F, theta))
        theta <- project(theta + step_irs  * gradient in theta at (new F, theta))

    Gradients are d/d(conj x). The output is differentiable in the steps, tau, the point and the
    channels. Settings are stored as real logarithms, in double precision until the module is cast.

    Args:
        step_beam: in watts per nat.
        step_irs: per nat.
        tau: per nat.
        learn_steps: make the two steps parameters. Otherwise they are buffers.
        learn_tau: the same for tau.

    >>> from unfold_irs import Scenario, initial_point
    >>> problem = Scenario().sample(3, seed=0)
    >>> APGLayer()(problem, initial_point(problem)).beamformers.shape
    torch.Size([3, 4, 2])
    """

    log_step_beam: Tensor
    log_step_irs: Tensor
    log_tau: Tensor

    def __init__(
        self,
        step_beam: float = 2e-3,
        step_irs: float = 1.5,
        tau: float = 50.0,
        *,
        learn_steps: bool = False,
        learn_tau: bool = False,
    ) -> None:
        super().__init__()
        learnable = (learn_steps, learn_steps, learn_tau)
        for name, value, learn in zip(
            _SETTINGS, (step_beam, step_irs, tau), learnable, strict=True
        ):
            number = require_positive(name, value, allow_zero=name != "tau" and not learn)
            logarithm = torch.tensor(number, dtype=torch.float64).log()
            if learn:
                self.register_parameter(f"log_{name}", nn.Parameter(logarithm))
            else:
                self.register_buffer(f"log_{name}", logarithm)

    def settings(self) -> Tensor:
        """[3]: step_beam, step_irs and tau."""
        return torch.stack([self.log_step_beam, self.log_step_irs, self.log_tau]).real.exp()

    def named_settings(self) -> dict[str, float]:
        """The current settings as plain numbers."""
        return dict(zip(_SETTINGS, self.settings().tolist(), strict=True))

    def forward(
        self,
        problem: Problem,
        point: Point,
        *,
        step_beam: Any = None,
        step_irs: Any = None,
        tau: Any = None,
    ) -> Point:
        """The next point. A step or tau given here, a number or [B], replaces the stored one."""
        stored = self.settings().to(problem.power)
        step_beam, step_irs, tau = (
            default.expand(problem.batch_size)
            if given is None
            else per_instance(name, given, problem.power, allow_zero=name != "tau")
            for name, given, default in zip(
                _SETTINGS, (step_beam, step_irs, tau), stored, strict=True
            )
        )
        return apg_iteration(problem, conform_point(problem, point), step_beam, step_irs, tau)

    @staticmethod
    def begin(problem: Problem, point: Point) -> Point:
        """The state that a stack of these layers passes along: the point itself."""
        return point

    @staticmethod
    def advance(problem: Problem, state: Point, settings: Tensor) -> Point:
        """One layer on a state from `begin`."""
        return apg_iteration(problem, state, *settings.to(problem.power)[:, None])

    @staticmethod
    def answer(problem: Problem, state: Point) -> Point:
        """The point that a state stands for."""
        return state
