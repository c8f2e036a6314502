import errno
import shutil
from pathlib import Path
from unittest import mock

import pytest
import torch

from tests.helpers import FIXTURES, assert_close, call
from tests.training.runs import SMALL, drawn_batches, learned, recorded, trained
from unfold_irs import load_network
from unfold_irs.training import module
from unfold_irs.training.module import UnfoldingModule


def checkpoint(folder, name="last"):
    return torch.load(f"{folder}/checkpoints/{name}.ckpt")


def assert_same_run(folder, other):
    assert torch.equal(learned(folder), learned(other))
    assert_close(checkpoint(folder)["state_dict"], checkpoint(other)["state_dict"], 0)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    trained(folder, *SMALL)
    return folder


def test_an_interrupted_run_carries_on_to_the_same_weights(here, capsys):
    step = UnfoldingModule.training_step

    def interrupted(module, position):
        if module.global_step == 4:
            raise KeyboardInterrupt
        return step(module, position)

    with (
        mock.patch.object(UnfoldingModule, "training_step", interrupted),
        mock.patch("signal.signal"),  # Lightning would leave Ctrl-C switched off
        pytest.raises(SystemExit, match="130"),
    ):
        call("train", *SMALL, "training.spread=null", "output_dir=cut")
    assert "To carry on: python train.py" in capsys.readouterr().err
    trained("cut", *SMALL, "training.spread=null")
    trained("whole", *SMALL, "training.spread=null")
    assert "Carrying on" in capsys.readouterr().out
    assert_same_run("cut", "whole")
    with pytest.raises(ValueError, match="seed was 0, now 5"):
        trained("cut", *SMALL, "seed=5")


@pytest.mark.parametrize("stops", [(3,), (1, 2, 5)])
def test_a_run_stopped_by_max_steps_carries_on_to_the_same_weights(stops, whole, here):
    with drawn_batches() as batches:
        for stop in stops:
            trained("cut", *SMALL, f"trainer.max_steps={stop}")
            assert len(batches) == stop
        trained("cut", *SMALL)
    assert len(batches) == 6
    assert_same_run("cut", whole)


def test_an_own_layer_that_draws_carries_on_alike_with_accumulation(here):
    options = (*SMALL, "model.layer=tests.nn.own_layers.Heavy", "model.dropout=0.5")
    options += ("trainer.accumulate_grad_batches=2",)
    trained("whole", *options)
    trained("cut", *options, "trainer.max_steps=3")
    trained("cut", *options)
    assert_same_run("cut", "whole")


@pytest.mark.parametrize("shift", [-100, 100])
def test_a_moved_folder_replaces_its_best_only_by_a_better_one(shift, whole, here):
    shutil.copytree(whole, "moved")
    best, score = (whole / "checkpoints" / "best.ckpt").read_bytes(), module.layer_scores
    with mock.patch.object(module, "layer_scores", lambda *given: score(*given) + shift):
        trained("moved", *SMALL, "training.epochs=3")
    assert (Path("moved/checkpoints/best.ckpt").read_bytes() == best) == (shift < 0)
    assert torch.equal(learned("moved"), learned(whole)) == (shift < 0)
    assert (whole / "checkpoints" / "best.ckpt").read_bytes() == best


def test_the_best_score_of_an_earlier_release_still_counts(whole, here):
    shutil.copytree(whole, "old")
    state = {"monitor": "validation/rate", "best_model_score": torch.tensor(100.0)}
    best = checkpoint("old", "best") | {"callbacks": {"ModelCheckpoint{...}": state}}
    torch.save(best, "old/checkpoints/best.ckpt")
    assert trained("old", *SMALL, "training.epochs=3").score == 100
    assert torch.equal(learned("old"), learned(whole))


def flip_a_weight(contents):
    stored = checkpoint("a")["state_dict"]["network.layers.0.log_tau"].numpy().tobytes()
    return contents.replace(stored, bytes(4))


@pytest.mark.parametrize("damage", [lambda x: x[: len(x) // 2], flip_a_weight])
def test_a_damaged_last_checkpoint_falls_back_on_the_best(damage, whole, here, capsys):
    shutil.copytree(whole, "a")
    last = Path("a/checkpoints/last.ckpt")
    last.write_bytes(damage(last.read_bytes()))
    with pytest.warns(UserWarning, match=r"last\.ckpt is damaged"):
        trained("a", *SMALL, "training.epochs=3")
    assert "best.ckpt" in capsys.readouterr().out
    assert checkpoint("a")["global_step"] == 9


def test_without_a_sound_checkpoint_nothing_is_overwritten(whole, here):
    shutil.copytree(whole, "a")
    for path in Path("a/checkpoints").iterdir():
        path.write_bytes(b"")
    with pytest.raises(ValueError, match=r"best\.ckpt: damaged"):
        trained("a", *SMALL)
    assert torch.equal(learned("a"), learned(whole))


def test_a_failed_write_names_its_file(here):
    full = OSError(errno.ENOSPC, "No space left on device")
    with (
        mock.patch.object(Path, "write_bytes", side_effect=full),
        pytest.raises(OSError, match=r"best\.ckpt"),
    ):
        trained("a", *SMALL)


def test_a_run_of_format_1_carries_on(here):
    shutil.copytree(FIXTURES / "format1" / "unfolded", "old")
    for epochs in (3, 4):
        call("train", *SMALL, f"training.epochs={epochs}", "output_dir=old")
        assert checkpoint("old")["global_step"] == 3 * epochs
    assert load_network("old/weights.safetensors").layer_type == "apg"
    assert recorded("old")["training"]["learning_rate"] == 0.02


@pytest.mark.parametrize("batches", [1, 4])
def test_a_stop_between_accumulated_batches_carries_on_to_the_same_weights(batches, here):
    options = (*SMALL, "trainer.accumulate_grad_batches=2")
    stop = f"trainer.callbacks={{_target_: tests.training.own_code.StopAfter, batches: {batches}}}"
    trained("whole", *options)
    with mock.patch.object(module, "layer_scores", return_value=torch.full((4, 3), 1.0)):
        trained("cut", *options, stop)
    assert checkpoint("cut")["global_step"] == {1: 1, 4: 3}[batches]
    assert Path("cut/checkpoints/best.ckpt").exists() == (batches > 3)
    trained("cut", *options)
    assert_close(checkpoint("cut")["state_dict"], checkpoint("whole")["state_dict"], 0)


def test_a_run_whose_time_is_spent_says_so_until_it_gets_more(whole, here, capsys):
    for _ in range(2):
        capsys.readouterr()
        trained("a", *SMALL, "trainer.max_time={microseconds: 1}")
    output = capsys.readouterr().out
    assert "Nothing to train: trainer.max_time is spent" in output and "Carrying" not in output
    assert checkpoint("a")["global_step"] == 1
    trained("a", *SMALL, "trainer.max_time={hours: 1}")
    assert_same_run("a", whole)
