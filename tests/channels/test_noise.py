"""The noise of estimates, be it of a stated size or that of pilots."""

import pytest
import torch

from tests.helpers import assert_close
from unfold_irs import Pilots, Scenario, with_estimation_error

SCENARIO = Scenario(num_tiles=16)


def link_error(truth, **options):
    return with_estimation_error(truth, 0.1, **options).tx_irs - truth.tx_irs


def pilot_noise(truth, **options):
    seen = Pilots(64, 1e-3, prior=SCENARIO.sample(2))(truth, **options)
    through = torch.einsum(
        "btm,bkm,bmn->bktn", seen.extras["patterns"], truth.irs_user, truth.tx_irs
    )
    return seen.extras["pilots"] - truth.direct[:, :, None] - through


NOISES = [link_error, pilot_noise]


def correlation(first, second):
    first, second = first.flatten(), second.flatten()
    return float((first.conj() @ second).abs() / first.norm() / second.norm())


@pytest.mark.parametrize("noise_of", NOISES)
def test_without_a_seed_other_channels_get_other_noise_and_the_same_ones_the_same(noise_of):
    truth, other = (SCENARIO.sample(8, seed) for seed in (0, 1))
    noise = noise_of(truth)
    assert torch.equal(noise_of(SCENARIO.sample(8)), noise)
    assert correlation(noise, noise_of(other)) < 0.15
    assert correlation(noise, noise_of(truth.replace(direct=-truth.direct))) < 0.15
    assert correlation(noise_of(truth, seed=0), noise_of(other, seed=0)) > 0.9
    assert correlation(noise_of(truth, seed=0), noise_of(truth, seed=1)) < 0.15


@pytest.mark.parametrize("noise_of", NOISES)
@pytest.mark.parametrize("seed", [None, 3])
def test_noise_is_the_same_in_any_chunks_and_precision_and_differs_between_copies(noise_of, seed):
    truth = SCENARIO.sample(3, states=2)
    noise = noise_of(truth, seed=seed)
    assert_close(noise_of(truth.draws(2), seed=seed, offset=2), noise[4:], 1e-5)
    assert_close(noise_of(truth.to(torch.complex128), seed=seed).to(noise), noise, 1e-4)
    copies = noise_of(SCENARIO.sample(1)[[0] * 8], seed=seed)
    assert correlation(copies[:4], copies[4:]) < 0.2


def test_estimates_without_a_seed_can_be_differentiated_by_torch_func():
    truth = SCENARIO.sample(2)

    def size(gain):
        return with_estimation_error(truth.replace(direct=gain * truth.direct), 0.1).direct.norm()

    assert torch.func.grad(size)(torch.tensor(1.0)) > 0


def test_a_covariance_that_no_memory_could_hold_is_refused():
    truth = Scenario(num_antennas=10_000, num_tiles=1).sample(6)
    with pytest.raises(ValueError, match=r"^outage: expected at most 2,000,000,000"):
        with_estimation_error(truth, 0.1, outage=0.05)
