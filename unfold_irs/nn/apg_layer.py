"""The paper's iteration as a module."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from unfold_irs.core.apg import Settings
from unfold_irs.core.checks import one_or_per_instance, require_positive
from unfold_irs.core.points import conform_point
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.torch_internals import attribute
from unfold_irs.nn.convention import is_as_defined, stock
from unfold_irs.nn.operations.iteration import Iterations

_NOISE = "extra_noise"


@stock
class APGLayer(nn.Module):
    """Exactly one iteration of Algorithm 1, on the objective smoothed with ``tau`` (in nats).

        F     <- project(F     + step_beam * gradient in F     at (F, theta))
        theta <- project(theta + step_irs  * gradient in theta at (new F, theta))

    With ``extra_noise``, both gradients are those of users with the noise 1 + extra_noise S_k,
    where S_k is the signal at the input. Like tau it is a smoothing: no SINR exceeds
    1 / extra_noise, so steps can be long where interference nulls would keep them short.

    Gradients are d/d(conj x). The output is differentiable in the settings, the point and the
    channels. Settings are stored as real logarithms. The gradient and the projections are the
    problem's own; for ``min_power`` the step stays within the present power, and the iteration ends
    at the least power that meets the rates. On the CPU both passes are compiled.

    Args:
        step_beam: in watts per nat.
        step_irs: per nat.
        tau: per nat.
        extra_noise: a share of each user's signal. At 0 the layer is the paper's.
        learn_steps: make the two steps parameters. Otherwise they are buffers.
        learn_tau: the same for tau.
        learn_noise: the same for the extra noise, which then has to be positive.

    >>> from unfold_irs import Scenario, initial_point
    >>> problem = Scenario().sample(3, seed=0)
    >>> APGLayer()(problem, initial_point(problem)).beamformers.shape
    torch.Size([3, 4, 2])
    """

    #: The paper's settings, each stored as ``log_<name>``.
    names: ClassVar[tuple[str, str, str]] = ("step_beam", "step_irs", "tau")
    #: The options that a stack gives these layers, unless told otherwise.
    stack_options: ClassVar[dict[str, bool]] = {"learn_steps": True}
    #: Whether the steps have units, and so suit one scenario only.
    raw_steps = True
    _scaled = False
    #: None at 0, as a ``Linear`` without a bias has it.
    log_extra_noise: Tensor | None

    def __init__(
        self,
        step_beam: float = 2e-3,
        step_irs: float = 1.5,
        tau: float = 50.0,
        extra_noise: float = 0.0,
        *,
        learn_steps: bool = False,
        learn_tau: bool = False,
        learn_noise: bool = False,
    ) -> None:
        super().__init__()
        self._given: list[float] = []
        self._stored: list[float] = []
        for name, value, learn in zip(
            (*self.names, _NOISE),
            (step_beam, step_irs, tau, extra_noise),
            (learn_steps, learn_steps, learn_tau, learn_noise),
            strict=True,
        ):
            number = require_positive(name, value, allow_zero=name != "tau" and not learn)
            logarithm = math.log(number) if number else -math.inf
            self._given.append(number)
            self._stored.append(float(np.float32(logarithm)))
            if learn:
                self.register_parameter(f"log_{name}", nn.Parameter(torch.tensor(logarithm)))
            else:
                self.register_buffer(f"log_{name}", torch.tensor(logarithm))
        if not extra_noise:
            self.log_extra_noise = None

    def settings(self) -> Tensor:
        """[3]: the two steps and tau. `named_settings` also has the extra noise."""
        return _logarithms([self], with_noise=False).exp()

    def settings_like(self, like: Tensor) -> Tensor:
        """`settings` in the dtype and on the device of the real tensor ``like``.

        They are stored in single precision, which every device has. In double precision, one that
        has not changed since construction is the very number that was given.
        """
        return _in_precision(self.settings(), [self], like)

    def named_settings(self) -> dict[str, float]:
        """The current settings as plain numbers, with ``extra_noise`` if there is any."""
        named = {}
        for name, stored, given in zip(
            (*self.names, _NOISE), self._stored, self._given, strict=True
        ):
            if (logarithm := getattr(self, f"log_{name}")) is not None:
                now = logarithm.item().real
                named[name] = given if now == stored else float(np.exp(now))
        return named

    def constructor_options(self) -> dict[str, float | bool]:
        """The arguments that built this layer."""
        learned = [f"log_{name}" in self._parameters for name in (*self.names, _NOISE)]
        options: dict[str, float | bool] = dict(zip(self.names, self._given, strict=False))
        options |= {"learn_steps": learned[0], "learn_tau": learned[2]}
        if self._given[3]:
            options |= {_NOISE: self._given[3], "learn_noise": learned[3]}
        return options

    def forward(
        self,
        problem: Problem,
        point: Point,
        *,
        step_beam: Tensor | ArrayLike | None = None,
        step_irs: Tensor | ArrayLike | None = None,
        tau: Tensor | ArrayLike | None = None,
        extra_noise: Tensor | ArrayLike | None = None,
    ) -> Point:
        """The next point. A setting given here, a number or [B], replaces the stored one."""
        like, given = problem.power, (step_beam, step_irs, tau, extra_noise)
        settings = table_of([self], like)
        is_stock = is_as_defined(self, "settings", "settings_like", "advance")
        if not is_stock:
            settings = _stacked([*self.settings_like(like), *settings[3:]])
        if any([value is not None for value in given]):
            rows = dict(zip(Settings._fields, settings.unbind(), strict=False))
            for name, value in zip(Settings._fields, given, strict=True):
                if value is not None:
                    rows[name] = one_or_per_instance(name, value, like)
            settings = _stacked(list(rows.values()))
        if not is_stock:
            return self.advance(problem, conform_point(problem, point), settings)
        return Iterations([self._scaled]).run(problem, point, settings)

    @staticmethod
    def begin(problem: Problem, point: Point) -> Point:
        """The state that `advance` takes: the point itself."""
        return point

    @staticmethod
    def advance(problem: Problem, state: Point, settings: Tensor) -> Point:
        """`forward` with ``settings`` [3] or [3, B]; a fourth row is the extra noise."""
        return Iterations([False]).run(problem, state, settings)

    @staticmethod
    def answer(problem: Problem, state: Point) -> Point:
        """The point that a state stands for."""
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickle, also a layer of a release up to 0.3, which has no extra noise."""
        super().__setstate__(state)
        if len(self._given) == len(self.names):
            self._given, self._stored = [*self._given, 0.0], [*self._stored, -math.inf]
            self.register_buffer(f"log_{_NOISE}", None)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        """A layer's whole state also says whether it has extra noise."""
        if f"{prefix}log_{_NOISE}" not in state_dict:
            if all(f"{prefix}log_{name}" in state_dict for name in self.names):
                self.log_extra_noise = None
        elif self.log_extra_noise is None:
            room = torch.empty_like(attribute(self, "log_tau"))
            self.log_extra_noise = (
                nn.Parameter(room) if f"log_{_NOISE}" in self._parameters else room
            )
        super()._load_from_state_dict(state_dict, prefix, *args)


