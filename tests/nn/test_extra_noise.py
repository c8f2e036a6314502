"""The layers' second smoothing: what it means for every kind of problem, and how it is stored."""

import math

import pytest
import torch

from tests.helpers import GOALS, assert_close, gaussian_problem
from unfold_irs import (
    APGLayer,
    FeasibleSet,
    ScaledAPGLayer,
    Scenario,
    UnfoldedAPG,
    group_rates,
    initial_point,
    load_network,
    rescale,
    save_network,
    shipped_network,
    solve,
    sum_rate,
    use_backend,
    user_rates,
)
from unfold_irs.core.rates import reception_at

each_backend = pytest.mark.parametrize("backend", ["auto", "torch"])
each_layer = pytest.mark.parametrize("kind", [APGLayer, ScaledAPGLayer])


def fairness(problem, point):
    return group_rates(problem, point).log().sum(1) + user_rates(problem, point).mean(1)


KINDS = GOALS | {
    "own": {"objective": fairness},
    "own_floor": {"objective": fairness, "min_rate": 0.2},
    "states": {"states": 2},
    "outage": {"error_covariance": 0.05, "outage": 0.1},
    "outage_own": {"error_covariance": 0.05, "outage": 0.1, "objective": fairness},
}


def divided(problem, noise):
    """The channels as users with that noise [B, K] have them."""
    root, covariance = noise.sqrt()[..., None], problem.error_covariance
    return problem.replace(
        direct=problem.direct / root,
        irs_user=problem.irs_user / root,
        error_covariance=None if covariance is None else covariance / noise[..., None, None],
    )


@each_backend
@each_layer
@pytest.mark.parametrize("name", KINDS)
def test_it_is_the_papers_iteration_for_noisier_users(name, kind, backend):
    problem = gaussian_problem(4, **KINDS[name])
    start, extra = initial_point(problem), torch.tensor([0.3, 0.3, 0.02, 0.02]).double()
    noisier = divided(problem, 1 + extra[:, None] * reception_at(problem, start).signal)
    layer = kind(0.05, 0.3, 2.0)
    with use_backend(backend):
        expected = rescale(problem, layer(noisier, start))
        assert_close(layer(problem, start, extra_noise=extra), expected, 1e-7)
        stored = kind(0.05, 0.3, 2.0, extra_noise=0.25)(problem, start)
        assert_close(stored, layer(problem, start, extra_noise=0.25))
        assert not torch.allclose(stored.reflection, layer(problem, start).reflection)


@each_backend
@each_layer
@pytest.mark.parametrize("name", KINDS)
def test_at_zero_a_layer_is_the_papers_exactly(name, kind, backend):
    problem = gaussian_problem(4, **KINDS[name], dtype=torch.complex64)
    start = initial_point(problem)
    with use_backend(backend):
        silenced = kind(extra_noise=0.1)(problem, start, extra_noise=0)
        assert_close(silenced, kind()(problem, start), 0)


def test_your_objective_and_feasible_set_see_the_true_channels():
    seen = []

    def objective(problem, point):
        seen.append(problem)
        return sum_rate(problem, point)

    class Watching(FeasibleSet):
        def project_beams(self, problem, beamformers):
            assert problem.noise is None
            seen.append(problem)
            return super().project_beams(problem, beamformers)

    problem = gaussian_problem(objective=objective, feasible_set=Watching())
    ScaledAPGLayer(extra_noise=0.5)(problem, initial_point(problem))
    assert any(x.noise is not None for x in seen)
    assert all(x.direct is problem.direct and x.irs_user is problem.irs_user for x in seen)


@each_backend
@pytest.mark.parametrize("name", ["sum", "floor", "outage"])
def test_a_problems_own_noise_reaches_rates_and_layers(name, backend):
    problem = gaussian_problem(**KINDS[name])
    start, noise = initial_point(problem), torch.linspace(1, 3, 15).double().view(3, 5)
    with use_backend(backend):
        for function in (user_rates, sum_rate, ScaledAPGLayer(extra_noise=0.1)):
            expected = function(divided(problem, noise), start)
            assert_close(function(problem.with_noise(noise), start), expected, 1e-7)


@pytest.mark.parametrize("name", ["own", "states", "outage"])
def test_gradients_pass_through_the_signals(name):
    problem = gaussian_problem(2, 2, 3, (1, 0, 1), **KINDS[name])
    beams, tiles = initial_point(problem)

    def stepped(extra, beams):
        return APGLayer(0.05, 0.3, 2.0)(problem, (beams, tiles), extra_noise=extra)

    inputs = (torch.tensor([0.2, 0.1]).double().requires_grad_(), (0.9 * beams).requires_grad_())
    assert torch.autograd.gradcheck(stepped, inputs, fast_mode=True)


