import numpy as np
import pytest
import torch

from tests.helpers import assert_close, gaussian_problem
from unfold_irs import Point, initial_point, sum_rate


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
