"""The fast answer: starts on subsets of the groups race through the preconditioned layers."""

import functools
from typing import NamedTuple

import numpy as np
import torch

from unfold_irs.core.problem import Problem
from unfold_irs.core.starts import random_point
from unfold_irs.kernels.preconditioned.interface import FIRST_GUESS, LEAKAGE, Entrants
from unfold_irs.preconditioned.entrants import (
    Course,
    Finish,
    Heat,
    Race,
    choose_entrants,
    in_turn,
    with_learned_steps,
)
from unfold_irs.preconditioned.selection import Search, needs_search, promising_subsets
from unfold_irs.preconditioned.subsets import Layout, all_subsets, layout_of
from unfold_irs.solvers import racing
from unfold_irs.solvers.request import Method, Request, Run, default

HEATS = (Heat(end=3, survivors=6), Heat(end=6, survivors=3), Heat(end=10, survivors=1))
SEARCH = Search(keep=6, width=2, depth=2)
#: Of early stopping: for the plain sum, for that with one user a group, where small gains go on
#: for longer, and for the other goals.
TOLERANCE, UNICAST_TOLERANCE, FAIR_TOLERANCE = 1e-3, 5e-5, 2e-4
#: Groups of so many users have many local optima, and get so many random restarts.
CROWD, CROWD_RESTARTS = 8, 6


def run(problem: Problem, request: Request) -> Run:
    """A given start runs alone, through every layer. Otherwise each subset gets a start."""
    finish = _finish(problem, request)
    history = None if finish.history is None else finish.history[:, : int(finish.depths.max()) + 1]
    never_converged = torch.zeros_like(finish.depths, dtype=torch.bool)
    return Run(finish.winners[0], finish.depths, never_converged, history)


def _finish(problem: Problem, request: Request) -> Finish:
    race = racing.race_for(problem, request)
    if not isinstance(request.start, str):
        alone = with_learned_steps(np.ones((1, 1, problem.num_groups), bool), FIRST_GUESS)
        course = Course(tolerance=default(request.tolerance, 0.0))
        return race(alone, course, racing.as_guess(problem, request.start))
    entrants = _entrants(problem, request, race)
    if request.start == "informed":
        guesses = racing.random_guesses(problem, entrants, request.seed)
    else:
        guesses = racing.as_guess(problem, random_point(problem, request.seed, request.offset))
    tolerance = default(request.tolerance, usual_tolerance(problem))
    return race(entrants, Course(HEATS, tolerance=tolerance), guesses)


def usual_tolerance(problem: Problem) -> float:
    """The change of merit, as a share of it, below which an entrant stops early."""
    if not problem.is_plain_sum:
        return FAIR_TOLERANCE
    return UNICAST_TOLERANCE if problem.num_users == problem.num_groups else TOLERANCE


class _Options(NamedTuple):
    """What a request says about the entrants."""

    is_informed: bool
    num_starts: int | None
    tables: tuple[int, ...]


def _entrants(problem: Problem, request: Request, race: Race) -> Entrants:
    layout, tables = layout_of(problem), racing.tables_offered(request.weights)
    options = _Options(request.start == "informed", request.num_starts, tables)
    if not needs_search(layout):
        return _on_all_subsets(layout, options)
    if request.num_starts == 1:
        return _on_subsets(layout, np.array([[layout.full]]), options)
    return _on_subsets(layout, promising_subsets(problem, layout, race, SEARCH), options)


@functools.lru_cache(maxsize=64)  # choosing them takes as long as a small race
def _on_all_subsets(layout: Layout, options: _Options) -> Entrants:
    return _on_subsets(layout, np.array([all_subsets(layout)]), options)


def _on_subsets(layout: Layout, subsets: np.ndarray, options: _Options) -> Entrants:
    is_crowded = len(layout.groups) >= CROWD * len(layout.required)
    return choose_entrants(
        layout,
        subsets,
        sources=(LEAKAGE if options.is_informed else FIRST_GUESS,),
        restarts=in_turn(subsets, CROWD_RESTARTS if is_crowded and options.is_informed else 0),
        limit=options.num_starts,
        if_overloaded=options.tables,
        fallback=options.is_informed,
    )


METHOD = Method(
    run, ("max_iterations", "tolerance", "weights", "num_starts"), racing.obstacle, unrolled=True
)
