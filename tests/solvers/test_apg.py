"""The method ``apg`` at faint rates, and on users' objectives."""

import pytest

from tests.helpers import assert_close, gaussian_problem
from unfold_irs import solve, sum_rate, user_rates

PROBLEM = gaussian_problem(2, 3, 6, (0, 1, 0, 1))


def test_the_defaults_follow_faint_rates_and_a_given_tau_does_not():
    faint = PROBLEM.replace(power=1e-5, objective="max_min")
    best = solve(faint, "apg", tau=1e6, tolerance=1e-12).objective
    assert (solve(faint, "apg").objective > 0.85 * best).all()
    assert (solve(faint, "apg", tau=50.0, tolerance=1e-12).objective < 0.85 * best).any()
    short = [solve(faint, "apg", max_iterations=8, backend=x).point for x in ("numba", "torch")]
    assert_close(*short, 1e-6)


@pytest.mark.parametrize("unit", [1.0, 1e-7, 1e7])
def test_an_own_objective_converges_in_any_unit(unit):
    own = solve(PROBLEM.replace(objective=lambda p, x: unit * sum_rate(p, x)), "apg")
    assert own.converged.all() and (own.sum_rate > 0.97 * solve(PROBLEM, "apg").sum_rate).all()


def test_a_stall_at_a_kink_is_no_convergence():
    stalled = solve(PROBLEM.replace(objective=lambda p, x: user_rates(p, x).amin(1)), "apg")
    assert (stalled.iterations < 3000).all() and not stalled.converged.any()


@pytest.mark.parametrize("method", ["apg", "unfolded", "refined"])
def test_an_objective_without_a_gradient_is_refused(method):
    with pytest.raises(ValueError, match="objective: expected a function that torch can diff"):
        solve(PROBLEM.replace(objective=lambda p, x: sum_rate(p, x).detach()), method)
