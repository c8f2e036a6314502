"""Scenarios on which a plain multi-start ends far from the best answer."""

import itertools
import tracemalloc

import numpy as np
import pytest
import torch
from hypothesis import given

from tests.helpers import assert_close, gaussian_problem, hard_problems
from unfold_irs import Scenario, UnfoldedAPG, shipped_network, solve
from unfold_irs.preconditioned.arithmetic import layer_and_peak
from unfold_irs.preconditioned.stiffness import Stiffness
from unfold_irs.preconditioned.subsets import solo_bounds

HARD = {
    "nulling": Scenario(num_antennas=2, num_tiles=400, group_sizes=(3, 3), power_dbm=50),
    "shadow": Scenario(8, 256, (3, 3, 3), power_dbm=40, direct_blocked=True),
    "audience": Scenario(num_antennas=8, group_sizes=(64,)),
    "many": Scenario(num_antennas=8, group_sizes=(2,) * 8),
}


@pytest.mark.parametrize("name", HARD)
def test_the_fast_answer_is_near_the_best(name):
    problem = HARD[name].sample(6, seed=5)
    fast, best = solve(problem, "preconditioned").sum_rate, solve(problem).sum_rate
    assert (best >= fast).all() and fast.mean() > 0.97 * best.mean()


def test_the_surface_nulls_the_interference():
    assert (solve(HARD["nulling"].sample(6, seed=5), "preconditioned").group_rates > 10).all()


def test_the_search_finds_the_groups_worth_serving():
    problem = Scenario(num_antennas=3, num_tiles=9, group_sizes=(1,) * 9).sample(8, seed=1)
    rates = []
    for subset in itertools.combinations(range(9), 3):
        links = {name: getattr(problem, name)[:, subset] for name in ("direct", "irs_user")}
        few = problem.replace(**links, groups=[0, 1, 2], weights=None)
        rates.append(solve(few, "preconditioned").sum_rate)
    exhaustive = torch.stack(rates).amax(0)
    assert solve(problem, "preconditioned").sum_rate.mean() > 0.985 * exhaustive.mean()
    best = solve(problem).sum_rate
    assert best.mean() > 0.995 * exhaustive.mean() and (best > 0.95 * exhaustive).all()


def test_one_user_groups_at_a_high_snr_end_near_the_best():
    problem = gaussian_problem(12, 10, 100, range(4), power=30.0, dtype=torch.complex64)
    assert solve(problem, "preconditioned").sum_rate.mean() > 0.994 * solve(problem).sum_rate.mean()


@pytest.mark.parametrize("goal", ["sum", "max_min", "floor", "min_power"])
@pytest.mark.parametrize("power_dbm", [-30, -10, 0])
def test_faint_signals_end_near_the_best(goal, power_dbm):
    problem = Scenario(32, 36, (4,) * 8, power_dbm=power_dbm).sample(2, seed=2)
    if goal != "sum":
        problem = problem.replace(objective="max_min")
    if goal in ("floor", "min_power"):
        floors = 0.6 * solve(problem, "preconditioned").group_rates
        problem = problem.replace(objective="sum" if goal == "floor" else goal, min_rate=floors)
    fast, best = (solve(problem, x).objective.mean() for x in ("preconditioned", "refined"))
    assert min(fast / best, best / fast) > 0.93


def test_the_search_is_each_instances_own():
    problem = gaussian_problem(4, 3, 6, range(7))
    alone = torch.cat([solve(each, "preconditioned").sum_rate for each in problem])
    assert_close(solve(problem, "preconditioned").sum_rate, alone)


@given(hard_problems())
def test_no_group_beats_its_bound(problem):
    rates = solve(problem, "preconditioned").group_rates * problem.weights
    assert (rates <= solo_bounds(problem) * (1 + 1e-4)).all()


def test_an_instance_that_has_stopped_gaining_rests():
    problem = Scenario().sample(20, seed=4)
    early, full = solve(problem, "preconditioned"), solve(problem, "preconditioned", tolerance=0)
    assert (full.iterations == 20).all() and early.iterations.float().mean() < 14
    assert early.sum_rate.mean() > 0.993 * full.sum_rate.mean()


def test_learning_earns_its_keep():
    problem = HARD["audience"].sample(12, seed=6)
    untrained = UnfoldedAPG(layer="preconditioned", adaptive=True)
    before, after = (
        solve(problem, "preconditioned", weights=x).sum_rate.mean()
        for x in (untrained, shipped_network("preconditioned"))
    )
    assert after > 1.005 * before


@pytest.mark.parametrize("users", [4, 20])
def test_both_forms_of_the_beams_system_solve_it(users):
    problem = gaussian_problem(groups=[k % 3 for k in range(users)])
    channel, wanted = problem.direct, problem.irs_user[..., :3]
    curvature, damping = problem.irs_user[..., 3:6].abs(), torch.full((3, 1, 1), 0.4).double()
    stiffness = Stiffness(channel, curvature, damping)
    assert stiffness.by_user == (users == 4)
    beams, force = stiffness.fit(wanted), stiffness.resist(wanted)
    assert_close(force, curvature * (wanted - channel @ beams))
    assert_close(channel.mH @ force, damping * beams)


@pytest.mark.parametrize("method", ["preconditioned", "unfolded"])
def test_nothing_is_quadratic_in_the_users(method):
    users = 800
    problem = gaussian_problem(1, 2, 3, [k % 2 for k in range(users)])
    with torch.profiler.profile(record_shapes=True) as profile:
        solve(problem, method, backend="torch", max_iterations=1)
    shapes = [shape for event in profile.events() for shape in event.input_shapes]
    assert max(np.prod(shape) for shape in shapes if shape) < users**2 / 10
    solve(problem, method)
    tracemalloc.start()
    solve(problem, method)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * users**2


def test_a_layer_is_measured_against_the_peak():
    rates = layer_and_peak(Scenario().sample(20))
    assert np.isfinite(rates).all() and rates[1] > 0
