"""The authors' tools, and the scaled layer that is made of them."""

import pytest
import torch

from tests.helpers import GOALS, assert_close, gaussian_problem
from unfold_irs import (
    APGLayer,
    Point,
    ScaledAPGLayer,
    beam_gradient,
    gradients,
    initial_point,
    project,
    project_beams,
    project_reflection,
    reflection_gradient,
    rescale,
    smoothed_objective,
    solve,
    step_scale,
    sum_rate,
)


@pytest.mark.parametrize("goal", GOALS)
def test_gradients_are_those_of_the_smoothed_objective(goal):
    problem, tau = gaussian_problem(**GOALS[goal]), torch.tensor([1.0, 2.0, 9.0])
    point = Point(*(x.requires_grad_() for x in initial_point(problem, "random")))
    twice = torch.autograd.grad(smoothed_objective(problem, point, tau).sum(), point)
    expected = Point(twice[0] / 2, twice[1] / 2)
    assert_close(gradients(problem, point, tau), expected)
    apart = beam_gradient(problem, point, tau), reflection_gradient(problem, point, tau)
    assert_close(Point(*apart), expected)


def test_the_step_scale_follows_its_definition():
    problem, tau = gaussian_problem(1, power=7.0), 2.0
    point = initial_point(problem, "random")

    def amplitudes(beams, tiles):
        return ((problem.direct + problem.irs_user * tiles[:, None] @ problem.tx_irs) @ beams)[0]

    gains, own = amplitudes(*point).abs().square(), problem.membership
    total, signal = gains.sum(1) + 1, gains[own]
    share = torch.exp(-tau * torch.log(total / (total - signal)))
    attention = (problem.weights / (share @ own.double()))[problem.groups] * share
    weight = (attention / total)[:, None] * torch.where(
        own, 1, (signal / (total - signal))[:, None]
    )
    (beams, tiles), slope = point, gradients(problem, point, tau)
    along_beams = slope[0] - beams * (beams.conj() * slope[0]).real.sum() / 7
    along_tiles = slope[1] - tiles * (tiles.conj() * slope[1]).real
    moved = amplitudes(beams + along_beams, tiles), amplitudes(beams, tiles + along_tiles)
    for x, g, there, scale in zip(
        point, (along_beams, along_tiles), moved, step_scale(problem, point, tau), strict=True
    ):
        bend = (weight * (there - amplitudes(*point)).abs().square()).sum()
        assert_close(scale[0], 1 / (bend / g.norm() ** 2 + 0.1 * g.norm() / x.norm()))


def test_a_scaled_layer_is_the_papers_iteration_with_these_steps():
    problem = gaussian_problem()
    start = initial_point(problem)
    result = ScaledAPGLayer(0.7, 3.0, 2.0)(problem, start)
    step_beam = 0.7 * step_scale(problem, start, 2.0)[0]
    step_irs = 3.0 * step_scale(problem, Point(result.beamformers, start.reflection), 2.0)[1]
    assert_close(result, APGLayer(tau=2.0)(problem, start, step_beam=step_beam, step_irs=step_irs))


@pytest.mark.parametrize(
    "objective", ["sum", lambda p, x: 1e3 * smoothed_objective(p.replace(objective="sum"), x)]
)
def test_a_scaled_layer_does_not_care_about_units(objective):
    problem = gaussian_problem(objective=objective)
    other = problem.replace(
        direct=1e6 * problem.direct, irs_user=1e6 * problem.irs_user, power=1e-12 * problem.power
    )
    here, there = (ScaledAPGLayer()(x, initial_point(x)) for x in (problem, other))
    assert_close(Point(1e6 * there[0], there[1]), here, 1e-6)
    assert not torch.allclose(here[1], initial_point(problem)[1])


def test_projections_and_the_least_power():
    problem = gaussian_problem(objective="min_power", min_rate=0.01)
    point = initial_point(problem)
    outside = Point(3 * point[0], 0.2 * point[1])
    assert_close(project(problem, outside), point)
    assert_close(
        Point(project_beams(problem, outside[0]), project_reflection(problem, outside[1])), point
    )
    for lowered in (rescale(problem, point), APGLayer()(problem, point)):
        assert (lowered[0].abs().square().sum((1, 2)) < problem.power / 2).all()
    with pytest.raises(ValueError, match=r"beamformers: expected shape"):
        project_beams(problem, point[1])
    with pytest.raises(ValueError, match="tau: expected a positive"):
        gradients(problem, point, 0)


def test_scaled_layers_lower_the_power_if_an_objective_wants_that():
    def profit(problem, point):
        return sum_rate(problem, point) - 2 * point.beamformers.abs().square().sum((1, 2))

    problem = gaussian_problem(groups=(0,), power=10.0, objective=profit)
    best = solve(problem, "apg").objective
    assert (best > 1).all() and (solve(problem, "unfolded").objective > 0.9 * best).all()
