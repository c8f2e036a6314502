"""What a run prints: an estimate before long work, a line after each validation, and a warning."""

import sys
import time
import warnings

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Timer

from unfold_irs.training.module import UnfoldingModule

_WATCH_S = 5.0  # a mix's batches differ in size, so one is no guide
#: A validation score that is this share below an earlier one is pointed out.
_FALL = 0.05


class Progress(Callback):
    """Prints on the first rank only."""

    def __init__(self, module: UnfoldingModule) -> None:
        self.module = module
        self.has_trained = False
        self.began, self.timed, self.estimated = 0.0, -1, False
        self.scores: dict[str, float] = {}  #: of the validations so far, by when they were

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.has_trained = True
        if trainer.ckpt_path:
            self._say(f"Carrying on from {trainer.ckpt_path}")
        recipe, network = self.module.recipe, self.module.network
        what = network.layer_type if network.num_layers == 1 else f"{network.num_layers} layers"
        how = "an evolution strategy" if recipe.spread else "backpropagation"
        self._say(
            f"Training {what} on {recipe.batches:,} batches of {recipe.batch_size:,}, by {how}"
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
        if trainer.sanity_checking and trainer.num_sanity_val_batches != trainer.num_val_batches:
            return  # a few batches cannot be compared with all
        if trainer.sanity_checking:
            when = "Untrained" if trainer.ckpt_path is None else "Checkpoint"
        elif trainer.state.fn == "fit":
            when = f"Epoch {trainer.current_epoch + 1}/{trainer.max_epochs}"
        else:
            when = f"Step {trainer.global_step:,}"
        score = float(trainer.callback_metrics[self.module.monitor])
        unit = " bit/s/Hz" if self.module.metric == "rate" else ""
        self._say(f"{when}: validation {self.module.metric} {_figure(score)}{unit}")
        if self.scores and trainer.is_global_zero:
            self._warn_of_a_fall(score)
        self.scores[when] = max(score, self.scores.get(when, score))

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        timers = [x for x in trainer.callbacks if isinstance(x, Timer)]  # type: ignore[attr-defined]
        left = [x for timer in timers if (x := timer.time_remaining()) is not None]
        what = "Stopped" if self.has_trained else "Nothing to train"
        if trainer.should_stop and min(left, default=1) <= 0:
            self._say(f"{what}: trainer.max_time is spent. Raise it to train on")
        elif trainer.should_stop:
            self._say(f"{what}: a callback, such as early stopping, has ended the run")
        elif not self.has_trained:
            self._say(f"{what}: the run has had its training.epochs, or its trainer.max_steps")

    def _warn_of_a_fall(self, score: float) -> None:
        when, best = max(self.scores.items(), key=lambda item: item[1])
        if score < best - _FALL * abs(best):
            rate = self.module.recipe.learning_rate
            warnings.warn(
                f"validation fell to {_figure(score)}, well below its best of {_figure(best)} "
                f"({when.lower()}). The learning rate is probably too high: try "
                f"training.learning_rate={rate / 5:.2g} in place of {rate:g}, in a new output_dir",
                stacklevel=1,
            )

    def _say(self, text: str) -> None:
        self.module.print(text)
        sys.stdout.flush()


def _figure(score: float) -> str:
    """An own objective may have any size."""
    return f"{score:.3f}" if 0.1 <= abs(score) < 1e4 else f"{score:.4g}"


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.0f} s"
