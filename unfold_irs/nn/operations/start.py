"""The informed start. It has no backward kernel."""

from contextlib import suppress

import torch
from torch import from_numpy

from unfold_irs.core import starts
from unfold_irs.core.problem import Point, Problem
from unfold_irs.nn.operations.function import kernels_may_run
from unfold_irs.nn.operations.view import BRIDGE, PROBLEM_TENSORS, Unserved, view_of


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
            return Point(*map(from_numpy, BRIDGE.informed(view.batch, threads)))
    return starts.informed_point(problem)
