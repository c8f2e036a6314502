"""`solve` with the phases held: ``reflection``, ``random_irs`` and ``no_irs``."""

import numpy as np
import pytest
import torch

from tests.helpers import GOALS, assert_close, gaussian_problem, plain_user_rates
from unfold_irs import FeasibleSet, Point, initial_point, project, solve, sum_rate
from unfold_irs.solvers.rewriting import beams_alone, with_phases_held

PROBLEM = gaussian_problem(batch=4, antennas=4, power=6.0)
THETA = initial_point(PROBLEM, "random", seed=7).reflection
SHARED = THETA[::2].repeat_interleave(2, 0)


def without_surface(problem, theta):
    direct = problem.direct + (problem.irs_user * theta[:, None]) @ problem.tx_irs
    return problem.replace(direct=direct, irs_user=0 * problem.irs_user)


class Amplifier(FeasibleSet):
    """The surface may send out 20 W, and turns itself down to keep to that."""

    def project(self, problem, point):
        beams, tiles = super().project(problem, point)
        excess = (self.output(problem, Point(beams, tiles)) / 20).clamp_min(1)
        return Point(beams, tiles / excess.sqrt()[:, None])

    @staticmethod
    def output(problem, point):
        sent = point.reflection[..., None] * (problem.tx_irs @ point.beamformers)
        return (sent.real**2 + sent.imag**2).sum((1, 2))


class PerAntenna(FeasibleSet):
    def project_beams(self, problem, beamformers):
        assert problem.num_tiles == 10
        watts = (beamformers.real**2 + beamformers.imag**2).sum(2, keepdim=True)
        return beamformers / watts.clamp_min(1).sqrt()


@pytest.mark.parametrize(
    ("method", "goal"),
    [(m, g) for m in ("refined", "preconditioned", "unfolded", "apg") for g in GOALS]
    + [("mm", "sum")],
)
def test_the_beams_are_optimised_for_the_held_phases(method, goal):
    problem = PROBLEM.replace(**GOALS[goal], states=2)
    solution = solve(problem, method, reflection=SHARED, history=True)
    assert solution.backend == "numba" and torch.equal(solution.reflection, SHARED)
    np.testing.assert_allclose(
        solution.user_rates, plain_user_rates(problem, solution.point), atol=1e-9
    )
    assert_close(solution.history[:, -1], solution.objective, 1e-4)
    if method == "refined":
        expected = solve(without_surface(problem.replace(states=1), SHARED))
        assert_close(solution.objective, expected.objective, 1e-2)


def test_one_row_serves_a_draw_or_all():
    problem = PROBLEM.replace(states=2)
    assert torch.equal(solve(problem, "apg", reflection=THETA[::2].numpy()).reflection, SHARED)
    assert torch.equal(solve(problem, "apg", reflection=THETA[0]).reflection, THETA[[0] * 4])


@pytest.mark.parametrize("method", ["refined", "apg", "unfolded", "random_irs", "no_irs"])
def test_an_own_objective_sees_the_real_problem_and_phases(method):
    options = {"reflection": THETA} if "irs" not in method else {}
    theta = options.get("reflection", solve(PROBLEM, method, **options).reflection)

    def cost(problem, point):
        rows = problem.extras["row"]
        assert list(problem.extras) == ["row"] and problem.objective is cost
        assert torch.equal(problem.tx_irs, PROBLEM.tx_irs[rows]) and not problem.min_rate.any()
        assert torch.equal(point.reflection, theta[rows])
        return -sum_rate(problem, point)

    cost.maximised = False
    problem = PROBLEM.replace(objective=cost, extras={"row": torch.arange(4)}, min_rate=0)
    solution = solve(problem, method, max_iterations=15, history=True, **options)
    assert_close(solution.objective, -sum_rate(PROBLEM, solution.point))
    assert_close(solution.history[:, -1], solution.objective)
    built_in = solve(PROBLEM, method, max_iterations=15, **options)
    assert solution.sum_rate.mean() > 0.95 * built_in.sum_rate.mean()


@pytest.mark.parametrize("limits", [PerAntenna(), Amplifier()])
def test_the_beams_keep_to_an_own_set_at_the_held_phases(limits):
    problem = PROBLEM.replace(feasible_set=limits)
    solution = solve(problem, "apg", reflection=THETA, max_iterations=10, history=True)
    assert torch.equal(solution.reflection, THETA)
    assert_close(project(problem, solution.point), solution.point, 1e-5)
    assert (solution.sum_rate > solution.history[:, 0]).all()
    if isinstance(limits, Amplifier):
        assert (limits.output(problem, solution.point) > 19.9).all()


