import math

import numpy as np
import pytest
import torch

from tests.helpers import assert_close
from unfold_irs import Scenario, with_estimation_error
from unfold_irs.channels.geometry import distances, place_users
from unfold_irs.channels.holdout import split_indices
from unfold_irs.channels.mix import ScenarioMix
from unfold_irs.channels.models import GaussianLinks
from unfold_irs.channels.seeding import SPLITS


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
        {"taps": 0},
        {"taps": 10**9},
    ],
)
def test_bad_fields_are_named(bad):
    with pytest.raises(ValueError, match=f"^{next(iter(bad))}: expected"):
        Scenario(**bad).sample(1)


@pytest.mark.parametrize(
    ("sizes", "name"),
    [
        ({"num_tiles": 10**7}, "num_tiles"),
        ({"num_tiles": 10**30}, "num_tiles"),
        ({"surface_shape": (4000, 4000)}, "surface_shape"),
        ({"num_antennas": 10**6}, "num_antennas"),
        ({"group_sizes": (10**7,)}, "group_sizes"),
        ({"group_sizes": (1,) * 5000}, "group_sizes"),
        ({"num_tiles": 10**6, "num_antennas": 1000}, "num_antennas, num_tiles and group_sizes"),
    ],
)
def test_absurd_sizes_are_refused_by_name(sizes, name):
    with pytest.raises(ValueError, match=f"^{name}: expected at most"):
        Scenario(**sizes)


def test_real_sizes_are_allowed_and_an_absurd_batch_is_not():
    assert Scenario(num_tiles=100_000, num_antennas=64, group_sizes=(8,) * 16).entries > 10**7
    assert Scenario(num_tiles=1024, group_sizes=(250,) * 4).sample(1).num_users == 1000
    with pytest.raises(ValueError, match=r"^batch_size: expected at most"):
        Scenario().sample(10**9)


def test_a_crowd_keeps_its_distance():
    users = place_users(np.random.default_rng(0), (5, -3, 2), 6.0, 500, 0.3)
    assert (distances(users, users) + np.eye(500)).min() >= 0.3
    assert distances(users, np.array([[5, -3, 2]])).max() <= 6


def test_gaussian_links_have_exactly_their_gains_in_any_chunks():
    scenario = Scenario(num_antennas=10, group_sizes=(1, 1, 1, 1))
    model = GaussianLinks(scenario, (10, 1, 1))
    problem = model.sample(3, 0, split="test", offset=0, states=1, dtype=torch.complex128)
    for link, norm in ((problem.direct, 400), (problem.tx_irs, 1000), (problem.irs_user, 400)):
        assert link.abs().square().sum((1, 2)).tolist() == pytest.approx([norm] * 3)
    last = model.sample(1, 0, split="test", offset=2, states=1, dtype=torch.complex128)
    assert_close(last.direct, problem.direct[2:], 0)
    assert not torch.equal(problem.direct[0], problem.direct[1])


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
    assert sorted(i for split in SPLITS for i in split_indices(count, split, 0.15)) == list(
        range(count)
    )
