"""The polish: L-BFGS from one start, with tau raised in stages. A group without power stays so.

On the torch backend these are the general optimiser's stages. The kernel maximises the same
smoothed objective with closed-form gradients, so the two agree in their answers but not on the way.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from unfold_irs.core.algebra import abs2, conj
from unfold_irs.core.batches import map_tensors
from unfold_irs.core.problem import Point, Problem
from unfold_irs.nn import tools
from unfold_irs.nn.operations.view import LazyModule
from unfold_irs.solvers.backend import iterate, kernels_serve
from unfold_irs.solvers.general.stage import in_sequence, run_stage
from unfold_irs.solvers.request import Request, Run, default
from unfold_irs.solvers.rewriting import rewrite

#: Each stage's (tau, attenuation), and its limits.
STAGES = ((10.0, 0.0), (60.0, 0.0), (400.0, 0.0), (3000.0, 0.0))
MAX_ITERATIONS, TOLERANCE = 500, 1e-5
_KERNELS = LazyModule("unfold_irs.kernels.polish")


def polish(
    problem: Problem,
    start: Point,
    request: Request,
    max_iterations: int | None = None,
    tolerance: float | None = None,
    *,
    stages: Sequence[tuple[float, float]] = STAGES,
    bits: int = 0,
    keep_last: bool = False,
) -> Run:
    """Run ``stages`` of (tau, a), each until ten iterations gain under ``tolerance`` of the rate.

    A stage maximises the smoothed objective at theta = u (1 - a + a conj(u)^L), over |u| = 1. On
    the grid of L = 2^``bits`` phases that is u. Between them it is attenuated, which draws u to
    the grid. The answer is the point of the highest merit on the way, unless ``keep_last``.
    """
    limit, tolerance = default(max_iterations, MAX_ITERATIONS), default(tolerance, TOLERANCE)
    if request.compiled or kernels_serve(problem):
        settings = (np.array(stages, float), bits, keep_last, limit, tolerance)
        return iterate(_KERNELS.polish, problem, start, request, limit * len(stages), *settings)
    with torch.inference_mode(False), torch.no_grad():
        # Autograd refuses tensors that were made in inference mode.
        problem, point, runs = problem.to(copy=True), map_tensors(Tensor.clone, start), []
        for tau, attenuation in stages:
            point = tools.rescale(problem, point)
            goal = _stage_problem(problem, point, attenuation, bits)
            point, run = run_stage(goal, point, tau, limit, tolerance)
            runs.append(run)
        run = in_sequence(runs)
        point = point if keep_last else tools.rescale(problem, run.point)
    return run._replace(point=point, history=run.history if request.history else None)


def _stage_problem(problem: Problem, start: Point, attenuation: float, bits: int) -> Problem:
    """Steps follow the smoothed objective at attenuated tiles, and points rank by their merit."""

    def objective(problem: Problem, point: Point) -> Tensor:
        beams, tiles = point
        if problem.smoothing is None:
            return tools.merit(problem, point)
        point = Point(beams, tiles * (1 - attenuation + attenuation * conj(tiles) ** 2**bits))
        return tools.objective_of(problem).smoothed(
            problem.smoothed(None), point, problem.smoothing
        )

    watts = problem.power
    if problem.objective == "min_power":  # whose smoothed goal is the margin at a given power
        used = abs2(start.beamformers).sum((1, 2))
        watts = used.where(used > 0, watts)
    return rewrite(problem, objective=objective, min_rate=None, power=watts)
