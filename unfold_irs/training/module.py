"""The Lightning module."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor
from torch.utils.data import DataLoader

from unfold_irs.channels.fading import with_estimation_error
from unfold_irs.core.checks import require_count, require_positive
from unfold_irs.core.saving import require_format
from unfold_irs.nn.unfolded import UnfoldedAPG
from unfold_irs.training.data import Source, batch_generator
from unfold_irs.training.objective import layer_rates, loss

CHECKPOINT_VERSION = 1
_WARM_UP_SHARE = 0.05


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

    def __post_init__(self) -> None:
        for name in ("epochs", "steps_per_epoch", "batch_size", "validation_batches"):
            require_count(f"training.{name}", getattr(self, name))
        for name in ("learning_rate", "gradient_clip"):
            require_positive(f"training.{name}", getattr(self, name))
        require_positive("training.all_layers_weight", self.all_layers_weight, allow_zero=True)


class UnfoldingModule(LightningModule):
    """Trains an `UnfoldedAPG` by Adam on the logarithms of its settings."""

    def __init__(
        self,
        network: UnfoldedAPG,
        source: Source,
        recipe: Recipe,
        seed: int,
        estimation_error: float = 0.0,
    ) -> None:
        super().__init__()
        self.network, self.source, self.recipe = network, source, recipe
        self.seed = require_count("seed", seed, minimum=0)
        self.estimation_error = require_positive(
            "estimation_error", estimation_error, allow_zero=True
        )

    def train_dataloader(self) -> DataLoader[Any]:
        return _counter(self.recipe.steps_per_epoch)

    def val_dataloader(self) -> DataLoader[Any]:
        return _counter(math.ceil(self.recipe.validation_batches / self.trainer.world_size))

    def training_step(self, position: int) -> Tensor:
        rates = self._rates("train", self.global_step)
        self.log("train/rate", rates[:, -1].mean(), prog_bar=True, batch_size=len(rates))
        return loss(rates, self.recipe.all_layers_weight)

    def validation_step(self, position: int) -> None:
        by_layer = self._rates("validation", position).mean(0)
        self.log("validation/rate", by_layer[-1], prog_bar=True, batch_size=1, sync_dist=True)
        values = {f"rate_by_layer/{i:02d}": rate for i, rate in enumerate(by_layer, 1)}
        self.log_dict(values, batch_size=1, sync_dist=True)

    def on_validation_end(self) -> None:
        learned = {
            f"{name}/layer_{number:02d}": value
            for number, layer in enumerate(self.network.layers, 1)
            for name, value in layer.named_settings().items()
        }
        for logger in self.loggers:
            logger.log_metrics(learned, self.global_step)

    def configure_optimizers(self) -> Any:
        return torch.optim.Adam(self.parameters(), self.recipe.learning_rate, (0.9, 0.99))

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        # The rate follows from the step, not a scheduler's state, so a resumed run may be longer.
        progress = (self.global_step + 0.5) / (self.recipe.epochs * self.recipe.steps_per_epoch)
        factor = min(1, progress / _WARM_UP_SHARE) * (1 + math.cos(math.pi * progress)) / 2
        optimizer.param_groups[0]["lr"] = self.recipe.learning_rate * factor
        norm = torch.nn.utils.clip_grad_norm_(self.parameters(), self.recipe.gradient_clip)
        if not norm.isfinite():
            raise ValueError(
                f"training: the gradient is not finite at step {self.global_step}; lower "
                "training.learning_rate or tau, or use fewer layers. The checkpoints are intact"
            )
        self.log("train/gradient_norm", norm, batch_size=1)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["format_version"] = CHECKPOINT_VERSION

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        found = checkpoint.get("format_version")
        require_format(self.trainer.ckpt_path, "checkpoint", found, CHECKPOINT_VERSION)

    def _rates(self, split: str, step: int) -> Tensor:
        number = step * self.trainer.world_size + self.global_rank
        truth = self.source.batch(split, number, self.recipe.batch_size, self.seed).to(self.device)
        if self.trainer.precision == "64-true":
            truth = truth.to(torch.complex128)
        error_seed = int(batch_generator(self.seed, split, number).integers(2**62))
        seen = with_estimation_error(truth, self.estimation_error, seed=error_seed)
        return layer_rates(self.network, seen, truth)


def _counter(count: int) -> DataLoader[Any]:
    """Lightning only counts the steps; the batches are drawn where the step is known."""
    positions: Any = list(range(count))
    return DataLoader(positions, batch_size=None)
