"""One training run, from its config to its weights."""

import contextlib
import logging
import math
import warnings
from collections.abc import Set
from pathlib import Path
from typing import Any, NamedTuple

import torch

from unfold_irs.channels.seeding import seed_globals
from unfold_irs.core import limits
from unfold_irs.core.checks import require_count, require_keys, require_positive
from unfold_irs.core.problem import Problem
from unfold_irs.dataset import GOAL_DEFAULTS
from unfold_irs.nn.unfolded import UnfoldedAPG
from unfold_irs.nn.weights import save_network
from unfold_irs.results.runs import claimed
from unfold_irs.training import RECORD, WEIGHTS, checkpoints
from unfold_irs.training.data import seen_and_scored
from unfold_irs.training.module import Recipe, UnfoldingModule
from unfold_irs.training.network import configured_network, require_any_size, whole_model_record
from unfold_irs.training.progress import Progress
from unfold_irs.training.setup import configured_recipe, configured_source
from unfold_irs.training.trainer import configured_trainer

_SECTIONS = ("model", "training", "scenario", "mix", "data", "channels", "pilots", "trainer")
_KEYS = (
    *("seed", "threads", "estimation_error", "outage", "states", "started_with"),
    *_SECTIONS,
    *GOAL_DEFAULTS,
)
_MAY_CHANGE = (
    *("training.epochs", "training.instance_clip", "threads", "trained_on.whole_model"),
    *("trainer.enable_progress_bar", "trainer.max_", "trainer.num_sanity_val_steps"),
    *("trainer.callbacks", "trainer.logger", "mix.optional", "started_with"),
)


class Trained(NamedTuple):
    """The file of weights, and their validation score; NaN if validation is switched off."""

    weights: Path
    score: float


def train(
    config: dict[str, Any], folder: Path, command: str = "", given: Set[str] = frozenset()
) -> Trained | None:
    """Train into ``folder``, or carry on there. Only the first rank returns a result.

    Args:
        given: the dotted keys that the user set; the others are defaults.
    """
    require_keys("config", config, _KEYS)
    torch.set_num_threads(limits.require_within("threads", config["threads"], limits.MAX_THREADS))
    module = _module(config, given)
    _hush_lightning()
    progress, saver = Progress(module), checkpoints.LastAndBest(folder, module.monitor)
    callbacks = [progress, saver, checkpoints.ResumableStops()]
    trainer = configured_trainer(config["trainer"], module, folder, callbacks)
    record = config | {"trained_on": module.network.trained_on}
    claim = claimed(folder / RECORD, record, command, (WEIGHTS, checkpoints.FOLDER), _MAY_CHANGE)
    with claim if trainer.is_global_zero else contextlib.nullcontext():
        resumed = checkpoints.resume_from(folder)
        trainer.fit(module, ckpt_path=resumed)
        if resumed and not progress.has_trained:  # only training's end swaps an average in
            module.load_state_dict(checkpoints.read_checkpoint(resumed)["state_dict"])
        # Steps, or an average, after the last validation have their chance to be the best.
        is_scored = _has_weights(module, saver.latest.weights)
        if trainer.global_step and not trainer.strategy.reduce_boolean_decision(is_scored):
            trainer.validate(module, verbose=False)
        if not trainer.is_global_zero:
            return None
        score, weights = saver.latest if saver.latest.score > saver.best.score else saver.best
        if weights:
            module.load_state_dict(weights)
        save_network(module.network, folder / WEIGHTS)
    return Trained(folder / WEIGHTS, score if weights else math.nan)


def _has_weights(module: UnfoldingModule, weights: checkpoints.Weights) -> bool:
    present = module.state_dict()
    tensors = [name for name, x in weights.items() if isinstance(x, torch.Tensor)]
    return bool(tensors) and all(torch.equal(weights[x].cpu(), present[x].cpu()) for x in tensors)


def _module(config: dict[str, Any], given: Set[str]) -> UnfoldingModule:
    seed, outage = require_count("seed", config["seed"], minimum=0), config.get("outage")
    error = require_positive("estimation_error", config["estimation_error"], allow_zero=True)
    seed_globals(seed % 2**64)  # a layer's first weights, alike on every rank
    network = configured_network(config["model"])
    if isinstance(mix := config["mix"], dict):  # whether it is optional is settled by now
        config = config | {"mix": {key: x for key, x in mix.items() if key != "optional"}}
    source = configured_source(config, given)
    recipe = configured_recipe(config["training"], network, given)
    _require_room(network, source.entries(recipe.batch_size, outage is not None), recipe)

    def first_draws(count: int, number: int = 0) -> tuple[Problem, Problem]:
        truth = source.batch("train", number, count, seed)
        return seen_and_scored(truth, error, outage, seed, source.pilots)

    sample, _ = first_draws(1)  # refuses a goal that does not fit, before a folder is made
    for layer in dict.fromkeys(network.layers):
        if hasattr(layer, "calibrate"):
            layer.calibrate(first_draws)
    if config["mix"]:
        require_any_size(network, (first_draws(recipe.batch_size, n)[0] for n in range(4)))
    facts = {key: config.get(key) for key in GOAL_DEFAULTS}
    facts |= {"outage": sample.outage, "states": sample.states if sample.states > 1 else None}
    network.trained_on = (
        source.describe()
        | {"estimation_error": config["estimation_error"]}
        | {key: value for key, value in facts.items() if value is not None}
        | whole_model_record(network, config["model"], "model.num_layers" in given, sample)
    )
    drawn_goals = set(network.trained_on.get("mix", {}).get("goals", ()))
    metric = "rate" if sample.is_plain_sum and drawn_goals <= {"sum"} else "score"
    return UnfoldingModule(network, source, recipe, seed, error, metric, outage)


def _require_room(network: UnfoldedAPG, entries: int, recipe: Recipe) -> None:
    """Refuse a batch, or a backward pass through it, that no memory could hold."""
    what = "channel entries in memory at once"
    limits.require_total("training.batch_size", entries, what, limits.MAX_BATCH_ENTRIES)
    if not (recipe.spread or network.checkpoint):
        depth = min(network.num_layers, network.backward_layers or network.num_layers)
        names = "training.batch_size times model.num_layers, without model.checkpoint"
        limits.require_total(names, entries * depth, what, 10 * limits.MAX_BATCH_ENTRIES)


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
        "have no logger configured",
        "sync_dist=True",  # the validation score is averaged over the ranks already
        "callbacks used to create the checkpoint",
    ):
        warnings.filterwarnings("ignore", f".*{text}")
