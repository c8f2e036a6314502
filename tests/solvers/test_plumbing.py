"""The parts that `solve` wraps around every method."""

import pytest
import torch

from tests.helpers import assert_close, gaussian_problem
from unfold_irs import Point, initial_point, smoothed_objective, solve, use_backend
from unfold_irs.nn.operations.view import PROBLEM_TENSORS
from unfold_irs.solvers.backend import measure
from unfold_irs.solvers.feasibility import restore_feasibility, with_needed_beams
from unfold_irs.solvers.multistart import best_of, until_done
from unfold_irs.solvers.request import Request, Run

COMPILED, IN_TORCH = Request("informed", True, 1), Request("informed", False, 1)


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_the_penalty_on_a_missed_floor_keeps_up_with_the_weights(backend):
    problem = gaussian_problem(min_rate=5.0)
    heavy, point = problem.replace(weights=100 * problem.weights), initial_point(problem)
    with use_backend(backend):
        assert_close(smoothed_objective(heavy, point), 100 * smoothed_objective(problem, point))


@pytest.mark.parametrize(
    ("goal", "expected"),
    [
        ({}, [False, False]),
        ({"min_rate": [0.0, 1.0, 1.0]}, [False, True]),
        ({"objective": "min_power", "min_rate": [1.0, 0.0, 1.0]}, [True, False]),
        ({"objective": "max_min", "weights": [0.0, 1.0, 1.0]}, [False, True]),
    ],
)
def test_only_groups_that_need_a_rate_get_a_beam(goal, expected):
    problem = gaussian_problem(**goal)
    beams, tiles = initial_point(problem)
    start = with_needed_beams(problem, Point(beams * torch.tensor([0, 0, 1]), tiles))
    assert start.beamformers[0, :, :2].any(0).tolist() == expected


def test_a_second_try_keeps_the_best_point_and_goes_on_only_where_floors_are_met():
    problem = gaussian_problem(antennas=4, power=6.0, min_rate=[[0.5] * 3, [9.0] * 3, [9.0] * 3])
    best = solve(problem).point
    poor = initial_point(problem, "random")
    least = solve(problem.replace(objective="min_power")).point

    def rows(*points):
        return Point(*(torch.stack([x[i][b] for b, x in enumerate(points)]) for i in range(2)))

    def attempt(part, request):
        point = rows(least, poor, poor) if part.objective == "min_power" else best
        return Run(point, None, None, None)

    found = measure(problem, rows(poor, best, poor), COMPILED, settle=True)
    assert not found.feasible.any()
    after = restore_feasibility(problem, found, COMPILED, attempt)
    assert_close(after.merit, measure(problem, rows(best, best, poor), COMPILED, True).merit, 1e-3)


def test_the_best_is_the_first_of_equals_and_never_nan():
    merits = torch.tensor([[1.0, torch.nan, 2.0], [1.0, -5.0, 3.0], [0.0, torch.nan, torch.nan]])
    assert best_of([torch.full((3,), x) for x in range(3)], merits.unbind()).tolist() == [0, 1, 1]


@pytest.mark.parametrize("name", [*PROBLEM_TENSORS, *Point._fields])
@pytest.mark.parametrize(
    "spoil", [lambda x: x[..., 1:], lambda x: x[None], lambda x: x.real.float()]
)
def test_no_kernel_gets_an_array_that_does_not_fit(name, spoil):
    problem = gaussian_problem(min_rate=1.0)
    point = initial_point(problem)
    if name in Point._fields:
        point = point._replace(**{name: spoil(getattr(point, name))})
    else:
        problem = problem.snapshot(**{name: spoil(getattr(problem, name))})
    with pytest.raises(ValueError, match=r"^\w+: expected "):
        measure(problem, point, COMPILED)
    if name in PROBLEM_TENSORS[:4]:
        with pytest.raises(ValueError, match=r"^\w+: expected "):
            solve(problem, "apg")


def test_a_draw_goes_on_until_all_its_states_are_done():
    def step(part, needed, count):
        return needed, needed <= count + 1

    problem = gaussian_problem(4, states=2)
    _, iterations, converged, _ = until_done(problem, torch.tensor([1, 3, 2, 9]), step, 5)
    assert iterations.tolist() == [3, 3, 5, 5] and converged.tolist() == [True, True, False, False]


@pytest.mark.parametrize("how", [COMPILED, IN_TORCH])
def test_measuring_changes_no_point_and_hides_no_overflow(how):
    problem = gaussian_problem(objective="max_min")
    point = initial_point(problem)
    assert not torch.allclose(measure(problem, point, how, settle=True).point[0], point[0])
    assert_close(point, initial_point(problem), 0)

    problem = gaussian_problem(1, groups=(0, 0), dtype=torch.complex64)
    point = initial_point(problem)
    problem.direct[0, 0] *= 1e25  # the group's minimum is still finite
    assert measure(problem, point, how).sum_rate.isnan()
