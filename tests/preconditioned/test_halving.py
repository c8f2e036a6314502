"""Which starts take part, which go on, and whom the answer serves."""

import itertools

import numpy as np
import pytest
import torch

from tests.helpers import assert_close, gaussian_problem
from unfold_irs import (
    PreconditionedLayer,
    Scenario,
    UnfoldedAPG,
    initial_point,
    shipped_network,
    solve,
    sum_rate,
)
from unfold_irs.kernels.preconditioned.interface import CAUTIOUS, FALLBACK, LEAKAGE, LEARNED
from unfold_irs.preconditioned.halving import Schedule
from unfold_irs.preconditioned.starts import choose_starts, in_turn, with_learned_steps
from unfold_irs.preconditioned.subsets import all_subsets, layout_of, search_subsets, strength_ranks
from unfold_irs.solvers.methods import preconditioned
from unfold_irs.solvers.request import Request

NULLING = Scenario(num_antennas=2, num_tiles=144, group_sizes=(2, 2), power_dbm=50)


def digits(subsets):
    return ["".join(str(int(x)) for x in subset) for subset in subsets]


@pytest.mark.parametrize(
    ("goal", "expected"),
    [
        ({}, ["111", "110", "101", "100", "011", "010", "001"]),
        ({"min_rate": [0, 1, 0]}, ["111", "110", "011", "010"]),
        ({"min_rate": 1}, ["111"]),
        ({"objective": "max_min", "weights": [1, 0, 0], "min_rate": [0, 0, 1]}, ["101"]),
        ({"objective": "min_power", "min_rate": [0, 1, 1]}, ["011"]),
    ],
)
def test_subsets_hold_the_groups_that_the_goal_needs(goal, expected):
    assert digits(all_subsets(layout_of(gaussian_problem(**goal)))) == expected


def test_a_start_on_an_overloaded_subset_enters_twice():
    layout = layout_of(gaussian_problem(antennas=2, groups=(0, 0, 1, 2)))
    subsets = np.array([[[1, 1, 1], [0, 1, 1], [1, 1, 0]], [[1, 1, 1], [1, 0, 0], [0, 1, 0]]], bool)
    options = {"limit": 5, "if_overloaded": (LEARNED, CAUTIOUS), "fallback": True}
    starts = choose_starts(layout, subsets, (LEAKAGE,), in_turn(subsets, 4), **options)
    assert starts.source.tolist() == [*[LEAKAGE] * 3, 0, 1, LEAKAGE, LEAKAGE, 0, FALLBACK]
    assert starts.table.tolist() == [LEARNED] * 5 + [CAUTIOUS] * 3 + [LEARNED]
    assert digits(starts.served[0, 5:]) == ["111", "110", "111", "111"]
    assert digits(starts.served[1, 5:]) == ["111", "000", "111", "111"]


def test_the_search_climbs_from_the_strongest_groups_and_tries_no_subset_twice():
    problem = gaussian_problem(2, groups=range(9), min_rate=[1] + [0] * 8)
    wanted = np.array([[1, 0, 1, 0, 0, 1, 0, 0, 1], [1, 1, 0, 0, 0, 0, 0, 1, 0]], bool)
    rounds = []

    def score(served):
        rounds.append(served)
        return -1.0 * (served != wanted[:, None]).sum(2)

    found = search_subsets(problem, score, keep=3, width=1)
    assert found.shape == (2, 4, 9) and found[:, 0].all() and (found[:, 1] == wanted).all()
    for tried, ranks in zip(np.concatenate(rounds, 1), strength_ranks(problem), strict=True):
        assert np.flatnonzero(tried[7]).tolist() == [0, 1 + ranks[1:].argmin()]
        tried = tried[tried.any(1)]
        assert tried[:, 0].all() and len(np.unique(tried, axis=0)) == len(tried) < 2**7


