"""The paper's iteration in `solve`: its kernel, its goals and the shipped weights."""

import warnings

import pytest
import torch

from tests.helpers import GOALS, assert_close, gaussian_problem
from unfold_irs import (
    APGLayer,
    GradientWarning,
    ScaledAPGLayer,
    Scenario,
    UnfoldedAPG,
    shipped_network,
    solve,
)

SCALED = [ScaledAPGLayer(*x) for x in ((0.5, 2.0, 1.0), (30.0, 20.0, 3.0), (0.9, 0.4, 9.0))]
NETWORKS = {
    "raw": UnfoldedAPG(4, step_beam=2e-3, step_irs=0.02, tau=2.0),
    "scaled": UnfoldedAPG(layer=SCALED).repeated(2),
    "mixed": UnfoldedAPG(layer=[*SCALED[:2], APGLayer(1e-3, 0.01, 2.0)]),
}
SCENARIOS = {
    "base": Scenario(),
    "large": Scenario(num_tiles=400),
    "wide": Scenario(12, 400),
    "crowded": Scenario(group_sizes=(3, 3, 3)),
    "low_power": Scenario(group_sizes=(3, 3, 3), power_dbm=10),
    "no_direct_link": Scenario(8, 256, (3, 3, 3), 40, direct_blocked=True),
    "one_crowd": Scenario(8, 100, (64,)),
}


@pytest.mark.parametrize("shape", [(3, 10, (1, 0, 1, 2, 1)), (9, 17, (0, 1, 2) * 3)])
@pytest.mark.parametrize("goal", GOALS)
@pytest.mark.parametrize("network", [*NETWORKS, None])
def test_the_kernel_mirrors_torch(network, goal, shape):
    problem = gaussian_problem(3, *shape, **GOALS[goal])
    method = "unfolded" if network else "apg"
    options = {"weights": NETWORKS[network]} if network else {"max_iterations": 8}
    ours, theirs = (
        solve(problem, method, backend=x, history=True, **options) for x in ("numba", "torch")
    )
    for name in ("history", "point", "objective", "iterations", "feasible"):
        assert_close(getattr(ours, name), getattr(theirs, name), 1e-6)


@pytest.mark.parametrize("name", SCENARIOS)
def test_shipped_layers_match_fifty_iterations_and_deep_ones_convergence(name):
    problem = SCENARIOS[name].sample(30, seed=3)
    shipped = solve(problem, "unfolded", history=True)
    untrained = solve(problem, "unfolded", weights=UnfoldedAPG(layer="scaled")).sum_rate.mean()
    fifty, converged = (solve(problem, "apg", max_iterations=x).sum_rate.mean() for x in (50, None))
    deep = solve(problem, "unfolded_deep").sum_rate.mean()
    assert shipped.backend == "numba" and (shipped.history.diff() >= 0).all()
    assert deep > shipped.sum_rate.mean() > max(untrained, 0.98 * fifty)
    assert deep > 0.95 * converged


@pytest.mark.parametrize("method", ["unfolded", "unfolded_deep"])
@pytest.mark.parametrize("goal", ["max_min", "floor", "min_power"])
def test_the_other_goals_have_weights_that_suit_them_better(method, goal):
    problem = SCENARIOS["crowded"].sample(30, seed=3).replace(**GOALS[goal])
    own, of_sum = (solve(problem, method, weights=x) for x in (None, shipped_network(method)))
    sign = -1 if goal == "min_power" else 1
    assert sign * own.objective.mean() > sign * of_sum.objective.mean()


def test_the_slope_in_the_power_is_near_the_optimums_and_is_not_warned_of():
    problem = Scenario().sample(60, seed=3)
    problem.power.requires_grad_()
    with warnings.catch_warnings(action="error", category=GradientWarning):
        rates = solve(problem, "unfolded").sum_rate
    ours, best = (
        torch.autograd.grad(x.sum(), problem.power)[0] for x in (rates, solve(problem).sum_rate)
    )
    assert ((ours / best - 1).abs() < 0.5).float().mean() >= 0.85


@pytest.mark.parametrize(
    ("cause", "changes", "options"),
    [
        ("more users than antennas", {"num_antennas": 3}, {}),
        ("no direct link", {"direct_blocked": True}, {}),
        ("more than 20 layers", {}, {"method": "unfolded_deep"}),
        ("no extra noise", {}, {"weights": NETWORKS["scaled"]}),
    ],
)
def test_long_steps_are_warned_of_where_they_stay_chaotic(cause, changes, options):
    problem = Scenario(num_tiles=4, **changes).sample(1)
    problem.power.requires_grad_()
    with pytest.warns(GradientWarning, match=cause):
        solve(problem, **{"method": "unfolded"} | options, max_iterations=1)
    with pytest.warns(GradientWarning, match="chaotic"):
        solve(problem.replace(objective="max_min"), "unfolded", max_iterations=1)


@pytest.mark.parametrize("method", ["apg", "unfolded"])
def test_each_goal_is_served_better_than_by_the_sum(method):
    problem = Scenario(group_sizes=(2, 2, 2)).sample(20, seed=3)
    worst = solve(problem, method).group_rates.amin(1)
    assert solve(problem.replace(objective="max_min"), method).objective.mean() > worst.mean() + 1
    floored = solve(problem.replace(min_rate=2.0), method)
    assert floored.feasible.sum() >= 18 > (worst >= 2).sum()
    least = solve(problem.replace(objective="min_power", min_rate=2.0), method)
    assert least.feasible.sum() >= 18 and least.power.median() < 0.3
    assert_close(
        least.group_rates[least.feasible], torch.full((least.feasible.sum(), 3), 2.0), 0.02
    )
