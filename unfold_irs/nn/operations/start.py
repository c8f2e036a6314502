"""The informed start. It has no backward kernel."""

from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import from_numpy

from unfold_irs.core import starts
from unfold_irs.core.problem import Point, Problem
from unfold_irs.nn.operations.function import kernels_may_run
from unfold_irs.nn.operations.view import BRIDGE, PROBLEM_TENSORS, LazyModule, Unserved, view_of

_KERNELS = LazyModule("unfold_irs.kernels.starts")


def informed_point(problem: Problem, threads: int | None = None) -> Point:
    """`core.starts.informed_point`, from its kernel unless a gradient is asked for."""
    is_ordinary = problem.states == 1 and problem.feasible_set is None
    is_served = (
        is_ordinary
        and kernels_may_run()
        and not (torch.is_grad_enabled() and problem.requires_grad)
    )
    if is_served and (view := view_of(problem, PROBLEM_TENSORS)):
        with suppress(Unserved):
            return informed_by_kernel(view.batch, threads)
    return starts.informed_point(problem)


def informed_by_kernel(batch: Any, threads: int | None) -> Point:
    """The informed start of a kernels' `Batch`, whose shapes have been checked."""
    (count, tiles, antennas), groups = batch.tx_irs.shape, len(batch.weights)
    beams = np.empty((count, antennas, groups), batch.direct.dtype)
    reflection = np.empty((count, tiles), batch.direct.dtype)
    arguments = (batch, BRIDGE.everyone(groups), beams, reflection)
    BRIDGE.launch(_KERNELS.informed, count, batch.irs_user.size, *arguments, threads=threads)
    return Point(from_numpy(beams), from_numpy(reflection))
