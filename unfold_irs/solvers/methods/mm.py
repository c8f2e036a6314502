"""Majorisation-minimisation with SQUAREM: a reconstruction of the paper's baseline.

Each block has a minoriser f(x0) + 2 Re<gradient, x - x0> - L |x - x0|^2 of the smoothed rate,
which an MM step maximises. docs/method.md gives L.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfold_irs.core.algebra import abs2, adjoint, conj, inner, negligible
from unfold_irs.core.gradients import beam_gradient, reflection_gradient
from unfold_irs.core.objectives import amplitude_gradient, smoothed_objective
from unfold_irs.core.points import where_point
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.projections import project, project_beams, project_reflection
from unfold_irs.core.rates import (
    Reception,
    by_group,
    effective_channel,
    receive,
    reception_at,
    weighted_sum,
)
from unfold_irs.nn.operations.view import LazyModule
from unfold_irs.solvers.backend import iterate, starting_point
from unfold_irs.solvers.multistart import until_done
from unfold_irs.solvers.request import ITERATIVE, Method, Request, Run, default

MU = 100.0
TOLERANCE = 1e-5
MAX_ITERATIONS = 1500
#: MM's steps are so short that SQUAREM's second differences vanish in single precision.
PRECISION = torch.complex128
_MAX_RETREATS = 20
_KERNELS = LazyModule("unfold_irs.kernels.mm")


def _coefficients(reception: Reception) -> tuple[Tensor, Tensor]:
    """|a_k| and b_k of the bound R_k >= const + 2 Re(conj(a_k) Y_k,g(k)) - b_k sum_l |Y_kl|^2."""
    signal, interference = reception.signal, reception.interference
    return signal.sqrt() / interference, signal / interference / (signal + interference)


def _curvature(problem: Problem, own: Tensor, slope: Tensor, mu: float) -> Tensor:
    """L = sum_g weight_g (max_k c_k + 2 mu max_k s_k)."""
    own, slope = (by_group(problem, x, 0.0).amax(1) for x in (own, slope))
    return ((own + 2 * mu * slope) * problem.weights).sum(1) + negligible(own)


class BeamMinoriser:
    """The MM step in F."""

    def __init__(self, problem: Problem, point: Point) -> None:
        self.problem, self.value = problem, point.beamformers
        self.channel = effective_channel(problem, point.reflection)

    def reception(self, beams: Tensor) -> Reception:
        """What the users receive with these ``beams``."""
        return receive(self.problem, self.channel @ beams)

    def project(self, beams: Tensor) -> Tensor:
        """The nearest feasible beams."""
        return project_beams(beams, self.problem.power)

    def curvature(self, reception: Reception, mu: float) -> Tensor:
        """L, [B]."""
        a, b = _coefficients(reception)
        gain = abs2(self.channel).sum(-1)
        slope = (self.problem.power.sqrt()[:, None] * b * gain + a * gain.sqrt()).square()
        return _curvature(self.problem, b * gain, slope, mu)

    def maximise(self, reception: Reception, mu: float) -> Tensor:
        """The maximiser of the minoriser at ``self.value``, which gave ``reception``."""
        gradient = beam_gradient(self.channel, amplitude_gradient(self.problem, reception, mu))
        return self.project(self.value + gradient / self.curvature(reception, mu)[:, None, None])


class ReflectionMinoriser:
    """The MM step in e = [theta; 1], where Y_k = e^T V_k.

    ``dense`` takes the largest eigenvalue of V_k V_k^H, of size M + 1, at cubic cost. V_k^H V_k,
    of size G, has the same.
    """

    def __init__(self, problem: Problem, point: Point, dense: bool = False) -> None:
        self.problem, self.value = problem, point.reflection
        self.illumination = problem.tx_irs @ point.beamformers
        self.direct_amplitudes = problem.direct @ point.beamformers
        cascade = problem.irs_user[..., None] * self.illumination[:, None]
        paths = torch.cat([cascade, self.direct_amplitudes[:, :, None]], 2)
        gram = paths.mH @ paths
        if dense:
            self.largest = torch.stack(
                [torch.linalg.eigvalsh(v @ adjoint(v))[:, -1] for v in paths]
            )
        else:
            self.largest = torch.linalg.eigvalsh(gram.nan_to_num())[..., -1]
        own_column = (gram * problem.membership[:, None]).sum(-1, keepdim=True)
        self.own_power = (own_column[..., 0].real * problem.membership).sum(-1)
        self.cross = abs2(paths @ own_column).sqrt().sum((2, 3))

    def reception(self, tiles: Tensor) -> Reception:
        """What the users receive with these ``tiles``."""
        reflected = self.problem.irs_user @ (tiles[..., None] * self.illumination)
        return receive(self.problem, self.direct_amplitudes + reflected)

    def project(self, tiles: Tensor) -> Tensor:
        """The nearest feasible tiles."""
        return project_reflection(tiles)

    def curvature(self, reception: Reception, mu: float) -> Tensor:
        """L, [B]."""
        a, b = _coefficients(reception)
        own = b * self.largest
        size = self.problem.num_tiles + 1
        slope = a.square() * self.own_power + size * own.square() + 2 * b * a * self.cross
        return _curvature(self.problem, own, slope, mu)

    def maximise(self, reception: Reception, mu: float) -> Tensor:
        """The maximiser of the minoriser at ``self.value``, which gave ``reception``."""
        step = 1 / self.curvature(reception, mu)[:, None]
        slopes = amplitude_gradient(self.problem, reception, mu)
        tiles = self.value + step * reflection_gradient(self.problem, self.illumination, slopes)
        last = 1 + step * (conj(self.direct_amplitudes) * slopes).sum((1, 2))[:, None]
        return self.project(tiles * conj(last))


def _along_batch(values: Tensor, like: Tensor) -> Tensor:
    return values.reshape(-1, *[1] * (like.ndim - 1))


def squarem(block: BeamMinoriser | ReflectionMinoriser, mu: float) -> tuple[Tensor, Tensor]:
    """Two MM steps and an extrapolation. Returns the new value and its smoothed objective."""
    origin, reception = block.value, block.reception(block.value)
    old = smoothed_objective(block.problem, reception, mu)
    block.value = first = block.maximise(reception, mu)
    second = block.maximise(block.reception(first), mu)
    move, bend = first - origin, second - 2 * first + origin
    tiny = torch.finfo(old.dtype).tiny
    reach = -(inner(move, move) / (inner(bend, bend) + tiny)).sqrt().clamp(1, 1e8)
    for retreat in range(_MAX_RETREATS):
        factor = _along_batch(reach, origin)
        trial = block.project(origin - 2 * factor * move + factor.square() * bend)
        new = smoothed_objective(block.problem, block.reception(trial), mu)
        accepted = new >= old
        if (accepted | (reach == -1)).all():
            break
        # A reach of -1 is the second MM step, which only rounding can make worse.
        reach = reach.where(accepted, (reach - 1) / 2 if retreat < _MAX_RETREATS - 2 else -1.0)
    return trial.where(_along_batch(accepted, trial), origin), new.where(accepted, old)


class _State(NamedTuple):
    point: Point
    value: Tensor
    best: Point
    best_rate: Tensor


@torch.no_grad()
def run(problem: Problem, request: Request) -> Run:
    """The smoothed rate never falls; the answer is the iterate with the best true rate."""
    mu, tolerance = default(request.tau, MU), default(request.tolerance, TOLERANCE)
    limit = default(request.max_iterations, MAX_ITERATIONS)
    precise = problem.to(PRECISION)
    start = Point(*(x.to(PRECISION) for x in starting_point(problem, request)))
    if request.compiled:
        settings = (limit, mu, tolerance, _MAX_RETREATS)
        result = iterate(_KERNELS.iterate, precise, start, request, limit, *settings)
    else:
        result = _iterate(precise, project(precise, start), request, limit, mu, tolerance)
    return result._replace(
        point=Point(*(x.to(problem.dtype) for x in result.point)),
        history=None if result.history is None else result.history.to(problem.power),
    )


def _iterate(
    problem: Problem, start: Point, request: Request, limit: int, mu: float, tolerance: float
) -> Run:
    def step(part: Problem, state: _State, _: int) -> tuple[_State, Tensor]:
        beams, _value = squarem(BeamMinoriser(part, state.point), mu)
        block = ReflectionMinoriser(part, Point(beams, state.point.reflection), bool(request.dense))
        tiles, value = squarem(block, mu)
        point, rate = Point(beams, tiles), weighted_sum(part, block.reception(tiles))
        best = where_point(rate > state.best_rate, point, state.best)
        done = ((value - state.value).abs() < tolerance) | value.isnan()
        return _State(point, value, best, rate.maximum(state.best_rate)), done

    reception = reception_at(problem, start)
    value, rate = smoothed_objective(problem, reception, mu), weighted_sum(problem, reception)
    first = _State(start, value, start, rate)
    recorded = (lambda _, state: state.best_rate) if request.history else None
    last, iterations, converged, history = until_done(problem, first, step, limit, recorded)
    return Run(last.best, iterations, converged, history)


def _obstacle(request: Request) -> str | None:
    return "mm has no compiled kernel with dense" if request.dense else None


METHOD = Method(run, (*ITERATIVE, "dense"), _obstacle, sum_only=True)
