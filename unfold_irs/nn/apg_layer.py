"""The paper's iteration as a module."""

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from unfold_irs.core.checks import one_or_per_instance, require_positive
from unfold_irs.core.points import conform_point
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.torch_internals import attribute
from unfold_irs.nn.convention import is_as_defined, stock
from unfold_irs.nn.operations.iteration import SETTINGS, Iterations


@stock
class APGLayer(nn.Module):
    """Exactly one iteration of Algorithm 1, on the objective smoothed with ``tau`` (in nats).

        F     <- project(F     + step_beam * gradient in F     at (F, theta))
        theta <- project(theta + step_irs  * gradient in theta at (new F, theta))

    Gradients are d/d(conj x). The output is differentiable in the steps, tau, the point and the
    channels. Settings are stored as real logarithms. The gradient and the projections are the
    problem's own; for ``min_power`` the step stays within the present power, and the iteration ends
    at the least power that meets the rates. On the CPU both passes are compiled.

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
    names: ClassVar[tuple[str, str, str]] = SETTINGS
    #: The options that a stack gives these layers, unless told otherwise.
    stack_options: ClassVar[dict[str, bool]] = {"learn_steps": True}
    #: Whether the steps have units, and so suit one scenario only.
    raw_steps = True
    _scaled = False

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
        return _logarithms([self]).exp()

    def settings_like(self, like: Tensor) -> Tensor:
        """`settings` in the dtype and on the device of the real tensor ``like``.

        They are stored in single precision, which every device has. In double precision, one that
        has not changed since construction is the very number that was given.
        """
        return _in_precision(self.settings(), [self], like)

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
        like, given = problem.power, (step_beam, step_irs, tau)
        settings = self.settings_like(like)
        if step_beam is not None or step_irs is not None or tau is not None:
            rows = [
                settings[row] if value is None else one_or_per_instance(SETTINGS[row], value, like)
                for row, value in enumerate(given)
            ]
            settings = _stacked(rows)
        if not is_as_defined(self, "advance"):  # a subclass has put its own step there
            return self.advance(problem, conform_point(problem, point), settings)
        return Iterations([self._scaled]).run(problem, point, settings)

    @staticmethod
    def begin(problem: Problem, point: Point) -> Point:
        """The state that `advance` takes: the point itself."""
        return point

    @staticmethod
    def advance(problem: Problem, state: Point, settings: Tensor) -> Point:
        """`forward` with ``settings`` [3] or [3, B]."""
        return Iterations([False]).run(problem, state, settings)

    @staticmethod
    def answer(problem: Problem, state: Point) -> Point:
        """The point that a state stands for."""
        return state


def table_of(layers: Sequence[APGLayer], like: Tensor) -> Tensor:
    """Every layer's `settings_like` at once: [3 L], or [3 L, B] with settings for each instance."""
    return _in_precision(_logarithms(layers).exp(), layers, like)


def _logarithms(layers: Sequence[APGLayer]) -> Tensor:
    logarithms = _stacked([attribute(x, "log_" + name) for x in layers for name in x.names])
    return logarithms.real if logarithms.is_complex() else logarithms


def _stacked(rows: list[Tensor]) -> Tensor:
    """Numbers, or some of them [B], along a new first axis."""
    if any([row.ndim for row in rows]):
        return torch.stack(torch.broadcast_tensors(*rows))
    return torch.stack(rows)


def _in_precision(settings: Tensor, layers: Sequence[APGLayer], like: Tensor) -> Tensor:
    if settings.dtype != like.dtype or not (settings.is_cpu and like.is_cpu):
        settings = settings.to(like)
    if like.dtype != torch.float64:
        return settings
    with torch.no_grad():
        now = _logarithms(layers).detach().movedim(0, -1)
        given, stored = like.new_tensor(
            [
                [x for layer in layers for x in layer._given],
                [x for layer in layers for x in layer._stored],
            ]
        )
        exact = given.where(now.to(like) == stored, now.to(like).exp())
        correction = (exact / now.exp().to(like)).where(exact > 0, 1).movedim(-1, 0)
    return settings * correction
