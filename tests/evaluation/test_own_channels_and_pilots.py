"""The keys ``channels`` and ``pilots``, in both commands."""

import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.channels import own_code
from tests.evaluation.commands import evaluate, rates, refusal
from tests.helpers import TINY_TRAINING, assert_close, call, read_csv
from unfold_irs import (
    Pilots,
    Scenario,
    UnfoldedAPG,
    initial_point,
    load_network,
    save_network,
    save_problem,
    sum_rate,
)

pytestmark = pytest.mark.usefixtures("here")

CODE = "tests.channels.own_code"
NO_SCENARIO = "scenario.num_tiles=null"
SPY = ("methods=[]", f"custom.spy._target_={CODE}.spy")
OWN = (NO_SCENARIO, f"channels._target_={CODE}.draw", *SPY)
FILE = (NO_SCENARIO, "data.path=mine.npz", *SPY)
PILOTS = ("pilots.length=4", "pilots.prior_draws=40")
SHORT_TRAINING = [x for x in TINY_TRAINING if not x.startswith("model.")]


@pytest.fixture(autouse=True)
def _nothing_seen_yet():
    own_code.SEEN.clear()
    own_code.DRAWN.clear()


def marks(problems):
    return [x for problem in problems for x in problem.direct[:, 0, 0].cfloat().tolist()]


@pytest.mark.parametrize("function", ["draw", "from_globals"])
@pytest.mark.parametrize("more", [(), PILOTS, ("estimation_error=0.1",)])
def test_own_draws_follow_the_seed_and_no_chunk_size(function, more):
    options = (*OWN, f"channels._target_={CODE}.{function}", "draws=70", *more)
    for folder, change in (("a", "chunk_size=70"), ("b", "chunk_size=27"), ("c", "seed=1")):
        evaluate(*options, change, folder=folder)
    np.testing.assert_allclose(rates("spy", "a"), rates("spy", "b"), rtol=1e-5)
    assert len({*rates("spy", "a"), *rates("spy", "c")}) == 140


def test_own_keys_are_set_and_swept_on_the_command_line():
    options = (f"channels={CODE}.draw", "channels.gain=0", "channels.states=2", "draws=3")
    axes = ("sweep.num_tiles=[2,5]", "sweep.power_dbm=[20]", "pilots.length=[2,6]")
    call("evaluate", *options, *axes, *SPY, "pilots.prior_draws=9", "figures=[]", "output_dir=out")
    shapes = [tuple(x.extras["patterns"].shape) for x in own_code.SEEN]
    assert sorted(shapes) == [(6, 1, 2), (6, 1, 5), (6, 3, 2), (6, 3, 5)]
    for seen in own_code.SEEN:
        assert seen.states == 2 and not seen.direct.any()
        assert seen.power.tolist() == pytest.approx([0.1] * 6)
    rows = read_csv("out/summary.csv")
    assert {(x["num_tiles"], x["pilots.length"]) for x in rows} == {
        (m, t) for m in "25" for t in "26"
    }


@pytest.mark.parametrize("function", ["any_keys", "needs_a_key"])
def test_a_sweep_reaches_any_key_and_extends_a_folder(function):
    for tiles in ([2], [2, 4]):
        evaluate(*OWN, f"channels._target_={CODE}.{function}", f"sweep.channels.num_tiles={tiles}")
    assert [x.num_tiles for x in own_code.SEEN] == [2, 4]


def test_an_edit_of_the_function_runs_its_rows_again(monkeypatch, capsys):
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    for gain in (1, 1, 2):
        text = f"from {CODE} import draw as d\ndef draw(n, g): return d(n, g, gain={gain})\n"
        Path("edited_model.py").write_text(text)
        evaluate(*OWN, "channels._target_=edited_model.draw")
        del sys.modules["edited_model"]
    first, second = own_code.SEEN
    assert_close(second.direct, 2 * first.direct, 0)
    assert "edited_model changed" in capsys.readouterr().out