def test_the_search_goes_through_a_worse_subset_to_swap_two_groups():
    problem = gaussian_problem(1, groups=range(6))
    ranks = strength_ranks(problem)[0].numpy()
    peaks = {(0, 1): 2.0, (0, 1, 4): 1.0, (0, 4): 3.0}

    def score(served):
        return np.array([[peaks.get(tuple(sorted(ranks[x])), 0.0) for x in served[0]]])

    found = search_subsets(problem, score, keep=1, width=1)
    assert sorted(ranks[found[0, 1]]) == [0, 4]


@pytest.mark.parametrize("compiled", [True, False])
def test_a_subset_that_cannot_win_is_pruned(compiled):
    problem = gaussian_problem(groups=(0, 1), weights=[1, 1e-3])
    starts = with_learned_steps(np.array([all_subsets(layout_of(problem))]), LEAKAGE)
    outcome = preconditioned.halving_for(problem, Request("informed", compiled, 1))(
        starts, Schedule(depth=2)
    )
    assert np.isfinite(outcome.scores).tolist() == [[True, True, False]] * 3


def test_the_strongest_group_ranks_first():
    problem = gaussian_problem(groups=(0, 1, 2), weights=[1, 1, 1])
    gains = torch.tensor([0.01, 100, 1])[:, None]
    problem = problem.replace(direct=gains * problem.direct, irs_user=gains * problem.irs_user)
    assert strength_ranks(problem).tolist() == [[2, 0, 1]] * 3


def test_fewer_starts_go_on_after_each_round():
    network, sizes = shipped_network("preconditioned"), []
    for layer in network.layers:
        layer.register_forward_hook(lambda _, given, __: sizes.append(len(given[0])))
    problem = gaussian_problem(1, 4, 6, range(4), weights=[1] * 4, power=0.1)
    solve(problem, "preconditioned", weights=network, tolerance=0, max_iterations=11)
    assert sizes == [15] * 3 + [6] * 3 + [3] * 4 + [1]


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_the_answer_never_trails_the_informed_start(backend):
    stuck = UnfoldedAPG(1, layer="preconditioned", beam_damping=1e9, tile_damping_mean=1e9)
    problem = gaussian_problem(20, 4, 3, [0] * 4)
    found = solve(problem, "preconditioned", weights=stuck, backend=backend).sum_rate
    assert (found >= sum_rate(problem, initial_point(problem)) - 1e-9).all()


def test_cautious_starts_go_through_the_users_own_layers():
    seen = []

    class Watching(PreconditionedLayer):
        def forward(self, problem, point, memory=None):
            seen.append(int(memory["cautious"].sum()))
            return super().forward(problem, point, memory)

    shipped, own = shipped_network("preconditioned"), UnfoldedAPG(layer=Watching, adaptive=True)
    own.load_state_dict(shipped.state_dict())
    problem = NULLING.sample(2, seed=5, dtype=torch.complex128)
    watched, plain = (solve(problem, "preconditioned", weights=x) for x in (own, shipped))
    assert_close(watched.sum_rate, plain.sum_rate, 1e-4)
    assert seen == [2] * 10 + [0] * 10


