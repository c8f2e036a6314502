"""Second derivatives of the rates that hold, as training through layers needs them."""

from unittest import mock

import pytest
import torch

from tests.helpers import GOALS, assert_close, gaussian_problem
from unfold_irs import (
    APGLayer,
    Point,
    ScaledAPGLayer,
    UnfoldedAPG,
    group_rates,
    initial_point,
    use_backend,
    user_rates,
)
from unfold_irs.core import rates


def fairness(problem, point):
    return group_rates(problem, point).log().sum(1)


def gradients_through_layers(problem, network):
    names = ("direct", "tx_irs", "irs_user", "error_covariance", "power", "weights")
    leaves = {name: getattr(problem, name).clone().requires_grad_() for name in names}
    start = [x.clone().requires_grad_() for x in initial_point(problem)]
    problem = problem.replace(**leaves)
    total = user_rates(problem, network(problem, Point(0.9 * start[0], start[1]))).sum()
    wanted = [*leaves.values(), *start, *network.parameters()]
    return torch.autograd.grad(total, wanted, materialize_grads=True)


@pytest.mark.parametrize(
    ("goal", "dtype", "tolerance"),
    [
        *((goal, torch.complex128, 1e-4) for goal in GOALS.values()),
        ({"objective": fairness}, torch.complex128, 1e-4),
        ({"states": 2}, torch.complex128, 1e-4),
        ({"direct": torch.zeros(2, 5, 3), "power": 1e3}, torch.complex128, 1e-4),
        ({}, torch.complex64, 1e-2),
    ],
)
def test_training_through_layers_is_compiled_and_has_the_definitions_gradients(
    goal, dtype, tolerance
):
    problem = gaussian_problem(2, dtype=dtype, error_covariance=0.05, outage=0.1, **goal)
    options = {"learn_steps": True, "learn_tau": True}
    noisy = ScaledAPGLayer(extra_noise=0.1, learn_noise=True, **options)
    network = UnfoldedAPG(layer=[noisy, APGLayer(0.05, 0.3, 2.0, **options)])
    with mock.patch.object(rates, "outage_nats", side_effect=AssertionError):
        compiled = gradients_through_layers(problem, network)
    with use_backend("torch"):
        defined = gradients_through_layers(problem, network)
    assert defined[0].any() and defined[-1].any()
    for ours, theirs in zip(compiled, defined, strict=True):
        assert (ours - theirs).abs().max() <= tolerance * (theirs.abs().max() + 1e-3)


def test_derivatives_past_the_second_take_the_definition():
    problem = gaussian_problem(1, error_covariance=0.05, outage=0.1)
    beams, tiles = initial_point(problem)

    def derivatives():
        scale = torch.tensor(0.9, dtype=torch.float64, requires_grad=True)
        found = [user_rates(problem.replace(direct=scale * problem.direct), (scale * beams, tiles))]
        for order in range(3):
            found += torch.autograd.grad(found[-1].sum(), scale, create_graph=order < 2)
        return found

    compiled = derivatives()
    with use_backend("torch"):
        assert_close(compiled, derivatives(), 1e-5)


def test_fixed_layers_give_an_answer_outside_the_graph():
    problem = gaussian_problem(error_covariance=0.05, outage=0.1)
    assert not APGLayer()(problem, initial_point(problem)).beamformers.requires_grad
