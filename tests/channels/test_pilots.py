import numpy as np
import pytest
import torch

from tests.helpers import assert_close, gaussian_problem
from unfold_irs import (
    FeasibleSet,
    Pilots,
    Problem,
    Scenario,
    UnfoldedAPG,
    initial_point,
    solve,
    sum_rate,
)
from unfold_irs.core.pilot_patterns import require_trained_patterns

SCENARIO = Scenario(num_tiles=6, rician_tx_irs=10.0, rician_irs_user=10.0)
PRIOR, TRUTH = SCENARIO.sample(200, split="train"), SCENARIO.sample(20)


def cascade(problem):
    return problem.irs_user[..., None] * problem.tx_irs[:, None]


def noiseless(truth, patterns):
    through = torch.einsum("tm,bkmn->bktn", patterns.to(truth.dtype), cascade(truth))
    return truth.direct[:, :, None] + through


@pytest.mark.parametrize("subframes", [1, 6, 7, 12])
def test_pilots_follow_their_equation(subframes):
    truth = SCENARIO.sample(300, dtype=torch.complex128)
    seen = Pilots(4 * subframes, 0.5, prior=PRIOR)(truth, seed=0)
    patterns, received = seen.extras["patterns"], seen.extras["pilots"]
    assert patterns.shape == (300, subframes, 6) and received.shape == (300, 4, subframes, 4)
    assert_close(patterns.abs(), torch.ones(patterns.shape).double())
    noise = received - noiseless(truth, patterns[0])
    assert float(noise.abs().square().mean()) == pytest.approx(1 / (4 * 0.5), rel=0.05)
    design = torch.cat([torch.ones(subframes, 1), patterns[0]], 1)
    is_orthogonal = torch.allclose(design.mH @ design, subframes * torch.eye(7).to(design))
    assert is_orthogonal == (subframes > 6)


@pytest.mark.parametrize("subframes", [2, 9])
def test_the_estimate_is_the_lmmse_one_with_tiles_of_rank_one(subframes):
    """Against the formula with the whole covariance, of so many draws that none is shrunk."""
    shared = gaussian_problem(40_000, 2, 3, (0, 1, 1), power=1.0)
    links = {"tx_irs": shared.tx_irs + 2, "irs_user": shared.irs_user + shared.direct[..., :1]}
    prior, truth = shared.replace(**links)[5:], shared.replace(**links)[:5]
    pilots = Pilots(3 * subframes, 0.1, prior=prior)
    seen = pilots(truth)
    design = np.kron(np.c_[np.ones(subframes), pilots.patterns.numpy()], np.eye(2))
    estimates = []
    for k in range(3):
        draws = torch.cat([prior.direct[:, k], cascade(prior)[:, k].flatten(1)], 1).numpy()
        mean, covariance = draws.mean(0), np.cov(draws.T)
        cross = covariance @ design.conj().T
        gain = cross @ np.linalg.inv(design @ cross + np.eye(2 * subframes) / 0.3)
        received = seen.extras["pilots"][:, k].flatten(1).numpy()
        estimates.append((mean + (received - design @ mean) @ gain.T).reshape(5, 4, 2))
    expected = torch.from_numpy(np.stack(estimates, 2))
    left, values, right = torch.linalg.svd(expected[:, 1:])
    nearest = values[..., :1, None] * left[..., :1] @ right[..., :1, :]
    assert_close(seen.direct, expected[:, 0], 5e-3)
    assert_close(cascade(seen), nearest.transpose(1, 2), 5e-3)


@pytest.mark.parametrize("draws", [2, 200])
@pytest.mark.parametrize("fields", [{}, {"direct_blocked": True}])
def test_the_rate_tends_to_that_of_known_channels_even_with_a_small_prior(draws, fields):
    scenario = Scenario(num_tiles=6, power_dbm=50.0, **fields)
    prior, truth = scenario.sample(draws, split="train"), scenario.sample(30)
    known = sum_rate(truth, initial_point(truth)).mean()
    settings = ((16, None), (800, None), (800, 1e9))
    seen = (Pilots(length, power, prior=prior)(truth) for length, power in settings)
    few, many, loud = (float(sum_rate(truth, initial_point(x)).mean() / known) for x in seen)
    assert few < 0.9 and few < many and loud == pytest.approx(1, abs=0.01)