def faulty(fault):
    return f"channels._target_={CODE}.faulty channels.fault={fault}"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (faulty("tuple"), "to return a Problem of 2 draws, got tuple"),
        (faulty("count"), "to return a Problem of 2 draws, got 3 draws"),
        (faulty("shape"), f"channels: in {CODE}.faulty, "),
        (faulty("fixed_seed"), "do not follow its generator"),
        (faulty("no_seed"), "do not follow its generator"),
        (faulty("sizes"), "faulty differ in num_tiles"),
        (faulty("estimates"), "channels: expected true channels"),
        (f"channels._target_={CODE}.needs_a_key", "missing a required argument: 'num_tiles'"),
        (f"channels._target_={CODE}.SEEN", "channels: expected a function"),
        ("channels._target_=null channels.gain=2", "channels.gain: is a key of your channel model"),
        ("channels._target_=null sweep.channels.gain=[2]", "sweep.channels.gain: is a key of your"),
        ("channels.gian=2", "Did you mean gain?"),
        ("scenario.num_tiles=4", "scenario.num_tiles: has no effect with channels="),
        ("sweep.taps=[2]", "sweep.taps: is a key of the scenario"),
        ("link_gains=[1,1,1]", "link_gains: has no effect with channels="),
        ("data.path=mine.npz", "channels: has no effect on the file"),
        ("states=2", "states: has no effect"),
        ("pilots=4", "Did you mean pilots.length=4?"),
        ("pilots.length=3", "pilots.length: expected a multiple of the 2 users"),
        ("pilots.power_dbm=10", "pilots.power_dbm: has no effect without pilots.length"),
        ("pilots.length=4 outage=0.1", "outage: is not supported with pilots"),
        ("pilots.length=4 sweep.estimation_error=[0,0.1]", "estimation_error: is not supported"),
        ("pilots.length=4 pilots.prior_draws=99000000", "pilots.prior_draws: expected at most"),
        ("pilots.length=4 channels.num_tiles=5000", "pilots: expected at most 10,000 unknowns"),
    ],
)
def test_a_slip_is_refused_by_name_before_anything_is_written(options, message, here):
    assert message in refusal(*OWN, *options.split())
    assert not list(here.iterdir())


@pytest.mark.parametrize("command", ["train", "evaluate"])
def test_a_typed_key_of_the_scenario_is_refused_even_at_its_default(command, capsys):
    with pytest.raises(SystemExit):
        call(command, f"channels={CODE}.draw", "scenario.num_antennas=4")
    assert "is set as channels.num_antennas" in capsys.readouterr().err


@pytest.mark.parametrize("source", ["scenario", "file"])
def test_methods_see_pilots_whose_prior_is_of_training_draws_and_are_scored_on_the_truth(source):
    scenario, options = Scenario(num_tiles=9), SPY
    prior, truth, first = scenario.sample(40, split="train"), scenario.sample(4), 0
    if source == "file":  # of 30 draws, 22 are for training and the last 4 for test
        save_problem("mine.npz", prior[:30].replace(extras={"copy": prior.direct[:30]}))
        prior, truth, first, options = prior[:22], prior[26:30], 26, FILE
    evaluate(*options, *PILOTS, "pilots.power_dbm=20")
    (seen,), expected = own_code.SEEN, Pilots(4, 0.1, prior=prior)(truth, 0, first)
    assert seen.tensors().keys() == expected.tensors().keys()
    for name, tensor in expected.tensors().items():
        assert_close(seen.tensors()[name], tensor, 1e-5)
    np.testing.assert_allclose(rates("spy"), sum_rate(truth, initial_point(expected)), 1e-4)


def test_pilots_keep_a_files_training_draws_out_of_the_evaluation():
    save_problem("mine.npz", Scenario(num_tiles=9).sample(30))
    assert "data.split: expected test or validation" in refusal(*FILE, *PILOTS, "data.split=all")


def test_pilots_have_no_curve_and_a_swept_null_is_known_channels():
    evaluate("sweep.pilots.length=[4,null]", "pilots.prior_draws=9", "max_iterations=2")
    evaluate("max_iterations=2", folder="known")
    assert rates("apg")[4:].tolist() == rates("apg", "known").tolist()
    assert len(read_csv("out/curves.csv")) == len(read_csv("known/curves.csv"))


