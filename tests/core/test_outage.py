import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import GOALS, assert_close, gaussian_problem, hard_problems
from unfold_irs import Point, initial_point, user_rates
from unfold_irs.core.objectives import objective_of
from unfold_irs.core.objectives.targets import nearness
from unfold_irs.core.rates import effective_channel, user_nats, worst_in_group

ERRORS = 20_000


def with_error(problem, size, rank, outage=0.05):
    """The problem with errors of about ``size`` times the channel's power, and their factor."""
    generator = torch.Generator().manual_seed(1)
    shape = (*problem.direct.shape[:2], rank, problem.num_antennas)
    factor = torch.randn(shape, dtype=torch.complex128, generator=generator)
    factor *= math.sqrt(size / rank) * (problem.direct.norm(dim=2)[..., None, None] + 0.1)
    return problem.replace(error_covariance=factor.mH @ factor, outage=outage), factor


def share_below(problem, factor, point, nats):
    """By simulation, [B, K]."""
    generator = torch.Generator().manual_seed(2)
    white = torch.randn(ERRORS, factor.shape[2], dtype=factor.dtype, generator=generator)
    channels = effective_channel(problem, point.reflection)[:, :, None] + white @ factor
    gains = (channels @ point.beamformers[:, None].to(factor)).abs().square()
    own = problem.membership[:, None]
    rates = torch.log1p((gains * own).sum(-1) / (1 + (gains * ~own).sum(-1)))
    return (rates < nats[..., None]).double().mean(-1)


@pytest.mark.parametrize("outage", [0.01, 0.05, 0.2, 0.5, 0.9])
@pytest.mark.parametrize(
    ("sizes", "size", "rank"),
    [
        ({}, 0.003, 3),
        ({"power": 1e4, "dtype": torch.complex64}, 0.1, 1),
        ({"power": 1e-6}, 1e-8, 2),
        ({"groups": (0, 0)}, 100, 3),
        ({"antennas": 1, "power": 100}, 0.3, 1),
    ],
)
def test_each_user_falls_below_its_rate_as_often_as_promised(sizes, size, rank, outage):
    known = gaussian_problem(batch=1, **sizes)
    (problem, factor), point = with_error(known, size, rank, outage), initial_point(known)
    shares = share_below(problem, factor, point, user_nats(problem, point))
    slack = 0.04 * outage + 3.5 * math.sqrt(outage / ERRORS)
    assert (shares - outage).abs().max() < slack


@pytest.mark.parametrize("outage", [1e-9, 1e-3, 0.05])
def test_a_rayleigh_channel_has_its_exponential_quantile(outage):
    known = gaussian_problem(groups=(0,), antennas=1, power=1.0)
    problem = known.replace(direct=0 * known.direct, error_covariance=7.0, outage=outage)
    sinr = user_nats(problem, Point(known.direct.sgn(), 0 * known.irs_user[:, 0])).expm1()
    assert sinr.flatten().tolist() == pytest.approx([-7 * math.log1p(-outage)] * 3, rel=0.09)


@given(hard_problems(), st.sampled_from([0, 1e-20, 1e-3, 1e6]), st.booleans())
def test_rates_and_gradients_are_finite_and_no_error_changes_nothing(known, size, is_silent):
    problem, _ = with_error(known, size, 1)
    point = initial_point(known)
    point.beamformers[..., 0] *= not is_silent
    leaves = [x.requires_grad_() for x in (*point, problem.error_covariance)]
    nats = user_nats(problem, point)
    assert (nats >= 0).all() and nats.dtype == problem.power.dtype
    assert all(x.isfinite().all() for x in (nats, *torch.autograd.grad(nats.sum(), leaves)))
    assert not is_silent or not nats[:, problem.groups == 0].any()
    if size == 0:
        assert_close(nats, user_nats(known, point), 1e3 * torch.finfo(nats.dtype).eps)


@pytest.mark.parametrize("rates", [user_nats, user_rates])
def test_a_covariance_that_rounding_left_indefinite_is_taken_as_singular(rates):
    known = gaussian_problem(power=1e8)
    singular, _ = with_error(known.replace(direct=0 * known.direct), 100, 1)
    point = Point(initial_point(known).beamformers, 0 * known.irs_user[:, 0])
    lowered = singular.replace(error_covariance=singular.error_covariance - 1e-6 * torch.eye(3))
    assert_close(rates(lowered, point), rates(singular, point), 1e-2)


def test_first_and_second_derivatives_match_differences():
    known = gaussian_problem(batch=1, antennas=2, tiles=2, groups=(0, 1))
    problem, factor = with_error(known, 0.05, 2)

    def nats(beams, tiles, factor):
        return user_nats(problem.replace(error_covariance=factor.mH @ factor), Point(beams, tiles))

    leaves = [x.requires_grad_() for x in (*initial_point(known), factor)]
    assert torch.autograd.gradcheck(nats, leaves, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(nats, leaves, fast_mode=True)


def test_a_rate_does_not_depend_on_the_batch():
    problem, _ = with_error(gaussian_problem(power=[1e-3, 1, 1e3]), 0.3, 2)
    beams, tiles = initial_point(problem)
    alone = user_nats(problem[1], Point(beams[1:2], tiles[1:2]))
    assert_close(alone, user_nats(problem, Point(beams, tiles))[1:2], 1e-13)


@pytest.mark.parametrize("start", [1e-6, 1])
def test_the_least_power_just_meets_the_targets_that_hold(start):
    known = gaussian_problem(antennas=6, power=1e3, **GOALS["min_power"])
    problem, _ = with_error(known, 0.003, 6)
    goal, (beams, tiles) = objective_of(problem), initial_point(known)
    point = goal.rescale(problem, Point(beams * start**0.5, tiles))
    assert_close(nearness(problem, user_nats(problem, point)), torch.ones(3).double(), 1e-4)
    merit = goal.merit(problem, Point(beams, tiles))
    assert_close(
        goal.value_of_merit(problem, merit[:, None])[:, 0], goal.value(problem, point), 1e-4
    )


@pytest.mark.parametrize("name", ["max_min", "floor", "min_power"])
def test_settling_balances_the_rates_that_hold(name):
    known = gaussian_problem(antennas=6, power=30, weights=None, **GOALS[name])
    problem, _ = with_error(known, 0.003, 6)
    goal, (beams, tiles) = objective_of(problem), initial_point(known)
    point = Point(beams * torch.tensor([1, 0.1, 1]), tiles)
    settled = goal.settle(problem, point)
    assert (goal.merit(problem, settled) > goal.merit(problem, point).clamp_min(0)).all()
    ratios = worst_in_group(problem, user_nats(problem, settled))
    ratios /= 1 if name == "max_min" else problem.min_rate
    assert name == "floor" or (ratios.amax(1) < 1.005 * ratios.amin(1)).all()