def table_of(layers: Sequence[APGLayer], like: Tensor) -> Tensor:
    """Each layer's `Settings` in turn, in the precision of ``like``: [S L], or [S L, B].

    S is 3 if no layer has extra noise, and else 4.
    """
    with_noise = any([attribute(x, "log_extra_noise") is not None for x in layers])
    return _in_precision(_logarithms(layers, with_noise).exp(), layers, like)


def _logarithms(layers: Sequence[APGLayer], with_noise: bool) -> Tensor:
    rows = []
    for layer in layers:
        rows += [attribute(layer, "log_" + name) for name in layer.names]
        if with_noise:
            noise = attribute(layer, "log_extra_noise")
            rows.append(rows[-1].new_full((), -math.inf) if noise is None else noise)
    logarithms = _stacked(rows)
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
    count = len(settings) // len(layers)
    with torch.no_grad():
        now = _logarithms(layers, with_noise=count == 4).detach().movedim(0, -1)
        given, stored = like.new_tensor(
            [
                [x for layer in layers for x in layer._given[:count]],
                [x for layer in layers for x in layer._stored[:count]],
            ]
        )
        exact = given.where(now.to(like) == stored, now.to(like).exp())
        correction = (exact / now.exp().to(like)).where(exact > 0, 1).movedim(-1, 0)
    return settings * correction
