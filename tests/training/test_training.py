import shlex
import shutil
from unittest import mock

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.helpers import FIXTURES, TINY_TRAINING, assert_close, call, read_csv, run
from unfold_irs import Scenario, load_network, save_problem, solve
from unfold_irs.training.data import Stored
from unfold_irs.training.module import UnfoldingModule

SMALL = (*TINY_TRAINING, "scenario.num_tiles=9")


def settings(folder):
    return load_network(f"{folder}/weights.safetensors").settings()


def test_a_run_logs_checkpoints_and_prints_a_command_that_works(here, capsys):
    (here / "mine.yaml").write_text("scenario:\n  group_sizes: [1, 2]\n")
    call("train", *SMALL, "config=mine.yaml", "output_dir=my run (a=1)")
    folder = here / "my run (a=1)"
    assert {path.name for path in (folder / "checkpoints").iterdir()} == {"best.ckpt", "last.ckpt"}
    tags = set(EventAccumulator(str(folder / "tensorboard")).Reload().Tags()["scalars"])
    assert {"train/rate", "validation/rate", "rate_by_layer/03", "step_irs/layer_02"} <= tags

    printed = shlex.split(capsys.readouterr().out.strip().splitlines()[-1])
    assert printed[:2] == ["python", "evaluate.py"]
    call("evaluate", *printed[2:], "draws=3", "methods=[unfolded]", "figures=[]", "output_dir=e")
    assert [row["method"] for row in read_csv("e/summary.csv")] == ["unfolded", "unfolded_local"]
    output = capsys.readouterr().out
    assert "Unfolded runs outside its training scenario: num_tiles 9" in output
    assert "local weights runs outside" not in output


def test_one_seed_gives_one_result(here):
    for folder, seed in (("a", 1), ("b", 1), ("c", 2)):
        call("train", *SMALL, f"seed={seed}", f"output_dir={folder}")
    assert torch.equal(settings("a"), settings("b")) and not torch.equal(
        settings("a"), settings("c")
    )


def test_training_raises_the_rate(here):
    call(
        "train",
        "training.epochs=1",
        "training.steps_per_epoch=30",
        "training.batch_size=16",
        "model.num_layers=3",
        "model.step_irs=0.1",
        "training.learning_rate=0.2",
        "output_dir=a",
    )
    problem = Scenario().sample(50)
    trained = solve(problem, "unfolded", weights="a/weights.safetensors").sum_rate.mean()
    call(
        "train", *TINY_TRAINING, "model.step_irs=0.1", "training.learning_rate=1e-9", "output_dir=b"
    )
    assert (
        trained > solve(problem, "unfolded", weights="b/weights.safetensors").sum_rate.mean() + 0.2
    )


def test_an_interrupted_run_carries_on_to_the_same_weights(here, capsys):
    call("train", *SMALL, "output_dir=whole")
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
        call("train", *SMALL, "output_dir=cut")
    assert "To carry on: python train.py" in capsys.readouterr().err
    call("train", *SMALL, "output_dir=cut")
    assert "Carrying on" in capsys.readouterr().out
    assert torch.equal(settings("cut"), settings("whole"))
    assert_close(
        *(torch.load(f"{x}/checkpoints/last.ckpt")["state_dict"] for x in ("cut", "whole")), 0
    )
    with pytest.raises(SystemExit):
        call("train", *SMALL, "seed=5", "output_dir=cut")
    assert "seed was 0, now 5" in capsys.readouterr().err


def test_a_run_of_format_1_carries_on(here):
    shutil.copytree(FIXTURES / "format1" / "unfolded", "old")
    call("train", *SMALL, "training.epochs=3", "output_dir=old")
    assert torch.load("old/checkpoints/last.ckpt")["global_step"] == 9


@pytest.mark.parametrize(
    "options",
    [
        ("model=preconditioned", "mix.num_tiles=[4,9]"),
        ("model=preconditioned", "mix=null"),
        ("estimation_error=0.1",),
        ("trainer.precision=64-true", "model.checkpoint=true"),
    ],
)
def test_other_configs_learn_something_else(options, here):
    call("train", *TINY_TRAINING, *options, "output_dir=a")
    learned = settings("a")
    assert learned.isfinite().all() and not torch.equal(learned[0], learned[1])


def test_training_on_a_file_is_evaluated_on_its_held_out_part(here):
    problem = Scenario(num_tiles=9).sample(20)
    save_problem("mine.mat", problem)
    call("train", *TINY_TRAINING, "data.path=mine.mat")
    call("evaluate", "data.path=mine.mat", "methods=[no_irs]", "figures=[]", "output_dir=e")
    rows = [row for row in read_csv("e/instances.csv") if row["method"] == "unfolded_local"]
    assert [row["instance"] for row in rows] == ["17", "18", "19"]
    source = Stored(problem, 0.15)
    drawn = [
        source.batch(split, n, 8, 0).direct[:, 0, 0]
        for split in ("train", "validation")
        for n in range(20)
    ]
    assert set(torch.cat(drawn).tolist()) == set(problem.direct[:17, 0, 0].tolist())


def test_two_process_ddp_writes_one_folder(here):
    output = run("train", *SMALL, "trainer.devices=2", "trainer.strategy=ddp")
    (folder,) = (here / "outputs" / "train").iterdir()
    assert output.count("To evaluate it") == 1 and [path.name for path in here.iterdir()] == [
        "outputs"
    ]
    call("train", *SMALL, "output_dir=alone")
    assert not torch.allclose(settings(folder), settings("alone"))  # equal if the ranks drew alike
