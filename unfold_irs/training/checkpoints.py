"""Checkpoints that survive a moved folder, a stop within an epoch, and a damaged file."""

import io
import math
import warnings
import zipfile
from pathlib import Path
from typing import Any

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch import callbacks
from lightning.pytorch.plugins import TorchCheckpointIO

from unfold_irs.core.saving import atomically, require_format

FORMAT_VERSION = 1
FOLDER, BEST, LAST = "checkpoints", "best.ckpt", "last.ckpt"
Checkpoint = dict[str, Any]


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
        best: the score in the best checkpoint, or -inf.
        latest: the last validation's score, and ``validated_step`` the step that it followed.
    """

    def __init__(self, folder: Path, monitor: str) -> None:
        self.folder, self.monitor = folder / FOLDER, monitor
        self.best, self.latest, self.validated_step = -math.inf, -math.inf, -1
        self.may_save_best = True

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.read_best()  # which a kill may have left newer than the last checkpoint

    def read_best(self) -> Checkpoint | None:
        """The best checkpoint on disk, whose score becomes `best`."""
        saved = sound_checkpoint(self.folder / BEST)
        states = saved["callbacks"] if saved else {}
        # Earlier releases had a ModelCheckpoint, whose state has the same entry.
        older = [x for x in states.values() if x.get("monitor") == self.monitor]
        if state := states.get(self.state_key) or next(iter(older), None):
            self.best = float(state["best_model_score"])
        return saved

    def state_dict(self) -> dict[str, Any]:
        return {"best_model_score": self.best}

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.sanity_checking:
            return
        self.latest = float(trainer.callback_metrics[self.monitor])
        self.validated_step = trainer.global_step
        if self.latest > self.best and self.may_save_best:
            self.best = self.latest
            trainer.save_checkpoint(self.folder / BEST, weights_only=False)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        trainer.save_checkpoint(self.folder / LAST, weights_only=False)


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
