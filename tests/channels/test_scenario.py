import math

import numpy as np
import pytest
import torch

from tests.helpers import assert_close
from unfold_irs import Scenario, with_estimation_error
from unfold_irs.channels.holdout import split_indices
from unfold_irs.channels.mix import ScenarioMix
from unfold_irs.channels.scenario import SPLITS


def test_chunks_match_one_batch_and_splits_share_nothing():
    scenario = Scenario(num_tiles=6)
    assert_close(scenario.sample(2, 1, offset=3).irs_user, scenario.sample(5, 1).irs_user[3:], 0)
    firsts = [
        scenario.sample(20, seed, split=split).direct[:, 0, 0]
        for split in SPLITS
        for seed in (0, 1)
    ]
    assert len(set(torch.cat(firsts).tolist())) == 120


def test_mean_gains_follow_the_link_budget():
    problem = Scenario(num_tiles=16, user_radius_m=2.0).sample(400, dtype=torch.complex128)
    noise, wavelength = 10**-20.4 * 1e7, 0.15
    transmitter, surface, users = (0, 20, 10), (30, 0, 5), (350, 50, 2)
    d1, d2 = math.dist(transmitter, surface), math.dist(surface, users)
    direct = (wavelength / (4 * math.pi)) ** 2 / math.dist(transmitter, users) ** 3
    cascade = 4 * wavelength**4 * (20 / d1) * (50 / d2) / (256 * math.pi**2 * d1**2 * d2**2)
    measured = [
        float(x.abs().square().mean()) for x in (problem.direct, problem.tx_irs, problem.irs_user)
    ]
    assert measured == pytest.approx([direct / noise, 1, cascade / noise], rel=0.04)
    assert float(problem.tx_irs.mean(0).abs().square().mean()) == pytest.approx(0.5, rel=0.04)


def test_blocked_link_and_rectangular_surface():
    problem = Scenario(surface_shape=(2, 7), direct_blocked=True, power_dbm=20).sample(2)
    assert problem.num_tiles == 14 and not problem.direct.any()
    assert problem.power.tolist() == pytest.approx([0.1, 0.1])


@pytest.mark.parametrize(
    "bad",
    [
        {"num_antennas": 0},
        {"num_tiles": 2.5},
        {"group_sizes": (2, 0)},
        {"group_sizes": 2},
        {"power_dbm": math.nan},
        {"weights": (1,)},
        {"surface_shape": (3, 3), "num_tiles": 10},
        {"carrier_hz": "2 GHz"},
        {"rician_direct": -1},
        {"direct_blocked": "no"},
        {"user_centre_m": (350, -50, 2)},
        {"user_radius_m": 0.01},
    ],
)
def test_bad_fields_are_named(bad):
    with pytest.raises(ValueError, match=f"^{next(iter(bad))}: expected"):
        Scenario(**bad).sample(1)


def test_estimation_error_has_the_stated_size_in_any_chunks():
    truth = Scenario().sample(100)
    estimate = with_estimation_error(truth, 0.1, seed=2)
    for name in ("direct", "tx_irs", "irs_user"):
        error = (getattr(estimate, name) - getattr(truth, name)).norm() / getattr(
            truth, name
        ).norm()
        assert float(error) ** 2 == pytest.approx(0.1, rel=0.1)
    assert_close(
        with_estimation_error(truth[98:], 0.1, seed=2, offset=98).direct, estimate.direct[98:], 1e-6
    )


def test_the_mix_covers_its_ranges():
    generator = np.random.default_rng(0)
    drawn = [ScenarioMix().draw(Scenario(), generator) for _ in range(300)]
    assert (
        {len(x.group_sizes) for x in drawn}
        == {n for x in drawn for n in x.group_sizes}
        == {1, 2, 3, 4}
    )
    assert {x.num_antennas for x in drawn} == set(range(2, 17))
    assert all(16 <= x.num_tiles <= 1024 and 0 <= x.power_dbm <= 35 for x in drawn)
    assert {x.direct_blocked for x in drawn} == {True, False}


@pytest.mark.parametrize("count", [3, 10, 101])
def test_the_splits_partition_a_file(count):
    assert sorted(
        i for split in SPLITS for i in split_indices(count, split, 0.15).tolist()
    ) == list(range(count))
