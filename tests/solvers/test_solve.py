import numpy as np
import pytest
import torch
from hypothesis import given, settings

from tests.helpers import (
    assert_close,
    assert_feasible,
    gaussian_problem,
    hard_problems,
    plain_user_rates,
)
from unfold_irs import Point, Scenario, UnfoldedAPG, initial_point, shipped_network, solve, sum_rate
from unfold_irs.solvers.methods import METHODS

RUNS = [(m, b) for m in METHODS for b in ("numba", "torch") if m != "socp"]
each_run = pytest.mark.parametrize(("method", "backend"), RUNS)


@each_run
@pytest.mark.parametrize("start", ["informed", "random"])
def test_the_solution_describes_its_point(method, backend, start):
    problem = gaussian_problem()
    solution = solve(problem, method, start, backend=backend, history=True, max_iterations=15)
    if method == "no_irs":
        assert not solution.reflection.any()
    else:
        assert_feasible(problem, solution.point)
    np.testing.assert_allclose(
        solution.user_rates, plain_user_rates(problem, solution.point), atol=1e-9
    )
    assert_close(solution.sum_rate, solution.group_rates @ problem.weights)
    assert_close(solution.history[:, -1], solution.sum_rate)
    assert solution.history.shape == (3, solution.iterations.max() + 1)
    assert (solution.method, solution.start, solution.backend) == (method, start, backend)


@each_run
def test_batch_mates_do_not_matter(method, backend):
    problem = gaussian_problem()
    start = initial_point(problem, "random")
    before = [x.clone() for x in start]
    options = {"backend": backend, "max_iterations": 8}
    options |= {"tolerance": 0.05} if "tau" in METHODS[method].options else {}
    tolerance = 1e-3 if method == "mm" else 1e-6  # SQUAREM magnifies rounding
    together = solve(problem, method, start, **options)
    for b in range(3):
        alone = solve(problem[b], method, Point(*(x[b : b + 1] for x in start)), **options)
        assert_close(alone.sum_rate[0], together.sum_rate[b], tolerance)
        assert alone.iterations[0] == together.iterations[b]
    assert_close(list(start), before, 0)


@each_run
@settings(max_examples=20)
@given(hard_problems())
def test_hard_problems_get_finite_feasible_answers(method, backend, problem):
    limit = 3 if backend == "torch" and method not in ("unfolded", "preconditioned") else None
    few = {"num_starts": 2} if (method, backend) == ("refined", "torch") else {}
    solution = solve(problem, method, backend=backend, max_iterations=limit, **few)
    assert solution.user_rates.isfinite().all()
    if method != "no_irs":
        assert_feasible(problem, solution.point)
    if method in ("preconditioned", "refined"):
        assert (solution.sum_rate >= 0.999 * sum_rate(problem, initial_point(problem))).all()


@pytest.mark.parametrize("method", ["apg", "preconditioned", "refined"])
def test_one_antenna_and_one_user_reach_the_known_optimum(method):
    problem = gaussian_problem(antennas=1, groups=(0,))
    gain = problem.direct.abs()[:, 0, 0] + (
        problem.irs_user[:, 0] * problem.tx_irs[..., 0]
    ).abs().sum(1)
    assert_close(
        solve(problem, method, "random").sum_rate, torch.log2(1 + problem.power * gain**2), 2e-3
    )


def test_the_methods_rank_as_documented():
    problem = Scenario().sample(60, seed=1)

    def rate(*arguments, **options):
        return float(solve(problem, *arguments, **options).sum_rate.mean())

    untrained = UnfoldedAPG(step_beam=1e-2, step_irs=6.0, tau=1.0)
    assert solve(problem[0]).method == "refined"
    assert rate() >= rate("preconditioned") > 0.99 * rate() > rate("apg", "random")
    assert rate() > rate("apg") > rate("unfolded") > rate("unfolded", weights=untrained) + 0.5
    assert rate("unfolded") > rate("apg", max_iterations=20) + 0.5
    assert rate("apg") > rate("random_irs") + 2 and rate("apg") > rate("no_irs") + 2


@pytest.mark.parametrize("objective", ["sum", "max_min"])
def test_unfolded_deep_is_unfolded_with_the_deep_network(objective):
    problem, network = (
        gaussian_problem(objective=objective),
        shipped_network("unfolded_deep", objective),
    )
    deep = solve(problem, "unfolded_deep")
    assert_close(deep.point, solve(problem, "unfolded", weights=network).point, 0)
    assert (deep.iterations == network.num_layers).all() and deep.method == "unfolded_deep"
    assert network.num_layers > shipped_network("unfolded").num_layers