def test_phases_that_no_beams_make_feasible_are_refused():
    problem = PROBLEM.replace(feasible_set=Amplifier())
    with pytest.raises(ValueError, match=r"reflection: feasible_set\.project moves the held tiles"):
        solve(problem, "apg", reflection=2 * THETA, max_iterations=1)


def test_the_limit_that_held_phases_put_on_the_beams_has_its_gradient():
    def rate(gain):
        problem = PROBLEM.replace(tx_irs=gain * PROBLEM.tx_irs, feasible_set=Amplifier())
        fixed = with_phases_held(problem, THETA)
        return sum_rate(fixed, project(fixed, beams_alone(initial_point(PROBLEM)[0]))).sum()

    gain = torch.tensor(3.0, dtype=torch.float64)
    measured = (rate(gain + 0.01) - rate(gain - 0.01)) / 0.02
    assert torch.func.grad(rate)(gain) / measured == pytest.approx(1, abs=0.05)


def test_random_phases_are_one_for_each_draw_and_its_own():
    problem = PROBLEM.replace(states=2, min_rate=9.0)
    solution = solve(problem, "random_irs", seed=7)
    assert not solution.feasible.any() and torch.equal(solution.reflection, SHARED)
    assert_close(solve(problem[2:], "random_irs", seed=7, offset=2).power, solution.power[2:])


@pytest.mark.parametrize(("options", "method"), [({}, "refined"), ({"tau": 5.0}, "apg")])
def test_under_outage_a_reference_gets_the_best_beams(options, method):
    problem = PROBLEM[0].replace(error_covariance=0.01, outage=0.1)
    options = options | {"max_iterations": 3}
    expected = solve(problem, method, reflection=0 * THETA[0], **options)
    assert_close(solve(problem, "no_irs", **options).point, expected.point)


def test_a_held_problem_can_be_held_again():
    fixed = with_phases_held(PROBLEM.replace(objective=sum_rate), THETA)
    beams = initial_point(PROBLEM).beamformers
    point = beams_alone(beams)
    twice = with_phases_held(fixed, point.reflection)
    assert_close(twice.objective(twice, point), sum_rate(PROBLEM, Point(beams, THETA)))


def test_a_start_gives_its_beams():
    best = solve(PROBLEM, reflection=THETA)
    start = Point(best.beamformers, -THETA)
    again = solve(PROBLEM, "apg", start, reflection=THETA, history=True)
    assert_close(again.history[:, 0], best.sum_rate)
    drawn = solve(PROBLEM, "random_irs", "random", history=True)
    assert_close(drawn.history[:, 0], sum_rate(PROBLEM, initial_point(PROBLEM, "random")))


def test_a_start_is_made_feasible_for_the_held_phases():
    problem = PROBLEM.replace(feasible_set=Amplifier())
    solution = solve(problem, "apg", "informed", reflection=THETA, max_iterations=1)
    too_strong = Point(3 * solution.beamformers, THETA)
    again = solve(problem, "apg", too_strong, reflection=THETA, max_iterations=1, history=True)
    assert_close(again.history[:, 0], solution.sum_rate, 1e-3)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"reflection": THETA[:, 1:]}, r"reflection: expected shape \[B, M\] = \[4, 10\]"),
        ({}, {"reflection": THETA.angle()}, "reflection: expected coefficients exp"),
        ({}, {"reflection": THETA * torch.nan}, "reflection: expected finite"),
        ({"states": 2}, {"reflection": THETA}, "reflection: expected the same row"),
        ({}, {"reflection": THETA, "method": "no_irs"}, "reflection: not an option of no_irs"),
        ({}, {"reflection": THETA, "phase_bits": 2}, "phase_bits: not an option with reflection"),
        ({"states": 2}, {"method": "preconditioned"}, "states: preconditioned cannot take states"),
        (
            {"states": 2, "error_covariance": 0.1, "outage": 0.1},
            {"method": "mm"},
            "states: mm cannot take states or outage; use one of refined, ",
        ),
        (
            {"error_covariance": 0.1, "outage": 0.1},
            {"method": "socp", "reflection": THETA},
            "outage: socp cannot take outage",
        ),
    ],
)
def test_what_cannot_be_held_or_taken_is_refused_by_name(changes, options, message):
    with pytest.raises(ValueError, match=message):
        solve(PROBLEM.replace(**changes), **options)
