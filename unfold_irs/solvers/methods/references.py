"""The two references: the beams alone are optimised, for random phases or for no surface."""

import torch
from torch import Tensor

from unfold_irs.core.problem import Problem
from unfold_irs.core.starts import random_point
from unfold_irs.solvers.discrete.grid import round_phases
from unfold_irs.solvers.methods import apg, refined
from unfold_irs.solvers.request import Request, Run


def random_phases(problem: Problem, request: Request) -> Tensor:
    """The phases of the random start for ``seed``, or those of a given start: [B, M]."""
    start = request.start
    if isinstance(start, str):
        start = random_point(problem, request.seed, request.offset)
    phases = start.reflection.detach()
    return phases if request.phase_bits is None else round_phases(phases, request.phase_bits)


def no_surface(problem: Problem, request: Request) -> Tensor:
    """Zeros [B, M], which leave the direct link only."""
    return torch.zeros_like(problem.irs_user[:, 0])


def run(problem: Problem, request: Request) -> Run:
    """``apg``; but ``refined`` where no kernel serves, unless apg's own options are given."""
    if problem.extensions and request.tau is None and request.tolerance is None:
        return refined.run(problem, request)
    return apg.run(problem, request)


RANDOM_IRS = apg.METHOD._replace(run=run, holds=random_phases)
NO_IRS = apg.METHOD._replace(run=run, holds=no_surface)
