"""``extras``, ``states``, ``error_covariance`` and smoothing travel with a problem."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils._pytree import tree_map
from torch.utils.data import DataLoader

from tests.helpers import assert_close, gaussian_problem
from unfold_irs import Point, group_rates, initial_point, project, user_rates

TAGS = torch.arange(6.0)


def tagged(**changes):
    return gaussian_problem(batch=6, extras={"tag": TAGS, "row": TAGS.long()}, **changes)


def test_extras_and_covariances_are_sliced_moved_and_joined():
    problem = tagged(error_covariance=TAGS[:, None].expand(6, 5), outage=0.05)
    ways = [
        torch.cat([problem[4:], problem[1]]),
        problem[[4, 5, 1]].to(torch.complex64).replace(power=2.0),
        tree_map(lambda x: x, problem[[4, 5, 1]]),
        next(iter(DataLoader(problem, batch_sampler=[[4, 5, 1]]))),
    ]
    for part in ways:
        assert part.extras["tag"].tolist() == part.extras["row"].tolist() == [4, 5, 1]
        assert part.extras["tag"].dtype == part.power.dtype
        assert part.extras["row"].dtype == torch.int64
        assert part.error_covariance[:, 2, 1, 1].tolist() == [4, 5, 1] and part.outage == 0.05
    assert problem.replace(extras={"tag": TAGS.clone().requires_grad_()}).requires_grad


@given(st.lists(st.integers(0, 5), min_size=1, max_size=6))
def test_a_selection_keeps_draws_whole_or_is_refused(rows):
    problem, pairs = tagged(states=2), [sorted(rows[i : i + 2]) for i in range(0, len(rows), 2)]
    if all(pair in ([0, 1], [2, 3], [4, 5]) for pair in pairs):
        assert problem[rows].extras["row"].tolist() == rows
    else:
        with pytest.raises(ValueError, match="index: expected whole draws of 2 states"):
            problem[rows]


def test_loaders_give_whole_draws_or_say_how():
    problem = tagged(states=2)
    assert [x.extras["row"].tolist() for x in DataLoader(problem, 4)] == [[0, 1, 2, 3], [4, 5]]
    for cut in (lambda: list(DataLoader(problem, 3)), lambda: problem[1:5], lambda: problem[0]):
        with pytest.raises(ValueError, match="each_draw"):
            cut()
    (shuffled,) = DataLoader(problem.each_draw(), 3, shuffle=True)
    assert sorted(shuffled.extras["row"].view(3, 2).tolist()) == [[0, 1], [2, 3], [4, 5]]
    assert problem.draws([2, 0]).extras["row"].tolist() == [4, 5, 0, 1] and shuffled.num_draws == 3


def test_starts_and_projections_share_a_draws_phases():
    problem = tagged(states=3)
    apart = initial_point(problem.replace(states=1), "random")
    for point in (
        initial_point(problem),
        initial_point(problem, "random"),
        project(problem, apart),
    ):
        tiles = point.reflection.view(2, 3, -1)
        assert (tiles == tiles[:, :1]).all() and not torch.equal(tiles[0], tiles[1])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"states": 2}, "states: expected a number that divides the 3"),
        ({"states": 0}, "states: expected a whole number"),
        ({"extras": {"x": torch.ones(2)}}, "extras.x: expected shape"),
        ({"extras": [1]}, "extras: expected a dict"),
        ({"outage": 0.05}, "error_covariance: expected"),
        ({"error_covariance": 0.1}, "outage: expected"),
        ({"error_covariance": 0.1, "outage": 5}, "outage: expected a share"),
        ({"error_covariance": -0.1, "outage": 0.1}, "error_covariance: .*semi-definite"),
        ({"error_covariance": torch.ones(3), "outage": 0.1}, "error_covariance: expected shape"),
        ({"error_covariance": torch.ones(3, 5, 3, 3).triu(), "outage": 0.1}, "Hermitian"),
        ({"error_covariance": 1 - torch.eye(3).expand(3, 5, 3, 3), "outage": 0.1}, "semi-definite"),
    ],
)
def test_bad_extensions_are_refused_by_name(changes, message):
    with pytest.raises(ValueError, match=message):
        gaussian_problem(**changes)


@pytest.mark.parametrize("changes", [{"states": 2}, {"extras": {"tag": TAGS}}])
def test_unlike_problems_are_not_joined(changes):
    with pytest.raises(ValueError, match=f"{next(iter(changes))}: expected the same"):
        torch.cat([tagged(), tagged().replace(**changes)])


@pytest.mark.parametrize("loudness", [1.0, 1e-6])
def test_a_soft_minimum_lies_between_the_worst_and_the_mean_rate(loudness):
    problem = gaussian_problem(groups=(0, 0, 0))
    beams, tiles = initial_point(problem, "random")
    point = Point(loudness * beams, tiles)
    users, soft = user_rates(problem, point), problem.smoothed(2.0).replace(power=5.0)
    rates = group_rates(soft, point)[:, 0]
    assert (users.amin(1) < rates).all() and (rates <= users.mean(1)).all()
    assert_close(group_rates(soft.smoothed(None), point)[:, 0], users.amin(1))
