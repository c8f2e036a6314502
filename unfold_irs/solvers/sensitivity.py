"""Gradients of a solved problem's value, without differentiating the solver.

At an optimum, d(value) = sum_k w_k dR_k with the point held, where w_k are the multipliers. The
worst users of a group tie there, so the gradient of the bare minimum would pick one and be wrong.
The multipliers are the attention at a stationary point of the smoothed objective.
"""

import torch
from torch import Tensor

from unfold_irs.core.objectives import RateObjective, objective_of
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.projections import has_power_budget
from unfold_irs.solvers.backend import measure
from unfold_irs.solvers.lbfgs import level_of, run_polish
from unfold_irs.solvers.methods.references import with_surface_fixed
from unfold_irs.solvers.request import Measures, Request

_STAGES = ((100.0, 0.0), (600.0, 0.0))
_MAX_ITERATIONS, _TOLERANCE = 3000, 1e-10
#: An answer whose value the polish changes by more than this share is no optimum.
_NEAR = 0.02


def with_gradients(
    problem: Problem, found: Measures, request: Request, surface_is_fixed: bool
) -> Measures:
    """``found``, differentiable in the tensors of ``problem``; no value changes.

    The objective gets the gradient of the optimal value, where the answer is near an optimum and
    meets its targets. All else holds the phases, and the beams as shares of the budget.
    """
    objective = objective_of(problem)
    held = measure(problem, _at_budget(problem, found.point), request._replace(compiled=False))
    value, sum_rate, power = held.value, held.sum_rate, held.power
    if isinstance(objective, RateObjective) and problem.feasible_set is None:
        optimum, reached = _optimum(problem, objective, found.point, request, surface_is_fixed)
        is_near = (reached - found.value).abs() <= _NEAR * found.value
        value = optimum.to(value).where(is_near & found.feasible, value)
        sum_rate = value if objective.name == "sum" else sum_rate
        power = power if objective.maximised else value
    return found._replace(
        user_rates=_carrying(found.user_rates, held.user_rates),
        group_rates=_carrying(found.group_rates, held.group_rates),
        sum_rate=_carrying(found.sum_rate, sum_rate),
        value=_carrying(found.value, value),
        power=_carrying(found.power, power),
    )


def _carrying(value: Tensor, carrier: Tensor) -> Tensor:
    """``value`` with the gradient of ``carrier``."""
    return value + (carrier - carrier.detach())


def _at_budget(problem: Problem, point: Point) -> Point:
    """``point``, with beams that grow with the budget."""
    if not has_power_budget(problem):
        return point
    growth = (problem.power / problem.power.detach()).sqrt()[:, None, None]
    return Point(point.beamformers * growth, point.reflection)


def _optimum(
    problem: Problem, objective: RateObjective, point: Point, request: Request, is_fixed: bool
) -> tuple[Tensor, Tensor]:
    """What has the optimal value's gradient, and the value that the polish reached: both [B]."""
    if problem.device.type != "mps":  # the multipliers hang on differences of 1e-4 nats
        problem = problem.to(torch.complex128)
    beams, tiles = (x.to(problem.dtype) for x in point)
    plain, start = problem.detach(), Point(beams, tiles)
    if is_fixed:
        plain, start = with_surface_fixed(plain, tiles), Point(beams, torch.ones_like(tiles[:, :1]))
    tau = _STAGES[-1][0] / level_of(plain, start)[0]
    settings = (_STAGES, _MAX_ITERATIONS, _TOLERANCE)
    end = run_polish(plain, start, request._replace(history=False), *settings, keep_last=True).point
    reached = objective.value(plain, objective.settle(plain, end))
    end = Point(end.beamformers, tiles if is_fixed else end.reflection)
    if objective.maximised:
        end = _at_budget(problem, end)
    return objective.envelope(problem, end, tau), reached.to(point.reflection.real)
