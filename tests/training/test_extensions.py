"""Training with states, outage, own objectives and whole models."""

import shlex
import warnings
from unittest import mock

import pytest
import torch

from tests.helpers import TINY_TRAINING, assert_close, call, gaussian_problem, read_csv
from tests.training import own_code
from tests.training.runs import SMALL, drawn_batches, learned, recorded, trained
from unfold_irs import (
    Scenario,
    UnfoldedAPG,
    group_rates,
    initial_point,
    load_network,
    save_problem,
    sum_rate,
    with_estimation_error,
)
from unfold_irs.channels.mix import ScenarioMix
from unfold_irs.nn.tools import user_nats
from unfold_irs.training import data
from unfold_irs.training.data import Stored, Synthetic
from unfold_irs.training.evolution import evolution_loss
from unfold_irs.training.objective import backpropagation_loss, score

OWN = "tests.training.own_code"
ONE_EPOCH = (*SMALL, "training.epochs=1")
each_way = pytest.mark.parametrize("spread", ["0.25", "null"])


@each_way
def test_batches_are_whole_draws_of_states(spread, here):
    with drawn_batches() as batches:
        trained("a", *ONE_EPOCH, "states=3", "scenario.taps=2", f"training.spread={spread}")
    assert {(x.num_draws, x.states) for x in batches} == {(4, 3)}
    assert len({number for x in batches for number in x.direct[:, 0, 0].tolist()}) == 3 * 12
    assert learned("a").isfinite().all() and recorded("a")["trained_on"]["states"] == 3


def test_the_states_of_a_draw_share_one_trial():
    problem, network = gaussian_problem(6, states=3), UnfoldedAPG(2, layer="scaled")
    trials = []
    network.layers[0].register_forward_pre_hook(lambda layer, _: trials.append(layer.log_tau))
    evolution_loss(network, problem, problem, 0.0, None, 0.3)
    by_draw = trials[0].view(-1, 3)
    assert (by_draw == by_draw[:, :1]).all() and len(by_draw.unique()) == len(by_draw)


@pytest.mark.parametrize(("draws", "trials"), [(1, 32), (16, 256), (200, 400)])
def test_trials_move_a_setting_alike_in_nearby_layers(draws, trials):
    problem, network = gaussian_problem(draws, tiles=1), UnfoldedAPG(32, layer="scaled")
    moved = []
    for layer in network.layers:
        layer.register_forward_pre_hook(
            lambda x, _: moved.append(torch.stack([x.log_tau, x.log_extra_noise]))
        )
    torch.manual_seed(0)
    evolution_loss(network, problem, problem, 0.0, None, 0.3)
    taus, noises = torch.stack(moved).unbind(1)
    assert taus.shape == (32, trials) and taus.std(1).mean() == pytest.approx(0.3, 0.1)
    together = torch.cat([taus, noises]).corrcoef()
    assert together[:32, :32].diagonal(1).mean() > 0.3
    assert together.diagonal(16).mean().abs() < 0.15 > together.diagonal(32).mean().abs()


class Scale(torch.nn.Module):
    """Multiplies the beams by e^x, where x may be [B]."""

    def __init__(self):
        super().__init__()
        self.x = torch.nn.Parameter(torch.zeros(()))

    def forward(self, problem, point):
        return point._replace(beamformers=point.beamformers * self.x.exp().view(-1, 1, 1))


def slope_from_trials(gains, states=1, clip=None):
    """Of the mean of ``gains`` times ln |F|^2, with trials at x = 0.1 and -0.1."""

    def gain(problem, point):
        return 100 + problem.extras["gain"] * (own_code.watts(problem, point) / problem.power).log()

    extras = {"gain": torch.tensor(gains)}
    problem = gaussian_problem(len(gains), objective=gain, states=states, extras=extras)
    network = UnfoldedAPG(layer=[Scale()])
    with mock.patch("torch.randn", lambda *shape: torch.full(shape, 0.5**0.5)):  # two parts of e
        evolution_loss(network, problem, problem, 0.0, clip, 0.1).loss.backward()
    return -network.layers[0].x.grad.item() * 100 / 2


