import numpy as np
import pytest
import torch

from tests.helpers import assert_close
from unfold_irs import Scenario, with_estimation_error
from unfold_irs.channels.geometry import distances
from unfold_irs.channels.mix import ScenarioMix
from unfold_irs.channels.models import GaussianLinks
from unfold_irs.core.rates import effective_channel

LINKS = ("direct", "tx_irs", "irs_user")
CLEAR = {"rician_direct": 1e12, "rician_tx_irs": 1e12, "rician_irs_user": 1e12}


def distance_from_white(truth, estimate, phases):
    """Of the effective channel's errors, once whitened by the covariance that they claim."""
    error = effective_channel(truth, phases) - effective_channel(estimate, phases)
    factor = torch.linalg.cholesky(estimate.error_covariance)
    white = torch.linalg.solve_triangular(factor, error.conj()[..., None], upper=False)
    return ((white @ white.mH).mean((0, 1)) - torch.eye(4)).abs().max()


@pytest.mark.parametrize("taps", [None, 3])
def test_a_draw_and_its_estimate_depend_on_its_number_alone(taps):
    scenario = Scenario(num_tiles=6, taps=taps)
    whole, last = scenario.sample(5, 1, states=4), scenario.sample(2, 1, offset=3, states=4)
    assert (len(whole), whole.states, whole.num_draws) == (20, 4, 5)
    estimates = with_estimation_error(whole, 0.1), with_estimation_error(last, 0.1, offset=3)
    for name in LINKS:
        assert_close(getattr(last, name), getattr(whole, name)[12:], 0)
        assert_close(getattr(estimates[1], name), getattr(estimates[0], name)[12:], 1e-6)


def test_the_first_state_and_a_single_tap_are_the_ordinary_draw():
    ordinary = Scenario(num_tiles=6).sample(3)
    fading, flat = (Scenario(num_tiles=6, taps=taps).sample(3, states=4) for taps in (None, 1))
    for name in LINKS:
        assert_close(getattr(fading, name)[::4], getattr(ordinary, name), 0)
        assert_close(getattr(flat, name), getattr(ordinary, name).repeat_interleave(4, 0), 1e-6)


@pytest.mark.parametrize("taps", [None, 3])
def test_states_and_realisations_keep_the_places_and_renew_the_scattering(taps):
    clear = Scenario(num_tiles=6, taps=taps, **CLEAR)
    arguments = {"seed": 4, "split": "validation", "offset": 7, "states": 3}
    users = clear.user_positions(2, **arguments)
    assert users.shape == (6, 4, 3)
    for realisation in (0, 1):
        problem = clear.sample(2, **arguments, realisation=realisation)
        for link, elements in (
            (problem.direct, clear.antenna_positions()),
            (problem.irs_user, clear.tile_positions()),
        ):
            paths = np.stack([distances(x, elements) for x in users]) / clear.wavelength_m
            assert np.allclose(link.sgn().numpy(), np.exp(-2j * np.pi * paths), atol=1e-4)
    scenario = Scenario(num_tiles=6, taps=taps)
    drawn = [scenario.sample(2, states=3, realisation=x).tx_irs[:, 0, 0] for x in range(3)]
    assert len(set(torch.cat(drawn).tolist())) == 18


def test_subcarriers_come_from_falling_taps_with_the_line_of_sight_in_the_first():
    problem = Scenario(num_tiles=64, taps=4).sample(50, states=8)
    taps = torch.fft.ifft(problem.tx_irs.unflatten(0, (50, 8)), dim=1)
    specular, scattered = taps.mean(0).abs().square().mean((1, 2)), taps.var(0).mean((1, 2))
    profile = np.logspace(0, -1, 4)
    assert specular.tolist() == pytest.approx([0.5] + [0] * 7, abs=0.02)
    assert scattered.tolist() == pytest.approx([*profile / profile.sum() / 2, 0, 0, 0, 0], abs=0.01)


def test_the_mix_and_gaussian_links_take_states():
    scenario = ScenarioMix().draw(Scenario(taps=2), np.random.default_rng(0))
    assert scenario.taps == 2 and scenario.sample(2, states=3).num_draws == 2
    whole, last = (
        GaussianLinks(Scenario(), (1, 1, 1)).sample(
            3 - first, 0, split="test", offset=first, states=2, dtype=torch.complex64
        )
        for first in (0, 2)
    )
    assert_close(last.direct, whole.draws(2).direct, 0)
    assert not torch.equal(*last.direct)


@pytest.mark.parametrize("bad", [{"states": 0}, {"states": 10**9}, {"realisation": -1}])
def test_bad_arguments_are_named(bad):
    with pytest.raises(ValueError, match=f"^{next(iter(bad))}: expected"):
        Scenario().sample(1, **bad)


@pytest.mark.parametrize(
    ("fields", "size"),
    [({}, 0.02), (CLEAR, 0.02), (dict.fromkeys(CLEAR, 0) | {"direct_blocked": True}, 0.5)],
)
def test_estimates_know_the_covariance_of_their_error(fields, size):
    truth = Scenario(num_tiles=8, **fields).sample(500, dtype=torch.complex128)
    estimate = with_estimation_error(truth, size, outage=0.1)
    assert estimate.outage == 0.1
    assert_close(estimate.tx_irs * (1 + size), with_estimation_error(truth, size).tx_irs, 1e-12)
    phases = torch.polar(torch.ones(500, 8), torch.linspace(0, 1e4, 4000).view(500, 8))
    assert distance_from_white(truth, estimate, phases) < 0.12


def test_no_error_has_no_covariance_and_an_estimate_is_no_truth():
    estimate = with_estimation_error(Scenario(num_tiles=4).sample(2), 0, outage=0.05)
    assert estimate.outage == 0.05 and not estimate.error_covariance.any()
    with pytest.raises(ValueError, match=r"^outage: expected true channels"):
        with_estimation_error(estimate, 0.1, outage=0.05)


@pytest.mark.parametrize("taps", [None, 2])
def test_a_known_line_of_sight_leaves_only_the_scattering_to_estimate(taps):
    scenario = Scenario(num_tiles=8, taps=taps, direct_blocked=True, **dict.fromkeys(CLEAR, 10))
    truth, mean = (scenario.sample(300, states=2, realisation=x) for x in (0, None))
    assert float(mean.tx_irs.abs().square().mean()) == pytest.approx(10 / 11)
    estimate = with_estimation_error(truth, 0.1, outage=0.05, prior_mean=mean)
    assert not estimate.direct.any()
    phases = mean.irs_user[:, 0].sgn().conj() * mean.tx_irs[..., 0].sgn().conj()
    assert distance_from_white(truth, estimate, phases) < 0.15
    assert distance_from_white(truth, with_estimation_error(truth, 0.1, outage=0.05), phases) > 0.3
    for bad in ({"prior_mean": mean}, {"prior_mean": mean[:2], "outage": 0.05}):
        with pytest.raises(ValueError, match=r"^prior_mean: expected"):
            with_estimation_error(truth, 0.1, **bad)
