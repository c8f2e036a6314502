"""The compiled operations against their torch definitions, forward and backward."""

from unittest import mock

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import unfold_irs
from tests.helpers import assert_close, gaussian_problem
from unfold_irs import (
    APGLayer,
    Point,
    ScaledAPGLayer,
    UnfoldedAPG,
    group_rates,
    initial_point,
    project,
    project_beams,
    project_reflection,
    sum_rate,
    use_backend,
    user_rates,
)
from unfold_irs.nn.operations.view import PROBLEM_TENSORS

GOALS = [("sum", False), ("sum", True), ("max_min", False), ("max_min", True), ("min_power", True)]


def stack(kinds, problem, point, tau, noisy=()):
    layers = [kind(0.05, 0.4) for kind in kinds]
    for depth, layer in enumerate(layers):
        if depth in noisy:
            layer.log_extra_noise = (tau / 9).log() - depth
        for name in layer.names:
            setattr(
                layer,
                f"log_{name}",
                getattr(layer, f"log_{name}").to(tau) * 0
                + (tau / 3).log()
                - depth / 9
                - 3 * (name == "step_beam"),
            )
    return UnfoldedAPG(layer=layers)(problem, point)


OPERATIONS = {
    "user_rates": lambda problem, point, tau: user_rates(problem, point),
    "group_rates": lambda problem, point, tau: group_rates(problem, point),
    "sum_rate": lambda problem, point, tau: sum_rate(problem, point),
    "soft group_rates": lambda problem, point, tau: group_rates(problem.smoothed(tau), point),
    "soft sum_rate": lambda problem, point, tau: sum_rate(problem.smoothed(tau), point),
    "smoothed_objective": unfold_irs.smoothed_objective,
    "gradients": unfold_irs.gradients,
    "step_scale": unfold_irs.step_scale,
    "project": lambda problem, point, tau: project(problem, point),
    "project apart": lambda problem, point, tau: (
        project_beams(problem, point[0]),
        project_reflection(problem, point[1]),
    ),
    "layer": lambda problem, point, tau: APGLayer()(
        problem, point, step_beam=tau / 40, step_irs=tau[0] / 9, tau=tau
    ),
    "scaled layer": lambda problem, point, tau: ScaledAPGLayer()(
        problem, point, step_beam=tau / 4, step_irs=tau / 3, tau=tau
    ),
    "noisy layer": lambda problem, point, tau: APGLayer(0.05, 0.3, 2.0)(
        problem, point, extra_noise=tau.flip(0) / 9
    ),
    "layer at no noise": lambda problem, point, tau: ScaledAPGLayer()(
        problem, point, extra_noise=tau - tau.detach()
    ),
    "noisy stack": lambda *inputs: stack([ScaledAPGLayer] * 3, *inputs, noisy=(0, 2)),
    "stack": lambda *inputs: stack([APGLayer, ScaledAPGLayer, APGLayer], *inputs),
    "best of a stack": lambda *inputs: stack([ScaledAPGLayer] * 3, *inputs),
}
each_operation = pytest.mark.parametrize("name", OPERATIONS)


def values_and_gradients(name, problem, point, backend):
    given = {x: getattr(problem, x) for x in PROBLEM_TENSORS if getattr(problem, x) is not None}
    tensors = {key: x.clone().requires_grad_() for key, x in given.items()}
    point = Point(*(x.clone().requires_grad_() for x in point))
    tau = torch.linspace(1.5, 4, len(problem)).to(problem.power).requires_grad_()
    with use_backend(backend):
        outputs = OPERATIONS[name](problem.replace(**tensors), point, tau)
    outputs = [outputs] if isinstance(outputs, torch.Tensor) else list(outputs)
    generator = torch.Generator().manual_seed(0)
    slopes = [torch.randn(x.shape, dtype=x.dtype, generator=generator) for x in outputs]
    leaves = tensors | {"beams": point[0], "tiles": point[1], "tau": tau}
    gradients = torch.autograd.grad(outputs, list(leaves.values()), slopes, materialize_grads=True)
    return dict(enumerate(outputs)) | dict(zip(leaves, gradients, strict=True))


