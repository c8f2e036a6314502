"""One stage of L-BFGS on the smoothed objective, as a function of real variables.

A row of variables is one draw: every state's beams, and the phases that they share. The objective
is taken at their projection. All is in units of the point at which the stage begins, and the
objective is in nats, so that neither the size of the feasible set nor the objective's unit matters.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from unfold_irs.core.algebra import abs2
from unfold_irs.core.constants import NATS_PER_BIT
from unfold_irs.core.gradients import require_gradient
from unfold_irs.core.objectives.custom import Custom, transmit_power
from unfold_irs.core.points import where_point
from unfold_irs.core.problem import Point, Problem
from unfold_irs.nn import tools
from unfold_irs.solvers.general import lbfgs
from unfold_irs.solvers.multistart import best_of, continued, until_done
from unfold_irs.solvers.request import Run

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
#: After so many iterations a point is ranked, and the gain is compared with the tolerance.
WINDOW = 10
#: A gradient shorter than this share of `Stage.steepness` marks a smooth maximum, and not a kink.
FLAT = 0.25
#: Where it is longer, a draw goes on until it gains only this share of the tolerance.
STALLED = 0.01


class Stage(NamedTuple):
    """The constants of a stage, for R draws of S states."""

    tau: Tensor  #: [R, S], per nat
    units: Tensor  #: [R, D], of the variables
    per_nat: Tensor  #: [R], the change of the objective that one nat stands for
    steepness: Tensor  #: [R], the length of the gradient of `nats`
    nats: Tensor  #: [R], the sum of all group rates


class _Progress(NamedTuple):
    stage: Stage
    search: lbfgs.Search
    last: Point
    best: Point  # by exact merit, the start included
    best_merit: Tensor
    converged: Tensor  # [R]


def run_stage(
    problem: Problem, start: Point, tau: float, max_iterations: int, tolerance: float
) -> tuple[Point, Run]:
    """Maximise at ``tau`` until `WINDOW` iterations gain less than ``tolerance`` of the rates.

    Returns the last point, and the run to the best one, with its history.
    """

    def window(part: Problem, before: _Progress, number: int) -> tuple[_Progress, Tensor]:
        stage, search, slopes = before.stage, before.search, []
        for count in range(number * WINDOW, min((number + 1) * WINDOW, max_iterations)):
            search = lbfgs.step(partial(_evaluate, part, stage), search, count)
            slopes.append(search.gradient.norm(dim=1))
        gain, least_gain = search.value - before.search.value, tolerance * stage.nats
        is_flat = torch.stack(slopes).amin(0) <= FLAT * stage.steepness
        converged = is_flat & (gain <= least_gain) & (len(slopes) == WINDOW)
        last = point_at(part, stage, search.variables)
        merit = merit_of(part, last)
        best = where_point(merit > before.best_merit, last, before.best)
        after = _Progress(stage, search, last, best, merit.maximum(before.best_merit), converged)
        return after, converged | ~(gain > STALLED * least_gain)

    stage = stage_at(problem, start, tau)
    search = lbfgs.begin(partial(_evaluate, problem, stage), first_variables(problem, stage, start))
    not_yet = torch.zeros_like(stage.nats, dtype=torch.bool)
    first = _Progress(stage, search, start, start, merit_of(problem, start), not_yet)
    most = math.ceil(max_iterations / WINDOW)
    end, windows, _, merits = until_done(problem, first, window, most, lambda _, x: x.best_merit)
    assert merits is not None
    iterations = (windows * WINDOW).clamp_max(max_iterations)
    steps = torch.arange(int(iterations.max()) + 1, device=problem.device)
    history = merits[:, (steps // WINDOW).where(steps < max_iterations, -1)]
    converged = end.converged.repeat_interleave(problem.states)
    return end.last, Run(end.best, iterations, converged, history)


def in_sequence(runs: list[Run]) -> Run:
    """The ``runs`` of stages as one, which answers with the best of their points."""
    merits = [run.history[:, -1] for run in runs if run.history is not None]
    return reduce(continued, runs)._replace(point=best_of([run.point for run in runs], merits))


def merit_of(problem: Problem, point: Point) -> Tensor:
    """The exact merit [B], with NaN ranked last."""
    merit = tools.merit(problem, point)
    return merit.masked_fill(merit.isnan(), -torch.inf)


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


def _evaluate(problem: Problem, stage: Stage, variables: Tensor) -> tuple[Tensor, Tensor]:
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
    """The objective, unless it is a built-in one of rates. The least power counts as an own."""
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