def test_of_two_truths_with_the_same_pilots_the_same_is_seen():
    truth = TRUTH.to(torch.complex128).replace(extras={"copy": TRUTH.direct}, min_rate=1.0)
    pilots = Pilots(8, prior=PRIOR)
    design = torch.cat([torch.ones(2, 1), pilots.patterns], 1)
    unseen = torch.linalg.svd(design).Vh[-1].conj()  # a change that no subframe shows
    flat = truth.replace(tx_irs=torch.ones_like(truth.tx_irs))
    other = flat.replace(direct=flat.direct + unseen[0], irs_user=flat.irs_user + unseen[1:])
    seen, alike = pilots(flat, seed=0), pilots(other, seed=0)
    assert seen.extras.keys() == {"pilots", "patterns"} and seen.min_rate.eq(1).all()
    for name, tensor in seen.tensors().items():
        assert_close(alike.tensors()[name], tensor, 1e-7)


def test_patterns_are_recognised_in_any_precision_and_others_are_refused():
    pilots = Pilots(8, prior=PRIOR)
    seen = Pilots(8, 5.0, prior=SCENARIO.sample(9, seed=1))(TRUTH, seed=4)
    for same in (seen, seen.to(torch.complex128)):
        require_trained_patterns(pilots.describe(), same)
    swapped = seen.replace(extras=seen.extras | {"patterns": seen.extras["patterns"].flip(1)})
    for other in (TRUTH, swapped, Pilots(12, prior=PRIOR)(TRUTH)):
        with pytest.raises(ValueError, match=r"^pilots: .*pilots.length=8 on 6 tiles"):
            require_trained_patterns(pilots.describe(), other)


@pytest.mark.parametrize(
    "run",
    [
        lambda network, problem: network(problem),
        lambda network, problem: network.trajectory(problem),
        lambda network, problem: solve(problem, network.method, weights=network),
        lambda network, problem: solve(problem, network.method, weights=network, phase_bits=1),
    ],
)
@pytest.mark.parametrize("layer", ["scaled", "preconditioned"])
def test_built_in_layers_refuse_other_patterns_however_they_run(layer, run):
    pilots, network = Pilots(8, prior=PRIOR), UnfoldedAPG(2, layer=layer)
    network.trained_on = {"pilots": pilots.describe()}
    run(network, pilots(TRUTH))
    with pytest.raises(ValueError, match=r"^pilots: .*pilots.length=8 on 6 tiles"):
        run(network, Pilots(12, prior=PRIOR)(TRUTH))


def sized(users, tiles, antennas):
    shapes = ((users, antennas), (tiles, antennas), (users, tiles))
    return Problem(*(torch.ones(2, *x, dtype=torch.complex64) for x in shapes), [0] * users, 1.0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"length": 6}, "pilots.length: expected a multiple of the 4 users"),
        ({"length": 0}, "pilots.length: expected a whole number"),
        ({"length": 400_000}, "pilots.length: expected at most 100,000"),
        ({"power": -1.0}, "pilots.power: expected a positive"),
        ({"prior": PRIOR[0]}, "prior: expected at least 2"),
        ({"prior": SCENARIO}, "prior: expected a Problem"),
        ({"prior": PRIOR[:2].replace(power=[1, 2])}, "pilots.power_dbm"),
        ({"prior": sized(4, 2500, 4)}, "pilots: expected at most 10,000 unknowns"),
        ({"prior": sized(4, 2000, 4), "length": 8000}, "pilots.length: .* estimator's matrices"),
        ({"truth": Scenario(num_tiles=7).sample(1)}, "truth: expected the prior's K 4, M 6"),
        ({"truth": TRUTH.replace(error_covariance=0.1, outage=0.1)}, "outage is not supported"),
        (
            {"truth": TRUTH.replace(extras={"cost": TRUTH.power}, feasible_set=FeasibleSet())},
            r"extras \(cost\) are hidden",
        ),
    ],
)
def test_what_pilots_cannot_do_is_refused_by_name(arguments, message):
    arguments = {"length": 8, "prior": PRIOR, "truth": TRUTH} | arguments
    truth = arguments.pop("truth")
    with pytest.raises(ValueError, match=message):
        Pilots(**arguments)(truth)
