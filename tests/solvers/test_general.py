"""refined on own objectives, own feasible sets and states."""

import functools

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from examples.active_surface import BUDGET, SCENARIO, ActiveSurface, radiated
from examples.energy_efficiency import EnergyEfficiency, energy_efficiency
from examples.per_antenna_power import PerAntenna
from tests.helpers import GOALS, assert_close, assert_feasible, gaussian_problem, hard_problems
from unfold_irs import (
    FeasibleSet,
    Point,
    Scenario,
    group_rates,
    initial_point,
    solve,
    sum_rate,
    user_rates,
)
from unfold_irs.solvers import general
from unfold_irs.solvers.general import lbfgs
from unfold_irs.solvers.general.stage import run_stage

QUICK = {"max_iterations": 10}


def own_sum(problem, point):
    return sum_rate(problem, point)


def geometric_mean(problem, point):
    return group_rates(problem, point).prod(1) ** (1 / problem.num_groups)


def priced(problem, point):
    return sum_rate(problem, point) - problem.extras["price"] * watts(point)


def watts(point):
    return torch.view_as_real(point.beamformers).square().sum((1, 2, 3))


class Disc(FeasibleSet):
    def project_reflection(self, problem, reflection):
        return reflection / (reflection.abs() / 10).clamp_min(1)


def draws(count=2, states=1, **fields):
    return Scenario(**{"num_tiles": 16} | fields).sample(count, split="validation", states=states)


@functools.cache
def grid(groups):
    """A problem, and the built-in answers at 14 powers."""
    problem = draws(group_sizes=groups)
    powers = [problem.replace(power=10 ** (-x / 3)) for x in range(14)]
    return problem, [
        solve(x.replace(objective=y)).point for x in powers for y in ("sum", "max_min")
    ]


def test_lbfgs_takes_the_direction_of_the_two_loop_recursion(monkeypatch):
    monkeypatch.setattr(lbfgs, "MEMORY", 3)
    curvature = torch.logspace(0, 1, 8, dtype=torch.float64)

    def function(x):
        return -(curvature * x * x).sum(1) / 2, -curvature * x

    search, pairs = lbfgs.begin(function, torch.full((1, 8), 0.1, dtype=torch.float64)), []
    for count in range(8):
        q, shares = search.gradient[0], []
        for s, y in pairs[::-1][:3]:
            shares.append(s @ q / (s @ y))
            q = q - shares[-1] * y
        q = q * search.scale
        for (s, y), share in zip(pairs[-3:], shares[::-1], strict=True):
            q = q + (share - y @ q / (s @ y)) * s
        before, search = search, lbfgs.step(function, search, count)
        assert_close((search.variables - before.variables)[0], q)
        pairs.append((q, curvature * q))


def test_lbfgs_backs_away_from_nan_and_never_falls():
    def function(x):
        return (x.log() - 50 * x).sum(1), 1 / x - 50

    search = lbfgs.begin(function, torch.tensor([[0.3, 0.2], [0.4, 0.001]], dtype=torch.float64))
    for count in range(80):
        before, search = search.value, lbfgs.step(function, search, count)
        assert (search.value >= before).all()
        assert not search.memory.curvatures[search.value == before, 0, count % lbfgs.MEMORY].any()
    assert_close(search.variables, torch.full_like(search.variables, 0.02), 1e-5)


@pytest.mark.parametrize(
    ("objective", "groups"),
    [
        (energy_efficiency, (2, 2)),
        (EnergyEfficiency(circuit_power=1e-4), (2, 2, 2)),
        (geometric_mean, (2, 2, 2)),
    ],
)
def test_own_objectives_match_a_grid_of_built_in_problems(objective, groups):
    problem, points = grid(groups)
    solution = solve(problem.replace(objective=objective), history=True)
    best = torch.stack([objective(problem, x) for x in points]).amax(0)
    assert (solution.objective > 0.995 * best).all()
    assert_close(solution.objective, objective(problem, solution.point), 1e-5)
    assert_close(solution.history[:, -1], solution.objective, 1e-5)
    assert (solution.history.diff() >= -1e-5 * solution.objective[:, None]).all()
    assert solution.history.shape[1] == solution.iterations.max() + 1
    assert solution.converged.all()
    assert_feasible(problem, solution.point)