@pytest.mark.parametrize("method", ["preconditioned", "refined"])
@pytest.mark.parametrize("groups", [3, 6])
def test_a_group_whose_floor_is_zero_may_be_dropped(method, groups):
    problem = Scenario(4, 16, (3,) * groups).sample(4, seed=3)
    floors = [2.0] + [0.0] * (groups - 1)
    found = solve(problem.replace(min_rate=floors), method)
    rates = []
    for others in itertools.chain([()], itertools.combinations(range(1, groups), 1)):
        users = [3 * g + k for g in (0, *others) for k in range(3)]
        links = {name: getattr(problem, name)[:, users] for name in ("direct", "irs_user")}
        few = problem.replace(**links, groups=np.arange(len(users)) // 3, weights=None)
        answer = solve(few.replace(min_rate=[2.0] + [1e-3] * len(others)), method)
        rates.append(answer.sum_rate * answer.feasible)
    assert found.feasible.all() and (found.group_rates < 1e-6).any(1).all()
    assert found.sum_rate.mean() > 0.99 * torch.stack(rates).amax(0).mean()


def test_the_forecast_adds_to_a_rate_unless_that_is_faint():
    layer = shipped_network("preconditioned").layers[3]
    problem = gaussian_problem(power=torch.tensor([1e-7, 1e-3, 10]))
    point = initial_point(problem)
    ratios = layer.forecast(problem, point) / sum_rate(problem, point)
    assert ratios[:2].tolist() == pytest.approx([1, 1]) and ratios[2] > 1.1


def calls_of(monkeypatch, problem, method, **options):
    """The starts and the guesses of each multi-start that ``solve`` runs, and its answer."""
    calls, halving_for = [], preconditioned.halving_for

    def spying(*arguments):
        def halving(starts, schedule, guesses=None):
            calls.append((starts, guesses))
            return halving_for(*arguments)(starts, schedule, guesses)

        return halving

    with monkeypatch.context() as patch:
        patch.setattr(preconditioned, "halving_for", spying)
        return calls, solve(problem, method, **options)


@pytest.mark.parametrize(
    ("size", "num_starts", "expected"), [(7, None, 3), (8, None, 9), (8, 5, 5), (8, 1, 1)]
)
def test_large_groups_get_restarts_up_to_num_starts(monkeypatch, size, num_starts, expected):
    problem = gaussian_problem(1, 9, 4, [0, 1] * size)
    ((starts, _),), _ = calls_of(monkeypatch, problem, "preconditioned", num_starts=num_starts)
    assert starts.source.tolist() == [*[*[LEAKAGE] * 3, *range(6)][:expected], FALLBACK]


@pytest.mark.parametrize(("num_starts", "expected"), [(None, 69), (5, 5), (100, 100)])
def test_refined_restarts_on_the_subset_of_the_fast_answer(monkeypatch, num_starts, expected):
    problem = Scenario(2, 9, (2, 2, 2)).sample(3, seed=1)
    (_, (starts, _)), _ = calls_of(monkeypatch, problem, "refined", num_starts=num_starts)
    served = solve(problem, "preconditioned").group_rates.numpy() > 0
    assert (starts.table == LEARNED).sum() == expected and not served.all()
    assert (starts.served[:, 21 : min(expected, 69)] == served[:, None]).all()


def test_restarts_follow_the_seed(monkeypatch):
    runs = [calls_of(monkeypatch, gaussian_problem(), "refined", seed=x)[0] for x in (1, 1, 2)]
    first, again, other = (guesses.reflection for _, (_, guesses) in runs)
    assert torch.equal(first, again) and not torch.equal(first, other)


def test_refined_gains_by_its_starts_and_never_trails_the_fast_answer():
    problem = gaussian_problem(12, 4, 9, [0, 1] * 5, objective="max_min", dtype=torch.complex64)
    polished = solve(problem, start=solve(problem, "preconditioned").point).objective
    assert solve(problem).objective.mean() > 1.005 * polished.mean()
    problem = problem.replace(objective="sum")
    fast = solve(problem, "preconditioned", "random")
    few = solve(problem, "refined", "random", num_starts=3, max_iterations=1)
    assert (few.objective >= fast.objective * (1 - 1e-4)).all()


def test_the_forecast_is_trained_towards_the_best_rate_reached():
    network, problem = UnfoldedAPG(2, layer="preconditioned", adaptive=True), gaussian_problem(1)
    memories = [
        {"features": torch.ones(1, 10), "room": torch.tensor([[1.0, rate, 0, 0]])}
        for rate in (2, 5)
    ]
    network.layers[0].training_loss(network, problem, memories).backward()
    assert network.layers[0].outlook.grad[0, 0] < 0 == network.layers[1].outlook.grad[0, 0]
