"""``python train.py`` and ``unfold-irs-train``."""

import gc
import re
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from unfold_irs.cli import app
from unfold_irs.cli.keys import keys_of
from unfold_irs.cli.recipes import changed_keys, implied_overrides
from unfold_irs.dataset import GOAL_DEFAULTS
from unfold_irs.files.suggestions import in_hydra
from unfold_irs.results.runs import dotted

#: What an evaluation needs to pose the problems that were trained on.
_PROBLEM_KEYS = (
    *("scenario", "data", "channels", "pilots", "estimation_error", "outage", "states"),
    *GOAL_DEFAULTS,
)


def main() -> None:
    """Train a network as the command line says."""
    app.launch(_task, "train", _implied)


def _task(config: DictConfig) -> float | None:
    """Returns the best validation score, which is what Hydra's sweepers optimise."""
    with _loading():  # Lightning takes seconds to load; --help need not wait
        from unfold_irs.training.run import train

    app.require_sweeper_direction(maximised=True)
    folder, given = app.output_folder(config), _given(config)
    if implied := _implied(config):
        config = app.recomposed(implied)
    settings = app.resolved(config)
    try:
        trained = train(settings, folder, app.command(), given)
    except (KeyboardInterrupt, SystemExit):  # Lightning turns the first into the second
        app.say_how_to_resume(folder)
        raise KeyboardInterrupt from None
    if trained is None:
        return None
    overrides = [f"weights={trained.weights}", *_for_evaluation(settings)]
    command = f"{app.program('evaluate')} {shlex.join(overrides)}"
    print(f"Wrote {trained.weights}. To evaluate it:\n\n    {command}")
    return trained.score


def _given(config: DictConfig) -> set[str]:
    """The dotted keys that the user set, wherever they did."""
    return {*app.given_settings(), *changed_keys(config)}


def _implied(config: DictConfig) -> list[str]:
    folder: Path | None
    try:
        folder = app.output_folder(config)
    except OmegaConfBaseException:  # under --cfg, a name may lack its job's number
        folder = None
    choices = HydraConfig.get().runtime.choices
    return implied_overrides(config, _given(config), choices, folder, app.recomposed)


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


def _for_evaluation(settings: dict[str, Any]) -> list[str]:
    """The overrides that name the user's own layer, and the problems that were trained on."""
    defaults = keys_of("train").defaults
    changed = {
        key: value
        for key, value in dotted(settings).items()
        if key.partition(".")[0] in _PROBLEM_KEYS and (key, value) not in defaults.items()
    }
    layer = settings["model"].get("network") or settings["model"]["layer"]
    if re.search("[.:]", layer):
        changed["layer"] = layer
    return [f"{key.removesuffix('._target_')}={in_hydra(x)}" for key, x in changed.items()]