def test_training_validation_and_test_share_no_own_draw():
    own = (f"channels={CODE}.draw", f"model.network={CODE}.Spy")
    call("train", *own, *SHORT_TRAINING, "output_dir=run")
    trained = set(marks(own_code.SEEN))
    own_code.SEEN.clear()
    evaluate(*OWN, "draws=64")
    assert len(trained) == 4 * (2 * 3 + 2) and trained.isdisjoint(marks(own_code.SEEN))


def test_a_model_is_trained_on_pilots_alone_and_refuses_other_patterns(capsys):
    own = (f"channels={CODE}.draw", f"model.network={CODE}.Spy", *PILOTS)
    call("train", *own, *SHORT_TRAINING, "output_dir=run")
    assert all(x.extras.keys() == {"pilots", "patterns"} for x in own_code.SEEN)
    assert set(marks(own_code.SEEN)).isdisjoint(marks(own_code.DRAWN))
    weights = ("custom={}", "weights=run/weights.safetensors", f"layer={CODE}.Spy")
    evaluate(*OWN, *weights, *PILOTS, "pilots.power_dbm=20", "channels.gain=2", folder="fits")
    notes = " ".join(capsys.readouterr().out.split())
    assert "pilots.power_dbm 20, trained on 30" in notes and "channels.gain 2, trained on" in notes
    for other in ("pilots.length=6", "pilots.length=4 channels.num_tiles=4", "pilots.length=null"):
        assert "pilots.length=4 on 3 tiles" in refusal(*OWN, *weights, *other.split())
    network = load_network("run/weights.safetensors", own_code.Spy)
    truth = own_code.DRAWN[0]
    with pytest.raises(ValueError, match=r"pilots.length=4 on 3 tiles"):
        network(Pilots(6, prior=truth)(truth))


@pytest.fixture
def saved_spy():
    network = UnfoldedAPG(1, layer=own_code.Spy, num_tiles=9)
    network.trained_on = {"scenario": {"num_tiles": 9}}
    save_network(network, "spy.safetensors")
    return "methods=[]", "weights=spy.safetensors", f"layer={CODE}.Spy"


def test_noise_that_a_model_draws_follows_the_seed_however_often_it_is_timed(
    saved_spy, monkeypatch
):
    options = (*saved_spy, f"custom.built._target_={CODE}.Spy", "custom.built.num_tiles=9")
    for folder, repeats in (("once", 1), ("thrice", 3)):
        monkeypatch.setattr("unfold_irs.evaluation.calls._MOST_REPEATS", repeats)
        monkeypatch.setattr("unfold_irs.evaluation.calls._ENOUGH_SECONDS", 99)
        torch.manual_seed(repeats)
        evaluate(*options, folder=folder)
    for method in ("unfolded_local", "built"):
        assert rates(method, "once").tolist() == rates(method, "thrice").tolist()


def test_a_model_of_fixed_size_names_the_size_that_it_was_trained_on(saved_spy):
    assert "num_tiles 16, trained on 9" in refusal(*saved_spy, "scenario.num_tiles=16")


def test_the_error_covariance_counts_in_the_size_limits():
    large = ("scenario.num_antennas=2000", "draws=200", "chunk_size=200", "estimation_error=0.1")
    assert "chunk_size: expected at most" in refusal(*large, "outage=0.1")


def test_the_example_model_beats_the_linear_estimator():
    small = ("model.components=100", "model.fit_draws=1000", "pilots.prior_draws=200")
    call("train", "model=pilots", *small, *TINY_TRAINING)
    lengths = ("sweep.pilots.length=[15,30]", "pilots.prior_draws=200", "draws=30")
    call("evaluate", "experiment=pilots", *lengths, "figures=[]", "output_dir=out")
    rows = read_csv("out/summary.csv")
    means = {(x["method"], x["pilots.length"]): float(x["sum_rate"]) for x in rows}
    assert means.keys() == {("pilot_network", "15"), ("refined", "15"), ("refined", "30")}
    assert means["pilot_network", "15"] > means["refined", "15"] + 0.5
