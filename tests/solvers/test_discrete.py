"""Phases on a grid."""

import itertools
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import GOALS, assert_close, assert_feasible, gaussian_problem
from unfold_irs import (
    Point,
    Problem,
    Scenario,
    group_rates,
    initial_point,
    solve,
    sum_rate,
    use_backend,
)
from unfold_irs.core.objectives import objective_of
from unfold_irs.solvers import solve as solving
from unfold_irs.solvers.discrete import quantise
from unfold_irs.solvers.discrete.grid import best_phases, round_phases
from unfold_irs.solvers.discrete.tile_search import search_tiles
from unfold_irs.solvers.request import Request


def grid(bits):
    return torch.exp(2j * math.pi * torch.arange(2**bits).double() / 2**bits)


def every_surface(tiles, bits):
    return grid(bits)[torch.tensor(list(itertools.product(range(2**bits), repeat=tiles)))]


def fairness(problem, point):
    return (group_rates(problem, point) + 0.1).log().sum(1)


def assert_no_tile_improves(problem, point, bits):
    assert_close(point.reflection, round_phases(point.reflection, bits), 1e-6)
    merit = objective_of(problem).merit(problem, point)
    trials = torch.cat([problem] * 2**bits)
    for tile in range(problem.num_tiles):
        beams, tiles = (torch.cat([x] * 2**bits) for x in point)
        tiles[:, tile] = grid(bits).repeat_interleave(len(problem))
        merits = objective_of(trials).merit(trials, Point(beams, tiles)).view(2**bits, -1)
        assert (merits <= merit + 1e-7 * merit.abs()).all()


@pytest.mark.parametrize("method", ["refined", "unfolded", "apg"])
def test_paths_that_rounding_would_cancel(method):
    paths = torch.tensor([0.05 + 1j, 0.05 - 1j] * 4).view(1, 1, 8)
    problem = Problem(torch.ones(1, 1, 1), torch.ones(1, 8, 1), paths, [0], 1.0)
    assert solve(problem, method, phase_bits=1).sum_rate == pytest.approx(math.log2(66))


@given(st.integers(1, 3), st.integers(1, 4), st.sampled_from([0, 0.3, 5]), st.integers(0, 99))
def test_the_sweep_is_exact(bits, tiles, strength, seed):
    problem = gaussian_problem(20, 1, tiles, (0,), seed)
    direct, paths = strength * problem.direct[:, 0, 0], problem.irs_user[:, 0]
    paths[0, 0], paths[1] = 0, paths[1, 0].clone()
    found = (direct + (paths * best_phases(direct, paths, bits)).sum(1)).abs()
    assert_close(found, (direct + every_surface(tiles, bits) @ paths.T).abs().amax(0))


@pytest.mark.parametrize(("antennas", "loss_db"), [(1, 1e-9), (2, 0.02), (8, 0.02)])
@pytest.mark.parametrize("goal", [{}, {"objective": "min_power", "min_rate": 1}])
def test_one_user_comes_near_brute_force(antennas, loss_db, goal):
    problem = gaussian_problem(30, antennas, 11, (0,), **goal)
    problem = problem.replace(direct=0.3 * problem.direct)
    channels = problem.direct + every_surface(11, 1) @ (problem.irs_user.mT * problem.tx_irs)
    solution = solve(problem, phase_bits=1)
    gain = (2**solution.sum_rate - 1) / solution.power
    assert 10 * (channels.abs().square().sum(2).amax(1) / gain).log10().mean() < loss_db


@pytest.mark.parametrize("goal", GOALS)
@pytest.mark.parametrize(("method", "bits"), [("refined", 1), ("unfolded", 2), ("apg", 7)])
def test_no_change_of_one_tile_improves_the_answer(method, bits, goal):
    problem = gaussian_problem(12, 2, 16, **GOALS[goal])
    solution = solve(problem, method, phase_bits=bits)
    assert_feasible(problem, solution.point)
    assert_no_tile_improves(problem, solution.point, bits)


