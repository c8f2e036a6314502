"""Max-min, minimum rates and least power, through `solve`."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import (
    GOALS,
    assert_close,
    assert_feasible,
    gaussian_problem,
    hard_problems,
    plain_user_rates,
)
from unfold_irs import FeasibleSet, Scenario, solve, sum_rate

METHODS = ["refined", "preconditioned", "unfolded", "apg"]
each_method = pytest.mark.parametrize("method", METHODS)
FAIR = [name for name in GOALS if name != "sum"]


def crowded(count=4):
    return Scenario(group_sizes=(3, 3, 3)).sample(count, seed=3)


@each_method
@pytest.mark.parametrize("goal", FAIR)
@pytest.mark.parametrize("bits", [None, 2])
def test_the_solution_describes_its_point(method, goal, bits):
    problem = gaussian_problem(antennas=4, power=6.0, **GOALS[goal])
    solution = solve(problem, method, history=True, phase_bits=bits)
    assert solution.backend == "numba" and solution.feasible.all()
    assert_feasible(problem, solution.point)
    np.testing.assert_allclose(solution.user_rates, plain_user_rates(problem, solution.point))
    assert_close(solution.power, solution.beamformers.abs().square().sum((1, 2)))
    worst = (solution.group_rates / problem.weights).amin(1)
    expected = {"sum": solution.sum_rate, "max_min": worst, "min_power": solution.power}
    assert_close(solution.objective, expected[problem.objective])
    if problem.min_rate is not None:
        assert (solution.group_rates >= problem.min_rate - 1e-3).all()
    if bits:
        steps = solution.reflection.angle() * 2**bits / (2 * math.pi)
        assert_close(steps, steps.round(), 1e-6)
    else:
        assert_close(solution.history[:, -1], solution.objective, 1e-4)


def test_the_goals_trade_the_sum_for_the_worst_group():
    problem = crowded()
    free, floored, fair = (
        solve(problem.replace(**goal)) for goal in ({}, {"min_rate": 2}, {"objective": "max_min"})
    )
    assert (free.group_rates.amin(1) < 1e-3).all() and (fair.objective > 2.5).all()
    assert floored.feasible.all()
    assert_close(floored.group_rates.min(), torch.tensor(2.0), 5e-3)
    assert (free.sum_rate > floored.sum_rate).all() and (floored.sum_rate > fair.sum_rate).all()


def test_least_power_undoes_max_min():
    problem = crowded()
    rates = solve(problem.replace(objective="max_min", power=0.3)).objective
    least = solve(problem.replace(objective="min_power", min_rate=rates[:, None].expand(-1, 3)))
    assert_close(least.power.median(), torch.tensor(0.3), 0.01)


@pytest.mark.parametrize("goal", [{"objective": "max_min"}, {"min_rate": 2.0}])
def test_the_fast_method_comes_close(goal):
    problem = crowded(8).replace(**goal)
    fast, best = solve(problem, "preconditioned"), solve(problem)
    assert fast.feasible.all() and fast.objective.mean() > 0.97 * best.objective.mean()


@pytest.mark.parametrize(("antennas", "users", "rate"), [(4, 4, 3.0), (8, 3, 6.0), (3, 5, 1.0)])
def test_one_user_groups_reach_the_global_least_power(antennas, users, rate):
    problem = gaussian_problem(4, antennas, 1, range(users), power=1e4, dtype=torch.complex64)
    problem = problem.replace(irs_user=0 * problem.irs_user, objective="min_power", min_rate=rate)
    channels, sinr = problem.direct.numpy().astype(complex), 2**rate - 1
    uplink = np.ones((4, users))
    for _ in range(3000):  # by duality, the uplink's powers add up to the downlink's least
        inverse = np.linalg.inv(
            np.eye(antennas) + channels.conj().swapaxes(1, 2) * uplink[:, None] @ channels
        )
        uplink = sinr / (1 + sinr) / (channels @ inverse * channels.conj()).sum(2).real
    decibels = 10 * np.log10(solve(problem).power.numpy() / uplink.sum(1))
    assert abs(decibels).max() < 0.02


@each_method
@pytest.mark.parametrize("objective", ["sum", "max_min", "min_power"])
def test_targets_out_of_reach_are_met_in_proportion(method, objective):
    problem = Scenario(num_tiles=16).sample(2, seed=1)
    targets = torch.tensor([[1.0, 2.0], [15.0, 30.0]])
    solution = solve(problem.replace(objective=objective, min_rate=targets), method)
    assert solution.feasible.tolist() == [True, False]
    reached = solution.group_rates[1] / targets[1]
    assert_close(reached[0], reached[1], 2e-3)
    assert_close(solution.power[1], problem.power[1], 1e-4)
    nearest = solve(problem.replace(objective="max_min", weights=targets[1])).objective[1]
    assert reached[0] > (0.99 if method == "refined" else 0.7) * nearest


@pytest.mark.parametrize("start", ["informed", "random"])
def test_a_second_try_does_not_depend_on_the_batch(start):
    problem = gaussian_problem(min_rate=[[0.1] * 3, [0.1] * 3, [9.0] * 3])
    together = solve(problem, "unfolded", start)
    assert together.feasible.tolist() == [True, True, False]
    assert_close(solve(problem[2], "unfolded", start, offset=2).user_rates, together.user_rates[2:])


def test_a_start_that_dropped_a_group_gets_it_back():
    problem = crowded()
    start = solve(problem).point
    assert (solve(problem.replace(objective="max_min"), start=start).objective > 2).all()


@each_method
@settings(max_examples=40)
@given(
    hard_problems(), st.sampled_from(["sum", "max_min", "min_power"]), st.sampled_from([0.01, 3])
)
def test_hard_problems_get_honest_answers(method, problem, objective, rate):
    problem = problem.replace(objective=objective, min_rate=rate)
    solution = solve(problem, method)
    assert_feasible(problem, solution.point)
    assert solution.objective.isfinite().all()
    assert solution.feasible.tolist() == (solution.group_rates >= rate - 1e-3).all(1).tolist()


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"objective": "max_min"}, {"method": "mm"}, "objective: mm solves only the sum"),
        ({"min_rate": 1}, {"method": "mm"}, "min_rate: mm solves only the sum"),
        ({"objective": sum_rate}, {"method": "mm"}, "objective: mm cannot take your own"),
        ({"feasible_set": FeasibleSet()}, {"method": "preconditioned"}, "feasible_set: precon"),
        ({"feasible_set": FeasibleSet()}, {"phase_bits": 2}, "phase_bits: not an option"),
        ({"objective": sum_rate}, {"method": "apg", "backend": "numba"}, "backend: .*your own"),
    ],
)
def test_what_a_method_cannot_do_is_refused_by_name(changes, options, message):
    with pytest.raises(ValueError, match=message):
        solve(gaussian_problem(**changes), **options)
