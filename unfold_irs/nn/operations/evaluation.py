"""The functions of a point: rates, the smoothed objective, its gradients and the step scales."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from unfold_irs.core.points import conform_point
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.rates import with_unit_noise
from unfold_irs.nn.operations.function import Operation
from unfold_irs.nn.operations.view import (
    BRIDGE,
    PROBLEM_TENSORS,
    Arrays,
    LazyModule,
    Unserved,
    View,
)

Definition = Callable[[Problem, Point, Any], tuple[Tensor, ...]]

_KERNELS = LazyModule("unfold_irs.kernels.differentiable.evaluate")


class Evaluation(Operation):
    """One ``quantity``, named as its tool is, of the inputs F, theta and tau [B].

    Args:
        tau: stands in where the input tau is None. With neither, a minimum is the true one.
        takes_nan: pass NaN in the point on, and do not refuse it.
    """

    reads = PROBLEM_TENSORS

    def __init__(
        self, quantity: str, definition: Definition, tau: float | None, takes_nan: bool = False
    ) -> None:
        self.takes_nan = takes_nan
        self.quantity, self.in_torch, self.tau = quantity, definition, tau

    def compiled(self, problem: Problem, *inputs: Tensor | None) -> tuple[Tensor, ...]:
        """The operation. Its kernels take unit noise, so any other goes into the channels."""
        return self(with_unit_noise(problem), *inputs)

    def definition(self, problem: Problem, *inputs: Any) -> tuple[Tensor, ...]:
        beams, tiles, tau = inputs
        point = Point(beams, tiles) if self.takes_nan else conform_point(problem, (beams, tiles))
        return self.in_torch(problem, point, self.tau if tau is None else tau)

    def forward(self, view: View, inputs: Arrays) -> Arrays:
        (beams, tiles, tau), batch = inputs, view.batch
        self.batch, self.taus = batch, self._taus(tau)
        count, is_sound = len(beams), np.array([True])
        if self.quantity == "gradients":
            outputs: Arrays = np.empty_like(beams), np.empty_like(tiles)
            self._launch(_KERNELS.evaluate, beams, tiles, batch.min_rate, *outputs, is_sound)
        else:
            widths = {
                "user_rates": len(batch.groups),
                "group_rates": len(batch.weights),
                "step_scale": 2,
            }
            values = np.empty((count, widths.get(self.quantity, 1)), batch.power.dtype)
            self._launch(_KERNELS.evaluate, beams, tiles, values, beams, tiles, is_sound)
            outputs = (values if self.quantity in widths else values.reshape(count),)
        if not is_sound[0]:
            raise Unserved
        return outputs

    def backward(self, view: View, inputs: Arrays, d_outputs: Arrays) -> Arrays:
        batch, (beams, tiles, _) = self.batch, inputs
        if self.quantity == "gradients":
            d_values, d_point = batch.min_rate, (d_outputs[0].copy(), d_outputs[1].copy())
        else:
            d_values = d_outputs[0].reshape(len(beams), -1)
            d_point = np.empty_like(beams), np.empty_like(tiles)
        d_batch, d_tau = BRIDGE.blank_gradients(batch, view.needed), np.empty_like(batch.power)
        self._launch(_KERNELS.evaluate_backward, beams, tiles, d_values, d_batch, *d_point, d_tau)
        return *BRIDGE.summed_gradients(d_batch), *d_point, d_tau

    def _launch(self, kernel: Any, beams: np.ndarray, tiles: np.ndarray, *rest: Any) -> None:
        """An array that the quantity does not use is stood in for by any of the same type."""
        inputs = self.batch, getattr(_KERNELS.QUANTITY, self.quantity), beams, tiles, self.taus
        BRIDGE.launch(kernel, len(beams), self.batch.irs_user.size, *inputs, *rest)

    def _taus(self, given: np.ndarray | None) -> np.ndarray:
        return np.array([self.tau or math.inf]) if given is None else given.astype(float)
