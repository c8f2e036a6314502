import math
import subprocess
import sys
import warnings

import pytest
import torch
from torch.autograd import forward_ad
from torch.func import grad, hessian, jacfwd, jacrev, vmap

from tests.helpers import ROOT, assert_close
from unfold_irs import (
    FeasibleSet,
    GradientWarning,
    Problem,
    Scenario,
    UnfoldedAPG,
    group_rates,
    initial_point,
    solve,
    sum_rate,
)

GOALS = {
    "sum": {},
    "max_min": {"objective": "max_min"},
    "floor": {"min_rate": [1.0, 6.0]},
    "min_power": {"objective": "min_power", "min_rate": [2.0, 3.0]},
}


def sample(goal, **changes):
    scenario = Scenario(num_tiles=36, group_sizes=(3, 2), weights=(1.0, 0.8))
    return scenario.sample(4, seed=2, dtype=torch.complex128).replace(**GOALS[goal] | changes)


@pytest.mark.parametrize("goal", GOALS)
def test_the_gradient_is_that_of_the_optimal_value(goal):
    problem, generator = sample(goal), torch.Generator().manual_seed(0)
    names = ["direct", "tx_irs", "irs_user"]
    names += ["power", "weights"] * (goal != "min_power") + ["min_rate"] * (
        "min_rate" in GOALS[goal]
    )
    leaves = {name: getattr(problem, name).clone().requires_grad_() for name in names}
    solution = solve(problem.replace(**leaves))
    assert solution.backend == "numba" and solution.feasible.all()
    assert_close(solution.objective.detach(), solve(problem).objective, 0)
    reported = {"max_min": "objective", "min_power": "power"}.get(goal, "sum_rate")
    gradients = torch.autograd.grad(getattr(solution, reported).sum(), list(leaves.values()))
    for name, gradient in zip(names, gradients, strict=True):
        value = getattr(problem, name)
        noise = torch.randn(value.shape, dtype=value.dtype, generator=generator)
        # Partly along the gradient, since a change across it is lost in the solver's tolerance.
        change = 5e-3 * value.norm() * (noise / noise.norm() + gradient / gradient.norm())
        up, down = (
            solve(problem.replace(**{name: value + x}), start=solution.point, tolerance=1e-8)
            for x in (change, -change)
        )
        measured = (up.objective - down.objective).sum() / 2
        assert (gradient.conj() * change).real.sum() / measured == pytest.approx(1, abs=0.05), name


@pytest.mark.parametrize(
    "options", [{"method": "no_irs"}, {"method": "random_irs"}, {"phase_bits": 2}]
)
def test_a_fixed_surface_stays_fixed(options):
    problem = sample("sum")
    power = problem.power.clone().requires_grad_()
    solve(problem.replace(power=power), **options).sum_rate.sum().backward()
    up, down = (solve(problem.replace(power=x), **options).sum_rate for x in (1.1, 0.9))
    assert power.grad.sum() / ((up - down).sum() / 0.2) == pytest.approx(1, abs=0.05)


def test_phases_on_a_grid_stay_fixed():
    problem = sample("max_min")
    problem.irs_user.requires_grad_()
    on_grid = solve(problem, phase_bits=1)
    held = solve(problem, start=on_grid.point, reflection=on_grid.reflection)
    ours, theirs = (
        torch.autograd.grad(x.objective.sum(), problem.irs_user) for x in (on_grid, held)
    )
    assert (ours[0] - theirs[0]).norm() < 0.02 * theirs[0].norm()


def test_beams_below_the_cap_do_not_follow_it():
    problem = sample("min_power")
    problem.power.requires_grad_()
    solve(problem).sum_rate.sum().backward()
    assert not problem.power.grad.any()


def test_a_start_may_hang_on_what_is_differentiated():
    def rate(power):
        problem = sample("sum", power=power)
        return solve(problem, start=initial_point(problem)).sum_rate.mean()

    assert grad(rate)(RATE) / ((rate(2.1) - rate(1.9)) / 0.2) == pytest.approx(1, abs=0.05)


def test_power_at_its_cap_follows_the_cap():
    problem = sample("min_power", min_rate=30.0)
    power = problem.power.clone().requires_grad_()
    with pytest.warns(GradientWarning, match="solve: 4 instances miss their min_rate"):
        solve(problem.replace(power=power)).power.sum().backward()
    assert_close(power.grad, torch.ones_like(power), 1e-6)


RATE = torch.tensor(2.0, dtype=torch.float64)


def least_power(method, **options):
    """(2^rate - 1) / 9 watts, as a function of the rate."""
    one = torch.ones(1, 1, 1, dtype=torch.complex128)
    links = (one, one.expand(1, 2, 1), one.expand(1, 1, 2))

    def watts(rate):
        problem = Problem(*links, [0], 10.0, objective="min_power", min_rate=rate)
        return solve(problem, method, max_iterations=2, **options).power.sum()

    return watts


def by_dual_tensor(function):
    def tangent(x):
        with forward_ad.dual_level():
            return forward_ad.unpack_dual(function(forward_ad.make_dual(x, x / x))).tangent

    return tangent


@pytest.mark.filterwarnings("ignore:solve. the long learned steps")
@pytest.mark.parametrize("mode", [grad, jacrev, jacfwd, by_dual_tensor])
@pytest.mark.parametrize("method", ["refined", "preconditioned", "unfolded", "apg"])
def test_first_derivatives_are_right_in_every_mode(method, mode):
    assert float(mode(least_power(method))(RATE)) == pytest.approx(4 * math.log(2) / 9, rel=1e-3)


