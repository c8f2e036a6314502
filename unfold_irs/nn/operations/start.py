"""The informed start. It has no backward kernel."""

import numpy as np
import torch
from torch import from_numpy

from unfold_irs.core import starts
from unfold_irs.core.problem import Point, Problem
from unfold_irs.nn.operations import function
from unfold_irs.nn.operations.function import BRIDGE, LazyModule

_KERNELS = LazyModule("unfold_irs.kernels.starts")


def informed_point(problem: Problem, threads: int | None = None) -> Point:
    """`core.starts.informed_point`, from its kernel unless a gradient is asked for."""
    tensors = [getattr(problem, name) for name in function.PROBLEM_TENSORS]
    is_served = function.kernels_may_run() and function.are_plain(tensors)
    is_ordinary = problem.states == 1 and problem.feasible_set is None
    if is_served and is_ordinary and not (torch.is_grad_enabled() and problem.requires_grad):
        try:
            return _compiled(problem, function.arrays_of(tensors), threads)
        except function.Unserved:
            pass
    return starts.informed_point(problem)


def _compiled(problem: Problem, arrays: function.Arrays, threads: int | None) -> Point:
    batch = BRIDGE.batch_of(problem, arrays)
    (count, tiles, antennas), groups = batch.tx_irs.shape, len(batch.weights)
    beams = np.empty((count, antennas, groups), batch.direct.dtype)
    reflection = np.empty((count, tiles), batch.direct.dtype)
    arguments = (batch, np.ones(groups, bool), beams, reflection)
    BRIDGE.launch(_KERNELS.informed, count, batch.irs_user.size, *arguments, threads=threads)
    return Point(from_numpy(beams), from_numpy(reflection))