def test_the_starts_alone_find_the_power_and_the_groups_to_serve():
    def last_groups(problem, point):
        return group_rates(problem, point)[:, 1:].sum(1)

    def frugal(problem, point):
        return geometric_mean(problem, point) / (watts(point) + 1e-3)

    problem, points = grid((2, 2, 2))
    for objective, best in (
        (frugal, torch.stack([frugal(problem, x) for x in points]).amax(0)),
        (geometric_mean, geometric_mean(problem, points[1])),
        (own_sum, own_sum(problem, points[0])),
        (last_groups, solve(problem.replace(weights=[0, 1, 1])).objective),
    ):
        solution = solve(problem.replace(objective=objective), max_iterations=1, history=True)
        assert (solution.history[:, 0] > 0.99 * best).all()
        assert (solution.iterations == 4).all() and not solution.converged.any()


@pytest.mark.parametrize("power_dbm", [30, -30])
def test_the_sum_is_climbed_from_a_poor_start_at_any_snr(power_dbm):
    problem = draws(group_sizes=(3,), power_dbm=power_dbm)
    beams, tiles = initial_point(problem)
    solution = solve(problem.replace(objective=own_sum), start=Point(0 * beams, tiles), seed=3)
    best = solve(problem, start=solution.point).objective
    assert (solution.objective > 0.998 * best).all() and (best > 0).all()


def test_neither_unit_nor_direction_matters_with_floors():
    def cost(problem, point):
        return -(2.0**-40) * energy_efficiency(problem, point)

    cost.maximised = False
    problem = draws(group_sizes=(2, 1), power_dbm=40).replace(min_rate=[6.0, 0.0])
    gain, loss = (solve(problem.replace(objective=x)) for x in (energy_efficiency, cost))
    assert_close(-(2.0**40) * loss.objective, gain.objective, 1e-3)
    assert (gain.group_rates[:, 0] >= 6).all() and (gain.group_rates[:, 0] < 6.02).all()
    least = solve(problem.replace(objective="min_power")).point
    assert gain.objective.sum() > 1.01 * energy_efficiency(problem, least).sum()


def test_an_answer_depends_on_its_own_instance_alone(monkeypatch):
    extras = {"price": torch.tensor([0.0, 100.0, 10.0])}
    problem = draws(3).replace(objective=priced, extras=extras)
    whole = solve(problem, history=True, max_iterations=20)
    assert whole.power[0] > 2 * whole.power[2] > 4 * whole.power[1]
    monkeypatch.setattr(general, "CHUNK_ENTRIES", 1)
    with torch.inference_mode():
        apart = solve(problem.to(copy=True), history=True, max_iterations=20)
    assert_close(apart.history, whole.history, 1e-3)


def test_an_objective_may_hold_tensors_from_inference_mode():
    def answer():
        values = torch.tensor([1.0, 2.0])
        problem = draws().replace(objective=lambda *x: (group_rates(*x) * values).sum(1))
        return solve(problem, start=initial_point(problem), max_iterations=2).objective

    assert_close(torch.inference_mode()(answer)(), answer(), 1e-3)


def test_a_stage_keeps_its_best_point():
    problem = draws(group_sizes=(3, 3))
    start = solve(problem).point
    last, run = run_stage(problem, start, tau=1.0, max_iterations=20, tolerance=0.0)
    assert (sum_rate(problem, last) < sum_rate(problem, start)).all()
    assert_close(run.point, start)


def test_starts_at_which_the_objective_is_nan_are_passed_over():
    def undefined_at_zero(problem, point):
        return (group_rates(problem, point) - 0.1).log().sum(1)

    solution = solve(draws().replace(objective=undefined_at_zero), max_iterations=1)
    assert (solution.group_rates > 1).all()


def test_floors_out_of_reach_are_approached_in_proportion():
    problem = draws().replace(min_rate=[30.0, 10.0])
    solution = solve(problem.replace(objective=own_sum), max_iterations=1)
    nearest = solve(problem.replace(objective="min_power"))
    assert not solution.feasible.any()
    assert_close(solution.group_rates, nearest.group_rates, 1e-2)


