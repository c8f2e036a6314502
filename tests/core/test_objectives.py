import math

import pytest
import torch

from tests.helpers import GOALS, assert_close, gaussian_problem
from unfold_irs import Point, gradients, group_rates, initial_point, sum_rate, use_backend
from unfold_irs.core.objectives import objective_of
from unfold_irs.solvers.backend import measure
from unfold_irs.solvers.request import Request

each_goal = pytest.mark.parametrize("goal", GOALS)


def separable(goal, **changes):
    """Enough antennas for the start to serve everyone."""
    return gaussian_problem(antennas=6, power=[5.0, 7.0, 9.0], **GOALS[goal] | changes)


@each_goal
@pytest.mark.parametrize("tau", [0.7, torch.tensor([1.0, 5.0, 30.0], dtype=torch.float64)])
@use_backend("torch")
def test_the_closed_form_gradient_is_autograds(goal, tau):
    problem = separable(goal)
    point = Point(*(x.requires_grad_() for x in initial_point(problem, "random")))
    objective = objective_of(problem)
    expected = torch.autograd.grad(objective.smoothed(problem, point, tau).sum(), point)
    assert_close([2 * x for x in gradients(problem, point, tau)], list(expected), 1e-7)


def test_a_function_gets_the_same_gradient_as_a_built_in_goal():
    problem = gaussian_problem(groups=(0, 1, 2))
    own, point = problem.replace(objective=sum_rate), initial_point(problem, "random")
    in_nats = [math.log(2) * x for x in gradients(own, point, 1.0)]
    assert_close(in_nats, list(gradients(problem, point, 1.0)))


def test_settling_levels_the_weighted_rates():
    problem = separable("max_min")
    ratios = group_rates(problem, objective_of(problem).settle(problem, initial_point(problem)))
    ratios = ratios / problem.weights
    assert_close(ratios.amin(1), ratios.amax(1), 1e-4)


def test_settling_finds_the_least_power_for_the_directions():
    problem = separable("min_power")
    point = objective_of(problem).settle(problem, initial_point(problem))
    assert_close(group_rates(problem, point), problem.min_rate, 1e-4)


def test_settling_lifts_a_starved_group_to_its_floor():
    problem = separable("floor")
    beams, tiles = initial_point(problem)
    starved = Point(beams * torch.tensor([1, 1e-2, 1]), tiles)
    assert (group_rates(problem, starved)[:, 1] < 0.1).all()
    slack = group_rates(problem, objective_of(problem).settle(problem, starved)) - problem.min_rate
    assert_close(slack.amin(1), torch.zeros(3).double(), 1e-4)


@each_goal
@pytest.mark.parametrize("start", ["informed", "random"])
@pytest.mark.parametrize("settle", [False, True])
def test_the_kernels_measure_as_torch_does(goal, start, settle):
    problem = separable(goal)
    point = initial_point(problem, start)
    ours, theirs = (measure(problem, point, Request(start, x, 1), settle) for x in (True, False))
    assert_close(ours, theirs, 1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"objective": "fair"}, "objective: expected one of sum, max_min, min_power"),
        ({"objective": "min_power"}, "min_rate: expected the rates"),
        ({"objective": "min_power", "min_rate": 0}, "min_rate: expected a positive"),
        ({"min_rate": [1, 2]}, r"min_rate: .*\[G\] = \[3\]"),
        ({"min_rate": -1}, "min_rate: .*>= 0"),
        ({"min_rate": math.nan}, "min_rate: .*finite"),
        ({"feasible_set": abs}, "feasible_set: expected"),
    ],
)
def test_bad_goals_are_refused_by_name(changes, message):
    with pytest.raises(ValueError, match=message):
        gaussian_problem(**changes)
