"""Running a race on either backend."""

import functools

import numpy as np
import torch
from torch import from_numpy

from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.starts import random_draws
from unfold_irs.kernels.preconditioned.interface import INFORMED, INFORMED_AT_REST, LEAKAGE
from unfold_irs.nn.checks import require_feasible
from unfold_irs.nn.unfolded import UnfoldedAPG
from unfold_irs.preconditioned.layer import PreconditionedLayer
from unfold_irs.preconditioned.race import Entrants, Finish, race
from unfold_irs.solvers.learned import finite_table, frozen, kernel_obstacle, network_for
from unfold_irs.solvers.request import Request

#: Rows of (layers done, starts that go on). `TO_THE_END` stands for the network's depth.
Heats = tuple[tuple[int, int], ...]
TO_THE_END = 10**9
ALONE: Heats = ((TO_THE_END, 1),)
_COMPLEX = {torch.complex64: np.complex64, torch.complex128: np.complex128}
_CONSTANT: set[UnfoldedAPG] = set()


def constant(network: UnfoldedAPG) -> UnfoldedAPG:
    """``network``, noted as one that never changes, so that the kernel's tables are made once."""
    _CONSTANT.add(network)
    return network


def obstacle(weights: UnfoldedAPG | None) -> str | None:
    """Why the compiled race cannot stand in for ``weights``, or None."""
    reason = kernel_obstacle(weights, PreconditionedLayer)
    if weights and not reason and len({layer.adaptive for layer in weights.layers}) > 1:
        return "the network mixes adaptive and plain layers, which no kernel mirrors"
    return reason


def leakage_entrants(served: np.ndarray, problem: Problem) -> Entrants:
    """A `leakage_point` for each of the subsets ``served`` [B or 1, S, G]."""
    return Entrants(served, *_no_guesses(served.shape[1], _COMPLEX[problem.dtype]))


def informed_entrants(served: np.ndarray, problem: Problem, *, at_rest: bool) -> Entrants:
    """`leakage_entrants`, and the informed start on the first subset; ``at_rest``, only to beat."""
    served = np.concatenate((served, served[:, :1]), 1)
    last = INFORMED_AT_REST if at_rest else INFORMED
    return Entrants(served, *_no_guesses(served.shape[1], _COMPLEX[problem.dtype], last))


def cut_entrants(served: np.ndarray, problem: Problem, point: Point) -> Entrants:
    """``point`` with the beams of each subset only."""
    beams, reflection = (x.numpy(force=True)[:, None] for x in point)
    amplitude = np.sqrt(problem.power.numpy(force=True))[:, None, None, None]
    source = np.zeros(served.shape[1], np.int64)
    return Entrants(served, source, np.ascontiguousarray(beams / amplitude), reflection.copy())


def with_random_starts(
    entrants: Entrants, served: np.ndarray, problem: Problem, seed: int
) -> Entrants:
    """``entrants`` and a new random start on each subset of ``served`` [B or 1, S, G].

    All instances get the same draws, so that none depends on its place in the batch.
    """
    first, count = max(0, entrants.source.max() + 1), served.shape[1]
    beams, reflection = random_draws(problem, first + count, seed)
    batch = max(len(served), len(entrants.served))
    parts = [np.broadcast_to(x, (batch, *x.shape[1:])) for x in (entrants.served, served)]
    source = np.concatenate([entrants.source, np.arange(first, first + count)])
    served = np.ascontiguousarray(np.concatenate(parts, 1))
    return Entrants(served, source, beams[None], reflection[None])


def run_alone(problem: Problem, start: Point, request: Request, tolerance: float = 0.0) -> Finish:
    """The layers from one start; in torch, differentiable in it."""
    if request.compiled:
        served = np.any(start.beamformers.numpy(force=True), axis=1, keepdims=True)
        served |= not problem.is_plain_sum
        return run_race(problem, cut_entrants(served, problem, start), ALONE, request, tolerance)
    entrants = leakage_entrants(np.ones((1, 1, problem.num_groups), bool), problem)
    return _in_torch(problem, entrants, ALONE, request, tolerance, start)


