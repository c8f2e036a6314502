import sys

import cvxpy
import numpy as np
import pytest
import torch

from tests.helpers import GOALS, assert_close, assert_feasible, gaussian_problem
from unfold_irs import Point, initial_point, solve
from unfold_irs.core.rates import receive, reception_at
from unfold_irs.solvers.methods.socp import rate_bounds

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize("power", [1e-6, 1.0, 1e4])
def test_the_bounds_lie_below_the_rates_and_touch_them(power):
    problem = gaussian_problem(1, power=power)
    reception = reception_at(problem, initial_point(problem))
    rates, slopes, gains, unit = rate_bounds(problem, reception)
    generator = torch.Generator().manual_seed(0)
    for distance in (1e-5, 1e-2, 1.0, 10.0):
        noise = torch.randn(50, 5, 3, dtype=problem.dtype, generator=generator)
        change = distance * noise * reception.amplitudes
        true = receive(problem, reception.amplitudes + change).nats.numpy() / unit
        scaled = change.numpy() * gains[:, None]
        bound = rates + ((slopes.conj() * scaled).real - unit * abs(scaled) ** 2).sum(2)
        assert (bound <= true + 1e-12).all()
        assert distance > 1e-5 or (true - bound).max() < 1e-2 * abs(true - rates).max()


@pytest.mark.parametrize("goal", GOALS)
def test_every_goal_improves_round_by_round(goal):
    problem = gaussian_problem(2, **GOALS[goal])
    solution = solve(problem, "socp", "random", max_iterations=8, history=True)
    gains = solution.history.diff() * (-1 if goal == "min_power" else 1)
    assert (gains >= 0).all() and (gains[:, -1] > 0).all()
    assert solution.feasible.all() and solution.backend == "cvxpy"
    assert solution.iterations.tolist() == [8, 8] and not solution.converged.any()
    assert_feasible(problem, solution.point)
    assert_close(solution.history[:, -1], solution.objective, 0.05)


@pytest.mark.parametrize("power", [1e-8, 1e-2])
@pytest.mark.parametrize("goal", ["sum", "max_min", "min_power"])
def test_one_antenna_and_one_user_reach_the_known_optimum(goal, power):
    problem = gaussian_problem(1, antennas=1, tiles=4, groups=(0,), power=power)
    gain = (
        problem.direct.abs().sum() + (problem.irs_user[0, 0] * problem.tx_irs[0, :, 0]).abs().sum()
    )
    best = float(torch.log1p(power * gain**2)) / np.log(2)
    problem = problem.replace(objective=goal, min_rate=0.8 * best if goal == "min_power" else None)
    expected = float(np.expm1(0.8 * best * np.log(2)) / gain**2) if goal == "min_power" else best
    solution = solve(problem, "socp", "random")
    assert solution.converged.all()
    assert float(solution.objective) == pytest.approx(expected, rel=2e-3)


def test_targets_out_of_reach_are_approached_in_proportion():
    problem = gaussian_problem(1, min_rate=[20.0, 40.0, 30.0])
    solution = solve(problem, "socp", max_iterations=5)
    shares = solution.group_rates / problem.min_rate
    assert not solution.feasible.any() and shares.min() > 0.99 * shares.max()


def test_programs_are_compiled_once_and_keep_nothing_of_an_instance(monkeypatch):
    problem = gaussian_problem(dtype=torch.complex64)
    start = initial_point(problem)
    together = solve(problem, "socp", start, max_iterations=2)
    monkeypatch.setattr(cvxpy.Problem, "_construct_chain", None)
    alone = solve(problem[1], "socp", Point(*(x[1:2] for x in start)), max_iterations=2)
    assert_close(alone.reflection[0], together.reflection[1], 1e-6)
    assert alone.reflection.dtype == torch.complex64


def test_dead_links_and_unweighted_groups_do_not_fail():
    problem = gaussian_problem(weights=[1, 0, 1])
    problem.direct[0], problem.irs_user[:2], problem.direct[1, 0] = 0, 0, 0
    for goal in ("sum", "max_min", "min_power"):
        solution = solve(problem.replace(**GOALS[goal]), "socp", max_iterations=2)
        assert solution.user_rates.isfinite().all() and solution.objective[2] > 0


def test_a_solver_failure_keeps_the_start_and_is_reported(monkeypatch):
    def fail(*_, **__):
        raise cvxpy.SolverError

    monkeypatch.setattr(cvxpy.Problem, "solve", fail)
    problem = gaussian_problem(2)
    with pytest.warns(RuntimeWarning, match=r"failed on instances \[0, 1\]"):
        solution = solve(problem, "socp")
    assert_close(solution.point, initial_point(problem))
    assert not solution.converged.any()


@pytest.mark.parametrize("missing", ["cvxpy", "clarabel"])
def test_a_missing_extra_is_named(monkeypatch, missing):
    monkeypatch.delitem(sys.modules, "unfold_irs.solvers.methods.cone_programs", raising=False)
    monkeypatch.setitem(sys.modules, missing, None)
    with pytest.raises(ImportError, match=r"pip install 'unfold-irs\[socp\]'"):
        solve(gaussian_problem(), "socp")
