"""One training run, from its config to its weights."""

import contextlib
import inspect
import logging
import sys
import warnings
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger

from unfold_irs.channels.mix import DRAWN_FIELDS, ScenarioMix
from unfold_irs.channels.scenario import Scenario, changed_fields
from unfold_irs.core.checks import from_mapping, require_count, require_flag, require_keys
from unfold_irs.core.newton_step import Knobs
from unfold_irs.dataset import GOAL_DEFAULTS, configured_problem
from unfold_irs.files.runs import claimed
from unfold_irs.nn.unfolded import UnfoldedAPG
from unfold_irs.nn.weights import save_network
from unfold_irs.training.data import Source, Stored, Synthetic
from unfold_irs.training.module import Recipe, UnfoldingModule

RECORD = "train_config.yaml"
WEIGHTS = "weights.safetensors"
_KEYS = (
    "seed",
    "threads",
    "estimation_error",
    "model",
    "training",
    "scenario",
    "mix",
    "data",
    "trainer",
    *GOAL_DEFAULTS,
)
_APG_OPTIONS = ("step_beam", "step_irs", "tau", "learn_tau")
_SET_HERE = ("max_epochs", "logger", "callbacks", "default_root_dir", "use_distributed_sampler")


def train(config: dict[str, Any], folder: Path, command: str = "") -> Path | None:
    """Train into ``folder``, or carry on there. Returns the weights' path, on the first rank."""
    require_keys("config", config, _KEYS)
    network, source = _network(config["model"]), _source(config)
    recipe = from_mapping(Recipe, "training", config["training"])
    module = UnfoldingModule(network, source, recipe, config["seed"], config["estimation_error"])
    network.trained_on = source.describe() | {"estimation_error": config["estimation_error"]}
    torch.set_num_threads(require_count("threads", config["threads"]))
    _hush_lightning()
    trainer = _trainer(config["trainer"], recipe, folder)
    claim = claimed(
        folder / RECORD,
        config | {"trained_on": network.trained_on},
        command,
        (WEIGHTS, "checkpoints"),
        may_change=("training.epochs", "threads", "trainer.enable_progress_bar", "trainer.max_"),
    )
    last = folder / "checkpoints" / "last.ckpt"
    with claim if trainer.is_global_zero else contextlib.nullcontext():
        if last.exists():
            _read_checkpoint(last)
            trainer.print(f"Carrying on from {last}")
        trainer.fit(module, ckpt_path=last if last.exists() else None, weights_only=True)
        if not trainer.is_global_zero:
            return None
        best = last.with_name("best.ckpt")
        if best.exists():
            module.load_state_dict(_read_checkpoint(best)["state_dict"])
        save_network(network, folder / WEIGHTS)
    return folder / WEIGHTS


def _network(section: Any) -> UnfoldedAPG:
    is_apg = isinstance(section, dict) and section.get("layer") == "apg"
    known = ("layer", "num_layers", "checkpoint", *(_APG_OPTIONS if is_apg else Knobs._fields))
    options = require_keys("model", section, known)
    for flag in options.keys() & {"checkpoint", "learn_tau"}:
        require_flag(f"model.{flag}", options[flag])
    return UnfoldedAPG(**options)


def _source(config: dict[str, Any]) -> Source:
    problem = configured_problem(config)
    if problem is not None:
        return Stored(problem, config["data"]["held_out"])
    scenario = from_mapping(Scenario, "scenario", config["scenario"])
    if not config["mix"]:
        return Synthetic(scenario)
    if drawn := [name for name in changed_fields(scenario) if name in DRAWN_FIELDS]:
        raise ValueError(
            f"scenario.{drawn[0]}: has no effect, since the mix draws it anew for each batch; "
            "set a range under mix, or mix=null to train on this one scenario"
        )
    return Synthetic(scenario, from_mapping(ScenarioMix, "mix", config["mix"]))


def _trainer(section: Any, recipe: Recipe, folder: Path) -> Trainer:
    known = [name for name in inspect.signature(Trainer).parameters if name not in _SET_HERE]
    options = require_keys("trainer", section, known)
    # A bar is unreadable in a log file, where the line after each epoch shows the progress.
    options.setdefault("enable_progress_bar", sys.stdout.isatty())
    common: dict[str, Any] = {"dirpath": folder / "checkpoints", "enable_version_counter": False}
    callbacks = [
        ModelCheckpoint(filename="best", monitor="validation/rate", mode="max", **common),
        ModelCheckpoint(filename="last", **common),
        _EpochLine(),
    ]
    try:
        return Trainer(
            max_epochs=recipe.epochs,
            logger=TensorBoardLogger(folder, "tensorboard", "", default_hp_metric=False),
            callbacks=callbacks,
            default_root_dir=folder,
            use_distributed_sampler=False,
            **options,
        )
    except Exception as error:  # Lightning refuses options with several kinds of its own
        raise ValueError(f"trainer: {error}") from error


class _EpochLine(Callback):
    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        rate = trainer.callback_metrics["validation/rate"]
        done = f"{trainer.current_epoch + 1}/{trainer.max_epochs}"
        pl_module.print(f"Epoch {done}: validation rate {rate:.3f} bit/s/Hz")
        sys.stdout.flush()


def _read_checkpoint(path: Path) -> dict[str, Any]:
    try:
        return torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # a damaged archive raises many kinds
        raise ValueError(f"{path}: damaged, or not a checkpoint of plain tensors") from error


def _hush_lightning() -> None:
    """Drop advice that does not apply: the data loaders only count, and folders are reused."""
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    for text in (
        "does not have many workers",
        "exists and is not empty",
        "LeafSpec",
        "logging interval",
    ):
        warnings.filterwarnings("ignore", f".*{text}")
