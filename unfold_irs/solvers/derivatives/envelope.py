"""Gradients of a solved problem's value, without differentiating the solver.

At an optimum, d(value) = sum_k w_k dR_k with the point held, where w_k are the multipliers. The
worst users of a group tie there, so the gradient of the bare minimum would pick one and be wrong.
The multipliers are the attention at a stationary point of the smoothed objective.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from unfold_irs.core.objectives import OBJECTIVES, rate_objective_of
from unfold_irs.core.objectives.custom import Custom, transmit_power
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.projections import has_power_budget, load_of
from unfold_irs.core.rates import (
    NATS_PER_BIT,
    reception_at,
    weighted_sum,
    worst_in_group,
    worst_ratio,
)
from unfold_irs.core.solution import Solution
from unfold_irs.core.states import mean_over_states
from unfold_irs.nn import tools
from unfold_irs.solvers.backend import kernels_serve, measure
from unfold_irs.solvers.feasibility import in_every_state
from unfold_irs.solvers.general.polish import polish
from unfold_irs.solvers.general.stage import first_variables, point_at, run_stage, stage_at
from unfold_irs.solvers.request import Measures, Request

_TAUS = (100.0, 600.0)
_MAX_ITERATIONS, _TOLERANCE = 3000, 1e-10
_GENERAL_ITERATIONS, _GENERAL_TOLERANCE = 400, 1e-7
#: An answer whose value the polish changes by more than this share is no optimum.
_NEAR = 0.02
_FULL_LOAD = 0.999


class Optimum(NamedTuple):
    """The stationary point next to an answer."""

    #: Of the problem: what has the gradient of the optimal value there, [B].
    envelope: Callable[[Problem], Tensor]
    is_feasible: Tensor  #: [B], whether the answer's draw meets its targets
    is_near: Tensor  #: [B], whether the answer's value is within `_NEAR` of the optimum's


def optimum_near(problem: Problem, point: Point, solution: Solution, request: Request) -> Optimum:
    """Go on from ``point``, in double precision: the multipliers hang on 1e-4 nats."""
    precise = _precise(problem)
    start = Point(*(x.to(precise.dtype) for x in point))
    if request.compiled or kernels_serve(problem):
        envelope, end = _by_kernel(precise, start, request)
    else:
        envelope, end = _by_general_optimiser(precise, start)
    reached = measure(precise, end, request, settle=True).objective.to(solution.objective)
    before, after = (mean_over_states(problem, x) for x in (solution.objective, reached))
    is_near = (after - before).abs() <= _NEAR * before.abs()
    return Optimum(envelope, in_every_state(problem, solution.feasible), is_near)


def surrogates(problem: Problem, point: Point, optimum: Optimum) -> Measures:
    """Measures whose gradients in the tensors of ``problem`` are those of the answer ``point``.

    The objective has that of the optimal value, where the targets are met. All else holds the
    point, but for beams that use the whole budget and so grow with it.
    """
    held = measure(problem, _at_budget(problem, point), Request(point, compiled=False, threads=1))
    value = optimum.envelope(_precise(problem)).to(held.objective)
    value = value.where(optimum.is_feasible, held.objective)
    return held._replace(
        objective=value,
        sum_rate=value if problem.objective == "sum" else held.sum_rate,
        power=value if problem.objective == "min_power" else held.power,
    )


def _precise(problem: Problem) -> Problem:
    """In double precision, if the device has it and no user's function may insist on single."""
    is_own = not isinstance(problem.objective, str) or problem.feasible_set is not None
    return problem if is_own or problem.device.type == "mps" else problem.to(torch.complex128)


def _at_budget(problem: Problem, point: Point) -> Point:
    if not has_power_budget(problem):
        return point
    is_full = load_of(problem, point.beamformers).sum(1) > _FULL_LOAD
    growth = (problem.power / problem.power.detach()).sqrt().where(is_full, 1)
    return Point(point.beamformers * growth[:, None, None], point.reflection)


def _by_kernel(
    problem: Problem, start: Point, request: Request
) -> tuple[Callable[[Problem], Tensor], Point]:
    objective = rate_objective_of(problem, "the polish")
    stages = [(tau, 0.0) for tau in _TAUS]
    limits = (_MAX_ITERATIONS, _TOLERANCE)
    end = polish(problem, start, request, *limits, stages=stages, keep_last=True).point
    # Below 1 nat, the kernel divides tau by the rate at its start.
    reception, shares = reception_at(problem, start), objective.shares(problem)
    if shares is None:
        nats = weighted_sum(problem, reception) * NATS_PER_BIT / problem.weights.max()
    else:
        nats = worst_ratio(worst_in_group(problem, reception.nats), shares)
    tau = _TAUS[-1] / (nats + 1e-12).clamp_max(1)

    def envelope(problem: Problem) -> Tensor:
        point = _at_budget(problem, end) if objective.maximised else end
        return objective.envelope(problem, point, tau)

    return envelope, end


def _by_general_optimiser(
    problem: Problem, start: Point
) -> tuple[Callable[[Problem], Tensor], Point]:
    """The point is held beyond the constraints that bind, so that it follows them as they move."""
    for tau in _TAUS:
        stage = stage_at(problem, start, tau)
        start, _ = run_stage(problem, start, tau, _GENERAL_ITERATIONS, _GENERAL_TOLERANCE)
    beyond = first_variables(problem, stage, start)
    taus, price = stage.tau.flatten(), stage.per_nat.repeat_interleave(problem.states)

    def envelope(problem: Problem) -> Tensor:
        point, goal = point_at(problem, stage, beyond), tools.objective_of(problem)
        if problem.objective == "min_power":
            goal = Custom(transmit_power, tools.user_nats)
        if isinstance(goal, Custom):
            penalty = goal.penalty(problem, point, taus)
            return goal.sign * (goal.soft_value(problem, point, taus) - price * penalty)
        per_nat = OBJECTIVES[goal.name].value_per_nat(problem)
        return per_nat * goal.smoothed(problem, point, taus)

    return envelope, start
