"""Starting points."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfold_irs.core.algebra import abs2, adjoint, negligible, normalise, regularised_inverse
from unfold_irs.core.checks import require_count
from unfold_irs.core.constants import ALIGNMENT_ROUNDS, SPARE_USERS
from unfold_irs.core.gradients import reflection_gradient
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.projections import project, project_reflection
from unfold_irs.core.rates import effective_channel
from unfold_irs.core.states import first_state, mean_over_states


def random_point(problem: Problem, seed: int, offset: int = 0) -> Point:
    """Gaussian beams scaled to the power budget, and uniform phases."""
    draws = random_draws(problem, problem.batch_size, seed, offset)
    beams, reflection = (torch.from_numpy(x).to(problem.device) for x in draws)
    reflection = first_state(problem, reflection)
    return _feasible(problem, Point(beams * problem.power.sqrt()[:, None, None], reflection))


def random_draws(
    problem: Problem, count: int, seed: int, offset: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Points ``offset`` to ``offset + count - 1`` of the seed's stream, with unit-power beams."""
    return draws_of_size(sizes_of(problem), count, seed, offset)


class Sizes(NamedTuple):
    """All that a random point depends on, beside its seed."""

    antennas: int
    groups: int
    tiles: int
    dtype: torch.dtype


def sizes_of(problem: Problem) -> Sizes:
    """The sizes of a point of ``problem``."""
    return Sizes(problem.num_antennas, problem.num_groups, problem.num_tiles, problem.dtype)


def draws_of_size(
    sizes: Sizes, count: int, seed: int, offset: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """`random_draws`, without a problem."""
    size = sizes.antennas * sizes.groups
    width = 2 * size + sizes.tiles
    # Uniform draws (Box-Muller) take one word each, so the stream can be entered anywhere.
    stream = np.random.PCG64(require_count("seed", seed, minimum=0)).advance(offset * width)
    uniform = np.random.Generator(stream).random((count, width))
    phasors = np.exp(2j * np.pi * uniform[:, size:])
    powers = -np.log1p(-uniform[:, :size])
    beams = np.sqrt(powers / powers.sum(1, keepdims=True)) * phasors[:, :size]
    dtype = np.complex64 if sizes.dtype == torch.complex64 else np.complex128
    beams = beams.reshape(count, sizes.antennas, -1)
    return beams.astype(dtype), phasors[:, size:].astype(dtype)


def informed_point(problem: Problem, served: Tensor | None = None) -> Point:
    """Aim the surface at the users, then zero-force.

    From theta = 1, three times, theta becomes the phase of the gradient of sum_k ln |z_k|^2.
    The beams are `zero_forcing_beams` on the resulting channel.

    Args:
        served: bool [B, G], the groups to serve; all by default. The others get no power.
    """
    reflection = torch.ones_like(problem.irs_user[:, 0])
    if served is None:
        served = torch.ones_like(problem.weights, dtype=torch.bool).expand(problem.batch_size, -1)
    amplitude = served[:, problem.groups, None] * problem.power.sqrt()[:, None, None]
    for _ in range(ALIGNMENT_ROUNDS):
        channel = effective_channel(problem, reflection) * amplitude
        in_channel = channel * amplitude / (abs2(channel).sum(-1, True) + negligible(channel))
        gradient = reflection_gradient(problem, problem.tx_irs, in_channel)
        reflection = first_state(problem, project_reflection(mean_over_states(problem, gradient)))
    return _feasible(problem, Point(zero_forcing_beams(problem, reflection, served), reflection))


def zero_forcing_beams(problem: Problem, reflection: Tensor, served: Tensor) -> Tensor:
    """Columns of Z^H (Z Z^H + K/P)^-1, normalised and added by group, at equal power: [B, N, G].

    Only the users of the ``served`` groups (bool [B, G]) count, in Z and in K.
    """
    listening = served[:, problem.groups]
    amplitude = problem.power.sqrt()[:, None, None]
    channel = effective_channel(problem, reflection) * (listening[..., None] * amplitude)
    count = listening.sum(1, keepdim=True).to(problem.power)
    if problem.num_users <= problem.num_antennas + SPARE_USERS:
        per_user = adjoint(channel) @ regularised_inverse(channel @ adjoint(channel), count)
    else:
        per_user = regularised_inverse(adjoint(channel) @ channel, count) @ adjoint(channel)
    per_group = normalise(per_user, 1) @ problem.membership.to(per_user)
    return normalise(normalise(per_group, 1), (1, 2)) * amplitude


def _feasible(problem: Problem, point: Point) -> Point:
    return point if problem.feasible_set is None else project(problem, point)
