"""Local search on the grid: each tile in turn takes its best phase, with the beams held.

One tile changes Y by one path, so a sweep over all tiles costs M times the phases tried.
"""

from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

from unfold_irs.core.problem import Point, Problem
from unfold_irs.nn.operations.view import BRIDGE, LazyModule
from unfold_irs.nn.tools import objective_of
from unfold_irs.solvers.backend import batch_for, kernels_serve
from unfold_irs.solvers.discrete.grid import round_phases
from unfold_irs.solvers.multistart import until_done
from unfold_irs.solvers.request import Request
from unfold_irs.solvers.rewriting import beams_alone, with_phases_held

#: Of a finer grid, a tile tries so many evenly spaced phases, and those near its own.
MOST_PHASES = 64
MAX_SWEEPS = 1000
#: A smaller gain, as a share of the merit, is taken for rounding.
LEAST_GAIN = {torch.complex64: 1e-6, torch.complex128: 1e-8}
_KERNELS = LazyModule("unfold_irs.kernels.tile_search")


def search_tiles(problem: Problem, point: Point, bits: int, request: Request) -> Point:
    """From ``point`` on the grid, sweep until no change of one tile raises the merit."""
    if request.compiled or kernels_serve(problem.snapshot(states=1)):  # this kernel takes states
        reflection = _by_kernel(problem, point, bits, request)
    else:
        turns = torch.from_numpy(_turns(bits)).to(problem.dtype).to(problem.device)
        last, *_ = until_done(problem, point, partial(_sweep, turns), MAX_SWEEPS)
        reflection = last.reflection
    return Point(point.beamformers, round_phases(reflection, bits))


@cache
def _turns(bits: int) -> np.ndarray:
    """The factors that a tile tries, 1 first."""
    levels = 2**bits
    even = range(0, levels, max(1, levels // MOST_PHASES))
    near = (sign * 2**power % levels for power in range(bits) for sign in (1, -1))
    return np.exp(2j * np.pi * np.array(sorted({*even, *near})) / levels)


def _sweep(turns: Tensor, problem: Problem, point: Point, _: int) -> tuple[Point, Tensor]:
    """The point after every tile has had its turn, and whether none has moved, [B]."""
    tiles = point.reflection.clone()
    held = with_phases_held(problem, tiles).snapshot(states=problem.states)
    is_own = not isinstance(problem.objective, str)  # such a function has to see every tile
    rows = torch.arange(len(problem), device=problem.device).repeat(len(turns))
    trials, beams = (problem if is_own else held)[rows], point.beamformers[rows]
    objective, channel = objective_of(trials), held.direct
    for m in range(problem.num_tiles):
        path = problem.irs_user[:, :, m, None] * (tiles[:, m, None] * problem.tx_irs[:, m])[:, None]
        if is_own:
            trial = Point(beams, tiles[rows])
            trial.reflection[:, m] = (turns[:, None] * tiles[:, m]).flatten()
        else:
            channels = channel + (turns - 1)[:, None, None, None] * path
            trials, trial = trials.snapshot(direct=channels.flatten(0, 1)), beams_alone(beams)
        merits = objective.merit(trials, trial).nan_to_num(-torch.inf).view(len(turns), -1)
        merits[0] += LEAST_GAIN[problem.dtype] * merits[0].abs().nan_to_num(posinf=0)
        turn = turns[merits.argmax(0)]
        tiles[:, m] *= turn
        channel = channel + (turn - 1)[:, None, None] * path
    return Point(point.beamformers, tiles), (tiles == point.reflection).all(1)


def _by_kernel(problem: Problem, point: Point, bits: int, request: Request) -> Tensor:
    batch = batch_for(problem, request)
    beams, tiles = BRIDGE.point_arrays(batch, point, copy=True)
    groups = (BRIDGE.everyone(problem.num_groups), np.argsort(batch.groups, kind="stable"))
    settings = (problem.states, _turns(bits), LEAST_GAIN[problem.dtype], MAX_SWEEPS)
    arguments = (batch, *groups, *settings, beams, tiles)
    BRIDGE.spread(_KERNELS.search, problem.num_draws, request.threads, *arguments)
    return torch.from_numpy(tiles)
