"""Outside yardsticks for the benchmark: one instance at a time, in NumPy and double precision."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from unfold_irs.core.constants import FIRST_BEAM_STEP, MAX_HALVINGS, MAX_STEP
from unfold_irs.core.problem import Point, Problem
from unfold_irs.solvers.methods.apg import MAX_ITERATIONS, TAU, TOLERANCE

_PHASE_SCALE = 2.0  # a tile's curvature is about 1 / M of a beam's, so phases count in sqrt(2 M)


class Answer(NamedTuple):
    """Beams [B, N, G], reflection [B, M] and iterations [B]."""

    beamformers: np.ndarray
    reflection: np.ndarray
    iterations: np.ndarray


class _Instance:
    """The smoothed objective of one instance, in nats, with its closed-form gradients."""

    def __init__(self, problem: Problem, index: int, tau: float) -> None:
        self.direct, self.tx_irs, self.irs_user = (
            channel[index].numpy(force=True).astype(complex)
            for channel in (problem.direct, problem.tx_irs, problem.irs_user)
        )
        self.own = problem.membership.numpy(force=True)
        self.weights = problem.weights.numpy(force=True).astype(float)
        self.power, self.tau = float(problem.power[index]), tau
        self.members = [np.flatnonzero(column) for column in self.own.T]

    def channel(self, tiles: np.ndarray) -> np.ndarray:
        return self.direct + (self.irs_user * tiles) @ self.tx_irs

    def value(self, amplitudes: np.ndarray) -> float:
        return self._value_and_parts(amplitudes)[0]

    def value_and_slopes(self, amplitudes: np.ndarray) -> tuple[float, np.ndarray]:
        """The objective, and its gradient D in the amplitudes Y."""
        value, attention, total, interference = self._value_and_parts(amplitudes)
        slopes = 1 / total[:, None] - ~self.own / interference[:, None]
        return value, attention[:, None] * amplitudes * slopes

    def tile_gradient(self, beams: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        return ((self.irs_user.conj().T @ slopes) * (self.tx_irs @ beams).conj()).sum(1)

    def _value_and_parts(self, amplitudes: np.ndarray) -> tuple[Any, ...]:
        powers = np.abs(amplitudes) ** 2
        interference = 1 + (powers * ~self.own).sum(1)
        total = interference + powers[self.own]
        rates = np.log(total / interference)
        value, attention = 0.0, np.empty_like(rates)
        for weight, users in zip(self.weights, self.members, strict=True):
            worst = rates[users].min()
            shares = np.exp(-self.tau * (rates[users] - worst))
            mass = shares.sum()
            value += weight * (worst - np.log(mass) / self.tau)
            attention[users] = weight * shares / mass
        return value, attention, total, interference


def numpy_apg(problem: Problem, start: Point, tau: float = TAU) -> Answer:
    """The benchmark's stated baseline: the ``apg`` solver as a plain per-instance script."""
    return _one_by_one(_apg, problem, start, tau)


def pymanopt_cg(problem: Problem, start: Point, tau: float = TAU) -> Answer:
    """Pymanopt's conjugate gradient on the power sphere times the unit circles.

    It has the same smoothed objective and iteration cap as ``apg``, analytic gradients, and the
    polish's scaling of the phases, without which it runs into the cap.
    """
    return _one_by_one(_conjugate_gradient, problem, start, tau)


def _one_by_one(solver: Callable[..., Any], problem: Problem, start: Point, tau: float) -> Answer:
    if problem.extensions or not problem.is_plain_sum:
        raise ValueError("problem: the NumPy baselines solve only the paper's problem")
    beams, tiles = (part.numpy(force=True).astype(complex) for part in start)
    answers = [solver(_Instance(problem, b, tau), beams[b], tiles[b]) for b in range(len(problem))]
    return Answer(*map(np.stack, zip(*answers, strict=True)))


def _apg(it: _Instance, beams: np.ndarray, tiles: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    def to_ball(x: np.ndarray) -> np.ndarray:
        return x / max(1.0, float(np.linalg.norm(x) / np.sqrt(it.power)))

    def to_circle(x: np.ndarray) -> np.ndarray:
        return np.exp(1j * np.angle(x))

    def beam_value(x: np.ndarray) -> float:
        return it.value(channel @ x)

    def tile_value(x: np.ndarray) -> float:
        return it.value(it.channel(x) @ beams)

    step_beam, step_irs, count = FIRST_BEAM_STEP * it.power, 1.0, 0
    while count < MAX_ITERATIONS:
        channel = it.channel(tiles)
        old, slopes = it.value_and_slopes(channel @ beams)
        step_beam = min(2 * step_beam, MAX_STEP * it.power)
        beams, step_beam, _ = _armijo(
            beam_value, to_ball, beams, old, channel.conj().T @ slopes, step_beam
        )
        between, slopes = it.value_and_slopes(channel @ beams)
        gradient, step_irs = it.tile_gradient(beams, slopes), min(2 * step_irs, MAX_STEP)
        tiles, step_irs, new = _armijo(tile_value, to_circle, tiles, between, gradient, step_irs)
        count += 1
        if abs(new - old) < TOLERANCE:
            break
    return beams, tiles, count


def _armijo(
    value: Callable[[np.ndarray], float],
    project: Callable[[np.ndarray], np.ndarray],
    x: np.ndarray,
    old: float,
    gradient: np.ndarray,
    step: float,
) -> tuple[np.ndarray, float, float]:
    for _ in range(MAX_HALVINGS):
        trial = project(x + step * gradient)
        move, new = trial - x, value(trial)
        if new >= old + 2 * np.vdot(gradient, move).real - np.vdot(move, move).real / step:
            return trial, step, new
        step /= 2
    return x, step, old


def _conjugate_gradient(
    it: _Instance, beams: np.ndarray, tiles: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    import pymanopt
    from pymanopt.manifolds import ComplexCircle, Product, Sphere

    shape, amplitude = beams.shape, np.sqrt(it.power)
    manifold = Product([Sphere(2 * beams.size), ComplexCircle(len(tiles))])

    def beams_of(x: np.ndarray) -> np.ndarray:
        return amplitude * x.view(complex).reshape(shape)

    @pymanopt.function.numpy(manifold)
    def cost(x: np.ndarray, theta: np.ndarray) -> float:
        return -it.value(it.channel(theta) @ beams_of(x))

    @pymanopt.function.numpy(manifold)
    def gradient(x: np.ndarray, theta: np.ndarray) -> list[np.ndarray]:
        channel, current = it.channel(theta), beams_of(x)
        slopes = -2 * it.value_and_slopes(channel @ current)[1]
        in_beams = amplitude * channel.conj().T @ slopes
        return [in_beams.ravel().view(float), it.tile_gradient(current, slopes)]

    optimiser = pymanopt.optimizers.ConjugateGradient(
        max_iterations=MAX_ITERATIONS, min_gradient_norm=1e-4, verbosity=0
    )

    def rescale(_: Any, tangent: Any) -> Any:
        return type(tangent)([tangent[0], _PHASE_SCALE * len(tiles) * tangent[1]])

    task = pymanopt.Problem(manifold, cost, euclidean_gradient=gradient, preconditioner=rescale)
    first = [(beams / np.linalg.norm(beams)).ravel().view(float), tiles]
    result = optimiser.run(task, initial_point=first)
    return beams_of(result.point[0]), result.point[1], result.iterations