def test_the_last_word_is_the_searchs(monkeypatch):
    """Power control and a second try at floors come after the quantiser, and move the beams."""
    monkeypatch.setattr(solving, "quantise", lambda _, x, *rest: Point(x[0], round_phases(x[1], 1)))
    problem = gaussian_problem(antennas=4, power=60.0, **GOALS["min_power"])
    solution = solve(problem, phase_bits=1)
    assert_no_tile_improves(problem, solution.point, 1)
    spare = (solution.group_rates - problem.min_rate).amin(1)[solution.feasible]
    assert spare.abs().max() < 1e-3


@pytest.mark.parametrize("changes", [{}, {"objective": sum_rate}])
def test_rounding_fits_the_beams_again(changes):
    problem = Scenario(num_tiles=16, direct_blocked=True, power_dbm=60).sample(2).replace(**changes)
    beams, tiles = solve(problem, "apg", max_iterations=20).point
    rounded = solve(problem, "apg", max_iterations=20, phase_bits=1, quantiser="round")
    assert torch.equal(rounded.reflection, round_phases(tiles, 1))
    assert (rounded.sum_rate > 1.1 * sum_rate(problem, Point(beams, rounded.reflection))).all()


def test_beams_and_tiles_take_turns_where_the_surface_has_to_null(monkeypatch):
    problem = Scenario(2, 100, (3, 3), 50).sample(8)
    monkeypatch.setattr(quantise, "_annealed", lambda *_: [])
    several = solve(problem, phase_bits=2).sum_rate
    monkeypatch.setattr(quantise, "_ROUNDS", 1)
    assert several.mean() > solve(problem, phase_bits=2).sum_rate.mean() + 0.01


EXTENDED = {
    **{f"states, {name}": {"states": 2} | goal for name, goal in GOALS.items()},
    "own": {"objective": fairness, "states": 2, "min_rate": 0.1},
    "outage": {"error_covariance": 0.01, "outage": 0.1},
}


@pytest.mark.parametrize("kind", EXTENDED)
def test_states_outage_and_own_objectives_take_a_grid(kind):
    problem = gaussian_problem(2, 3, 5, (0, 1, 2), power=6.0, **EXTENDED[kind])
    with torch.inference_mode():
        solution = solve(problem, "apg", phase_bits=1, max_iterations=5)
    assert solution.feasible.all()
    assert problem.states == 1 or torch.equal(*solution.reflection)
    assert_no_tile_improves(problem, solution.point, 1)


@pytest.mark.parametrize("goal", GOALS)
@pytest.mark.parametrize(("states", "bits"), [(1, 2), (3, 1), (2, 7)])
def test_the_kernel_mirrors_the_search(goal, states, bits):
    problem = gaussian_problem(6, 3, 5, states=states, **GOALS[goal])
    if problem.min_rate is not None:
        problem = problem.replace(min_rate=problem.min_rate * torch.linspace(0.02, 0.7, 6)[:, None])
    beams, tiles = initial_point(problem)
    start = Point(0.9 * beams, round_phases(tiles, bits))
    with use_backend("torch"):
        ours, theirs = (search_tiles(problem, start, bits, Request(start, x, 2)) for x in (1, 0))
    assert_close(ours, theirs)
    assert not torch.allclose(ours.reflection, start.reflection)


@pytest.mark.parametrize("states", [1, 2])
def test_annealing_beats_local_search_without_a_direct_link(states, monkeypatch):
    scenario = Scenario(8, 64, (2, 2, 2), 35, direct_blocked=True, taps=2)
    problem = scenario.sample(16, states=states)
    options = {"start": solve(problem).point, "max_iterations": 1, "phase_bits": 1}
    annealed = solve(problem, **options).sum_rate
    monkeypatch.setattr(quantise, "_annealed", lambda *_: [])
    assert annealed.mean() > 1.03 * solve(problem, **options).sum_rate.mean()


def test_the_references_keep_their_phases():
    problem = gaussian_problem()
    expected = round_phases(solve(problem, "random_irs").reflection, 2)
    assert torch.equal(solve(problem, "random_irs", phase_bits=2).reflection, expected)
    assert not solve(problem, "no_irs", phase_bits=2).reflection.any()
