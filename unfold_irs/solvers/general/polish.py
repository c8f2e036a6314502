"""The polish: L-BFGS on the power sphere and the phases, with tau raised in stages.

A stage maximises smoothed(tau) at theta = u (1 - dent + dent conj(u)^L), over unit-modulus u. A
dent above 0 flattens the circle between the L = 2^bits grid points, and so draws u to them. Below
1 nat tau follows the rate, so that the stages mean the same at any SNR. A group without power
stays so. For the least power, each stage keeps the power that met the rates when it began.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfold_irs.core.algebra import abs2, conj, inner, negligible, normalise
from unfold_irs.core.gradients import beam_gradient, reflection_gradient
from unfold_irs.core.objectives import amplitude_gradient, rate_objective_of
from unfold_irs.core.points import where_point
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.projections import project_reflection
from unfold_irs.core.rates import (
    NATS_PER_BIT,
    effective_channel,
    receive,
    reception_at,
    weighted_sum,
    worst_in_group,
    worst_ratio,
)
from unfold_irs.kernels.polish_constants import (
    FIRST_MOVE,
    MAX_SHRINKS,
    MEMORY,
    PHASE_SCALE,
    SHRINK,
    SUFFICIENT_GAIN,
    WINDOW,
)
from unfold_irs.solvers.multistart import until_done
from unfold_irs.solvers.request import Request, Run


class _Stage(NamedTuple):
    tau: Tensor
    dent: Tensor
    least_gain: Tensor
    power: Tensor  # watts


class _State(NamedTuple):
    stage: _Stage
    point: Point
    value: Tensor
    landmark: Tensor
    gradient: Tensor  # [B, D]
    moves: Tensor  # [B, MEMORY, D], newest first
    falls: Tensor  # [B, MEMORY, D], of the gradient along each move
    inverse_bends: Tensor  # [B, MEMORY]; 0 for a pair that is not used
    scale: Tensor
    best: Point
    best_rate: Tensor


@torch.no_grad()
def run_polish(
    problem: Problem,
    start: Point,
    request: Request,
    stages: Sequence[tuple[float, float]],
    max_iterations: int,
    tolerance: float,
    bits: int = 0,
    keep_last: bool = False,
) -> Run:
    """Run ``stages`` of (tau, dent), each until `WINDOW` iterations gain under tolerance * rate.

    Returns the point of the highest merit on the way, or with ``bits`` or ``keep_last`` the last.
    """
    bits = bits or int(keep_last)  # without a dent, the grid changes nothing else
    if request.compiled:
        from unfold_irs.kernels.polish import polish
        from unfold_irs.solvers.compiled import iterate

        settings = (np.array(stages, float), bits, max_iterations, tolerance)
        return iterate(polish, problem, start, request, max_iterations * len(stages), *settings)
    objective = rate_objective_of(problem, "the polish")
    point = Point(_to_sphere(start[0], problem.power), project_reflection(start[1]))
    point = best = objective.rescale(problem, point)
    rate, (level, nats) = objective.merit(problem, point), level_of(problem, point)
    iterations, history = torch.zeros_like(rate, dtype=torch.long), rate[:, None]
    for tau, dent in stages:
        point = objective.rescale(problem, point)
        power = abs2(point.beamformers).sum((1, 2)) + negligible(level) * problem.power
        stage = _Stage(tau / level, torch.full_like(level, dent), tolerance * nats, power)
        state, steps, converged, rates = until_done(
            problem,
            _first_state(problem, stage, point, best, rate, bits),
            lambda part, state, count: _step(part, state, count, bits),
            max_iterations,
            (lambda _, state: state.best_rate) if request.history else None,
        )
        if rates is not None:
            history = continue_history(history, iterations, rates, steps)
        point, best, rate, iterations = state.point, state.best, state.best_rate, iterations + steps
    return Run(best, iterations, converged, history if request.history else None)


def level_of(problem: Problem, point: Point) -> tuple[Tensor, Tensor]:
    """What tau is divided by, and the goal's size in nats, at ``point``: both [B]."""
    shares = rate_objective_of(problem, "the polish").shares(problem)
    reception = reception_at(problem, point)
    if shares is None:
        nats = weighted_sum(problem, reception) * NATS_PER_BIT
        return (nats / problem.weights.max() + 1e-12).clamp_max(1), nats
    nats = worst_ratio(worst_in_group(problem, reception.nats), shares)
    return (nats + 1e-12).clamp_max(1), nats


def continue_history(first: Tensor, length: Tensor, second: Tensor, more: Tensor) -> Tensor:
    """``length`` [B] iterations of the history ``first``, then ``more`` [B] of ``second``."""
    steps = torch.arange(int((length + more).max()) + 1, device=first.device)
    early = first.gather(1, steps.minimum(length[:, None]))
    late = second.gather(1, (steps - length[:, None]).clamp(0, second.shape[1] - 1))
    return early.where(steps <= length[:, None], late)


def _to_sphere(beams: Tensor, power: Tensor) -> Tensor:
    amplitude = power.sqrt()[:, None, None]
    return normalise(beams / amplitude, (1, 2)) * amplitude


