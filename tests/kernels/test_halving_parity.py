"""Compiled successive halving against torch, for every goal."""

import numpy as np
import pytest
import torch

from tests.helpers import GOALS, assert_close, gaussian_problem
from unfold_irs import UnfoldedAPG, solve
from unfold_irs.kernels.preconditioned.interface import CAUTIOUS, INFORMED, LEAKAGE, LEARNED
from unfold_irs.preconditioned.halving import Round, Schedule
from unfold_irs.preconditioned.starts import choose_starts, in_turn
from unfold_irs.preconditioned.subsets import all_subsets, layout_of
from unfold_irs.solvers.methods.preconditioned import halving_for, random_guesses
from unfold_irs.solvers.request import Request

# K x K systems, and N x N ones.
SHAPES = [(3, 10, (1, 0, 1, 2, 1)), (2, 19, (0, 1, 2, 0, 1, 2, 0, 0, 1))]
each_goal = pytest.mark.parametrize("goal", GOALS)


def network(adaptive):
    """Every feature and every part of the forecast matters in an adaptive one."""
    made = UnfoldedAPG(7, layer="preconditioned", adaptive=adaptive)
    generator = torch.Generator().manual_seed(0)
    with torch.no_grad():
        for parameter in made.parameters():
            parameter += 0.2 * torch.randn(parameter.shape, generator=generator)
    return made


def assert_same_solutions(problem, **options):
    ours, theirs = (
        solve(problem, "preconditioned", backend=backend, history=True, **options)
        for backend in ("numba", "torch")
    )
    for name in ("history", "objective", "user_rates", "power", "iterations", "feasible"):
        assert_close(getattr(ours, name), getattr(theirs, name), 1e-5)


@each_goal
@pytest.mark.parametrize(("shape", "adaptive"), [(SHAPES[0], False), *[(x, True) for x in SHAPES]])
def test_layers(goal, shape, adaptive):
    problem = gaussian_problem(2, *shape, **GOALS[goal])
    assert_same_solutions(problem, weights=network(adaptive), tolerance=0.02)


def test_groups_that_fade_or_have_no_weight():
    problem = gaussian_problem(2, 2, 5, (0, 1, 2, 3) * 2, power=1e4, weights=[1, 0, 1, 0.5])
    assert_same_solutions(problem, num_starts=1, tolerance=0)
    assert_same_solutions(problem.replace(objective="max_min", power=3), max_iterations=9)


@pytest.mark.parametrize("min_rate", [None, [0, 0, 0.3, 0, 0, 0]])
def test_the_search_for_subsets(min_rate):
    problem = gaussian_problem(2, 2, 5, range(6), min_rate=min_rate)
    assert_same_solutions(problem, weights=network(adaptive=True), max_iterations=4)


@pytest.mark.parametrize("start", ["informed", "random"])
def test_faint_signals_and_large_groups(start):
    problem = gaussian_problem(2, 3, 5, [0, 1] * 8, power=1e-2)
    assert_same_solutions(problem, start=start, weights=network(adaptive=True))


@each_goal
def test_every_part_of_the_outcome(goal):
    problem = gaussian_problem(3, *SHAPES[1], **GOALS[goal])
    layout = layout_of(problem)
    subsets = np.array([all_subsets(layout)])
    starts = choose_starts(
        layout,
        subsets,
        sources=(LEAKAGE, INFORMED),
        restarts=in_turn(subsets, 3),
        limit=None,
        if_overloaded=(LEARNED, CAUTIOUS),
        fallback=True,
    )
    schedule = Schedule((Round(1, 3), Round(3, 2)), winners=3, tolerance=0.01, depth=5)
    guesses = random_guesses(problem, starts, seed=1)
    request = Request("informed", True, 1, history=True, weights=network(adaptive=True))
    ours, theirs = (
        halving_for(problem, request._replace(compiled=compiled))(starts, schedule, guesses)
        for compiled in (True, False)
    )
    assert_close(ours[:4], theirs[:4], 1e-5)


@pytest.mark.parametrize("user", range(5))
@pytest.mark.parametrize("method", ["refined", "preconditioned", "unfolded", "apg"])
def test_an_overflow_of_any_user_is_an_error(user, method):
    problem = gaussian_problem(dtype=torch.complex64)
    direct = problem.direct.clone()
    direct[1, user] *= 1e25
    with pytest.raises(ValueError, match=r"overflowed .* on instance 1"):
        solve(problem.replace(direct=direct), method, "random", backend="numba", max_iterations=2)