@each_run
def test_an_edit_that_empties_a_group_is_refused(method, backend):
    problem = gaussian_problem()
    problem.groups[3] = 0
    with pytest.raises(ValueError, match=r"^groups: "):
        solve(problem, method, backend=backend)


def test_the_best_answer_can_drop_a_group():
    assert (solve(Scenario(group_sizes=(3, 3, 3)).sample(5)).group_rates.amin(1) < 1e-3).all()


def test_finished_instances_stop():
    solution = solve(
        gaussian_problem(batch=6), "apg", backend="torch", tolerance=1e-2, history=True
    )
    assert solution.converged.all() and len(set(solution.iterations.tolist())) > 1
    for history, count in zip(solution.history, solution.iterations, strict=True):
        assert (history[count:] == history[-1]).all()


@pytest.mark.filterwarnings("ignore::unfold_irs.GradientWarning")
@pytest.mark.parametrize("method", ["unfolded", "preconditioned"])
def test_a_gradient_selects_torch_and_runs_the_shipped_network(method):
    problem = gaussian_problem()
    start = initial_point(problem)
    problem.direct.requires_grad_()
    solution = solve(problem, method, start)
    assert solution.backend == "torch"
    assert_close(
        solution.sum_rate, sum_rate(problem, shipped_network(method)(problem, start)), 1e-6
    )
    assert torch.autograd.grad(solution.sum_rate.sum(), problem.direct)[0].any()
    with pytest.raises(ValueError, match="require a gradient"):
        solve(problem, method, backend="numba")


@pytest.mark.parametrize(
    "bad",
    [
        {"method": "sgd"},
        {"start": "best"},
        {"start": 3},
        {"backend": "cuda"},
        {"backend": "numba", "method": "mm", "dense": True},
        {"phase_bits": 0},
        {"phase_bits": 99},
        {"tau": 5.0},
        {"tau": -1, "method": "apg"},
        {"max_iterations": 0},
        {"threads": 0},
        {"seed": -1},
        {"weights": "absent.safetensors"},
        {"weights": UnfoldedAPG(1), "method": "preconditioned"},
    ],
)
def test_bad_options_are_named(bad):
    with pytest.raises(ValueError, match=f"^{next(iter(bad))}: "):
        solve(gaussian_problem(), **bad)


@pytest.mark.parametrize("method", ["apg", "unfolded"])
@pytest.mark.parametrize("spoil", [lambda x: x * torch.nan, lambda x: x + torch.nan])
def test_an_objective_that_is_nan_is_named(method, spoil):
    def mine(problem, point):
        return spoil(sum_rate(problem, point))

    with pytest.raises(ValueError, match=r"^objective: mine "):
        solve(gaussian_problem(objective=mine), method, max_iterations=2)


@pytest.mark.parametrize("extension", [{"states": 3}, {"objective": sum_rate}])
def test_any_problem_reports_its_overflow(extension):
    problem = gaussian_problem(dtype=torch.complex64, **extension)
    with pytest.raises(ValueError, match="overflowed"):
        solve(problem.replace(direct=1e25 * problem.direct), "apg", max_iterations=2)


@pytest.mark.parametrize("objective", ["sum", sum_rate])
def test_the_smoothing_and_the_noise_of_a_layer_are_taken_off(objective):
    problem = gaussian_problem(objective=objective)
    variants = (problem, problem.smoothed(1.0), problem.with_noise(torch.full((3, 5), 9.0)))
    usual, *others = (solve(x, "apg", max_iterations=1).objective for x in variants)
    assert_close(others, [usual] * 2, 0)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:`torch.jit.trace")
@each_run
def test_a_trace_is_refused(method, backend):
    problem = gaussian_problem()

    def rate(direct):
        return solve(problem.replace(direct=direct), method, backend=backend).sum_rate

    with pytest.raises(ValueError, match=r"^solve: cannot run under torch\.jit\.trace"):
        torch.jit.trace(rate, problem.direct)


@each_run
def test_overflow_is_an_error_not_a_nan(method, backend):
    problem = gaussian_problem(dtype=torch.complex64)
    with pytest.raises(ValueError, match="overflowed"):
        solve(
            problem.replace(direct=1e25 * problem.direct),
            method,
            "random",
            backend=backend,
            max_iterations=2,
        )