@each_backend
@pytest.mark.parametrize("value", [-0.1, math.nan, math.inf, [0.1, 0.2]])
def test_a_bad_value_is_refused_by_name(value, backend):
    problem = gaussian_problem()
    with use_backend(backend), pytest.raises(ValueError, match="extra_noise"):
        APGLayer()(problem, initial_point(problem), extra_noise=value)
    with pytest.raises(ValueError, match="extra_noise"):
        APGLayer(extra_noise=value)


@pytest.mark.parametrize("noise", [torch.ones(5), torch.zeros(3, 5), torch.full((3, 5), math.nan)])
def test_a_problem_refuses_a_bad_noise(noise):
    with pytest.raises(ValueError, match="noise: expected"):
        gaussian_problem().with_noise(noise)


def test_no_noise_cannot_be_learned():
    with pytest.raises(ValueError, match="extra_noise"):
        APGLayer(learn_noise=True)


def test_a_subclass_with_its_own_step_gets_the_noise_as_a_fourth_setting():
    class Halved(APGLayer):
        def advance(self, problem, state, settings):
            return super().advance(problem, state, settings / 2)

    problem = gaussian_problem()
    start = initial_point(problem)
    for noise in (0.0, 0.4):
        expected = APGLayer(0.05, 0.3, 2.0, noise / 2)(problem, start)
        assert_close(Halved(0.1, 0.6, 4.0, noise)(problem, start), expected)


def test_a_new_scaled_stack_fades_both_smoothings_and_beats_one_without():
    network = UnfoldedAPG(layer="scaled")
    first, *_, last = (layer.named_settings() for layer in network.layers)
    assert first["extra_noise"] > 10 * last["extra_noise"] and 3 * first["tau"] < last["tau"]
    assert network.settings().shape == (20, 3) and len(list(network.parameters())) == 80
    problem = Scenario().sample(30, seed=3)
    plain = UnfoldedAPG(layer="scaled", tau=3.0, extra_noise=0)
    ours, theirs = (solve(problem, "unfolded", weights=x).sum_rate.mean() for x in (network, plain))
    assert ours > theirs + 1


@pytest.mark.parametrize(
    ("options", "learned"),
    [
        ({"learn_tau": False}, 2),
        ({"extra_noise": 0}, 3),
        ({"extra_noise": 0.1, "learn_noise": False}, 3),
        ({"learn_tau": False, "learn_noise": True}, 3),
    ],
)
def test_options_replace_the_schedule(options, learned):
    network = UnfoldedAPG(3, layer="scaled", tau=2.0, **options)
    assert len(list(network.parameters())) == 3 * learned
    for named in (layer.named_settings() for layer in network.layers):
        assert named["tau"] == 2.0
        assert named.get("extra_noise", 0) == options.get("extra_noise", named.get("extra_noise"))


def test_a_list_is_repeated_along_the_layers():
    network = UnfoldedAPG(5, layer="scaled", factor_irs=[4.0, 1.0], extra_noise=[0.5, 0.25, 0])
    named = [layer.named_settings() for layer in network.layers]
    assert [x["factor_irs"] for x in named] == [4, 1, 4, 1, 4]
    assert [x.get("extra_noise") for x in named] == [0.5, 0.25, None, 0.5, 0.25]
    for bad in ([], [1.0] * 6):
        with pytest.raises(ValueError, match="tau: expected"):
            UnfoldedAPG(5, layer="scaled", tau=bad)
    with pytest.raises(ValueError, match="tau: expected"):
        UnfoldedAPG(5, layer="scaled", tau=[1.0, 2.0], share_weights=True)


def test_a_state_dict_says_whether_there_is_noise(tmp_path):
    problem = gaussian_problem(dtype=torch.complex64)
    plain = UnfoldedAPG(layer=[ScaledAPGLayer(0.5 + i / 20) for i in range(20)])
    assert len(plain.state_dict()) == 60
    sources = (plain, shipped_network("unfolded"), UnfoldedAPG(layer="scaled", factor_irs=2.0))
    for target in (UnfoldedAPG(layer="scaled"), UnfoldedAPG(layer="scaled", extra_noise=0)):
        for source in (*sources, plain):
            target.load_state_dict(source.state_dict())
            save_network(target, tmp_path / "weights.safetensors")
            for network in (target, load_network(tmp_path / "weights.safetensors")):
                assert_close(network(problem), source(problem), 0)


def test_a_partial_state_dict_leaves_the_noise():
    layer = APGLayer(extra_noise=0.25)
    layer.load_state_dict({"log_tau": torch.tensor(0.0)}, strict=False)
    assert layer.named_settings()["extra_noise"] == 0.25
