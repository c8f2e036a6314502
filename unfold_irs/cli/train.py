"""``python train.py`` and ``unfold-irs-train``."""

import gc
import re
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig

from unfold_irs.cli import app
from unfold_irs.cli.user_config import read_user_config
from unfold_irs.dataset import GOAL_DEFAULTS
from unfold_irs.files.suggestions import as_overrides
from unfold_irs.results.runs import dotted


def main() -> None:
    """Train a network as the command line says."""
    app.launch(_task, "train")


def _task(config: DictConfig) -> float | None:
    """Returns the best validation score, which is what Hydra's sweepers optimise."""
    with _loading():  # Lightning takes seconds to load; --help need not wait
        from unfold_irs.training.run import train

    _require_maximising_sweeper()
    folder = app.output_folder(config)
    try:
        trained = train(app.resolved(config), folder, app.command(), _given_keys(config))
    except (KeyboardInterrupt, SystemExit):  # Lightning turns the first into the second
        app.say_how_to_resume(folder)
        raise KeyboardInterrupt from None
    if trained is None:
        return None
    overrides = [
        f"weights={trained.weights}",
        *_same_channels(config),
        *_same_code_and_goal(config),
    ]
    command = f"{app.program('evaluate')} {shlex.join(overrides)}"
    print(f"Wrote {trained.weights}. To evaluate it:\n\n    {command}")
    return trained.score


@contextmanager
def _loading() -> Iterator[None]:
    """Keep the garbage collector from walking a million imported objects, now and later."""
    is_first_time = "lightning" not in sys.modules
    gc.disable()
    try:
        yield
    finally:
        if is_first_time:
            gc.freeze()
        gc.enable()


def _require_maximising_sweeper() -> None:
    """Optuna minimises by default, and would search for the worst settings."""
    direction = HydraConfig.get().sweeper.get("direction")
    if app.is_multirun() and "minimize" in str(direction).lower():
        raise ValueError(
            "hydra.sweeper.direction: training returns a score of which more is better; "
            "add hydra.sweeper.direction=maximize"
        )


def _given_keys(config: DictConfig) -> set[str]:
    """The dotted keys that the user set, on the command line or in their file."""
    given = set(dotted(read_user_config(config.config))) if config.config else set()
    for override in OverridesParser.create().parse_overrides([*HydraConfig.get().overrides.task]):
        given |= set(dotted({override.key_or_group: override.value()}))
    return given


def _same_code_and_goal(config: DictConfig) -> list[str]:
    """The overrides that name the user's own layer, and what was trained for."""
    settings = app.resolved(config)
    layer = settings["model"].get("network") or settings["model"].get("layer")
    own = {"layer": layer if re.search("[.:]", str(layer)) else None}
    own |= {key: settings.get(key) for key in GOAL_DEFAULTS}
    return as_overrides({key: value for key, value in own.items() if value is not None})


def _same_channels(config: DictConfig) -> list[str]:
    """The overrides that make the evaluation draw from what was trained on."""
    sections = ("scenario", "data", "estimation_error", "outage", "states")
    typed = [x.lstrip("+") for x in HydraConfig.get().overrides.task]
    typed = [x for x in typed if x.split("=")[0].split(".")[0] in sections]
    stored = read_user_config(config.config) if config.config else {}
    return [*as_overrides({key: stored[key] for key in sections if key in stored}), *typed]
