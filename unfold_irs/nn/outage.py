"""The rates that hold under channel error, compiled with their first and second derivatives."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold_irs.core import rates
from unfold_irs.core.points import conform_point, shaped_point
from unfold_irs.core.problem import Point, Problem
from unfold_irs.nn.operations.function import Operation
from unfold_irs.nn.operations.view import (
    BRIDGE,
    PROBLEM_TENSORS,
    Arrays,
    LazyModule,
    Unserved,
    View,
)

_KERNELS = LazyModule("unfold_irs.kernels.outage")
#: One user's search takes about as long as so many channel entries, for each pair of beams.
_WORK_PER_PAIR = 100
_READS = (*PROBLEM_TENSORS[:3], "error_covariance")
#: The relative step of a central difference. The search for a rate is exact to about its square.
_DIFFERENCE = 1e-5


def outage_nats(problem: Problem, point: Point) -> Tensor:
    """Every user's rate at its ``outage`` quantile: [B, K], in nats."""
    return _OutageRates()(rates.with_unit_noise(problem), *shaped_point(problem, point))[0]


class _OutageRates(Operation):
    """R [B, K] of the inputs F and theta."""

    reads = _READS

    def definition(self, problem: Problem, *inputs: Tensor) -> tuple[Tensor, ...]:
        return (rates.user_nats(problem, conform_point(problem, inputs)),)

    def forward(self, view: View, inputs: Arrays) -> Arrays:
        nats, self.roots = _rates(view.problem, [*view.arrays, *inputs])
        if not np.isfinite(nats.sum()):
            raise Unserved
        return (nats,)

    def backward(self, view: View, inputs: Arrays, d_outputs: Arrays) -> Arrays:
        return _gradients(view, [*view.arrays, *inputs], self.roots, d_outputs[0])

    def differentiable_backward(
        self, problem: Problem, inputs: Sequence[Tensor], d_outputs: Sequence[Tensor]
    ) -> Sequence[Tensor]:
        return _OutageGradients(self.roots)(problem, *inputs, *d_outputs)


class _OutageGradients(Operation):
    """g(x), the gradient of w . R(x), where x is all that it reads and the inputs F and theta.

    The third input is w [B, K]. The Jacobian of a gradient is symmetric. So for the cotangent v,
    the gradient in x is the derivative of g along v, and that in w is the derivative of R along v.
    The backward pass takes both as central differences, in double precision.
    """

    reads = _READS

    def __init__(self, roots: np.ndarray) -> None:
        self.roots = roots

    def definition(self, problem: Problem, *inputs: Tensor) -> tuple[Tensor, ...]:
        def nats(*x: Tensor) -> Tensor:
            varied = problem.snapshot(**dict(zip(_READS, x, strict=False)))
            return rates.user_nats(varied, Point(*x[len(_READS) :]))

        *point, weights = inputs
        read = [getattr(problem, name) for name in _READS]
        *in_read, in_beams, in_tiles = torch.func.vjp(nats, *read, *point)[1](weights)
        needed = (g if x.requires_grad else g[:0] for x, g in zip(read, in_read, strict=True))
        return *needed, in_beams, in_tiles

    def forward(self, view: View, inputs: Arrays) -> Arrays:
        *point, weights = inputs
        return _gradients(view, [*view.arrays, *point], self.roots, weights)

    def backward(self, view: View, inputs: Arrays, d_outputs: Arrays) -> Arrays:
        *point, weights = inputs
        centre = [x.astype(complex) for x in (*view.arrays, *point)]
        moving = {i: v for i, v in enumerate(d_outputs) if v.any()}
        speed = np.zeros(len(weights))  # of the part that changes fastest, over its own size
        for i, v in moving.items():
            size = _norms(centre[i])
            speed = np.maximum(speed, _norms(v.astype(complex)) / np.where(size > 0, size, 1))
        step = _DIFFERENCE / np.where(speed > 0, speed, 1)

        def at(step: np.ndarray) -> list[np.ndarray]:
            moved = {i: centre[i] + _times(step, v) for i, v in moving.items()}
            arrays = [moved.get(i, x) for i, x in enumerate(centre)]
            nats, roots = _rates(view.problem, arrays)
            return [*_gradients(view, arrays, roots, weights.astype(float)), nats]

        sides = zip(at(step), at(-step), (*view.arrays, *inputs), strict=True)
        return [_times(0.5 / step, up - down).astype(x.dtype) for up, down, x in sides]


def _norms(x: np.ndarray) -> np.ndarray:
    return np.linalg.norm(x.reshape(len(x), -1), axis=1)


def _times(factors: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Each instance of ``x``, which may have none, times its factor."""
    return factors[: len(x)].reshape(-1, *[1] * (x.ndim - 1)) * x


def _rates(problem: Problem, arrays: Arrays) -> tuple[np.ndarray, np.ndarray]:
    """R [B, K], and the roots [B, K, 2] of its search."""
    assert problem.outage is not None
    given, target = _KERNELS.Tensors(*arrays), -NormalDist().inv_cdf(problem.outage)
    nats = np.empty(given.direct.shape[:2], given.direct.real.dtype)
    roots = np.empty((*nats.shape, 2))
    _launch(_KERNELS.outage_forward, problem, given, target, nats, roots)
    return nats, roots


def _gradients(view: View, arrays: Arrays, roots: np.ndarray, d_nats: np.ndarray) -> Arrays:
    """In each of ``arrays``; one that is not needed has no rows."""
    wanted = zip(arrays, (*view.needed, True, True), strict=True)
    gradients = _KERNELS.Tensors(*(np.zeros_like(x if is_so else x[:0]) for x, is_so in wanted))
    given = _KERNELS.Tensors(*arrays)
    _launch(_KERNELS.outage_backward, view.problem, given, roots, d_nats, gradients)
    return gradients


def _launch(kernel: Any, problem: Problem, given: Any, *rest: object) -> None:
    count, users = given.direct.shape[:2]
    work = count * users * (problem.num_tiles + _WORK_PER_PAIR * problem.num_groups**2)
    groups = BRIDGE.checked_groups(problem, (*_READS, *Point._fields), given)
    BRIDGE.launch(kernel, count, work, given, groups, *rest)
