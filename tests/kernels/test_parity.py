"""Every kernel against the torch code that defines it."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from tests.helpers import GOALS, assert_close, gaussian_problem
from unfold_irs import UnfoldedAPG, initial_point, solve, sum_rate, use_backend
from unfold_irs.core.objectives import objective_of
from unfold_irs.core.starts import informed_point
from unfold_irs.solvers.general.polish import polish
from unfold_irs.solvers.request import Request

# Sizes on both sides of the eight lanes, and many more users than antennas.
SHAPES = [
    (3, 10, (1, 0, 1, 2, 1)),
    (1, 1, (0,)),
    (9, 16, (0, 1)),
    (10, 33, (*range(9), 3)),
    (2, 19, (0, 1, 2) * 3),
]
each_shape = pytest.mark.parametrize("shape", SHAPES)


@each_shape
@pytest.mark.parametrize(
    ("dtype", "tolerance"), [(torch.complex128, 1e-9), (torch.complex64, 1e-3)]
)
def test_informed_start(shape, dtype, tolerance):
    problem = gaussian_problem(3, *shape, dtype=dtype)
    assert_close(initial_point(problem), informed_point(problem), tolerance)


def test_a_network_with_a_setting_for_each_instance():
    problem, network = gaussian_problem(3), UnfoldedAPG(2, layer="scaled")
    network.layers[0].log_tau.data = torch.tensor([-1.0, 0.0, 1.0])
    ours, theirs = (
        solve(problem, "unfolded", weights=network, backend=x) for x in ("numba", "torch")
    )
    assert_close(ours.point, theirs.point)
    with pytest.raises(ValueError, match="for all instances or for each"):
        solve(problem[:2], "unfolded", weights=network, backend="numba")


@each_shape
@pytest.mark.parametrize("start", ["informed", "random", "given"])
@pytest.mark.parametrize(
    ("method", "depth"), [("apg", 10), ("unfolded", 4), ("preconditioned", 14)]
)
def test_iterates(shape, start, method, depth):
    problem = gaussian_problem(3, *shape)
    start = initial_point(problem, "random", seed=5) if start == "given" else start
    ours, theirs = (
        solve(problem, method, start, backend=backend, max_iterations=depth, history=True)
        for backend in ("numba", "torch")
    )
    assert (ours.backend, theirs.backend) == ("numba", "torch")
    for name in ("history", "sum_rate", "group_rates", "user_rates", "iterations", "converged"):
        assert_close(getattr(ours, name), getattr(theirs, name), 1e-5)


def polished(problem, start, compiled, **options):
    with use_backend("torch"):
        return polish(problem, start, Request(start, compiled, 1, history=True), **options)


@pytest.mark.parametrize(
    ("goal", "shape"),
    [*((x, (6, *SHAPES[0][1:])) for x in GOALS), ("sum", SHAPES[2]), ("sum", SHAPES[4])],
)
def test_the_polish_ends_where_the_general_optimiser_does(goal, shape):
    problem = gaussian_problem(2, *shape, power=8.0, **GOALS[goal])
    start = solve(problem, "preconditioned", max_iterations=10).point
    ours, theirs = (polished(problem, start, x, tolerance=1e-7) for x in (True, False))
    objective = objective_of(problem)
    before, by_kernel, in_torch = (
        objective.value(problem, objective.settle(problem, x))
        for x in (start, ours.point, theirs.point)
    )
    assert (by_kernel / in_torch - 1).abs().max() < 1e-4 < (before / in_torch - 1).abs().max()
    for run in (ours, theirs):
        assert_close(run.history[:, 0], objective.merit(problem, start))
        assert_close(run.history[:, -1], objective.merit(problem, run.point))


@pytest.mark.parametrize("shape", [SHAPES[0], SHAPES[3]])
@pytest.mark.parametrize(("bits", "attenuation"), [(1, 0.3), (3, 0.02)])
def test_annealing_ends_at_a_maximum_of_its_definition(shape, bits, attenuation):
    problem = gaussian_problem(2, *shape)
    options = {"stages": [(5.0, attenuation)], "bits": bits, "keep_last": True, "tolerance": 1e-12}
    end = polished(problem, initial_point(problem), True, max_iterations=3000, **options).point
    assert_close(polished(problem, end, False, max_iterations=20, **options).point, end, 1e-3)
    options["stages"] = [(5.0, 0.0)]
    plain = polished(problem, end, False, max_iterations=20, **options).point
    assert (plain.reflection - end.reflection).abs().max() > 0.05


def test_the_polish_keeps_its_last_point_only_if_asked():
    problem = gaussian_problem(groups=(0,) * 5)
    start = solve(problem).point
    for compiled in (True, False):
        best, last = (
            polished(problem, start, compiled, stages=[(0.5, 0.0)], keep_last=x).point
            for x in (False, True)
        )
        assert_close(sum_rate(problem, best), sum_rate(problem, start), 1e-6)
        assert sum_rate(problem, last).mean() < 0.99 * sum_rate(problem, start).mean()


@pytest.mark.parametrize("method", ["apg", "preconditioned", "refined", "random_irs", "no_irs"])
def test_final_rates_in_single_precision(method):
    problem = gaussian_problem(dtype=torch.complex64, groups=(1, 0, 1))
    ours, theirs = (solve(problem, method, backend=x).sum_rate for x in ("numba", "torch"))
    assert_close(ours, theirs, 2e-3)


@pytest.mark.parametrize("method", ["apg", "preconditioned", "refined"])
def test_threads_change_nothing(method):
    problem = gaussian_problem(batch=13)
    expected = solve(problem, method, threads=1).point
    with ThreadPoolExecutor(3) as pool:
        for point in pool.map(
            lambda threads: solve(problem, method, threads=threads).point, (2, 3, 5)
        ):
            assert_close(point, expected, 0)
