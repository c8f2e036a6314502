"""One training run, from its config to its weights."""

import contextlib
import logging
import math
import warnings
from collections.abc import Set
from pathlib import Path
from typing import Any, NamedTuple

import torch

from unfold_irs.core.limits import MAX_THREADS, require_within
from unfold_irs.nn.weights import save_network
from unfold_irs.results.runs import claimed
from unfold_irs.training import RECORD, WEIGHTS, checkpoints
from unfold_irs.training.module import UnfoldingModule
from unfold_irs.training.progress import Progress
from unfold_irs.training.setup import configured_module
from unfold_irs.training.trainer import configured_trainer

#: The keys, or beginnings of keys, in which a resumed run may differ from its record.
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
    torch.set_num_threads(require_within("threads", config["threads"], MAX_THREADS))
    module = configured_module(config, given)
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
