"""The paper's iteration, unrolled, with learned steps."""

import torch

from unfold_irs.core.problem import Problem
from unfold_irs.core.rates import sum_rate
from unfold_irs.nn.apg_layer import APGLayer
from unfold_irs.solvers.backend import fixed_depth_run, starting_point
from unfold_irs.solvers.learned import layer_settings
from unfold_irs.solvers.request import Method, Request, Run


def run(problem: Problem, request: Request) -> Run:
    """All layers, or the first ``max_iterations``."""
    schedule = layer_settings("unfolded", request.weights)[: request.max_iterations]
    point = starting_point(problem, request)
    if request.compiled:
        from unfold_irs.kernels import apg
        from unfold_irs.solvers.compiled import iterate

        settings = (schedule, len(schedule), 1.0, 0.0)
        return iterate(apg.iterate, problem, point, request, len(schedule), *settings)
    rates = [sum_rate(problem, point)] if request.history else []
    for row in torch.tensor(schedule):
        point = APGLayer.advance(problem, point, row)
        if request.history:
            rates.append(sum_rate(problem, point))
    return fixed_depth_run(problem, point, len(schedule), torch.stack(rates, 1) if rates else None)


METHOD = Method(run, ("max_iterations", "weights"), unrolled=True)
