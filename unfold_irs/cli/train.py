"""``python train.py`` and ``unfold-irs-train``."""

import shlex

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from unfold_irs.cli import app
from unfold_irs.cli.arguments import as_overrides, read_user_config


def main() -> None:
    """Train a network as the command line says."""
    app.launch(_task, "train", group="model")


def _task(config: DictConfig) -> None:
    from unfold_irs.training.run import train  # Lightning takes seconds to load; --help need not

    folder = app.output_folder(config)
    try:
        weights = train(app.resolved(config), folder, app.command())
    except (KeyboardInterrupt, SystemExit):  # Lightning turns the first into the second
        app.say_how_to_resume(folder)
        raise KeyboardInterrupt from None
    if weights is not None:
        arguments = shlex.join([f"weights={weights}", *_same_channels(config)])
        print(f"Wrote {weights}. To evaluate it:\n\n    {app.program('evaluate')} {arguments}")


def _same_channels(config: DictConfig) -> list[str]:
    """The overrides that make the evaluation draw from what was trained on."""
    sections = ("scenario", "data", "estimation_error")
    typed = [x.lstrip("+") for x in HydraConfig.get().overrides.task]
    typed = [x for x in typed if x.split("=")[0].split(".")[0] in sections]
    stored = read_user_config(config.config) if config.config else {}
    return [*as_overrides({key: stored[key] for key in sections if key in stored}), *typed]
