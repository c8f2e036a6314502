import numpy as np
import pytest
import torch
from hypothesis import given

from tests.helpers import (
    assert_close,
    assert_feasible,
    gaussian_problem,
    hard_problems,
    plain_user_rates,
)
from unfold_irs import Point, gradients, group_rates, initial_point, sum_rate, user_rates
from unfold_irs.core.objectives import smoothed_objective
from unfold_irs.core.projections import project_beams, project_reflection
from unfold_irs.core.rates import reception_at
from unfold_irs.core.starts import random_point


def test_rates_follow_their_definition():
    problem = gaussian_problem()
    point = initial_point(problem, "random")
    users = plain_user_rates(problem, point)
    worst = np.stack([users[:, problem.groups.numpy() == g].min(1) for g in range(3)], 1)
    np.testing.assert_allclose(user_rates(problem, point), users)
    np.testing.assert_allclose(group_rates(problem, point), worst)
    np.testing.assert_allclose(sum_rate(problem, point), worst @ problem.weights.numpy())


@pytest.mark.parametrize("tau", [0.5, 50.0])
def test_closed_form_gradients_are_half_of_autograd(tau):
    problem = gaussian_problem()
    point = Point(*(x.requires_grad_() for x in initial_point(problem, "random")))
    reception = reception_at(problem, point)
    expected = torch.autograd.grad(smoothed_objective(problem, reception, tau).sum(), point)
    assert_close([2 * x for x in gradients(problem, point, tau)], list(expected))


def test_single_precision_holds_at_high_snr():
    problem = gaussian_problem(antennas=6, power=1e6)
    point = initial_point(problem)
    assert_close(
        sum_rate(problem.to(torch.complex64), point).double(), sum_rate(problem, point), 1e-4
    )


def test_projections():
    beams = torch.tensor([[[3.0 + 4j]], [[0.3 + 0.4j]]])
    expected = torch.tensor([[[1.2 + 1.6j]], [[0.3 + 0.4j]]])
    assert_close(project_beams(beams, torch.tensor([4.0, 4.0])), expected, 1e-6)
    tiles = torch.tensor([0, 1e-30j, -2, 3e25 + 4e25j])
    assert_close(project_reflection(tiles), torch.tensor([1, 1, -1, 0.6 + 0.8j]), 1e-6)


@given(hard_problems())
def test_starts_are_feasible(problem):
    for start in ("informed", "random"):
        assert_feasible(problem, initial_point(problem, start))


def test_random_starts_do_not_depend_on_the_chunk():
    problem = gaussian_problem(batch=5)
    whole = random_point(problem, seed=3)
    assert_close(tuple(random_point(problem[2:], 3, offset=2)), tuple(x[2:] for x in whole), 0)
    assert not torch.equal(whole.reflection, random_point(problem, seed=4).reflection)
