"""The fast answer: successive halving of starts on subsets of the groups, through the layers."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.starts import draws_of_size, sizes_of
from unfold_irs.kernels.preconditioned.interface import CAUTIOUS, FIRST_GUESS, LEAKAGE, LEARNED
from unfold_irs.nn.checks import require_feasible
from unfold_irs.nn.convention import uncompiled
from unfold_irs.nn.operations.view import LazyModule
from unfold_irs.nn.unfolded import UnfoldedAPG
from unfold_irs.preconditioned.halving import Outcome, Round, Schedule, halving_in_torch
from unfold_irs.preconditioned.layer import PreconditionedLayer
from unfold_irs.preconditioned.starts import Starts, choose_starts, in_turn, with_learned_steps
from unfold_irs.preconditioned.subsets import Layout, all_subsets, layout_of, search_subsets
from unfold_irs.solvers.backend import batch_for, fixed_depth_run, noted, starting_point
from unfold_irs.solvers.methods.networks import frozen, kernel_obstacle, network_for
from unfold_irs.solvers.request import Method, Request, Run, default

#: Successive halving on one problem and network, from (starts, schedule, guesses).
Halving = Callable[..., Outcome]


class Search(NamedTuple):
    """The effort of `search_subsets`."""

    keep: int
    width: int
    depth: int  #: the layers after which a subset is scored


ROUNDS = (Round(end=3, survivors=6), Round(end=6, survivors=3), Round(end=10, survivors=1))
SEARCH = Search(keep=6, width=2, depth=2)
#: Of early stopping: for the plain sum, for that with one user a group, where small gains go on
#: for longer, and for the other goals.
TOLERANCE, UNICAST_TOLERANCE, FAIR_TOLERANCE = 1e-3, 5e-5, 2e-4
#: Groups of so many users have many local optima, and get so many random restarts.
CROWD, CROWD_RESTARTS = 8, 6
_COMPILED = LazyModule("unfold_irs.preconditioned.compiled")
_shared_draws = functools.lru_cache(maxsize=2)(draws_of_size)  # a tenth of a short `refined`


def run(problem: Problem, request: Request) -> Run:
    """A given start runs alone, through every layer. Otherwise each subset gets a start."""
    halving, layout = halving_for(problem, request), layout_of(problem)
    is_informed, limit = request.start == "informed", request.num_starts
    options = (is_informed, limit, request.tolerance, tables_offered(request.weights))
    if not isinstance(request.start, str):
        starts = with_learned_steps(np.ones((1, 1, problem.num_groups), bool), FIRST_GUESS)
        schedule = Schedule(tolerance=default(request.tolerance, 0.0))
    elif layout.needs_search and limit != 1:
        starts, schedule = _plan(layout, promising_subsets(problem, halving, SEARCH), *options)
    else:
        starts, schedule = _usual_plan(layout, None, *options)
    if is_informed:
        guesses = random_guesses(problem, starts, request.seed)
    else:
        beams, tiles = starting_point(problem, request)
        guesses = Point((beams * problem.power.rsqrt()[:, None, None])[:, None], tiles[:, None])
    winners, depths, history, _, report = halving(starts, schedule, guesses)
    if report:
        noted(winners[0], report, request)
    return fixed_depth_run(winners[0], depths, history)


def usual_tolerance(layout: Layout) -> float:
    """The change of merit, as a share of it, below which a start stops early."""
    if any(layout.required):
        return FAIR_TOLERANCE
    return UNICAST_TOLERANCE if len(layout.groups) == len(layout.required) else TOLERANCE


def obstacle(request: Request) -> str | None:
    """Why the kernel cannot stand in for the network of ``request``, or None."""
    weights = request.weights
    reason = kernel_obstacle(weights, PreconditionedLayer)
    if weights and not reason and len({layer.adaptive for layer in weights.layers}) > 1:
        return "the network mixes adaptive and plain layers, which no kernel mirrors"
    return reason


def tables_offered(weights: UnfoldedAPG | None) -> tuple[int, ...]:
    """The tables that starts can run with, the most cautious last; plain layers have one."""
    is_adaptive = weights is None or getattr(uncompiled(weights.layers[0]), "adaptive", False)
    return (LEARNED, CAUTIOUS) if is_adaptive else (LEARNED,)


def halving_for(problem: Problem, request: Request) -> Halving:
    """Through the first ``request.max_iterations`` layers of ``request.weights``."""
    network, depth = network_for("preconditioned", problem, request.weights), request.max_iterations
    if request.compiled:
        batch = batch_for(problem, request)
        tables_of = _COMPILED.tables_of if request.weights else _shipped_tables
        tables = tables_of(network, batch.power.dtype)
        tables = tables if depth is None else np.ascontiguousarray(tables[:, :depth])
        settings = (CAUTIOUS in tables_offered(request.weights), request.threads, request.history)
        return functools.partial(_COMPILED.halving_by_kernel, batch, tables, *settings)

    def in_torch(starts: Starts, schedule: Schedule, guesses: Point | None = None) -> Outcome:
        with frozen(network) as view:
            outcome = halving_in_torch(problem, view, depth, starts, schedule, guesses)
        if obstacle(request) and schedule.depth is None:
            require_feasible(network, problem, outcome.winners[0])
        return outcome if request.history else outcome._replace(history=None)

    return in_torch


@functools.cache
def _shipped_tables(network: UnfoldedAPG, dtype: np.dtype) -> np.ndarray:
    return _COMPILED.tables_of(network, dtype)


def promising_subsets(problem: Problem, halving: Halving, search: Search) -> np.ndarray:
    """The subsets worth a start, bool [B or 1, S, G], the full one first."""

    def score(served: np.ndarray) -> np.ndarray:
        return halving(with_learned_steps(served, LEAKAGE), Schedule(depth=search.depth)).scores

    if (layout := layout_of(problem)).needs_search:
        return search_subsets(problem, score, search.keep, search.width)
    return np.array([all_subsets(layout)])


def random_guesses(problem: Problem, starts: Starts, seed: int) -> Point | None:
    """A random point for each guess that ``starts`` name.

    All instances get the same ones, so that no answer depends on its place in the batch.
    """
    count = max(starts.source.tolist()) + 1
    if count <= 0:
        return None
    draws = _shared_draws(sizes_of(problem), count, seed)
    return Point(*(torch.from_numpy(x[None]).to(problem.device) for x in draws))


def _plan(
    layout: Layout,
    subsets: np.ndarray | None,
    is_informed: bool,
    limit: int | None,
    tolerance: float | None,
    tables: tuple[int, ...],
) -> tuple[Starts, Schedule]:
    """For ``subsets``; by default for all, or for the full one if only one start is allowed."""
    if subsets is None:
        subsets = np.array([[layout.full] if limit == 1 else all_subsets(layout)])
    is_crowded = len(layout.groups) >= CROWD * len(layout.required)
    starts = choose_starts(
        layout,
        subsets,
        sources=(LEAKAGE if is_informed else FIRST_GUESS,),
        restarts=in_turn(subsets, CROWD_RESTARTS if is_crowded and is_informed else 0),
        limit=limit,
        if_overloaded=tables,
        fallback=is_informed,
    )
    return starts, Schedule(ROUNDS, tolerance=default(tolerance, usual_tolerance(layout)))


_usual_plan = functools.lru_cache(maxsize=64)(_plan)  # it takes as long as a small solve

METHOD = Method(
    run, ("max_iterations", "tolerance", "weights", "num_starts"), obstacle, unrolled=True
)
