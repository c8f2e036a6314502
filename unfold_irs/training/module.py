"""The Lightning module."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from lightning import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor
from torch.optim.lr_scheduler import LambdaLR
from torch.utils.data import DataLoader

from unfold_irs.channels.seeding import seed_globals
from unfold_irs.core.checks import require_positive
from unfold_irs.core.limits import require_within
from unfold_irs.core.problem import Problem
from unfold_irs.nn.checks import require_feasible
from unfold_irs.nn.convention import settings_of
from unfold_irs.nn.unfolded import UnfoldedAPG
from unfold_irs.training.data import Source, batch_generator
from unfold_irs.training.evolution import evolution_loss
from unfold_irs.training.objective import backpropagation_loss, layer_scores, training_start

_WARM_UP_SHARE = 0.05
_LIMITS = {
    "epochs": 100_000,
    "steps_per_epoch": 1_000_000,
    "batch_size": 1_000_000,
    "validation_batches": 100_000,
}


@dataclass(frozen=True)
class Recipe:
    """How to train. An epoch is ``steps_per_epoch`` fresh batches, then a validation."""

    epochs: int
    steps_per_epoch: int
    batch_size: int
    validation_batches: int
    learning_rate: float
    gradient_clip: float
    all_layers_weight: float
    #: An instance's gradient is cut to this many times the batch's median.
    instance_clip: float | None = None
    #: Of the trials that estimate the gradient; None for backpropagation.
    spread: float | None = None

    def __post_init__(self) -> None:
        for name, limit in _LIMITS.items():
            require_within(f"training.{name}", getattr(self, name), limit)
        for name in ("learning_rate", "gradient_clip"):
            require_positive(f"training.{name}", getattr(self, name))
        require_positive("training.all_layers_weight", self.all_layers_weight, allow_zero=True)
        for name in ("instance_clip", "spread"):
            if getattr(self, name) is not None:
                require_positive(f"training.{name}", getattr(self, name))

    @property
    def batches(self) -> int:
        """Of the whole run, in each process."""
        return self.epochs * self.steps_per_epoch


class UnfoldingModule(LightningModule):
    """Trains an `UnfoldedAPG` by Adam. ``metric`` names its score in the logs."""

    def __init__(
        self, network: UnfoldedAPG, source: Source, recipe: Recipe, seed: int, metric: str
    ) -> None:
        super().__init__()
        self._validated: list[Tensor] = []  #: each validation batch's score after each layer
        self.network, self.source, self.recipe = network, source, recipe
        self.seed, self.metric = seed, metric

    @property
    def monitor(self) -> str:
        """The name in the logs of the score that the best weights are chosen by."""
        return f"validation/{self.metric}"

    def score_names(self) -> list[str]:
        """The names in the logs of which more is better."""
        return [self.monitor, f"train/{self.metric}"]

    @property
    def batch_number(self) -> int:
        """Of the present training batch. `global_step` stands still while gradients accumulate."""
        return self.current_epoch * self.recipe.steps_per_epoch + self.trainer.fit_loop.batch_idx

    def train_dataloader(self) -> DataLoader[int]:
        return _counter(self.recipe.steps_per_epoch)

    def val_dataloader(self) -> DataLoader[int]:
        return _counter(math.ceil(self.recipe.validation_batches / self.trainer.world_size))

    def training_step(self, position: int) -> Tensor:
        repeats = self.trainer.overfit_batches  # type: ignore[attr-defined]
        step = self.trainer.fit_loop.batch_idx if repeats else self.batch_number
        seen, truth = self._problems("train", step)
        recipe = self.recipe
        common = (self.network, seen, truth, recipe.all_layers_weight, recipe.instance_clip)
        if recipe.spread:
            loss, score = evolution_loss(*common, recipe.spread)
        else:
            loss, score = backpropagation_loss(*common)
        if not loss.requires_grad:
            raise ValueError("model: no parameter of these layers has any effect on the answer")
        self._log_now_and_then(f"train/{self.metric}", score.mean(), prog_bar=True)
        if self.trainer.world_size == 1:
            return loss
        # DDP waits for a gradient of every parameter, and a first layer may leave some unused.
        return loss + 0 * sum(x.sum().real for x in self.parameters() if x.requires_grad)

    def validation_step(self, position: int) -> None:
        seen, truth = self._problems("validation", position)
        answers = list(self.network.answers(seen, *training_start(self.network, seen)))
        require_feasible(self.network, seen, answers[-1])
        self._validated.append(layer_scores(truth, answers).mean(0))

    def on_validation_epoch_end(self) -> None:
        by_layer = self.trainer.strategy.reduce(torch.stack(self._validated).mean(0))
        self._validated.clear()
        self.log(self.monitor, by_layer[-1], prog_bar=True)
        # Straight to the loggers: each name in `log` makes every later call of it slower.
        details = {f"{self.metric}_by_layer/{i:02d}": x for i, x in enumerate(by_layer.tolist(), 1)}
        for number, layer in enumerate(self.network.layers, 1):
            details |= {f"{name}/layer_{number:02d}": x for name, x in settings_of(layer).items()}
        for logger in self.loggers:
            logger.log_metrics(details, self.global_step)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        # Fused, since a loop over a hundred single numbers costs as much as the layers do.
        can_fuse = all(x.is_floating_point() and (x.is_cpu or x.is_cuda) for x in self.parameters())
        optimizer = torch.optim.Adam(
            self.parameters(), self.recipe.learning_rate, (0.9, 0.99), fused=can_fuse or None
        )
        scheduler = LambdaLR(optimizer, lambda _: self._learning_rate_factor())
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": scheduler, "interval": "step"},
        }

    def on_train_start(self) -> None:
        # Only now is an epoch's length known, and a resumed run may have more epochs than before.
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = self.recipe.learning_rate * self._learning_rate_factor()

    def _learning_rate_factor(self) -> float:
        """A linear warm-up times a cosine decay, at the middle of the next step."""
        trainer = self.trainer
        batches = min(trainer.num_training_batches, self.recipe.steps_per_epoch)
        steps = self.recipe.epochs * max(1, math.ceil(batches / trainer.accumulate_grad_batches))
        progress = (self.global_step + 0.5) / steps
        return min(1, progress / _WARM_UP_SHARE) * (1 + math.cos(math.pi * progress)) / 2

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        (group,) = optimizer.param_groups  # quicker than walking the modules
        norm = torch.nn.utils.clip_grad_norm_(group["params"], self.recipe.gradient_clip)
        if not norm.isfinite():
            raise ValueError(
                f"training: the gradient is not finite at step {self.global_step}; lower "
                "training.learning_rate or tau, or use fewer layers. The checkpoints are intact"
            )
        self._log_now_and_then("train/gradient_norm", norm)

    def _log_now_and_then(self, name: str, value: Tensor, prog_bar: bool = False) -> None:
        """`log`, at the steps that the loggers write, and at the first of an epoch."""
        interval = self.trainer.log_every_n_steps  # type: ignore[attr-defined]
        is_written = interval and (self.global_step + 1) % interval == 0
        if is_written or self.trainer.fit_loop.batch_idx < self.trainer.accumulate_grad_batches:
            self.log(name, value, prog_bar=prog_bar, batch_size=1)

    def _problems(self, split: str, step: int) -> tuple[Problem, Problem]:
        """This rank's batch, as the layers see it and as they are scored on it."""
        number = step * self.trainer.world_size + self.global_rank
        dtype = torch.complex128 if self.trainer.precision == "64-true" else torch.complex64
        truth = self.source.batch(split, number, self.recipe.batch_size, self.seed).to(dtype)
        noise_seed = int(batch_generator(self.seed, split, number).integers(2**62))
        # For trials, and for layers that draw, so that a resumed run draws alike.
        seed_globals(noise_seed, self.device)
        return self.source.seen_and_scored(truth.to(self.device), noise_seed)


def _counter(count: int) -> DataLoader[int]:
    """Lightning only counts the steps; the batches are drawn where the step is known."""
    positions: Any = range(count)
    return DataLoader(positions, batch_size=None)
