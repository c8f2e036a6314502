"""One stage as a function of real variables: the smoothed objective at their projection.

A row of variables is one draw: every state's beams, and the phases that they share. All is in
units of the point at which the stage begins, and the objective is in nats, so that neither the
size of the feasible set nor the objective's unit matters.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from unfold_irs.core.algebra import abs2
from unfold_irs.core.constants import NATS_PER_BIT
from unfold_irs.core.gradients import require_gradient
from unfold_irs.core.objectives.custom import Custom, transmit_power
from unfold_irs.core.problem import Point, Problem
from unfold_irs.nn import tools

#: The unit of the phases over their norm, which gives them about the curvature of the beams.
TILE_UNIT = 2.0
#: So many states double the curvature in the phases that they share.
DOUBLING_STATES = 16
#: A gradient step this long shows which constraints bind.
PROBE = 1e-3
#: A stage begins up to so far beyond those constraints.
OVERSHOOT = 0.2
#: Rates below so many nats raise tau no further.
FAINTEST = 1e-12


class Stage(NamedTuple):
    """The constants of a stage, for R draws of S states."""

    tau: Tensor  #: [R, S], per nat
    units: Tensor  #: [R, D], of the variables
    per_nat: Tensor  #: [R], the change of the objective that one nat stands for
    steepness: Tensor  #: [R], the length of the gradient of `nats`
    nats: Tensor  #: [R], the sum of all group rates


def stage_at(problem: Problem, point: Point, tau: float) -> Stage:
    """The stage that begins at ``point``. Where rates are below 1 nat, ``tau`` is per rate."""
    rates = tools.group_rates(problem, point) * NATS_PER_BIT
    taus = tau / rates.mean(1).clamp(FAINTEST, 1)
    units, draws = _units(problem, point), problem.num_draws

    def steepness(function: Callable[[Point], Tensor]) -> Tensor:
        at = _flat(problem, point)
        _, gradient = _with_gradient(lambda x: function(_as_point(problem, x)), at)
        return _length(gradient * units)

    of_rates = steepness(lambda x: tools.group_rates(problem.smoothed(taus), x) * NATS_PER_BIT)
    per_nat = steepness(lambda x: _soft_value(problem, x, taus)) / of_rates
    per_nat = per_nat.where(per_nat.isfinite() & (per_nat > 0), 1)
    return Stage(taus.view(draws, -1), units, per_nat, of_rates, rates.reshape(draws, -1).sum(1))


def point_at(problem: Problem, stage: Stage, variables: Tensor) -> Point:
    """The feasible point that ``variables`` [R, D] stand for."""
    return tools.project(problem, _as_point(problem, variables * stage.units))


def evaluate(problem: Problem, stage: Stage, variables: Tensor) -> tuple[Tensor, Tensor]:
    """The value [R] at `point_at`, and its gradient [R, D] through the projection."""
    return _with_gradient(lambda x: _value(problem, stage, point_at(problem, stage, x)), variables)


def first_variables(problem: Problem, stage: Stage, point: Point) -> Tensor:
    """Variables for ``point`` that lie beyond the constraints which the gradient pushes against.

    The projection has a kink on the boundary of a convex set. Beyond it, a constraint holds as a
    smooth equality until the next stage begins.
    """
    here = _flat(problem, point) / stage.units
    _, gradient = _with_gradient(
        lambda x: _value(problem, stage, _as_point(problem, x * stage.units)), here
    )
    direction = (gradient / vector_norm(gradient, dim=1, keepdim=True)).nan_to_num(0, 0, 0)
    probe = here + PROBE * direction
    blocked = probe - _flat(problem, point_at(problem, stage, probe)) / stage.units
    return here + OVERSHOOT / PROBE * blocked


def _own_goal(problem: Problem) -> Custom | None:
    """The objective, unless it is a built-in one of rates. The least power is climbed as an own."""
    function = transmit_power if problem.objective == "min_power" else problem.objective
    return None if isinstance(function, str) else Custom(function, tools.user_nats)


def _soft_value(problem: Problem, point: Point, tau: Tensor) -> Tensor:
    goal = _own_goal(problem)
    if goal is None:
        return tools.smoothed_objective(problem, point, tau)
    return goal.soft_value(problem, point, tau)


def _value(problem: Problem, stage: Stage, point: Point) -> Tensor:
    goal, tau = _own_goal(problem), stage.tau.flatten()
    value = _soft_value(problem, point, tau).reshape(stage.tau.shape).sum(1) / stage.per_nat
    if goal is None or problem.min_rate is None:
        return value
    return value - goal.penalty(problem, point, tau).reshape(stage.tau.shape).sum(1)


def _length(rows: Tensor) -> Tensor:
    """The norm of each row, which may be too large or small to be squared."""
    largest = rows.abs().amax(1, keepdim=True)
    return (largest[:, 0] * vector_norm(rows / largest, dim=1)).nan_to_num(0)


def _with_gradient(function: Callable[[Tensor], Tensor], at: Tensor) -> tuple[Tensor, Tensor]:
    with torch.enable_grad():
        leaf = at.detach().requires_grad_()
        try:
            value = function(leaf)
        except RuntimeError as error:
            if "Inference tensors" not in str(error):
                raise
            # The user's code holds a tensor from inference mode, which only torch.func can save.
            value, pull_back = torch.func.vjp(function, at)[:2]
            return value.detach().to(at), pull_back(torch.ones_like(value))[0].detach()
        require_gradient(value)
        (gradient,) = torch.autograd.grad(value.sum(), leaf, materialize_grads=True)
    return value.detach().to(at), gradient


def _units(problem: Problem, point: Point) -> Tensor:
    def norms(part: Tensor, fallback: Tensor | float) -> Tensor:
        norm = abs2(part).sum(tuple(range(1, part.ndim)), keepdim=True).sqrt()
        norm = norm.where(norm > 0, fallback).expand(part.shape)
        return torch.complex(norm, norm)

    beams = norms(point.beamformers, problem.power.sqrt()[:, None, None])
    tile_unit = TILE_UNIT / (1 + problem.states / DOUBLING_STATES) ** 0.5
    tiles = tile_unit * norms(point.reflection, problem.num_tiles**0.5)
    return _flat(problem, Point(beams, tiles))


def _flat(problem: Problem, point: Point) -> Tensor:
    beams = point.beamformers.reshape(problem.num_draws, -1)
    joined = torch.cat([beams, point.reflection[:: problem.states]], 1)
    return torch.view_as_real(joined).flatten(1)


def _as_point(problem: Problem, flat: Tensor) -> Point:
    joined = torch.view_as_complex(flat.unflatten(1, (-1, 2)))
    beams, tiles = joined.split([joined.shape[1] - problem.num_tiles, problem.num_tiles], 1)
    if problem.states > 1:
        tiles = tiles.repeat_interleave(problem.states, 0)
    return Point(beams.reshape(-1, problem.num_antennas, problem.num_groups), tiles)