def test_trials_over_states_follow_their_mean():
    assert slope_from_trials([1.0, 2.0, 6.0, 0.0, 4.0, 5.0], states=3) == pytest.approx(3, 0.01)


@pytest.mark.parametrize("sign", [1, -1])
def test_trials_are_clipped_on_both_sides(sign):
    slope = slope_from_trials([1.0, 1.0, 1.0, sign * 50.0], clip=2.0)
    assert slope == pytest.approx((3 + 2 * sign) / 4, 0.01)


def test_a_draws_states_share_their_drawn_target():
    mix = ScenarioMix(num_tiles=(4, 4), goals=("min_rate",))
    with mock.patch.object(data, "reachable_rates", lambda x: torch.ones(len(x), x.num_groups)):
        targets = Synthetic(Scenario(), mix, states=3).batch("train", 0, 2, 0).min_rate[:, 0]
    assert targets.unique_consecutive(return_counts=True)[1].tolist() == [3, 3]


def test_the_splits_of_a_file_never_cut_a_draw():
    problem = Scenario(num_tiles=4).sample(10, states=3)
    source, marks = Stored(problem, 0.15), problem.direct[:, 0, 0]
    for split, rows in (("train", slice(18)), ("validation", slice(18, 24))):
        drawn = torch.cat([source.batch(split, n, 4, 0).direct[:, 0, 0] for n in range(9)])
        assert set(drawn.tolist()) == set(marks[rows].tolist())
    assert source.describe()["file"]["states"] == 3


@each_way
def test_with_outage_the_promised_rate_is_trained(spread, here):
    options = (*ONE_EPOCH, "estimation_error=0.01", "outage=0.05", f"training.spread={spread}")
    with drawn_batches() as batches:
        trained("a", *options, "training.steps_per_epoch=2", "model.num_layers=1")
    assert {x.outage for x in batches} == {0.05} and recorded("a")["trained_on"]["outage"] == 0.05
    point = initial_point(batches[0])
    blind = batches[0].replace(error_covariance=None, outage=None)
    assert (score(batches[0], point) < score(blind, point)).all() and learned("a").isfinite().all()


def test_outage_needs_an_error_to_guard_against(here):
    with pytest.raises(ValueError, match=r"outage: .*set estimation_error"):
        trained("a", *SMALL, "outage=0.05")
    assert not (here / "a").exists()
    stored = with_estimation_error(gaussian_problem(), 0.01, outage=0.05)
    assert [x.outage for x in Synthetic(Scenario(), outage=0.2).seen_and_scored(stored, 0)] == [
        0.2,
        0.2,
    ]


@pytest.mark.parametrize("spread", [None, 1e-4])
def test_layers_see_the_estimates_and_are_scored_on_the_truth(spread):
    seen, truth = Synthetic(Scenario(), estimation_error=0.3).seen_and_scored(gaussian_problem(), 0)
    network = UnfoldedAPG(1, layer="scaled", factor_beam=0.1, factor_irs=0.1)
    arguments = (network, seen, truth, 0.0, None)
    result = evolution_loss(*arguments, spread) if spread else backpropagation_loss(*arguments)
    on_truth, on_estimates = (sum_rate(x, network(seen)).detach() for x in (truth, seen))
    assert torch.equal(truth.direct, gaussian_problem().direct)
    assert_close(result.score[:3], on_truth, 1e-3)
    assert (on_truth - on_estimates).abs().min() > 0.05


def test_an_own_objective_is_climbed_smoothed_and_reported_exactly():
    problem, taus = gaussian_problem(), []

    def watched(problem, point):
        taus.append((torch.is_grad_enabled(), problem.smoothing is not None))
        return own_code.own_sum(problem, point)

    network, own = UnfoldedAPG(1, layer=own_code.Dimmer), problem.replace(objective=watched)
    result = backpropagation_loss(network, own, own, 0.0, None)
    assert set(taus) == {(True, True), (False, False)}
    assert_close(result.score, sum_rate(problem, network(problem)).detach())


