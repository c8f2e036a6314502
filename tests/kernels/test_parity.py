"""Every kernel against the torch code that defines it."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from tests.helpers import assert_close, gaussian_problem
from unfold_irs import initial_point, solve
from unfold_irs.core.starts import informed_point
from unfold_irs.solvers.general.polish import run_polish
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


@pytest.mark.parametrize("shape", [SHAPES[0], *SHAPES[2:]])
@pytest.mark.parametrize(("bits", "dent"), [(0, 0.0), (1, 0.3), (3, 0.02)])
def test_polish(shape, bits, dent):
    problem = gaussian_problem(3, *shape)
    start, stages = initial_point(problem), [(5.0, dent), (20.0, dent)]
    ours, theirs = (
        run_polish(
            problem, start, Request(start, is_compiled, 1, history=True), stages, 12, 1e-9, bits
        )
        for is_compiled in (True, False)
    )
    assert_close(ours, theirs, 1e-5)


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
