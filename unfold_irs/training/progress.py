"""What a run prints: an estimate before long work, and a line after each epoch."""

import sys
import time

from lightning import Callback, LightningModule, Trainer

from unfold_irs.training.module import UnfoldingModule

_WATCH_S = 5.0  # a mix's batches differ in size, so one is no guide


class Progress(Callback):
    """Prints on the first rank only."""

    def __init__(self, module: UnfoldingModule) -> None:
        self.module = module
        self.began, self.timed, self.estimated = 0.0, -1, False

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        recipe = self.module.recipe
        self._say(
            f"Training {self.module.network.num_layers} layers on {recipe.batches:,} batches of "
            f"{recipe.batch_size:,}, by {'trials' if recipe.spread else 'backpropagation'}"
        )

    def on_train_batch_end(self, trainer: Trainer, *_: object, **__: object) -> None:
        self.timed += 1
        if self.timed == 0:  # the first batch may have compiled a kernel
            self.began = time.monotonic()
            return
        elapsed = time.monotonic() - self.began
        if self.estimated or elapsed < _WATCH_S:
            return
        self.estimated = True
        left = self.module.recipe.batches - self.module.batch_number - 1
        if trainer.max_steps > 0:
            steps = trainer.max_steps - trainer.global_step
            left = min(left, steps * trainer.accumulate_grad_batches)
        self._say(f"Estimate: about {_duration(left * elapsed / self.timed)} to go")

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.sanity_checking:
            return
        metric = self.module.metric
        value = f"{trainer.callback_metrics[f'validation/{metric}']:.3f}"
        unit = " bit/s/Hz" if metric == "rate" else ""
        done = f"{trainer.current_epoch + 1}/{trainer.max_epochs}"
        self._say(f"Epoch {done}: validation {metric} {value}{unit}")

    def _say(self, text: str) -> None:
        self.module.print(text)
        sys.stdout.flush()


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.0f} s"
