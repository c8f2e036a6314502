"""One training run, from its config to its weights."""

import contextlib
import inspect
import logging
import sys
import warnings
from collections.abc import Set
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger

from unfold_irs.core import limits
from unfold_irs.core.checks import require_count, require_keys
from unfold_irs.dataset import GOAL_DEFAULTS
from unfold_irs.nn.unfolded import UnfoldedAPG
from unfold_irs.nn.weights import save_network
from unfold_irs.results.runs import claimed, read_record
from unfold_irs.training import checkpoints
from unfold_irs.training.data import Source
from unfold_irs.training.defaults import settled
from unfold_irs.training.evolution import Shortcut
from unfold_irs.training.module import Recipe, UnfoldingModule
from unfold_irs.training.progress import Progress
from unfold_irs.training.setup import configured_network, configured_recipe, configured_source

RECORD = "train_config.yaml"
WEIGHTS = "weights.safetensors"
_SECTIONS = ("model", "training", "scenario", "mix", "data", "trainer")
_KEYS = ("seed", "threads", "estimation_error", "outage", "states", *_SECTIONS, *GOAL_DEFAULTS)
_SET_HERE = (
    *("max_epochs", "logger", "callbacks", "plugins"),
    *("default_root_dir", "use_distributed_sampler"),
)
_MAY_CHANGE = (
    *("training.epochs", "training.instance_clip", "threads"),
    *("trainer.enable_progress_bar", "trainer.max_"),
)


def train(
    config: dict[str, Any],
    folder: Path,
    command: str = "",
    given: Set[str] = frozenset(),
    shortcut: Shortcut | None = None,
) -> Path | None:
    """Train into ``folder``, or carry on there. Returns the weights' path, on the first rank.

    Args:
        given: the dotted keys that the user set; the others are defaults.
        shortcut: a compiled stand-in for the network, for trials.
    """
    require_keys("config", config, _KEYS)
    recorded = read_record(folder / RECORD)["config"] if (folder / RECORD).is_file() else None
    config = settled(config, given, recorded)
    module = _module(config, given, shortcut)
    torch.set_num_threads(limits.require_within("threads", config["threads"], limits.MAX_THREADS))
    _hush_lightning()
    trainer = _trainer(config["trainer"], module, folder)
    record = config | {"trained_on": module.network.trained_on}
    claim = claimed(folder / RECORD, record, command, (WEIGHTS, checkpoints.FOLDER), _MAY_CHANGE)
    with claim if trainer.is_global_zero else contextlib.nullcontext():
        if resumed := checkpoints.resume_from(folder):
            trainer.print(f"Carrying on from {resumed}")
        trainer.fit(module, ckpt_path=resumed, weights_only=True)
        if not trainer.is_global_zero:
            return None
        if best := checkpoints.sound_checkpoint(folder / checkpoints.FOLDER / checkpoints.BEST):
            module.load_state_dict(best["state_dict"])
        save_network(module.network, folder / WEIGHTS)
    return folder / WEIGHTS


def _module(config: dict[str, Any], given: Set[str], shortcut: Shortcut | None) -> UnfoldingModule:
    seed, error = require_count("seed", config["seed"], minimum=0), config["estimation_error"]
    torch.manual_seed(seed % 2**64)  # a layer's first weights, alike on every rank
    network, source = configured_network(config["model"]), configured_source(config, given)
    recipe = configured_recipe(config["training"], network, given)
    _require_room(network, source, recipe)
    goal = {key: config[key] for key in GOAL_DEFAULTS if config.get(key) is not None}
    network.trained_on = source.describe() | {"estimation_error": error} | goal
    metric = "rate" if _is_plain_sum(source, seed) else "score"
    return UnfoldingModule(network, source, recipe, seed, error, metric, shortcut)


def _require_room(network: UnfoldedAPG, source: Source, recipe: Recipe) -> None:
    """Refuse a batch, or a backward pass through it, that no memory could hold."""
    entries, what = source.entries(recipe.batch_size), "channel entries in memory at once"
    limits.require_total("training.batch_size", entries, what, limits.MAX_BATCH_ENTRIES)
    if not (recipe.spread or network.checkpoint):
        depth = min(network.num_layers, network.backward_layers or network.num_layers)
        names = "training.batch_size times model.num_layers, without model.checkpoint"
        limits.require_total(names, entries * depth, what, 10 * limits.MAX_BATCH_ENTRIES)


def _is_plain_sum(source: Source, seed: int) -> bool:
    """Drawing an instance also refuses a goal that does not fit, before a folder is made."""
    problem = source.batch("train", 0, 1, seed)
    drawn = set(source.describe().get("mix", {}).get("goals", ()))
    return problem.objective == "sum" and problem.min_rate is None and drawn <= {"sum"}


def _trainer(section: Any, module: UnfoldingModule, folder: Path) -> Trainer:
    known = [name for name in inspect.signature(Trainer).parameters if name not in _SET_HERE]
    options = require_keys("trainer", section, known)
    # A bar is unreadable in a log file, where the line after each epoch shows the progress.
    options.setdefault("enable_progress_bar", sys.stdout.isatty())
    options.setdefault("inference_mode", False)  # a layer may take gradients of its own
    common: dict[str, Any] = {
        "dirpath": folder / checkpoints.FOLDER,
        "enable_version_counter": False,
    }
    monitor = f"validation/{module.metric}"
    callbacks = [
        ModelCheckpoint(filename="best", monitor=monitor, mode="max", **common),
        ModelCheckpoint(filename="last", **common),
        Progress(module),
    ]
    try:
        return Trainer(
            max_epochs=module.recipe.epochs,
            logger=TensorBoardLogger(folder, "tensorboard", "", default_hp_metric=False),
            callbacks=callbacks,
            plugins=[checkpoints.CheckpointFiles()],
            default_root_dir=folder,
            use_distributed_sampler=False,
            **options,
        )
    except Exception as error:  # Lightning refuses options with several kinds of its own
        raise ValueError(f"trainer: {error}") from error


def _hush_lightning() -> None:
    """Drop advice that does not apply: the data loaders only count, and folders are reused."""
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    for text in (
        "does not have many workers",
        "exists and is not empty",
        "LeafSpec",
        "logging interval",
        "dataloader is not resumable",
        "could not find the monitored key",  # after a stop within the first epoch
        "callbacks used to create the checkpoint",
    ):
        warnings.filterwarnings("ignore", f".*{text}")
