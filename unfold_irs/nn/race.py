"""Several starts go through the preconditioned layers, and the weak ones drop out."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfold_irs.core.batches import join, take
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.starts import informed_point
from unfold_irs.nn.preconditioned_layer import PreconditionedLayer, Progress

INFORMED = -1
_SLAB_ENTRIES = 2**21  # channel entries copied at once, when starts run side by side


class Entrants(NamedTuple):
    """The S starts of each instance. A first axis of 1 serves every instance."""

    served: np.ndarray  #: bool [B or 1, S, G], the groups that get power
    source: np.ndarray  #: [S], the guess that the start is cut from, or `INFORMED`
    beams: np.ndarray  #: [B or 1, R, N, G], the guesses' beams at unit power
    reflection: np.ndarray  #: [B or 1, R, M]


class Finish(NamedTuple):
    """The W winners of each instance, best first."""

    points: Point  #: [B * W, ...], an instance's winners next to each other
    starts: Tensor  #: [B, W], which entrants they were
    history: Tensor  #: [B, L + 1], the best rate so far, in bit/s/Hz


def informed_entrants(served: np.ndarray, problem: Problem) -> Entrants:
    """An informed start for each of the subsets ``served``."""
    dtype = np.complex64 if problem.dtype == torch.complex64 else np.complex128
    return Entrants(
        served,
        np.full(served.shape[1], INFORMED),
        np.empty((1, 0, 0, 0), dtype),
        np.empty((1, 0, 0), dtype),
    )


def race(problem: Problem, entrants: Entrants, settings: Tensor, heats: np.ndarray) -> Finish:
    """Run the layers with ``settings`` [L, 12] on every start that is still in the race.

    Args:
        heats: rows of (layers done by the end of the heat, starts that go on).
    """
    batch, device = len(problem), problem.device
    instances = torch.arange(batch, device=device)[:, None]
    starts = torch.arange(len(entrants.source), device=device).expand(batch, -1)
    size = problem.num_tiles * (problem.num_users + problem.num_antennas)
    state: Progress | None = None
    history, done = [], 0
    for depth, going_on in heats.tolist():
        owners = instances.expand_as(starts).flatten()
        slabs, rates = [], []
        for rows in torch.arange(len(owners), device=device).split(max(1, _SLAB_ENTRIES // size)):
            slab = problem[owners[rows]]
            if state is None:
                point = _start_points(slab, entrants, owners[rows], starts.flatten()[rows])
                progress = PreconditionedLayer.begin(slab, point)
            else:
                progress = take(state, rows)
            seen = [progress.best_rate]
            for row in settings[done:depth]:
                progress = PreconditionedLayer.advance(slab, progress, row)
                seen.append(progress.best_rate)
            slabs.append(progress)
            rates.append(torch.stack(seen, 1))
        leading = torch.cat(rates).unflatten(0, starts.shape).amax(1)
        history.append(leading if state is None else leading[:, 1:])
        state = join(slabs)
        order = state.best_rate.view(starts.shape).argsort(dim=1, descending=True, stable=True)
        order = order[:, :going_on]
        state = take(state, (instances * starts.shape[1] + order).flatten())
        starts, done = starts.gather(1, order), depth
    assert state is not None
    amplitude = problem.power.sqrt().repeat_interleave(starts.shape[1])[:, None, None]
    points = Point(state.best.beamformers * amplitude, state.best.reflection)
    return Finish(points, starts, torch.cat(history, 1))


def _start_points(slab: Problem, entrants: Entrants, owners: Tensor, starts: Tensor) -> Point:
    all_served, all_sources, *guesses = (torch.tensor(x, device=slab.device) for x in entrants)
    served, source = all_served[owners % len(all_served), starts], all_sources[starts]
    beams, reflection = informed_point(slab, served)
    guessed = (source != INFORMED).nonzero()[:, 0]
    if len(guessed):
        which = (owners[guessed] % len(guesses[0]), source[guessed])
        cut = guesses[0][which] * served[guessed, None] * slab.power[guessed, None, None].sqrt()
        beams = beams.index_put((guessed,), cut)
        reflection = reflection.index_put((guessed,), guesses[1][which])
    return Point(beams, reflection)