def run_race(
    problem: Problem, entrants: Entrants, heats: Heats, request: Request, tolerance: float
) -> Finish:
    """Race through the first ``request.max_iterations`` layers of ``request.weights``."""
    if request.compiled:
        return compiled_race(problem, entrants, heats, request, tolerance)[0]
    return _in_torch(problem, entrants, heats, request, tolerance)


@torch.no_grad()
def scout(problem: Problem, served: np.ndarray, depth: int, request: Request) -> np.ndarray:
    """The forecast [B, S] for each subset of ``served`` [B, S, G] after ``depth`` layers."""
    entrants = leakage_entrants(np.ascontiguousarray(served), problem)
    finish = run_race(problem, entrants, ((depth, 1),), request._replace(history=False), 0.0)
    return finish.promises.numpy(force=True).astype(float)


def compiled_race(
    problem: Problem, entrants: Entrants, heats: Heats, request: Request, tolerance: float
) -> tuple[Finish, np.ndarray]:
    """The finish, and the conjugate-gradient steps [B] that all the layers took."""
    from unfold_irs.kernels.preconditioned import race as kernel
    from unfold_irs.solvers import compiled

    batch, count, starts = compiled.batch_for(problem, request), len(problem), len(entrants.source)
    network, real = network_for("preconditioned", problem, request.weights), batch.power.dtype
    is_constant = request.weights is None or network in _CONSTANT
    tables, adaptive = (_constant_tables if is_constant else _tables)(network, real)
    tables = tables[: request.max_iterations]
    beams, tiles = compiled.blank_point(batch, count * min(starts, heats[-1][1]))
    promises, counts = np.empty((count, starts), real), np.empty((2, count), np.int64)
    history = np.empty((count, (len(tables) + 1) * request.history), real)
    compiled.spread(
        kernel.race,
        count,
        request.threads,
        *(batch, compiled.everyone(len(batch.weights)), *entrants),
        *(tables, adaptive, _heat_table(heats, len(tables)), float(tolerance)),
        *(beams, tiles, promises, counts, history),
    )
    points, depths = Point(from_numpy(beams), from_numpy(tiles)), from_numpy(counts[0])
    merits = from_numpy(history) if request.history else None
    return Finish(points, depths, merits, from_numpy(promises)), counts[1]


def _in_torch(
    problem: Problem,
    entrants: Entrants,
    heats: Heats,
    request: Request,
    tolerance: float,
    start: Point | None = None,
) -> Finish:
    network = network_for("preconditioned", problem, request.weights).first(request.max_iterations)
    with frozen(network) as view:
        table = _heat_table(heats, network.num_layers)
        finish = race(problem, view, entrants, table, tolerance, start)
    if obstacle(request.weights):
        winners = len(finish.points.reflection) // len(problem)
        require_feasible(network, problem, Point(*(x[::winners] for x in finish.points)))
    return finish if request.history else finish._replace(history=None)


def _tables(network: UnfoldedAPG, dtype: np.dtype) -> tuple[np.ndarray, bool]:
    """[L, features, settings], padded to whole lanes, and whether the layers are adaptive."""
    from unfold_irs.kernels.simd.lanes import WIDTH

    with torch.no_grad():
        layers = [x for x in network.layers if isinstance(x, PreconditionedLayer)]
        # A plain layer's settings of 0 have the logarithm -inf.
        tables = finite_table(torch.stack([x.table().mT for x in layers]).clamp_min(-1e3))
    padded = np.pad(tables, [(0, 0), (0, 0), (0, -tables.shape[2] % WIDTH)])
    return padded.astype(dtype, order="C"), layers[0].adaptive


_constant_tables = functools.cache(_tables)


@functools.cache
def _no_guesses(
    count: int, dtype: type, last: int = LEAKAGE
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    source = np.array([LEAKAGE] * (count - 1) + [last])
    return source, np.empty((1, 0, 0, 0), dtype), np.empty((1, 0, 0), dtype)


@functools.cache
def _heat_table(heats: Heats, depth: int) -> np.ndarray:
    end, winners = min(heats[-1][0], depth), heats[-1][1]
    return np.array([*(heat for heat in heats if heat[0] < end), (end, winners)])
