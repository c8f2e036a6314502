"""Several starts go through the preconditioned layers, and the weak ones drop out."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from unfold_irs.core.objectives import objective_of
from unfold_irs.core.problem import Point, Problem, where_point
from unfold_irs.core.starts import informed_point
from unfold_irs.kernels.preconditioned.interface import (
    CALM_LAYERS,
    INFORMED,
    INFORMED_AT_REST,
    LEAKAGE,
    PLAIN_EXTRAS,
)
from unfold_irs.nn.convention import Memory, call_layer
from unfold_irs.nn.unfolded import UnfoldedAPG
from unfold_irs.preconditioned.layer import PreconditionedLayer, as_first_layer_sees
from unfold_irs.preconditioned.starts import leakage_point
from unfold_irs.preconditioned.subsets import solo_bounds

_SLAB_ENTRIES = 2**21  # channel entries copied at once, when starts run side by side


class Entrants(NamedTuple):
    """The S starts of each instance. A first axis of 1 serves every instance."""

    served: np.ndarray  #: bool [B or 1, S, G], the groups that get power
    source: np.ndarray  #: [S], the guess that the start is cut from, or a name such as `LEAKAGE`
    beams: np.ndarray  #: [B or 1, R, N, G], the guesses' beams at unit power
    reflection: np.ndarray  #: [B or 1, R, M]


class Finish(NamedTuple):
    """The W winners of each instance, best first."""

    points: Point  #: [B * W, ...], an instance's winners next to each other
    depths: Tensor  #: [B], the layers that the longest-running start went through
    history: Tensor | None  #: [B, L + 1], the best merit so far
    promises: Tensor  #: [B, S], what each start was last ranked by


class _Runners(NamedTuple):
    """One row for each start."""

    point: Point
    memory: Memory
    merit: Tensor
    best: Point
    record: Tensor  # the merit of best
    calm: Tensor  # layers in a row that changed the merit by less than the tolerance
    depth: Tensor


def race(
    problem: Problem,
    network: UnfoldedAPG,
    entrants: Entrants,
    heats: np.ndarray,
    tolerance: float,
    start: Point | None = None,
) -> Finish:
    """Run the layers on every start that is still in the race, and keep the best points.

    After a heat, starts are ranked by the best of their merit and the next layer's forecast. One
    that rests gives up its place, but keeps its point. After the first heat, those drop out whose
    `solo_bounds` are below what the first start has reached.

    Args:
        heats: rows of (layers done by the end of the heat, starts that go on).
        tolerance: a start rests once `CALM_LAYERS` change its merit by less than this share.
        start: stands for the one guess of ``entrants``, so that gradients reach it.
    """
    batch, count, device = len(problem), len(entrants.source), problem.device
    owners = torch.arange(batch, device=device).repeat_interleave(count)
    rows = torch.arange(batch * count, device=device).view(batch, count)
    slab_rows = max(1, _SLAB_ENTRIES // problem.irs_user[0].numel() // 2)
    state = _joined(
        [
            _first_state(problem[owners[x]], network, entrants, x // count, x % count, start)
            for x in rows.flatten().split(slab_rows)
        ]
    )
    records, running, done = [state.record.detach()], rows, 0
    promises = torch.zeros_like(records[0])
    allowed = torch.ones_like(state.record, dtype=torch.bool)
    for depth, going_on in heats.tolist():
        for layer in network.layers[done:depth]:
            awake = running.flatten()
            awake = awake[allowed[awake] & (state.calm[awake] < CALM_LAYERS)]
            parts = [
                _advance(problem[owners[x]], layer, _rows(state, x), tolerance)
                for x in awake.split(slab_rows)
                if len(x)
            ]
            state = _overwritten(state, awake, _joined(parts)) if parts else state
            records.append(state.record.detach())
        if done == 0 and count > 1 and problem.is_plain_sum:
            served = torch.tensor(entrants.served, device=device)
            bounds = (solo_bounds(problem)[:, None] * served).sum(2)
            allowed = ~(bounds < state.record[rows[:, :1]]).index_fill(1, rows[0, :1], False)
            allowed = allowed.flatten()
        judge = network.layers[depth] if depth < network.num_layers else None
        promise = _promise(problem, judge, state, owners, running.flatten())
        promises[running] = promise.view_as(running).where(allowed[running], -math.inf)
        running, done = _leading(running, promises[running])[:, :going_on], depth
    order = _leading(rows, state.record.where(allowed, -math.inf)[rows])[:, : int(heats[-1, 1])]
    order = order.where(allowed[order], order[:, :1]).flatten()
    history = torch.stack(records, 1).where(allowed[:, None], -math.inf)[rows].amax(1)
    depths = (state.depth * allowed)[rows].amax(1)
    return Finish(Point(*(x[order] for x in state.best)), depths, history, promises[rows])


def _leading(rows: Tensor, scores: Tensor) -> Tensor:
    return rows.gather(1, scores.argsort(dim=1, descending=True, stable=True))


@torch.no_grad()
def _promise(
    problem: Problem, layer: torch.nn.Module | None, state: _Runners, owners: Tensor, rows: Tensor
) -> Tensor:
    promise = state.record[rows]
    if problem.is_plain_sum and isinstance(layer, PreconditionedLayer):
        point = Point(*(x[rows] for x in state.point))
        promise = promise.fmax(layer.forecast(problem[owners[rows]], point))
    return promise.where(state.calm[rows] < CALM_LAYERS, -math.inf)


def _first_state(
    slab: Problem,
    network: UnfoldedAPG,
    entrants: Entrants,
    owners: Tensor,
    starts: Tensor,
    start: Point | None,
) -> _Runners:
    if start is None:
        point = _start_points(slab, network.layers[0], entrants, owners, starts)
    else:
        point = Point(*(x[owners] for x in start))
    point = as_first_layer_sees(slab, point)
    merit, zeros = objective_of(slab).merit(slab, point).detach(), torch.zeros_like(owners)
    at_rest = torch.tensor(entrants.source == INFORMED_AT_REST, device=slab.device)[starts]
    return _Runners(point, {}, merit, point, merit, at_rest * CALM_LAYERS, zeros)


def _start_points(
    slab: Problem, layer: torch.nn.Module, entrants: Entrants, owners: Tensor, starts: Tensor
) -> Point:
    all_served, all_sources, *guesses = (torch.tensor(x, device=slab.device) for x in entrants)
    served, source = all_served[owners % len(all_served), starts], all_sources[starts]
    ridge = torch.tensor([[PLAIN_EXTRAS.start_ridge]])
    if isinstance(layer, PreconditionedLayer):
        ridge = layer.start_ridge()
    point = leakage_point(slab, served, ridge.to(slab.power))
    if (source <= INFORMED).any():
        point = where_point(source <= INFORMED, informed_point(slab, served), point)
    if (source > LEAKAGE).any():
        which = (owners % len(guesses[0]), source.clamp_min(0))
        cut = guesses[0][which] * served[:, None] * slab.power[:, None, None].sqrt()
        point = where_point(source > LEAKAGE, Point(cut, guesses[1][which]), point)
    return point


def _advance(slab: Problem, layer: torch.nn.Module, state: _Runners, tolerance: float) -> _Runners:
    point, memory = call_layer(layer, slab, state.point, state.memory)
    with torch.no_grad():
        merit = objective_of(slab).merit(slab, point)
    better = merit > state.record
    calm = (state.calm + 1) * ((merit - state.merit).abs() < tolerance * merit.abs())
    best = where_point(better, point, state.best), merit.where(better, state.record)
    return _Runners(point, memory, merit, *best, calm, state.depth + 1)


def _rows(state: _Runners, rows: Tensor) -> _Runners:
    return tree_map(lambda x: x[rows], state)


def _joined(states: list[_Runners]) -> _Runners:
    return tree_map(lambda *parts: torch.cat(parts), *states)


def _overwritten(state: _Runners, rows: Tensor, new: _Runners) -> _Runners:
    """``state`` with ``new`` at ``rows``. The other rows get zeros for new kinds of memory."""
    count = len(state.merit)
    memory = {
        name: state.memory[name] if name in state.memory else x.new_zeros(count, *x.shape[1:])
        for name, x in new.memory.items()
    }
    return tree_map(lambda x, y: x.index_put((rows,), y), state._replace(memory=memory), new)