def assert_twins(name, problem, point, tolerance=1e-7):
    expected = values_and_gradients(name, problem, point, "torch")
    refusals = {"definition": mock.Mock(side_effect=AssertionError("no kernel ran"))}
    with (
        mock.patch.multiple(unfold_irs.nn.operations.iteration.Iterations, **refusals),
        mock.patch.multiple(unfold_irs.nn.operations.evaluation.Evaluation, **refusals),
        mock.patch.multiple(unfold_irs.nn.operations.projection.Projection, **refusals),
    ):
        actual = values_and_gradients(name, problem, point, "auto")
    for key, value in expected.items():
        gap = (actual[key] - value).abs().max()
        assert actual[key].dtype == value.dtype and gap <= tolerance * (1 + value.abs().max()), key


@st.composite
def problems_and_points(draw):
    sizes = draw(st.sampled_from([(1,), (3,), (2, 1), (1, 3, 2), (1,) * 9 + (2,)]))
    objective, has_floors = draw(st.sampled_from(GOALS))
    floors = torch.linspace(draw(st.sampled_from([0.05, 2.0])), 0.01, len(sizes))
    floors[1:2] *= draw(st.booleans())
    problem = gaussian_problem(
        batch=draw(st.integers(1, 3)),
        antennas=draw(
            st.sampled_from([1 + (len(sizes) == 1), 3, 9])
        ),  # a lone entry has no tangent
        tiles=draw(st.sampled_from([1, 8, 19])),
        groups=draw(st.permutations([g for g, size in enumerate(sizes) for _ in range(size)])),
        seed=draw(st.integers(0, 99)),
        objective=objective,
        min_rate=floors if has_floors else None,
    )
    if draw(st.booleans()):
        problem = problem.replace(weights=None)  # which tie for the largest
    beams, tiles = initial_point(problem, "random")
    return problem, Point(draw(st.sampled_from([0.4, 1.7])) * beams, 1.2 * tiles)


@each_operation
@settings(max_examples=20)
@given(problems_and_points())
def test_both_passes_are_those_of_the_definition(name, case):
    assert_twins(name, *case)


@each_operation
@pytest.mark.parametrize(("objective", "has_floors"), GOALS[::2])
def test_single_precision(name, objective, has_floors):
    problem = gaussian_problem(
        dtype=torch.complex64, objective=objective, min_rate=[0.1, 0.3, 0.2] if has_floors else None
    )
    beams, tiles = initial_point(problem, "random")
    assert_twins(name, problem, Point(0.8 * beams, tiles), 2e-3)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("beam", [0.0, 1.0, 2.0, 4.0, 1e6])
def test_the_projections_corners(dtype, beam):
    problem = gaussian_problem(1, 1, 7, (0,), dtype=dtype, power=4.0)
    tiles = torch.tensor([[0, 1e-40j, 1e-20, 1e-14j, -1, 3e25 + 4e25j, 1e-120]], dtype=dtype)
    point = Point(torch.full((1, 1, 1), beam, dtype=dtype), tiles)
    actual, expected = (
        values_and_gradients("project", problem, point, x) for x in ("auto", "torch")
    )
    radial = 1e-6 * expected["tiles"].abs()
    assert ((actual.pop("tiles") - expected.pop("tiles")).abs() <= 10 * radial).all()
    assert_close(actual, expected, 1e-5)


@pytest.mark.parametrize("name", ["sum_rate", "gradients", "layer", "scaled layer"])
def test_tied_users_and_silent_beams(name):
    problem = gaussian_problem(groups=(0, 0, 1))
    problem = problem.replace(
        direct=problem.direct[:, [0, 0, 2]], irs_user=problem.irs_user[:, [0, 0, 2]]
    )
    beams, tiles = initial_point(problem, "random")
    assert_twins(name, problem, Point(beams * torch.tensor([0.5, 0]), tiles))


@pytest.mark.parametrize("goal", [{}, {"objective": "min_power", "min_rate": 0.01}])
def test_a_start_that_stays_the_best_has_its_projections_gradient(goal):
    problem = gaussian_problem(**goal)
    beams, tiles = unfold_irs.solve(problem, "apg").point
    with mock.patch.dict(
        OPERATIONS,
        wild=lambda problem, point, tau: stack([ScaledAPGLayer], problem, point, 300 * tau),
    ):
        assert_twins("wild", problem, Point(1.1 * beams, 2 * tiles))
        assert not values_and_gradients("wild", problem, Point(beams, tiles), "auto")["tau"].any()
