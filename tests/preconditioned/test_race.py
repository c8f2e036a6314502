"""Who enters a race, who goes on, and whom the answer serves."""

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
from unfold_irs.preconditioned.entrants import Finish, choose_entrants, in_turn
from unfold_irs.preconditioned.selection import Search, promising_subsets
from unfold_irs.preconditioned.subsets import all_subsets, layout_of, strength_ranks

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
    entrants = choose_entrants(layout, subsets, (LEAKAGE,), in_turn(subsets, 4), **options)
    assert entrants.source.tolist() == [*[LEAKAGE] * 3, 0, 1, LEAKAGE, LEAKAGE, 0, FALLBACK]
    assert entrants.table.tolist() == [LEARNED] * 5 + [CAUTIOUS] * 3 + [LEARNED]
    assert digits(entrants.served[0, 5:]) == ["111", "110", "111", "111"]
    assert digits(entrants.served[1, 5:]) == ["111", "000", "111", "111"]


def test_the_search_climbs_from_the_strongest_groups_and_tries_no_subset_twice():
    problem = gaussian_problem(2, groups=range(9), min_rate=[1] + [0] * 8)
    wanted = np.array([[1, 0, 1, 0, 0, 1, 0, 0, 1], [1, 1, 0, 0, 0, 0, 0, 1, 0]], bool)
    rounds = []

    def race(entrants, course):
        rounds.append(entrants.served)
        return Finish([], None, None, -1.0 * (entrants.served != wanted[:, None]).sum(2))

    found = promising_subsets(problem, layout_of(problem), race, Search(keep=3, width=1, depth=1))
    assert found.shape == (2, 4, 9) and found[:, 0].all() and (found[:, 1] == wanted).all()
    for tried, ranks in zip(np.concatenate(rounds, 1), strength_ranks(problem), strict=True):
        assert np.flatnonzero(tried[7]).tolist() == [0, 1 + ranks[1:].argmin()]
        tried = tried[tried.any(1)]
        assert tried[:, 0].all() and len(np.unique(tried, axis=0)) == len(tried) < 2**7


def test_the_strongest_group_ranks_first():
    problem = gaussian_problem(groups=(0, 1, 2), weights=[1, 1, 1])
    gains = torch.tensor([0.01, 100, 1])[:, None]
    problem = problem.replace(direct=gains * problem.direct, irs_user=gains * problem.irs_user)
    assert strength_ranks(problem).tolist() == [[2, 0, 1]] * 3


def test_fewer_entrants_go_on_after_each_heat():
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


def test_cautious_entrants_go_through_the_users_own_layers():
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