def test_the_least_power_for_the_floors_is_a_start():
    problem = draws().replace(min_rate=[3.0, 1.0])
    solution = solve(problem.replace(objective=lambda _, point: -watts(point)), max_iterations=1)
    assert (solution.power < 1.001 * solve(problem.replace(objective="min_power")).power).all()


def test_starts_fit_the_size_and_the_phases_of_an_own_set():
    class Small(FeasibleSet):
        def project_beams(self, problem, beamformers):
            return super().project_beams(problem.replace(power=1e-3), beamformers)

        def project_reflection(self, problem, reflection):
            return problem.extras["phases"]

    problem = draws(group_sizes=(2, 2, 2))
    phases = initial_point(problem, "random").reflection
    own = problem.replace(feasible_set=Small(), extras={"phases": phases})
    expected = solve(problem.replace(power=1e-3), reflection=phases).objective
    assert_close(solve(own, max_iterations=1).objective / expected, torch.ones(2), 1e-3)


def test_options_are_honoured():
    problem = draws().replace(objective=geometric_mean)
    poor = initial_point(problem, "random")
    once = functools.partial(solve, problem, start=poor, max_iterations=1, history=True)
    alone, many, others = once(), once(num_starts=20), once(num_starts=20, seed=1)
    assert_close(alone.history[:, 0], geometric_mean(problem, poor), 1e-5)
    assert (many.objective > alone.objective).all() and (many.objective != others.objective).all()
    assert (solve(problem, start=poor, tolerance=1.0).iterations < 80).all()
    assert solve(problem, start=poor, max_iterations=1).history is None


def test_a_stall_at_a_kink_is_not_convergence():
    def kinked(problem, point):
        return user_rates(problem, point).unflatten(1, (2, 3)).amin(2).log().sum(1)

    solution = solve(draws(group_sizes=(3, 3)).replace(objective=kinked), max_iterations=1000)
    assert (solution.iterations < 1000).all() and not solution.converged.any()


@pytest.mark.parametrize("count", [2, 3])
def test_data_outside_extras_is_refused_by_name(count):
    problem, limit = draws(count), torch.ones(count)

    class Limited(FeasibleSet):
        def project_reflection(self, problem, reflection):
            return reflection.sgn() * limit[:, None]

    closure = {"objective": lambda problem, point: sum_rate(problem, point) * limit}
    for own in (closure, {"feasible_set": Limited()}):
        with pytest.raises(ValueError, match=r"^extras: "):
            solve(problem.replace(**own))
    with pytest.raises(ValueError, match=r"problem\.extras"):
        solve(draws(count + 2).replace(**closure), "apg")


def test_an_objective_that_cannot_be_climbed_is_refused():
    problem = draws().replace(extras={"price": torch.tensor([1.0, -1.0])})
    for objective, message in (
        (lambda x, point: sum_rate(x, point) * x.extras["price"].sqrt(), "NaN .* instance 1"),
        (lambda x, point: sum_rate(x, point).detach(), "no gradient"),
    ):
        with pytest.raises(ValueError, match=f"^objective: .*{message}"):
            solve(problem.replace(objective=objective), **QUICK)


@pytest.mark.parametrize("goal", ["sum", "max_min", "min_power"])
def test_a_bare_limit_matches_scaled_channels(goal):
    problem = draws(group_sizes=(1, 2, 2)).replace(**GOALS[goal])
    scaled = solve(problem.replace(irs_user=10 * problem.irs_user))
    solution = solve(problem.replace(feasible_set=Disc()), max_iterations=1)
    assert_close(solution.objective / scaled.objective, torch.ones(2), 2e-3)
    assert (solution.reflection.abs() < 10.001).all()


def test_a_convex_set_is_climbed_along_its_boundary():
    problem = draws(group_sizes=(1,))
    beams, tiles = initial_point(problem, "random")
    solution = solve(problem.replace(feasible_set=Disc()), start=Point(beams / 100, tiles))
    best = solve(problem.replace(irs_user=10 * problem.irs_user), start=solution.point)
    assert (solution.objective > 0.9995 * best.objective).all() and solution.converged.all()


