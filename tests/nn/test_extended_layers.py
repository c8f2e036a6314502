"""Layers and tools on shared surfaces and joint constraints."""

import pytest
import torch

from tests.helpers import assert_close, gaussian_problem
from unfold_irs import (
    APGLayer,
    FeasibleSet,
    Point,
    ScaledAPGLayer,
    gradients,
    initial_point,
    smoothed_objective,
    step_scale,
    use_backend,
)
from unfold_irs.core.objectives import meets_targets, objective_of
from unfold_irs.nn.tools import group_rates, merit

SHARED = gaussian_problem(batch=4, antennas=6, states=2)


def by_draw(values):
    return values.unflatten(0, (-1, 2))


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_the_shared_phases_follow_the_mean_gradient(backend):
    beams, tiles = initial_point(SHARED, "random")
    shared = tiles[::2].clone().requires_grad_()
    with use_backend(backend):
        value = smoothed_objective(SHARED, Point(beams, shared.repeat_interleave(2, 0)), 2.0)
        (twice,) = torch.autograd.grad(by_draw(value).mean(1).sum(), shared)
        expected = (twice / 2).repeat_interleave(2, 0)
        assert_close(gradients(SHARED, Point(beams, tiles), 2.0).reflection, expected)
        stepped = APGLayer(0.0, 0.3, 2.0)(SHARED, Point(beams, tiles))
    assert_close(stepped.reflection, (tiles + 0.3 * expected).sgn())


def test_a_draws_states_share_a_scale_and_a_start_that_knows_them_all():
    start = initial_point(SHARED)
    scales = by_draw(step_scale(SHARED, start)[1])
    assert_close(scales[:, 0], scales[:, 1])
    swapped = SHARED[[1, 0, 3, 2]].replace(power=SHARED.power[[1, 0, 3, 2]])
    assert_close(initial_point(swapped).reflection, start.reflection)
    tiles = by_draw(ScaledAPGLayer()(SHARED, start).reflection)
    assert torch.equal(tiles[:, 0], tiles[:, 1])


def test_a_draw_is_ranked_by_its_mean_and_below_any_other_if_a_state_misses_a_floor():
    start = initial_point(SHARED)
    apart = by_draw(merit(SHARED.replace(states=1), start))
    assert_close(merit(SHARED, start)[::2], apart.mean(1))
    floors = 0.5 * group_rates(SHARED, start)
    floors[0] *= 2.1
    assert (merit(SHARED.replace(min_rate=floors), start) > 0).tolist() == [False] * 2 + [True] * 2


def test_a_draws_least_power_is_ranked_by_the_mean_watts():
    start = initial_point(SHARED)
    floors = torch.tensor([0.9, 0.1, 0.5, 0.5])[:, None] * group_rates(SHARED, start)
    frugal = SHARED.replace(objective="min_power", min_rate=floors)
    loads = objective_of(frugal).rescale(frugal, start).beamformers.abs().square().sum((1, 2))
    assert_close(merit(frugal, start)[::2], -by_draw(loads / frugal.power).mean(1).log())


def test_a_target_is_met_to_a_thousandth_of_a_bit():
    problem = gaussian_problem(min_rate=1.0)
    rates = torch.tensor([1.0, 0.9995, 0.998])[:, None].expand(3, 3)
    assert meets_targets(problem, rates).tolist() == [True, True, False]


def test_a_joint_projection_holds_after_each_of_the_two_steps():
    seen = []

    class Tied(FeasibleSet):
        def project(self, problem, point):
            beams, tiles = super().project(problem, point)
            seen.append(beams)
            return Point(beams, tiles / beams.norm(dim=(1, 2))[:, None])

    problem = gaussian_problem(feasible_set=Tied())
    start = initial_point(problem)
    seen.clear()
    beams, tiles = APGLayer(0.1, 0.3)(problem, start)
    assert len(seen) == 2
    assert_close(tiles.abs(), (1 / beams.norm(dim=(1, 2)))[:, None].expand_as(tiles))