def _dented(tiles: Tensor, stage: _Stage, bits: int, factor: int = 1) -> Tensor:
    """theta; or, with a ``factor`` of 1 - L, its derivative in the phase over j."""
    if not bits:
        return tiles
    wound, dent = tiles, stage.dent[:, None]
    for _ in range(bits):
        wound = wound * wound
    return tiles * (1 - dent + factor * dent * conj(wound))


def _evaluate(problem: Problem, stage: _Stage, point: Point, bits: int) -> tuple[Tensor, Tensor]:
    reception = reception_at(problem, Point(point[0], _dented(point[1], stage, bits)))
    objective = rate_objective_of(problem, "the polish")
    merit = objective.merit_of(problem, reception, stage.power / problem.power)
    return objective.soft(problem, reception.nats, stage.tau), merit


def _gradient(problem: Problem, stage: _Stage, point: Point, bits: int) -> Tensor:
    beams, tiles = point
    channel = effective_channel(problem, _dented(tiles, stage, bits))
    slopes = amplitude_gradient(problem, receive(problem, channel @ beams), stage.tau)
    raw = beam_gradient(channel, slopes)
    tangent = raw - (inner(raw, beams) / stage.power)[:, None, None] * beams
    in_beams = 2 * stage.power.sqrt()[:, None] * torch.view_as_real(tangent).flatten(1)
    in_tiles = reflection_gradient(problem, problem.tx_irs @ beams, slopes)
    in_phases = 2 * (conj(_dented(tiles, stage, bits, 1 - 2**bits)) * in_tiles).imag
    return torch.cat([in_beams, in_phases * math.sqrt(PHASE_SCALE * problem.num_tiles)], 1)


def _moved(power: Tensor, point: Point, move: Tensor) -> Point:
    tiles = point.reflection.shape[1]
    in_beams = move[:, :-tiles].reshape(*point.beamformers.shape, 2)
    step = torch.complex(in_beams[..., 0], in_beams[..., 1]) * power.sqrt()[:, None, None]
    angle = move[:, -tiles:] * math.sqrt(PHASE_SCALE * tiles)
    turned = point.reflection * torch.complex(torch.ones_like(angle), angle)
    return Point(_to_sphere(point.beamformers + step, power), turned * abs2(turned).rsqrt())


def _dot(x: Tensor, y: Tensor) -> Tensor:
    return (x * y).sum(-1)


def _first_state(
    problem: Problem, stage: _Stage, point: Point, best: Point, best_rate: Tensor, bits: int
) -> _State:
    value, _ = _evaluate(problem, stage, point, bits)
    gradient = _gradient(problem, stage, point, bits)
    blank = gradient.new_zeros(len(problem), MEMORY, gradient.shape[1])
    scale = FIRST_MOVE * (_dot(gradient, gradient) + 1e-30).rsqrt()
    memory = (blank, blank, blank[..., 0])
    return _State(stage, point, value, value, gradient, *memory, scale, best, best_rate)


def _direction(state: _State, count: int) -> Tensor:
    direction, shares = state.gradient, []
    for i in range(min(count, MEMORY)):
        shares.append(state.inverse_bends[:, i] * _dot(state.moves[:, i], direction))
        direction = direction - shares[i][:, None] * state.falls[:, i]
    direction = direction * state.scale[:, None]
    for i in reversed(range(len(shares))):
        share = shares[i] - state.inverse_bends[:, i] * _dot(state.falls[:, i], direction)
        direction = direction + share[:, None] * state.moves[:, i]
    return direction


def _step(problem: Problem, state: _State, count: int, bits: int) -> tuple[_State, Tensor]:
    direction = _direction(state, count)
    slope, length = _dot(state.gradient, direction).abs(), torch.ones_like(state.value)
    for _ in range(MAX_SHRINKS):
        point = _moved(state.stage.power, state.point, length[:, None] * direction)
        value, rate = _evaluate(problem, state.stage, point, bits)
        accepted = value > state.value + SUFFICIENT_GAIN * length * slope
        if accepted.all():
            break
        length = length.where(accepted, length * SHRINK)
    point = where_point(accepted, point, state.point)
    gradient = _gradient(problem, state.stage, point, bits)
    move, fall = length[:, None] * direction, state.gradient - gradient
    bend = _dot(move, fall)
    concave = bend > 1e-6 * (_dot(fall, fall) * _dot(move, move)).sqrt() + 1e-30
    newest = (move, fall, (1 / bend).where(concave, 0.0))
    moves, falls, bends = (
        torch.cat([new[:, None], old[:, :-1]], 1)
        for new, old in zip(newest, (state.moves, state.falls, state.inverse_bends), strict=True)
    )
    scale = (bend / _dot(fall, fall)).where(concave, 2 * length * state.scale)
    keep = accepted if bits else accepted & (rate > state.best_rate)
    best = where_point(keep, point, state.best), rate.where(keep, state.best_rate)
    done, landmark = ~accepted, state.landmark
    if (count + 1) % WINDOW == 0:
        done, landmark = done | (value - landmark <= state.stage.least_gain), value
    memory = (moves, falls, bends, scale)
    return _State(state.stage, point, value, landmark, gradient, *memory, *best), done