def test_the_least_power_keeps_to_own_limits_on_the_beams():
    problem = draws(40, group_sizes=(1,))  # L-BFGS stalls on about one draw in ten
    limited = problem.replace(feasible_set=PerAntenna())
    targets = 0.995 * solve(limited).group_rates
    goal = {"objective": "min_power", "min_rate": targets}
    solution = solve(limited.replace(**goal), history=True)
    assert solution.feasible.all() and (solution.group_rates < targets + 0.01).all()
    assert (solution.beamformers.abs().square().sum(2) < 0.25001).all()
    assert (solution.power > solve(problem.replace(**goal)).power).all()
    assert (solution.history[:, 0] >= solution.history[:, -2]).all()
    assert_close(solution.history[:, -2], solution.power, 1e-2)


def test_states_share_the_phases_of_a_joint_projection():
    problem = SCENARIO.sample(1, states=3).replace(feasible_set=ActiveSurface())
    solution = solve(problem, **QUICK)
    assert (solution.reflection == solution.reflection[0]).all()
    assert 0.3 < radiated(problem, solution.point).max() / BUDGET < 1.001


@pytest.mark.parametrize("goal", GOALS)
def test_shared_phases_beat_those_of_every_single_state(goal):
    problem = draws(2, 3, group_sizes=(1, 2, 2), num_tiles=64).replace(**GOALS[goal])
    sign = -1 if goal == "min_power" else 1

    def score(solution):
        return sign * solution.objective.view(2, 3).mean(1)

    solution, free = solve(problem, max_iterations=30), solve(problem.replace(states=1))
    tiles = solution.reflection.view(2, 3, -1)
    assert (tiles == tiles[:, :1]).all() and solution.feasible.all()
    assert_feasible(problem, solution.point)
    for state in range(3):
        phases = free.reflection[state::3].repeat_interleave(3, 0)
        assert (score(solution) > score(solve(problem, reflection=phases))).all()
    refit = score(solve(problem, reflection=solution.reflection))
    assert (score(solution) > refit - 0.005 * refit.abs()).all()


def test_the_least_power_of_states_is_that_of_their_mean():
    problem = draws(1, 2, group_sizes=(1,), direct_blocked=True)
    links = problem.irs_user * torch.tensor([1.0, 30.0])[:, None, None]
    problem = problem.replace(irs_user=links, objective="min_power", min_rate=0.1)
    start = initial_point(problem, "random")
    weak, strong = solve(problem, start=start).power / solve(problem.replace(states=1)).power
    assert weak < 1.005 and strong > 1.1


def test_many_states_start_from_phases_that_suit_them_all():
    problem = draws(2, 8, num_tiles=64)
    first = solve(problem.replace(states=1)).reflection[::8].repeat_interleave(8, 0)
    start = solve(problem, max_iterations=1, history=True).history[::8, 0]
    assert (start > 1.005 * solve(problem, reflection=first).objective.view(2, 8).mean(1)).all()


def test_equal_states_are_solved_as_one():
    single = draws(group_sizes=(3, 3, 3))
    solution = solve(single[[0, 0, 1, 1]].replace(states=2), **QUICK)
    assert (solution.objective[::2] > 0.9999 * solve(single).objective).all()


def test_a_missed_floor_in_one_state_ranks_the_draw_below_any_value():
    problem = gaussian_problem(2, objective=own_sum, states=2, min_rate=[[0, 0, 0], [0, 0, 50.0]])
    solution = solve(problem, "apg", max_iterations=1, history=True)
    assert solution.feasible.tolist() == [True, False] and (solution.history == 0).all()


@settings(max_examples=8)
@given(hard_problems(), st.sampled_from([geometric_mean, energy_efficiency, "min_power"]))
def test_degenerate_problems_get_finite_feasible_answers(problem, objective):
    floor = None if objective is geometric_mean else 0.5
    problem = problem.replace(objective=objective, min_rate=floor, states=2)
    solution = solve(problem, max_iterations=3)
    assert solution.objective.isfinite().all()
    assert_feasible(problem, solution.point)
