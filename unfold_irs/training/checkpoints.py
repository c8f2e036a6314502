"""Checkpoints that survive a moved folder, a stop within an epoch, and a damaged file."""

import io
import warnings
import zipfile
from pathlib import Path, PureWindowsPath
from typing import Any

import torch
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
        _point_at(Path(path).resolve().parent, checkpoint)
        return checkpoint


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


def _point_at(folder: Path, checkpoint: Checkpoint) -> None:
    """Make each ModelCheckpoint's state speak of the files that are in ``folder`` now.

    Lightning forgets the best score if the folder has moved. The score is taken from the best
    checkpoint itself, which a kill may have left newer than the last one.
    """
    best = sound_checkpoint(folder / BEST)
    for key, state in list(checkpoint["callbacks"].items()):
        if "dirpath" not in state:
            continue
        if state["monitor"] is not None:
            if best is None:
                del checkpoint["callbacks"][key]
                continue
            state = checkpoint["callbacks"][key] = best["callbacks"][key]

        def here(path: str) -> str:
            return path and str(folder / PureWindowsPath(path).name)  # reads either separator

        state["dirpath"] = str(folder)
        state["best_k_models"] = {here(k): v for k, v in state["best_k_models"].items()}
        for name in ("best_model_path", "kth_best_model_path", "last_model_path"):
            state[name] = here(state[name])
