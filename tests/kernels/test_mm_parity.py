import numpy as np
import pytest

from tests.helpers import assert_close, gaussian_problem
from unfold_irs import solve
from unfold_irs.kernels.eigenvalue import largest_eigenvalue
from unfold_irs.kernels.simd.jit import kernel
from unfold_irs.kernels.simd.lanes import WIDTH

SHAPES = [
    (3, 10, (1, 0, 1, 2, 1)),
    (1, 1, (0,)),
    (WIDTH + 1, 2 * WIDTH, (0, 1)),
    (2, 33, (*range(WIDTH + 1), 3)),
]


def both(problem, *arguments, **options):
    return (
        solve(problem, "mm", *arguments, backend=backend, history=True, **options)
        for backend in ("numba", "torch")
    )


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("start", "tau"), [("informed", 0.5), ("random", 2.0)])
def test_iterates(shape, start, tau):
    # Few, and at a low tau: an extrapolation multiplies rounding errors by the square of its reach.
    ours, theirs = both(gaussian_problem(3, *shape), start, max_iterations=2, tau=tau)
    assert (ours.backend, theirs.backend) == ("numba", "torch")
    for name in ("history", "point", "user_rates", "iterations", "converged"):
        assert_close(getattr(ours, name), getattr(theirs, name), 1e-4)


def test_most_instances_agree_at_the_default_smoothing():
    ours, theirs = both(gaussian_problem(21), max_iterations=2)
    assert (ours.sum_rate - theirs.sum_rate).abs().median() < 1e-4


def test_instances_stop_by_the_same_rule():
    ours, theirs = both(gaussian_problem(6), tolerance=0.05, tau=2.0)
    assert len(set(ours.iterations.tolist())) > 1 and ours.converged.all()
    assert_close(ours.iterations, theirs.iterations)
    assert_close(ours.history, theirs.history, 1e-2)


@kernel
def _largest(matrix, scratch):
    return largest_eigenvalue(matrix, len(matrix), scratch)


@pytest.mark.parametrize("size", [1, 2, 3, 5, 17])
def test_the_largest_eigenvalue(size):
    generator = np.random.default_rng(size)
    basis = np.linalg.qr(generator.normal(size=(size, size, 2)) @ [1, 1j])[0]
    one, spread = np.eye(size)[-1], generator.random(size)
    for values in (spread, one, 0 * one, np.ones(size), 1 + 1e-9 * spread, 1e40 * spread):
        for vectors in (basis, np.eye(size)):
            matrix = vectors * values @ vectors.conj().T
            planes = np.ascontiguousarray(np.stack([matrix.real, matrix.imag], 1))
            assert _largest(planes, np.zeros((1, 2, size))) == pytest.approx(values.max(), rel=1e-7)
