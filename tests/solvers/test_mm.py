import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import assert_close, gaussian_problem
from unfold_irs import Point, Scenario, gradients, initial_point, solve
from unfold_irs.core.algebra import inner
from unfold_irs.core.objectives import smoothed_objective
from unfold_irs.core.rates import reception_at
from unfold_irs.solvers.methods.mm import MU, BeamMinoriser, ReflectionMinoriser, squarem


@pytest.mark.parametrize("minoriser", [BeamMinoriser, ReflectionMinoriser])
@given(st.integers(0, 999), st.sampled_from([1e-4, 1e-2, 1.0, 100.0]), st.sampled_from([1.0, MU]))
def test_the_bound_lies_below_the_objective(minoriser, seed, distance, mu):
    problem = gaussian_problem(batch=20, seed=seed)
    point = initial_point(problem, "random", seed=seed)
    block = minoriser(problem, point)
    reception = block.reception(block.value)
    noise = torch.randn(
        block.value.shape, dtype=problem.dtype, generator=torch.Generator().manual_seed(seed)
    )
    trial = block.project(block.value + distance * noise)
    move = trial - block.value
    bound = smoothed_objective(problem, reception, mu) + 2 * inner(
        gradients(problem, point, mu)[minoriser is ReflectionMinoriser], move
    )
    bound -= block.curvature(reception, mu) * inner(move, move)
    assert (bound <= smoothed_objective(problem, block.reception(trial), mu) + 1e-12).all()
    step = block.maximise(reception, mu)
    assert (
        smoothed_objective(problem, block.reception(step), mu)
        > smoothed_objective(problem, reception, mu)
    ).all()


def test_squarem_is_monotone():
    problem = gaussian_problem(batch=8)
    beams, tiles = initial_point(problem, "random")
    values = []
    for _ in range(30):
        values.append(smoothed_objective(problem, reception_at(problem, Point(beams, tiles)), MU))
        beams = squarem(BeamMinoriser(problem, Point(beams, tiles)), MU)[0]
        tiles = squarem(ReflectionMinoriser(problem, Point(beams, tiles)), MU)[0]
    assert (torch.stack(values).diff(dim=0) > 0).all()


def test_the_dense_form_gives_the_same_iterates():
    problem = gaussian_problem()
    linear, dense = (solve(problem, "mm", max_iterations=2, dense=x) for x in (False, True))
    assert_close(linear.sum_rate, dense.sum_rate, 1e-4)
    assert (linear.backend, dense.backend) == ("numba", "torch")
    with pytest.raises(ValueError, match=r"backend: .*no compiled kernel with dense"):
        solve(problem, "mm", dense=True, backend="numba")


def test_single_precision_input_does_not_stall():
    problem = Scenario().sample(10)
    single, double = (
        solve(x, "mm", max_iterations=150) for x in (problem, problem.to(torch.float64))
    )
    assert single.beamformers.dtype == torch.complex64
    assert (
        single.sum_rate.mean() > 0.95 * double.sum_rate.mean() and single.iterations.median() == 150
    )


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_the_answer_is_the_iterate_with_the_best_true_rate(backend):
    problem = gaussian_problem(groups=(0,) * 6)
    best = solve(problem)
    solution = solve(problem, "mm", best.point, tau=0.1, max_iterations=3, backend=backend)
    assert (solution.sum_rate >= best.sum_rate - 1e-9).all()
