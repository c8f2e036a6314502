"""The two references: APG on the beams alone, with random phases or with no surface."""

import torch
from torch import Tensor

from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.rates import effective_channel
from unfold_irs.core.starts import random_point
from unfold_irs.solvers.methods import apg
from unfold_irs.solvers.request import ITERATIVE, Method, Request, Run


def with_surface_fixed(problem: Problem, reflection: Tensor) -> Problem:
    """The problem in F alone: the effective channel as the direct link, and one dead tile."""
    return problem.replace(
        direct=effective_channel(problem, reflection),
        tx_irs=torch.zeros_like(problem.tx_irs[:, :1]),
        irs_user=torch.zeros_like(problem.irs_user[..., :1]),
    )


def run_random_irs(problem: Problem, request: Request) -> Run:
    """Keep the phases of the random start for ``seed``, or those of a given start."""
    start = request.start
    if isinstance(start, str):
        start = random_point(problem, request.seed, request.offset)
    return _optimise_beams(problem, start.reflection, request)


def run_no_irs(problem: Problem, request: Request) -> Run:
    """Use the direct link only. The reflection is zero."""
    return _optimise_beams(problem, torch.zeros_like(problem.irs_user[:, 0]), request)


@torch.no_grad()
def _optimise_beams(problem: Problem, reflection: Tensor, request: Request) -> Run:
    if request.start == "random":
        request = request._replace(start=random_point(problem, request.seed, request.offset))
    if not isinstance(request.start, str):
        beams, tiles = request.start
        request = request._replace(start=Point(beams, torch.ones_like(tiles[:, :1])))
    run = apg.run(with_surface_fixed(problem, reflection), request)
    return run._replace(point=Point(run.point.beamformers, reflection.detach()))


RANDOM_IRS = Method(run_random_irs, ITERATIVE, fixed_surface=True)
NO_IRS = Method(run_no_irs, ITERATIVE, fixed_surface=True)
