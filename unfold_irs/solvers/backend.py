"""Choosing between the torch code and the compiled kernels."""

import functools
import importlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold_irs.core.checks import require_choice
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.rates import NATS_PER_BIT, reception_at, worst_in_group
from unfold_irs.core.starts import informed_point, random_point
from unfold_irs.solvers.request import Request, Run

BACKENDS = ("auto", "torch", "numba")


@functools.cache
def kernels() -> Any:
    """`solvers.compiled`, imported on first use so that ``import unfold_irs`` spares Numba."""
    return importlib.import_module("unfold_irs.solvers.compiled")


def use_kernels(backend: str, method: str, problem: Problem, start: str | Point) -> bool:
    """Whether to run compiled. ``"numba"`` is refused where ``"auto"`` would not choose it."""
    require_choice("backend", backend, BACKENDS)
    if backend == "torch":
        return False
    given = () if isinstance(start, str) else start
    if method == "mm":
        obstacle = "mm has no compiled kernel"
    elif not problem.direct.is_cpu:
        obstacle = f"the problem is on {problem.device}"
    elif torch.is_grad_enabled() and (problem.requires_grad or any(x.requires_grad for x in given)):
        obstacle = "the inputs require a gradient"
    else:
        return True
    if backend == "numba":
        raise ValueError(f"backend: expected auto or torch, since {obstacle}; got 'numba'")
    return False


def starting_point(problem: Problem, request: Request) -> Point:
    """The single start that ``request`` names."""
    if not isinstance(request.start, str):
        return request.start
    if request.start == "random":
        return random_point(problem, request.seed, request.offset)
    if request.compiled:
        return kernels().informed_point(problem, request.threads)
    return informed_point(problem)


def rates_at(problem: Problem, point: Point, request: Request) -> tuple[Tensor, Tensor, Tensor]:
    """The sum rate [B], group rates [B, G] and user rates [B, K], in bit/s/Hz."""
    if request.compiled:
        return kernels().measure(problem, point, request.threads)
    users = reception_at(problem, point).nats / NATS_PER_BIT
    groups = worst_in_group(problem, users)
    return (groups * problem.weights).sum(1), groups, users


def fixed_depth_run(problem: Problem, point: Point, depth: int, history: Tensor | None) -> Run:
    """The run of a network, which has no stopping rule to meet."""
    counts = (np.full(len(problem), depth), np.zeros(len(problem), bool))
    iterations, converged = (torch.from_numpy(x).to(problem.device) for x in counts)
    return Run(point, iterations, converged, history)
