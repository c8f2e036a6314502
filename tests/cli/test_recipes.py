"""What ``--cfg job`` prints is what runs, wherever the settings come from."""

import shutil
from pathlib import Path
from unittest import mock

import pytest
import torch
import yaml
from torch import nn

from tests.helpers import FIXTURES, TINY_TRAINING, call
from tests.training.runs import recorded
from unfold_irs.cli.keys import CONFIG_DIR
from unfold_irs.results.runs import dotted
from unfold_irs.training.run import Trained

pytestmark = pytest.mark.usefixtures("here")
MODEL, LAYER = "tests.training.own_code.Model", "tests.training.own_code.Dimmer"


class Evolving(nn.Module):
    evolves = True


def run_with(*arguments):
    """The settings of each job that the command would train."""
    with mock.patch("unfold_irs.training.run.train", return_value=Trained(Path("w"), 0)) as train:
        call("train", *arguments)
    return [job.args[0] for job in train.call_args_list]


def printed_and_run(capsys, *arguments):
    capsys.readouterr()
    call("train", *arguments, "--cfg", "job")
    printed = yaml.safe_load(capsys.readouterr().out)
    del printed["output_dir"], printed["config"]
    assert [printed] == run_with(*arguments)
    return dotted(printed)


@pytest.mark.parametrize(
    ("typed", "expected"),
    [
        ("+model.step_beam=0.5", {"model.layer": "apg", "training.epochs": 7, "mix": None}),
        ("layer=apg mix.num_tiles=[4,9]", {"model.tau": 1, "mix.num_tiles": [4, 9]}),
        ("scenario.power_dbm=30", {"model.layer": "scaled", "mix": None}),
        (f"layer={LAYER}", {"training.steps_per_epoch": 200, "training.spread": None}),
        (f"model=preconditioned network={MODEL} path=a", {"model.network": MODEL, "mix": None}),
    ],
)
def test_a_command_line_implies_its_recipe(typed, expected, capsys):
    found = printed_and_run(capsys, *typed.split())
    assert {key: found[key] for key in expected} == expected


def test_an_own_layer_that_evolves_keeps_the_evolution_strategy():
    (settings,) = run_with(f"model.layer={__name__}.Evolving")
    assert settings["training"]["spread"] > 0 and settings["training"]["steps_per_epoch"] == 200


@pytest.mark.parametrize(
    ("file", "base", "arguments"),
    [
        ("mine", "train", "--config-dir own --config-name mine"),
        ("model/mine", "unfolded", "-cd own model=mine"),
        ("mine", None, "config=own/mine.yaml"),
    ],
)
@pytest.mark.parametrize(
    "model", [{"layer": "apg", "tau": 3}, {"network": MODEL, "num_layers": 20}]
)
def test_settings_in_a_users_files_are_kept(file, base, arguments, model, capsys):
    own = {"model": model, "training": {"epochs": 1, "steps_per_epoch": 5, "batch_size": 12}}
    own |= {"scenario": {"num_tiles": 9}}
    defaults = {"defaults": [base, "_self_"]} if base else {}
    Path("own/model").mkdir(parents=True)
    Path(f"own/{file}.yaml").write_text("# @package _global_\n" + yaml.dump(defaults | own))
    found = printed_and_run(capsys, *arguments.split())
    assert {key: found[key] for key in dotted(own)} == dotted(own) and found["mix"] is None
    assert found.get("model.step_irs") == (6 if "layer" in model else None)
    assert ("model.checkpoint" in found) == ("layer" in model)


def test_a_recipe_that_the_user_chooses_stays():
    Path("c.yaml").write_text("recipe: backpropagation")
    (settings,) = run_with("config=c.yaml", "model.layer=apg")
    assert settings["training"]["batch_size"] == 12 and "tau" not in settings["model"]


def test_each_job_of_a_multirun_has_its_own_recipe():
    jobs = run_with("-m", f"model.layer=apg,{LAYER}")
    assert [job["training"]["batch_size"] for job in jobs] == [64, 12]


def test_a_users_file_is_found_after_hydra_changes_the_folder(here):
    Path("c.yaml").write_text("scenario: {num_tiles: 9}")
    call("train", *TINY_TRAINING, "config=c.yaml", "hydra.job.chdir=true", "hydra.run.dir=a")
    assert recorded(here / "a")["scenario"]["num_tiles"] == 9
    assert (here / "a/weights.safetensors").exists()
    with pytest.raises(SystemExit, match="1"):
        call("train", "hydra.run.dir=b", "output_dir=c")


def test_a_run_of_the_first_release_keeps_the_defaults_it_started_with(capsys):
    Path("old").mkdir()
    record = yaml.safe_load((FIXTURES / "format1/unfolded/train_config.yaml").read_text())
    old = record["config"] | {"model": {"layer": "preconditioned", "num_layers": 20}}
    old["mix"] = {"num_tiles": [16, 1024]}
    record |= {"config": old, "command": "python train.py model=preconditioned"}
    Path("old/train_config.yaml").write_text(yaml.dump(record))
    found = printed_and_run(capsys, "model=preconditioned", "epochs=9", "output_dir=old")
    expected = dotted({key: old[key] for key in ("model", "training", "mix")})
    expected["training.epochs"] = 9
    assert {
        k: v for k, v in found.items() if k.startswith(("model", "training", "mix"))
    } == expected


def test_a_run_carries_on_after_a_release_has_changed_the_defaults(here, capsys):
    shutil.copytree(CONFIG_DIR, "conf")
    recipe = yaml.safe_load(Path("conf/recipe/evolution.yaml").read_text())
    recipe["training"]["learning_rate"] = 0.123
    recipe["model"] = {"layer": "scaled", "num_layers": 2}
    Path("conf/recipe/evolution.yaml").write_text("# @package _global_\n" + yaml.dump(recipe))
    options = [x for x in TINY_TRAINING if "num_layers" not in x] + ["num_tiles=9", "output_dir=a"]
    with (
        mock.patch("unfold_irs.cli.app.CONFIG_DIR", here / "conf"),
        mock.patch("unfold_irs.__version__", "0.2.9"),
    ):
        call("train", *options)
    for epochs in (3, 4):
        call("train", *options, f"epochs={epochs}")
        assert torch.load("a/checkpoints/last.ckpt")["global_step"] == 3 * epochs
    assert printed_and_run(capsys, *options)["training.learning_rate"] == 0.123
    for other in ("learning_rate=0.5", "model=unfolded_fair mix=null", f"layer={LAYER}"):
        with pytest.raises(SystemExit, match="1"):
            call("train", *options, *other.split())
        assert "different config" in capsys.readouterr().err
