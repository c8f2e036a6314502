"""The paper's iteration, unrolled, with learned steps."""

import torch

from unfold_irs.core.problem import Problem
from unfold_irs.core.rates import sum_rate
from unfold_irs.nn.apg_layer import APGLayer
from unfold_irs.solvers.backend import fixed_depth_run, kernels, starting_point
from unfold_irs.solvers.learned import layer_settings
from unfold_irs.solvers.request import Request, Run


def run(problem: Problem, request: Request) -> Run:
    """All layers, or the first ``max_iterations``."""
    schedule = layer_settings("unfolded", request.weights)[: request.max_iterations]
    point = starting_point(problem, request)
    if request.compiled:
        return kernels().iterate_apg(problem, point, request, schedule, len(schedule))
    rates = [sum_rate(problem, point)] if request.history else []
    for row in torch.tensor(schedule):
        point = APGLayer.advance(problem, point, row)
        if request.history:
            rates.append(sum_rate(problem, point))
    return fixed_depth_run(problem, point, len(schedule), torch.stack(rates, 1) if rates else None)
