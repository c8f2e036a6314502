"""The paper's iteration as a module."""

import math
from typing import ClassVar

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from unfold_irs.core.apg import apg_iteration
from unfold_irs.core.checks import per_instance, require_positive
from unfold_irs.core.problem import Point, Problem, conform_point
from unfold_irs.nn.convention import stock
from unfold_irs.nn.tools import objective_of

_ARGUMENTS = ("step_beam", "step_irs", "tau")


@stock
class APGLayer(nn.Module):
    """Exactly one iteration of Algorithm 1, on the objective smoothed with ``tau`` (in nats).

        F     <- project(F     + step_beam * gradient in F     at (F, theta))
        theta <- project(theta + step_irs  * gradient in theta at (new F, theta))

    Gradients are d/d(conj x). The output is differentiable in the steps, tau, the point and the
    channels. Settings are stored as real logarithms. The gradient and the projections are the
    problem's own; for ``min_power`` the step stays within the present power, and the iteration ends
    at the least power that meets the rates.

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

    #: The settings, each stored as ``log_<name>``.
    names: ClassVar[tuple[str, str, str]] = _ARGUMENTS
    #: The options that a stack gives these layers, unless told otherwise.
    stack_options: ClassVar[dict[str, bool]] = {"learn_steps": True}
    #: Whether the steps have units, and so suit one scenario only.
    raw_steps = True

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
        self._given: list[float] = []
        self._stored: list[float] = []
        for name, value, learn in zip(
            self.names, (step_beam, step_irs, tau), learnable, strict=True
        ):
            number = require_positive(name, value, allow_zero=name != "tau" and not learn)
            logarithm = math.log(number) if number else -math.inf
            self._given.append(number)
            self._stored.append(float(np.float32(logarithm)))
            if learn:
                self.register_parameter(f"log_{name}", nn.Parameter(torch.tensor(logarithm)))
            else:
                self.register_buffer(f"log_{name}", torch.tensor(logarithm))

    def settings(self) -> Tensor:
        """[3]: the two steps and tau."""
        return self._logarithms().exp()

    def settings_like(self, like: Tensor) -> Tensor:
        """`settings` in the dtype and on the device of the real tensor ``like``.

        They are stored in single precision, which every device has. In double precision, one that
        has not changed since construction is the very number that was given.
        """
        settings = self.settings().to(like)
        if like.dtype != torch.float64:
            return settings
        stored = self._logarithms().detach().movedim(0, -1)  # trials give [3, B]
        wide = stored.to(like)
        exact = like.new_tensor(self._given).where(
            wide == like.new_tensor(self._stored), wide.exp()
        )
        return settings * (exact / stored.exp().to(like)).where(exact > 0, 1).movedim(-1, 0)

    def named_settings(self) -> dict[str, float]:
        """The current settings as plain numbers."""
        logarithms = [getattr(self, f"log_{name}").item().real for name in self.names]
        rows = zip(self.names, logarithms, self._stored, self._given, strict=True)
        return {name: given if x == stored else float(np.exp(x)) for name, x, stored, given in rows}

    def constructor_options(self) -> dict[str, float | bool]:
        """The arguments that built this layer."""
        learned = [f"log_{name}" in self._parameters for name in self.names]
        given = dict(zip(self.names, self._given, strict=True))
        return given | {"learn_steps": learned[0], "learn_tau": learned[2]}

    def forward(
        self,
        problem: Problem,
        point: Point,
        *,
        step_beam: Tensor | ArrayLike | None = None,
        step_irs: Tensor | ArrayLike | None = None,
        tau: Tensor | ArrayLike | None = None,
    ) -> Point:
        """The next point. A step or tau given here, a number or [B], replaces the stored one."""
        settings = self.settings_like(problem.power)
        if any(given is not None for given in (step_beam, step_irs, tau)):
            rows = [
                default.expand(problem.batch_size)
                if given is None
                else per_instance(name, given, problem.power, allow_zero=name != "tau")
                for name, given, default in zip(
                    _ARGUMENTS, (step_beam, step_irs, tau), settings, strict=True
                )
            ]
            settings = torch.stack(rows)
        return self.advance(problem, conform_point(problem, point), settings)

    @staticmethod
    def begin(problem: Problem, point: Point) -> Point:
        """The state that `advance` takes: the point itself."""
        return point

    @staticmethod
    def advance(problem: Problem, state: Point, settings: Tensor) -> Point:
        """One iteration with ``settings`` [3] or [3, B]."""
        return apg_iteration(
            problem, objective_of(problem), state, *settings.to(problem.power).reshape(3, -1)
        )

    @staticmethod
    def answer(problem: Problem, state: Point) -> Point:
        """The point that a state stands for."""
        return state

    def _logarithms(self) -> Tensor:
        logarithms = (getattr(self, f"log_{name}") for name in self.names)
        return torch.stack(torch.broadcast_tensors(*logarithms)).real