@pytest.mark.parametrize(
    "mode",
    [
        lambda f: lambda x: torch.autograd.functional.hessian(f, x),
        hessian,
        lambda f: grad(grad(f)),
        lambda f: jacrev(jacfwd(f)),
        lambda f: jacfwd(jacfwd(f)),
    ],
)
def test_second_derivatives_are_right_or_refused(mode):
    through_layers = mode(least_power("unfolded", weights=UnfoldedAPG(1)))(RATE)
    assert float(through_layers) == pytest.approx(4 * math.log(2) ** 2 / 9, rel=1e-3)
    for function in (least_power("refined"), least_power("preconditioned", phase_bits=1)):
        with pytest.raises(ValueError, match=r"^solve: has first derivatives only"):
            mode(function)(RATE)


@pytest.mark.parametrize("method", ["refined", "unfolded"])
def test_vmap_is_refused(method):
    def by_closure(price):
        problem = sample("sum", objective=lambda *given: price * sum_rate(*given))
        return solve(problem, method).objective

    for function in (least_power(method), by_closure):
        with pytest.raises(ValueError, match=r"^solve: cannot run under vmap"):
            vmap(function)(RATE.expand(2))


def test_a_first_call_may_be_under_a_transform():
    script = """
import torch
from unfold_irs import Scenario, solve
problem = Scenario(num_tiles=4, group_sizes=(3, 3)).sample(1, dtype=torch.complex128)
for method in ("preconditioned", "unfolded", "refined", "mm", "random_irs"):
    rate = lambda power: solve(problem.replace(power=power), method, max_iterations=2).sum_rate[0]
    slope, power = torch.func.grad(rate)(problem.power), problem.power.clone().requires_grad_()
    assert torch.allclose(slope, torch.autograd.grad(rate(power), power)[0]) and slope != 0
    rate(problem.power)
"""
    result = subprocess.run(
        [sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr


def test_doubtful_gradients_warn_at_the_callers_line():
    problem = sample("sum")
    problem.power.requires_grad_()
    with pytest.warns(GradientWarning, match='chaotic.*method="refined"') as caught:
        solve(problem, "unfolded", max_iterations=2)
    assert caught[0].filename == __file__
    with pytest.warns(GradientWarning, match="more users than antennas"):
        solve(problem, "preconditioned", max_iterations=1)
    with pytest.warns(GradientWarning, match="apg ends short of an optimum on 4 instances"):
        solve(problem, "apg", "random", max_iterations=1)
    with warnings.catch_warnings(action="error"):
        solve(problem)
        solve(problem, "unfolded", weights=UnfoldedAPG(2, layer="scaled"))
        solve(problem.detach(), "unfolded")


class PerAntenna(FeasibleSet):
    def project_beams(self, problem, beamformers):
        watts = (beamformers.real**2 + beamformers.imag**2).sum(2, keepdim=True)
        return beamformers / (4 * watts / problem.power[:, None, None]).clamp_min(1).sqrt()


def efficiency(problem, point):
    watts = (point.beamformers.real**2 + point.beamformers.imag**2).sum((1, 2))
    return sum_rate(problem, point) / (watts + problem.extras["circuit"])


def with_circuit(x, **goal):
    return {"objective": efficiency, "extras": {"circuit": 0.1 * x.expand(2)}} | goal


#: From a number near 1 to the arguments of the problem.
EXTENDED = {
    "extras": with_circuit,
    "own floors": lambda x: with_circuit(x / x, min_rate=4 * x),
    "parameter": lambda x: {"objective": lambda *given: sum_rate(*given) ** x},
    "feasible_set": lambda x: {"feasible_set": PerAntenna(), "power": x},
    "states": lambda x: {"states": 2, "objective": "max_min", "power": x},
    "states, power": lambda x: {"states": 2, "objective": "min_power", "min_rate": 2 * x},
    "outage": lambda x: {"error_covariance": 0.3 * x, "outage": 0.05},
}


@pytest.mark.parametrize("kind", EXTENDED)
def test_the_optimal_value_of_any_problem_has_its_gradient(kind):
    base = Scenario(num_tiles=9, group_sizes=(2, 1)).sample(2, seed=2, dtype=torch.complex128)
    x = torch.ones((), dtype=torch.float64, requires_grad=True)
    solution = solve(base.replace(**EXTENDED[kind](x)))
    solution.objective.sum().backward()
    up, down = (
        solve(base.replace(**EXTENDED[kind](x.detach() + change)), start=solution.point)
        for change in (0.05, -0.05)
    )
    assert x.grad / ((up.objective - down.objective).sum() / 0.1) == pytest.approx(1, abs=0.05)


def test_a_single_precision_model_may_be_the_objective():
    model = torch.nn.Linear(2, 1)
    torch.nn.init.ones_(model.weight)
    problem = Scenario(num_tiles=4).sample(2)
    solution = solve(problem.replace(objective=lambda *given: model(group_rates(*given))[:, 0]))
    solution.objective.sum().backward()
    assert_close(model.weight.grad[0], solution.group_rates.sum(0), 0.02)


def test_held_phases_have_the_gradient_of_the_best_beams_value():
    problem = sample("max_min")
    angles = initial_point(problem, "random").reflection.angle()

    def worst(angles):
        return solve(problem, reflection=torch.exp(1j * angles)).objective.sum()

    slope = grad(worst)(angles)
    change = 0.1 * slope / slope.norm()
    measured = (worst(angles + change) - worst(angles - change)) / 2
    assert (slope * change).sum() / measured == pytest.approx(1, abs=0.05)
