"""Checkpoints that survive a moved folder, a stop within an epoch, and a damaged file."""

import copy
import io
import math
import warnings
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch import callbacks
from lightning.pytorch.plugins import TorchCheckpointIO

from unfold_irs.core.saving import atomically, require_format

FORMAT_VERSION = 1
FOLDER, BEST, LAST = "checkpoints", "best.ckpt", "last.ckpt"
Checkpoint = dict[str, Any]
Weights = dict[str, Any]


class Validated(NamedTuple):
    """A validation's score, and the weights that it was given for."""

    score: float
    weights: Weights


class DamagedCheckpointError(ValueError):
    """The file cannot be read."""


class CheckpointFiles(TorchCheckpointIO):
    """Writes atomically and with a format version, and mends what Lightning would misread."""

    def save_checkpoint(
        self, checkpoint: Checkpoint, path: str | Path, storage_options: object = None
    ) -> None:
        contents = io.BytesIO()
        torch.save(checkpoint | {"format_version": FORMAT_VERSION}, contents)
        with atomically(path) as temporary:
            temporary.write_bytes(contents.getvalue())

    def load_checkpoint(self, path: str | Path, *_: object, **__: object) -> Checkpoint:
        checkpoint = read_checkpoint(Path(path))
        _reopen_cut_epoch(checkpoint["loops"]["fit_loop"])
        return checkpoint


class LastAndBest(callbacks.Checkpoint):
    """Saves the last checkpoint after every epoch, and the best after a validation that beats it.

    Lightning's ``ModelCheckpoint`` skips epochs that are not validated, and forgets the best score
    when the folder moves.

    Attributes:
        best: what the best checkpoint holds.
        latest: the last validation of this process.
    """

    def __init__(self, folder: Path, monitor: str) -> None:
        self.folder, self.monitor = folder / FOLDER, monitor
        self.best = self.latest = Validated(-math.inf, {})
        self._is_scheduled = True
        self._weights: Weights | None = None

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Read the best checkpoint, which a kill may have left newer than the last."""
        saved = sound_checkpoint(self.folder / BEST) or {"callbacks": {}}
        states = saved["callbacks"]
        # Release 0.1.0 had a ModelCheckpoint, whose state has the same entry.
        older = [x for x in states.values() if x.get("monitor") == self.monitor]
        if state := states.get(self.state_key) or next(iter(older), None):
            weights = state.get("best_weights", saved["state_dict"])
            self.best = Validated(float(state["best_model_score"]), weights)

    def state_dict(self) -> dict[str, Any]:
        return {"best_model_score": self.best.score, "best_weights": self.best.weights}

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # A validation that only a stop brings about must not change what a resumed run keeps.
        if trainer.state.fn == "fit":
            self._is_scheduled = trainer.is_last_batch or not trainer.should_stop
        else:
            self._is_scheduled = (
                not trainer.should_stop and trainer.global_step != trainer.max_steps
            )
        self._weights = None

    def on_validation_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, *_: object, **__: object
    ) -> None:
        # Weight averaging swaps its weights in for the batches alone.
        self._weights = self._weights or copy.deepcopy(pl_module.state_dict())

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.sanity_checking or self._weights is None:
            return
        self.latest = Validated(float(trainer.callback_metrics[self.monitor]), self._weights)
        if self.latest.score > self.best.score and self._is_scheduled:
            self.best = self.latest
            trainer.save_checkpoint(self.folder / BEST, weights_only=False)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        trainer.save_checkpoint(self.folder / LAST, weights_only=False)


class ResumableStops(callbacks.Checkpoint):
    """Makes a stop wait for the optimiser's step, and an early stop hold when the run is repeated.

    Lightning calls a ``Checkpoint`` after the callbacks that may ask for a stop.
    """

    def __init__(self) -> None:
        self._is_asked = False

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        self._is_asked |= trainer.should_stop
        # No checkpoint holds the gradients that have accumulated.
        has_stepped = (
            trainer.is_last_batch or (batch_idx + 1) % trainer.accumulate_grad_batches == 0
        )
        trainer.should_stop = self._is_asked and has_stepped

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: Checkpoint
    ) -> None:
        """``EarlyStopping`` forgets that it has stopped, and puts back its former patience."""
        for stopper in trainer.early_stopping_callbacks:
            if state := checkpoint["callbacks"].get(stopper.state_key):
                if stopper.patience > state["patience"]:
                    state |= {"stopped_epoch": 0, "stopping_reason": 0}
                state["patience"] = stopper.patience
                has_waited = state["wait_count"] >= max(stopper.patience, 1)
                if has_waited or state["stopped_epoch"] or state.get("stopping_reason"):
                    trainer.should_stop = True


def read_checkpoint(path: Path) -> Checkpoint:
    """The checkpoint at ``path``, on the CPU. Nothing but tensors and plain data is unpickled."""
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip():  # torch.load ignores the checksums
                raise zipfile.BadZipFile
        checkpoint = dict(torch.load(path, map_location="cpu", weights_only=True))
    except Exception as error:  # a damaged archive raises many kinds
        raise DamagedCheckpointError(
            f"{path}: damaged, or not a checkpoint of plain tensors"
        ) from error
    require_format(path, "checkpoint", checkpoint.get("format_version"), FORMAT_VERSION)
    return checkpoint


def resume_from(folder: Path) -> Path | None:
    """The last checkpoint of the run in ``folder``, or else its best one; None if it has none."""
    found = [path for name in (LAST, BEST) if (path := folder / FOLDER / name).exists()]
    sound = [path for path in found if sound_checkpoint(path)]
    if found and not sound:
        raise ValueError(
            f"{' and '.join(map(str, found))}: damaged, or not a checkpoint of plain tensors; "
            f"remove {folder / FOLDER} to start again, or choose another output_dir"
        )
    for path in found:
        if path not in sound:
            warnings.warn(f"{path} is damaged; falling back on {sound[0].name}", stacklevel=2)
    return sound[0] if sound else None


def sound_checkpoint(path: Path) -> Checkpoint | None:
    """The checkpoint at ``path``, or None if it is missing or damaged."""
    try:
        return read_checkpoint(path)
    except DamagedCheckpointError:
        return None


def _reopen_cut_epoch(loop: Checkpoint) -> None:
    """Lightning counts an epoch that ``max_steps`` or ``max_time`` cut short as done."""
    if not loop["epoch_loop.batch_progress"]["is_last_batch"]:
        for counts in loop["epoch_progress"].values():
            counts["processed"] = counts["completed"] = counts["started"] - 1
