import inspect
import warnings

import numpy as np
import pytest
import torch

from tests.helpers import assert_close, gaussian_problem
from unfold_irs import (
    APGLayer,
    Point,
    Problem,
    Scenario,
    UnfoldedAPG,
    initial_point,
    solve,
    sum_rate,
    with_estimation_error,
)
from unfold_irs.core.problem_arguments import ARGUMENTS


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"direct": torch.ones(5, 3)}, r"direct: expected shape \[B, K, N\].*\[5, 3\]"),
        ({"tx_irs": torch.ones(3, 10, 4)}, r"tx_irs: .*\[3, 10, 3\], got \[3, 10, 4\]"),
        ({"irs_user": torch.ones(2, 5, 10)}, r"irs_user: .*\[3, 5, 10\], got \[2, 5, 10\]"),
        ({"direct": torch.full((3, 5, 3), torch.nan)}, "direct: expected finite.*nan"),
        ({"tx_irs": np.full((3, 10, 3), np.inf)}, "tx_irs: expected finite.*inf"),
        ({"irs_user": "text"}, "irs_user: expected a rectangular array"),
        ({"groups": [0, 0, 2, 2, 2]}, "groups: group 1 is empty"),
        ({"groups": [0, 1]}, r"groups: expected shape \[K\] = \[5\]"),
        ({"groups": [0, 0.5, 1, 1, 2]}, "groups: expected whole numbers"),
        ({"groups": [0, -1, 1, 1, 2]}, "groups: expected whole numbers"),
        ({"power": 0}, "power: expected finite positive.*0"),
        ({"power": [1, -2, 1]}, "power: .*-2"),
        ({"power": [1, 2]}, r"power: .*\[3\], got \[2\]"),
        ({"weights": [1, 1]}, r"weights: expected shape \[G\]"),
        ({"weights": [1, -1, 1]}, "weights: .*-1"),
        ({"weights": [0, 0, 0]}, "weights: expected at least one positive"),
    ],
)
def test_bad_input_names_the_argument(changes, message):
    with pytest.raises(ValueError, match=message):
        gaussian_problem().replace(**changes)


@pytest.mark.parametrize(
    "form",
    [
        np.asfortranarray,
        lambda x: x[::-1].copy()[::-1],
        lambda x: x.astype(">c16"),
        np.ndarray.tolist,
    ],
)
def test_arrays_in_any_memory_layout(form):
    problem = gaussian_problem()
    assert_close(problem.replace(direct=form(problem.direct.numpy())).direct, problem.direct, 0)


def test_selection_and_casting_keep_the_instances():
    problem = gaussian_problem()
    rates = sum_rate(problem, initial_point(problem))
    assert_close(sum_rate(problem[-1], initial_point(problem[-1])), rates[-1:])
    single = problem.to(torch.float32)
    assert single.dtype == torch.complex64
    assert_close(sum_rate(single, initial_point(single)), rates.float(), 1e-4)


def test_a_point_of_the_wrong_shape_is_refused():
    problem = gaussian_problem()
    beams, reflection = initial_point(problem)
    with pytest.raises(ValueError, match=r"point.reflection: expected shape \[B, M\]"):
        sum_rate(problem, Point(beams, reflection[:1]))


def raw(problem, factor=2e-7):
    return {"direct": factor * problem.direct, "irs_user": factor * problem.irs_user}


@pytest.mark.parametrize(("factor", "advice"), [(2e-7, "noise amplitude"), (5e6, "noise twice")])
def test_channels_that_were_not_divided_by_the_noise_are_pointed_out_once(factor, advice):
    good = gaussian_problem()
    links = raw(good, factor)
    for make in (
        lambda: good.replace(**links),
        lambda: Problem(tx_irs=good.tx_irs, groups=good.groups, power=1.0, **links),
    ):
        with pytest.warns(UserWarning, match=f"best possible SNR .*{advice}") as caught:
            problem = make()
            solve(problem.replace(direct=2 * problem.direct)[:2], "unfolded")
        assert [x.filename for x in caught] == [__file__]


@pytest.mark.filterwarnings("error")
def test_faint_problems_that_the_package_makes_raise_no_alarm():
    faint = Scenario(num_tiles=4, power_dbm=-60).sample(2)
    with_estimation_error(faint, 0.1, outage=0.1).replace(power=1e-12)


@pytest.mark.parametrize("form", [torch.Tensor.clone, torch.Tensor.numpy])
def test_phase_angles_do_not_pass_for_coefficients(form):
    problem = gaussian_problem()
    beams, tiles = initial_point(problem)
    angles = Point(beams, form(tiles.angle()))
    for call in (sum_rate, APGLayer(), lambda *x: solve(x[0], "unfolded", x[1])):
        with pytest.warns(UserWarning, match=r"reflection: .*exp\(1j \* angles\)"):
            call(problem, angles)
    with warnings.catch_warnings(action="error"):
        sum_rate(problem, Point(beams, form(tiles.real.round())))


def test_a_layer_that_returns_angles_is_pointed_out():
    class Angles(torch.nn.Module):
        def forward(self, problem, point):
            return Point(point.beamformers, point.reflection.angle())

    with pytest.warns(UserWarning, match="layer: .*phase angles"):
        UnfoldedAPG(1, layer=Angles)(gaussian_problem())


def test_a_covariance_counts_towards_the_size_limit():
    assert gaussian_problem(error_covariance=0.1, outage=0.1).entries == 30 + 50 + 15 + 45
    with pytest.raises(ValueError, match=r"^error_covariance: expected at most"):
        gaussian_problem(antennas=20_000, tiles=1, error_covariance=0.1, outage=0.1)


def test_the_list_of_arguments_is_the_constructors():
    assert set(inspect.signature(Problem).parameters) == set(ARGUMENTS)
