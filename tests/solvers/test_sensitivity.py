import pytest
import torch

from tests.helpers import assert_close
from unfold_irs import Scenario, solve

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


def test_power_at_its_cap_follows_the_cap():
    problem = sample("min_power", min_rate=30.0)
    power = problem.power.clone().requires_grad_()
    solve(problem.replace(power=power)).power.sum().backward()
    assert_close(power.grad, torch.ones_like(power), 1e-6)
