"""The rates that hold under channel error, as a compiled differentiable operation."""

from statistics import NormalDist

import numpy as np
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


def outage_nats(problem: Problem, point: Point) -> Tensor:
    """Every user's rate at its ``outage`` quantile: [B, K], in nats."""
    return _OutageRates()(rates.with_unit_noise(problem), *shaped_point(problem, point))[0]


class _OutageRates(Operation):
    reads = (*PROBLEM_TENSORS[:3], "error_covariance")

    def definition(self, problem: Problem, *inputs: Tensor) -> tuple[Tensor, ...]:
        return (rates.user_nats(problem, conform_point(problem, inputs)),)

    def forward(self, view: View, inputs: Arrays) -> Arrays:
        problem, arrays = view.problem, [*view.arrays, *inputs]
        given = _KERNELS.Tensors(*arrays)
        self.groups = _checked_groups(problem, arrays)
        count, users = given.direct.shape[:2]
        self.work = count * users * (problem.num_tiles + _WORK_PER_PAIR * problem.num_groups**2)
        nats = np.empty((count, users), given.direct.real.dtype)
        self.roots = np.empty((count, users, 2))
        assert problem.outage is not None
        target = -NormalDist().inv_cdf(problem.outage)
        BRIDGE.launch(
            _KERNELS.outage_forward, count, self.work, given, self.groups, target, nats, self.roots
        )
        if not np.isfinite(nats.sum()):
            raise Unserved
        return (nats,)

    def backward(self, view: View, inputs: Arrays, d_outputs: Arrays) -> Arrays:
        arrays, wanted = [*view.arrays, *inputs], (*view.needed, True, True)
        pairs = zip(arrays, wanted, strict=True)
        gradients = _KERNELS.Tensors(
            *(np.zeros_like(x if is_wanted else x[:0]) for x, is_wanted in pairs)
        )
        given = (_KERNELS.Tensors(*arrays), self.groups, self.roots, d_outputs[0], gradients)
        BRIDGE.launch(_KERNELS.outage_backward, len(self.roots), self.work, *given)
        return gradients


def _checked_groups(problem: Problem, arrays: Arrays) -> np.ndarray:
    """Each user's group, if the arrays fit each other: kernels check no bounds."""
    groups, beams, tiles = problem.groups.numpy(), *arrays[4:]
    (count, antennas, num_groups), users, num_tiles = beams.shape, len(groups), tiles.shape[1]
    shapes = (
        (count, users, antennas),
        (count, num_tiles, antennas),
        (count, users, num_tiles),
        (count, users, antennas, antennas),
    )
    for array, shape in zip(arrays, shapes, strict=False):
        if array.shape != shape or array.dtype != beams.dtype:
            raise Unserved
    if not 0 <= groups.min() <= groups.max() < num_groups:
        raise Unserved
    return groups
