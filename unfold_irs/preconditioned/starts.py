"""The starts of the multi-start: which ones take part, and the leakage start itself."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfold_irs.core.algebra import abs2, negligible, normalise
from unfold_irs.core.gradients import reflection_gradient
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.projections import project_reflection
from unfold_irs.core.rates import scaled_channel
from unfold_irs.kernels.preconditioned.interface import (
    CAUTIOUS,
    FALLBACK,
    LEAKAGE_ROUNDS,
    LEARNED,
    OWN_CURVATURE,
)
from unfold_irs.preconditioned.stiffness import Stiffness
from unfold_irs.preconditioned.subsets import Layout


class Starts(NamedTuple):
    """The S starts of each instance. One whose subset is empty does not take part."""

    served: np.ndarray  #: bool [B or 1, S, G], the groups that get power
    source: np.ndarray  #: [S], `LEAKAGE`, `INFORMED`, `FALLBACK` or the number of a guess
    table: np.ndarray  #: [S], `LEARNED` or `CAUTIOUS`


def choose_starts(
    layout: Layout,
    subsets: np.ndarray,
    sources: tuple[int, ...],
    restarts: np.ndarray,
    *,
    limit: int | None,
    if_overloaded: tuple[int, ...],
    fallback: bool,
) -> Starts:
    """Each of ``subsets`` from each of ``sources``, then each of ``restarts`` from a new guess.

    Args:
        subsets, restarts: bool [B or 1, any, G].
        limit: keep only the first so many.
        if_overloaded: the tables for a start on an overloaded subset, which runs once with each.
            Any other start has the `LEARNED` one.
        fallback: add the informed start on the first subset, which the answer then never trails.
    """
    first_new = max(0, max(sources) + 1)
    served = side_by_side(*[subsets] * len(sources), restarts)[:, :limit]
    source = np.append(
        np.repeat(sources, subsets.shape[1]), first_new + np.arange(restarts.shape[1])
    )[:limit]
    overloaded, parts = _is_overloaded(layout, served), []
    for table in (LEARNED, CAUTIOUS):
        runs = np.where(overloaded, table in if_overloaded, table == LEARNED)
        anywhere = runs.any(0)
        own = (served & runs[..., None])[:, anywhere]
        parts.append(Starts(own, source[anywhere], np.full(own.shape[1], table)))
    if fallback:
        parts.append(with_learned_steps(served[:, :1], FALLBACK))
    return Starts(
        served=side_by_side(*(part.served for part in parts)),
        source=np.concatenate([part.source for part in parts]),
        table=np.concatenate([part.table for part in parts]),
    )


def with_learned_steps(served: np.ndarray, source: int) -> Starts:
    """A start for each subset of ``served`` [B or 1, S, G]."""
    count = served.shape[1]
    return Starts(served, np.full(count, source), np.full(count, LEARNED))


def _is_overloaded(layout: Layout, served: np.ndarray) -> np.ndarray:
    """Whether a beam has to avoid N users or more, which only the surface can help it to do."""
    sizes = np.bincount(layout.groups)
    smallest = np.where(served, sizes, len(layout.groups)).min(-1)
    return served @ sizes - smallest >= layout.num_antennas


def side_by_side(*parts: np.ndarray) -> np.ndarray:
    """Join lists of subsets, each [B or 1, any, G]."""
    count = max(len(part) for part in parts)
    whole = [part if len(part) == count else part.repeat(count, 0) for part in parts]
    return np.ascontiguousarray(np.concatenate(whole, 1))


def in_turn(subsets: np.ndarray, count: int) -> np.ndarray:
    """``count`` subsets, going round and round ``subsets`` [B or 1, S, G]."""
    return subsets[:, np.arange(count) % subsets.shape[1]]


def leakage_point(problem: Problem, served: Tensor, ridge: Tensor) -> Point:
    """Beams that reach their own group and avoid the others, in turn with tiles that help them.

    Beam l is (r + sum_{k not in l} z_k^H z_k)^-1 sum_{k in l} z_k^H u_k, at equal power, where
    u_k has the phase that user k now receives and the size 1 / |z_k|. From theta = 1, twice, theta
    becomes the phase of the gradient of the users' log signals, and the beams follow.

    Args:
        served: bool [B, G], the groups that get power.
        ridge: [B or 1, 1]; r = K + ridge * mean |z_k|^2, with the power folded into z.
    """
    listening = served[:, problem.groups, None].to(problem.power)
    own, count = problem.membership * listening, listening.sum((1, 2))[:, None].clamp_min(1)
    curvature = (OWN_CURVATURE + ~problem.membership * listening).expand_as(own)
    reflection = torch.ones_like(problem.irs_user[:, 0])
    tiny, amplitudes = negligible(own), own.to(problem.dtype)
    for step in range(LEAKAGE_ROUNDS + 1):
        channel = scaled_channel(problem, reflection) * listening
        gains = abs2(channel).sum(2, keepdim=True)
        damping = count + ridge * gains.sum(1) / count
        stiffness = Stiffness(channel, curvature, damping[..., None])
        for _ in range(1 if step else 2):
            phases = amplitudes * ((abs2(amplitudes) + tiny).rsqrt() * (gains + tiny).rsqrt())
            beams = normalise(stiffness.fit(phases / OWN_CURVATURE) * damping[..., None], 1)
            amplitudes = channel @ beams * own
        if step < LEAKAGE_ROUNDS:
            signal = abs2(amplitudes)
            mean = signal.sum((1, 2), keepdim=True) / count[..., None]
            slopes = amplitudes * ((signal + tiny).rsqrt() * (signal + mean + tiny).rsqrt())
            lit = problem.tx_irs @ beams * problem.power.sqrt()[:, None, None]
            reflection = project_reflection(reflection_gradient(problem, lit, slopes))
    return Point(normalise(beams, (1, 2)) * problem.power.sqrt()[:, None, None], reflection)
