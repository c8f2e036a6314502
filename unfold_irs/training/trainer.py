"""Lightning's ``Trainer`` from the ``trainer`` section, with the user's callbacks and loggers."""

import inspect
import sys
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from hydra.utils import instantiate
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger
from lightning.pytorch.strategies import ParallelStrategy

from unfold_irs.core.checks import require_keys
from unfold_irs.files.user_code import import_named
from unfold_irs.training.checkpoints import CheckpointFiles
from unfold_irs.training.module import UnfoldingModule

_SET_HERE = ("max_epochs", "plugins", "default_root_dir", "use_distributed_sampler")
#: They train in other processes, which do not hand their callbacks back.
_SPAWNING = ("ddp_spawn", "ddp_fork", "ddp_notebook")
_SHORT_NAMES: dict[type, dict[str, type]] = {
    Callback: {"early_stopping": EarlyStopping},
    Logger: {"tensorboard": TensorBoardLogger, "csv": CSVLogger},
}
_TARGET = "_target_"


def configured_trainer(
    section: Any, module: UnfoldingModule, folder: Path, own_callbacks: list[Callback]
) -> Trainer:
    """A trainer for ``module`` that writes into ``folder``. Nothing is written yet."""
    known = [name for name in inspect.signature(Trainer).parameters if name not in _SET_HERE]
    options = require_keys("trainer", section, known)
    if str(strategy := options.get("strategy")).startswith(_SPAWNING):
        raise ValueError(f"trainer.strategy: {strategy} is not supported; use ddp")
    # A bar is unreadable in a log file, where the line after each epoch shows the progress.
    options.setdefault("enable_progress_bar", sys.stdout.isatty())
    options.setdefault("inference_mode", False)  # a layer may take gradients of its own

    def built(key: str, value: Any, base: type) -> list[Any]:
        return [_built(key, entry, base, module, folder) for entry in _entries(value)]

    callbacks = built("trainer.callbacks", options.pop("callbacks", None), Callback)
    _require_logged(callbacks, module)
    logger = options.pop("logger", None)
    loggers = built("trainer.logger", "tensorboard" if logger in (None, True) else logger, Logger)
    try:
        trainer = Trainer(
            max_epochs=module.recipe.epochs,
            logger=loggers or False,
            callbacks=[*callbacks, *own_callbacks],
            plugins=[CheckpointFiles()],
            default_root_dir=folder,
            use_distributed_sampler=False,
            **options,
        )
    except Exception as error:  # Lightning refuses options with several kinds of its own
        if isinstance(error, KeyError) and "SLURM_" in str(error):  # as in a shell of salloc
            raise ValueError(
                f"trainer.devices: SLURM_NTASKS is set, but {error.args[0]} is not; under Slurm, "
                f"use srun --ntasks-per-node={options.get('devices')}"
            ) from error
        raise ValueError(f"trainer: {error}") from error
    _require_every_process(trainer)
    return trainer


def _require_every_process(trainer: Trainer) -> None:
    """Refuse where Lightning would start other processes than were asked for."""
    wanted = trainer.num_devices * trainer.num_nodes
    if not isinstance(trainer.strategy, ParallelStrategy):
        return
    if trainer.world_size != wanted:
        raise ValueError(
            f"trainer.devices: {wanted} processes are asked for, but the cluster starts "
            f"{trainer.world_size}; under Slurm, use srun --ntasks-per-node={trainer.num_devices}"
        )
    cluster = trainer.strategy.cluster_environment
    if wanted == 1 or (cluster and cluster.creates_processes_externally):
        return
    # Each further process repeats the whole command, so it has to meet the same jobs in turn.
    job = HydraConfig.get() if HydraConfig.initialized() else None
    plugins = (job.launcher, job.sweeper) if job and job.mode == RunMode.MULTIRUN else ()
    if not all(x._target_.startswith("hydra._internal") for x in plugins):
        raise ValueError(
            "trainer.devices: several processes cannot start from this hydra/launcher or "
            "hydra/sweeper; give each job one device, or leave those out"
        )


def _entries(value: Any) -> list[Any]:
    """One entry, a list of them, or a dict of them by name, in which a short name is a target."""
    if not value:
        return []
    if isinstance(value, list):
        return value
    if not isinstance(value, dict) or _TARGET in value:
        return [value]
    named = {name: entry for name, entry in value.items() if entry is not None}
    return [{_TARGET: name} | x if isinstance(x, dict) else x for name, x in named.items()]


def _built(key: str, entry: Any, base: type, module: UnfoldingModule, folder: Path) -> Any:
    """``entry`` is a class's name, or a dict of its ``_target_`` and its arguments."""
    arguments = dict(entry) if isinstance(entry, dict) else {_TARGET: entry}
    name, short_names = str(arguments.pop(_TARGET, entry)), _SHORT_NAMES[base]
    kind = import_named(key, name) if "." in name else short_names.get(name)
    if not (isinstance(kind, type) and issubclass(kind, base)):
        raise ValueError(
            f"{key}: expected {', '.join(short_names)}, or the dotted name of a "
            f"lightning.pytorch {base.__name__}, alone or as {_TARGET}; got {name!r}"
        )
    try:
        arguments = instantiate(arguments, _convert_="all")
        return kind(**_defaults(kind, arguments, module, folder) | arguments)
    except Exception as error:  # the class may be the user's
        raise ValueError(f"{key}: cannot build {name}: {error}") from error


def _defaults(
    kind: type, given: dict[str, Any], module: UnfoldingModule, folder: Path
) -> dict[str, Any]:
    """Write into the run's folder, and watch the validation score, of which more is better."""
    defaults: dict[str, Any] = {"save_dir": folder, "dirpath": folder / "snapshots"}
    if issubclass(kind, EarlyStopping):
        defaults["monitor"] = module.monitor
    if given.get("monitor", defaults.get("monitor")) in module.score_names():
        defaults["mode"] = "max"
    if "save_dir" not in given and issubclass(kind, TensorBoardLogger):
        defaults |= {"name": "tensorboard", "version": "", "default_hp_metric": False}
    if "save_dir" not in given and issubclass(kind, CSVLogger):
        defaults["name"] = "csv"  # with a version for each time that the run is carried on
    parameters = inspect.signature(kind).parameters
    return {name: value for name, value in defaults.items() if name in parameters}


def _require_logged(callbacks: list[Callback], module: UnfoldingModule) -> None:
    """Lightning would notice an unknown ``monitor`` only after an epoch."""
    if not all(type(x).__module__.startswith("lightning.") for x in callbacks):
        return  # the user's own may log more
    for callback in callbacks:
        monitor = getattr(callback, "monitor", None)
        if monitor not in (None, "step", "epoch", "train/gradient_norm", *module.score_names()):
            raise ValueError(
                f"trainer.callbacks: nothing is logged as {monitor!r}; "
                f"monitor {module.monitor}, with mode max"
            )
