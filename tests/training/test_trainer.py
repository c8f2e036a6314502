"""The habits of Lightning's and Hydra's users."""

import math
import warnings
from pathlib import Path
from unittest import mock

import pytest
import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from lightning.pytorch import callbacks
from omegaconf import OmegaConf
from torch.optim.optimizer import register_optimizer_step_post_hook

from tests.helpers import TINY_TRAINING, call, read_csv
from tests.training.own_code import Dimmer
from tests.training.runs import SMALL, drawn_batches, learned, trained
from unfold_irs import Scenario, load_network, sum_rate
from unfold_irs.cli import train as train_command
from unfold_irs.training import module

pytestmark = pytest.mark.usefixtures("here")
DIMMER = ("model.layer=tests.training.own_code.Dimmer", "training.instance_clip=null")
STOPPER = "_target_: lightning.pytorch.callbacks.EarlyStopping"


def step_of(name):
    return torch.load(f"a/checkpoints/{name}.ckpt")["global_step"]


def validating(*scores):
    """The validation score after so many epochs, from 0, whatever the weights are."""

    def step(self, position):
        self._validated.append(torch.tensor([float(scores[self.global_step // 3])]))

    return mock.patch.object(module.UnfoldingModule, "validation_step", step)


@pytest.fixture(scope="module")
def three_epochs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("three")
    with validating(0, 1, 2, 3):
        trained(folder, *SMALL, "training.epochs=3")
    return learned(folder)


@pytest.mark.parametrize(
    "options",
    [
        "trainer.check_val_every_n_epoch=2",
        "trainer.check_val_every_n_epoch=5",
        "trainer.check_val_every_n_epoch=null trainer.val_check_interval=4",
    ],
)
def test_rare_validation_loses_no_epoch(options, three_epochs):
    with validating(0, 1, 2, 3):
        assert trained("a", *SMALL, "training.epochs=3", *options.split()).score == 3
    assert torch.equal(learned("a"), three_epochs) and step_of("last") == step_of("best") == 9


def test_epochs_without_a_validation_have_a_checkpoint_to_carry_on_from(three_epochs):
    options = (*SMALL, "training.epochs=3", "trainer.check_val_every_n_epoch=5")
    with validating(0, 3.1, 2, 3):
        assert trained("a", *options, "trainer.max_steps=3").score == pytest.approx(3.1)
        assert step_of("last") == 3
        trained("a", *options)
    assert torch.equal(learned("a"), three_epochs)


def test_a_run_that_is_cut_short_gives_its_last_steps_if_they_are_the_best():
    options = (*SMALL, "training.epochs=4", "trainer.check_val_every_n_epoch=2")
    with validating(0, 1, 2, 3):
        assert trained("a", *options, "trainer.max_steps=9").score == 3
    last = torch.load("a/checkpoints/last.ckpt")["state_dict"]
    assert step_of("best") == 6 and set(learned("a").tolist()) == {x.item() for x in last.values()}


def test_without_validation_the_last_weights_are_written(three_epochs):
    result = trained("a", *SMALL, "training.epochs=3", "trainer.limit_val_batches=0")
    assert math.isnan(result.score) and torch.equal(learned("a"), three_epochs)


def test_weights_that_validate_as_nan_are_not_written():
    with validating(0, 1, math.nan):
        assert trained("a", *SMALL).score == 1
    best = torch.load("a/checkpoints/best.ckpt")["state_dict"]
    assert set(learned("a").tolist()) == {x.item() for x in best.values()}


def test_the_score_is_that_of_the_last_layer_on_true_validation_channels():
    with drawn_batches("validation") as batches:
        result = trained("a", *SMALL, "training.epochs=1", "estimation_error=0.3")
    seen, truth = (torch.cat(x) for x in zip(*batches[2:], strict=True))
    assert torch.equal(truth.direct, Scenario(num_tiles=9).sample(8, split="validation").direct)
    rate = sum_rate(truth, load_network(result.weights)(seen)).mean()
    assert result.score == pytest.approx(rate.item(), rel=1e-5)
    errors = (seen.tx_irs - truth.tx_irs).sgn()
    assert not torch.allclose(errors[:4], errors[4:], atol=0.1)


@pytest.mark.parametrize(
    "options",
    [
        "training.steps_per_epoch=20",
        "training.steps_per_epoch=39 trainer.accumulate_grad_batches=2",
        "training.steps_per_epoch=99 trainer.limit_train_batches=20",
    ],
)
def test_steps_warm_up_decay_are_clipped_and_are_logged_as_taken(options):
    rates, norms = [], []

    def note(optimizer, *_):
        (group,) = optimizer.param_groups
        rates.append(group["lr"] / 0.035)
        norms.append(torch.stack([x.grad for x in group["params"]]).norm().item())

    monitor = "trainer.callbacks=lightning.pytorch.callbacks.LearningRateMonitor"
    options = ("training.learning_rate=0.035", "training.gradient_clip=1e-4", *options.split())
    with register_optimizer_step_post_hook(note):
        trained("a", *SMALL, *options, monitor, "trainer.logger=csv")
    rows = read_csv("a/csv/version_0/metrics.csv")
    logged = {int(x["step"]): float(x["lr-Adam"]) / 0.035 for x in rows if x["lr-Adam"]}
    assert logged == pytest.approx(dict(enumerate(rates)))
    assert rates[:3] == pytest.approx([0.25, 0.75, 0.99], abs=0.01) and rates[-1] < 0.001
    assert rates[20] == pytest.approx(0.48, abs=0.01) and max(norms) == pytest.approx(1e-4, 0.02)


def test_a_gradient_that_is_not_finite_stops_the_run():
    with pytest.raises(ValueError, match="gradient is not finite at step 0"):
        trained("a", *SMALL, "objective=tests.training.own_code.cusp", *DIMMER)
    assert not Path("a/weights.safetensors").exists()


def test_a_fall_in_validation_is_pointed_out_and_the_best_is_kept():
    with validating(9, 10, 9.8, 8), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert trained("a", *SMALL, "training.epochs=3", "training.learning_rate=0.035").score == 10
    (text,) = (str(x.message) for x in caught if "fell" in str(x.message))
    assert "8.000" in text and "10.000 (epoch 1/3)" in text and "learning_rate=0.007" in text
    best = torch.load("a/checkpoints/best.ckpt")
    assert best["global_step"] == 3
    assert set(learned("a").tolist()) == {x.item() for x in best["state_dict"].values()}
    with validating(9, 5), pytest.warns(UserWarning, match=r"9\.000 \(untrained\)"):
        trained("b", *SMALL, "training.epochs=1")


@pytest.mark.parametrize(
    "options",
    [
        ["trainer.callbacks.early_stopping.patience=1"],
        [f"trainer.callbacks=[{{{STOPPER}, monitor: validation/rate, patience: 1}}]"],
        [f"trainer.callbacks.stop={{{STOPPER}, patience: 1}}", "trainer.logger=false"],
    ],
)
def test_early_stopping_waits_for_a_fall(options):
    with validating(0, 1, 2, 1.95, 5, 6):
        trained("a", *SMALL, "training.epochs=5", *options)
    assert (step_of("best"), step_of("last")) == (6, 9)
    assert Path("a/tensorboard").exists() == (len(options) == 1)


@pytest.mark.parametrize("rule", ["patience=1", "divergence_threshold=1.5"])
def test_an_early_stop_holds_until_the_patience_is_raised(rule, capsys):
    options = (*SMALL, "training.epochs=5", f"trainer.callbacks.early_stopping.{rule}")
    with validating(0, 2, 1.4, 1.9, 5, 6), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "validation fell")
        for _ in range(2):
            assert trained("a", *options).score == 2 and step_of("last") == 6
        assert "Nothing to train" in capsys.readouterr().out
        assert trained("a", *options, "trainer.callbacks.early_stopping.patience=4").score == 6


@pytest.mark.parametrize(
    ("averaging", "options"),
    [
        ("EMAWeightAveraging, decay: 0.7", ""),
        ("EMAWeightAveraging, decay: 0.7", "trainer.limit_val_batches=0"),
        ("StochasticWeightAveraging, swa_lrs: 0.3, swa_epoch_start: 1", ""),
    ],
)
def test_averaged_weights_are_the_ones_scored_and_saved(averaging, options):
    if not hasattr(callbacks, averaging.split(",")[0]):
        pytest.skip("not in this version of Lightning")
    plain = (*SMALL, *DIMMER, "training.epochs=3", "training.learning_rate=0.5", *options.split())
    averaged = (*plain, f"trainer.callbacks={{_target_: lightning.pytorch.callbacks.{averaging}}}")
    result, first = trained("a", *averaged), learned("a")
    raw = torch.load("a/checkpoints/last.ckpt")
    raw = {x.item() for x in raw.get("current_model_state", raw["state_dict"]).values()}
    if "EMA" in averaging:
        assert not raw & set(first.tolist())
    if not options:
        problem = Scenario(num_tiles=9).sample(8, split="validation")
        rate = sum_rate(problem, load_network(result.weights, Dimmer)(problem)).mean()
        assert result.score == pytest.approx(rate.item(), rel=1e-5)
    trained("a", *averaged)
    assert torch.equal(learned("a"), first)


def test_overfitting_repeats_the_first_batches():
    with drawn_batches() as batches:
        trained("a", *SMALL, "trainer.overfit_batches=2")
    marks = [x.direct[0, 0, 0].item() for x in batches]
    assert marks[:2] == marks[2:] and marks[0] != marks[1]


def test_a_model_of_fixed_size_is_told_to_leave_the_mix():
    options = (*TINY_TRAINING, "model.layer=tests.training.own_code.NineTiles")
    with pytest.raises(ValueError, match=r"NineTiles fails on \d+ antennas.*mix=null"):
        trained("a", *options)
    assert trained("a", *options, "scenario.num_tiles=9").score > 0


@pytest.mark.parametrize("ranks", [("PROCID", "LOCALID", "NODEID"), ("NODEID",), ()])
def test_fewer_processes_than_devices_are_refused(monkeypatch, ranks):
    monkeypatch.setenv("SLURM_NTASKS", "1")
    for name in ranks:
        monkeypatch.setenv(f"SLURM_{name}", "0")
    with pytest.raises(ValueError, match="--ntasks-per-node=2"):
        trained("a", *SMALL, "trainer.devices=2")


def test_several_processes_under_a_launcher_are_refused(capsys):
    pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    launcher = ("-m", "hydra/launcher=joblib", "hydra.launcher.n_jobs=1")
    with pytest.raises(SystemExit, match="1"):
        call("train", *launcher, *SMALL, "trainer.devices=2")
    assert "cannot start from this hydra/launcher" in capsys.readouterr().err


def test_loggers_and_a_users_checkpoints_stand_beside_ours():
    saver = "{_target_:lightning.pytorch.callbacks.ModelCheckpoint,monitor:validation/rate}"
    typed = ("trainer.logger=[csv,tensorboard]", f"trainer.callbacks.mine={saver}", "output_dir=a")
    with validating(0, 2, 1.95):
        call("train", *SMALL, *typed)
    rows = read_csv("a/csv/version_0/metrics.csv")
    assert [float(x["validation/rate"]) for x in rows if x["validation/rate"]] == pytest.approx(
        [2, 1.95]
    )
    assert [x.name for x in Path("a/snapshots").iterdir()] == ["epoch=0-step=3.ckpt"]
    assert step_of("best") == 3 and any(Path("a/tensorboard").iterdir())


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("trainer.strategy=ddp_spawn", "ddp_spawn is not supported; use ddp"),
        ("trainer.strategy=ddp_fork", "ddp_fork is not supported; use ddp"),
        ("trainer.logger=cvs", "trainer.logger: expected tensorboard, csv"),
        ("trainer.callbacks=pathlib.Path", "trainer.callbacks: expected early_stopping"),
        ("trainer.callbacks.early_stopping.patients=1", "cannot build early_stopping.*patients"),
        ("trainer.callbacks.early_stopping.monitor=val_loss", "monitor validation/rate"),
    ],
)
def test_slips_are_refused_before_any_work(option, message):
    with pytest.raises(ValueError, match=message):
        trained("a", *SMALL, option)
    assert not Path("a").exists()


def test_a_sweeper_gets_the_best_validation_score():
    watcher = "+hydra.callbacks.note._target_=tests.training.own_code.NoteReturns"
    with validating(0, 2, 1.95):
        call("train", "-m", *SMALL, watcher, "output_dir=a")
    assert Path("returned").read_text() == "2.0"


def test_a_sweeper_that_would_minimise_the_score_is_stopped(monkeypatch):
    hydras = OmegaConf.create({"mode": RunMode.MULTIRUN, "sweeper": {"direction": "minimize"}})
    monkeypatch.setattr(HydraConfig, "get", lambda: hydras)
    with pytest.raises(ValueError, match="direction=maximize"):
        train_command._task(OmegaConf.create())