@pytest.mark.parametrize("power", [1e-4, 1.0])
def test_an_own_objective_is_smoothed_alike_at_any_snr_but_its_targets_are_not(power):
    problem, seen = gaussian_problem(power=power), []
    point = initial_point(problem)

    def constant(problem, point):
        seen.append(problem.smoothing)
        return 1 + 0 * own_code.watts(problem, point)

    own = problem.replace(objective=constant, min_rate=1.1 * group_rates(problem, point))
    backpropagation_loss(UnfoldedAPG(layer=[Scale()]), own, own, 0.0, None)
    assert_close(seen[0] * user_nats(problem, point).mean(1), torch.full_like(own.power, 50), 1e-6)
    assert_close(score(own.smoothed(1.0), point), torch.full_like(own.power, 1 - 5 * 3 / 11), 1e-6)


@pytest.mark.parametrize(
    ("options", "least", "most"), [("", 0, 0.01), ("min_rate=1 model.logit=-5", 0.02, 0.6)]
)
def test_a_minimised_objective_falls_as_far_as_the_targets_allow(options, least, most, here):
    model = (f"model.layer={OWN}.Dimmer", "model.num_layers=1", f"objective={OWN}.watts")
    recipe = ("training.steps_per_epoch=25", "training.learning_rate=0.6")
    result = trained("a", *ONE_EPOCH, *model, *recipe, *options.split())
    problem = Scenario(num_tiles=9).sample(2)
    watts = own_code.watts(problem, load_network(result.weights, own_code.Dimmer)(problem)).mean()
    assert least < watts < most
    assert (
        result.score <= -watts + 1e-6 if options else result.score == pytest.approx(-watts.item())
    )


def test_a_whole_model_trains_and_is_compared(here, capsys):
    options = [x for x in ONE_EPOCH if "num_layers" not in x]
    call("train", *options, f"model.network={OWN}.Model", "model.num_layers=5", "output_dir=a")
    network = load_network("a/weights.safetensors", own_code.Model)
    (model,) = network.layers
    assert model.num_layers == 5 and network.trained_on["whole_model"] == {"iterations": 5}
    assert model.layer.named_settings()["step_irs"] != 1.5
    printed = shlex.split(capsys.readouterr().out.splitlines()[-1])[2:]
    call("evaluate", *printed, "draws=2", "methods=[]", "figures=[]", "output_dir=e")
    assert [float(row["iterations"]) for row in read_csv("e/summary.csv")] == [5]


def test_a_whole_model_given_as_a_layer_is_pointed_out(here, monkeypatch):
    monkeypatch.setattr("lightning.Trainer.fit", lambda *_, **__: None)
    with pytest.warns(UserWarning, match=f"4 iterations itself.*model.network={OWN}.Model"):
        trained("a", "mix=null", f"model.layer={OWN}.Model")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "model.layer")
        save_problem("double.npz", gaussian_problem(9))
        trained("b", "data.path=double.npz", f"model.layer={OWN}.Model", "model.num_layers=1")
        trained("c", "mix=null", "model.layer=examples.momentum.Momentum")
    noted = ["whole_model" in recorded(folder)["trained_on"] for folder in "abc"]
    assert noted == [False, True, False]


def test_own_channels_are_seen_through_pilots_and_evaluated_alike(here, capsys):
    problems = ("channels.num_tiles=3", f"channels={OWN}.draw", "pilots.length=8")
    options = (*TINY_TRAINING, *problems, f"model.layer={OWN}.Calibrated", "model.num_layers=1")
    with drawn_batches("validation") as batches:
        call("train", *options, "output_dir=a")
    seen, truth = batches[0]
    assert seen.extras["pilots"].shape == (4, 4, 2, 4) and truth.num_tiles == 3
    assert not torch.equal(seen.direct, truth.direct)
    assert load_network("a/weights.safetensors", own_code.Calibrated).layers[0].error > 0
    assert set(problems) <= set(capsys.readouterr().out.split())
    call("train", *options, "output_dir=b")
    assert torch.equal(learned("a"), learned("b"))
