"""What the two commands share: Hydra's set-up, and short messages in place of tracebacks."""

import functools
import os
import re
import shlex
import shutil
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from unfold_irs.cli import terminal
from unfold_irs.cli.arguments import MULTIRUN_FLAGS, for_hydra, names_a_file
from unfold_irs.cli.help import help_text
from unfold_irs.cli.keys import CONFIG_DIR, Keys, keys_of
from unfold_irs.cli.user_config import read_user_config
from unfold_irs.cli.values import normalised
from unfold_irs.core.checks import nearest_hint

_SECTIONS = ("scenario", "data", "model", "training", "trainer", "presets", "profile", "parts")
_GROUP_OF = {"train": "model", "evaluate": "experiment"}
_COMMAND = "UNFOLD_IRS_COMMAND"  # in the environment, so that launchers' workers see it too


def launch(task: Callable[[DictConfig], object], name: str) -> None:
    """Run ``task`` on the config ``name``, as the command line changes it."""
    given, keys = sys.argv[1:], keys_of(name, _GROUP_OF[name])
    short_messages = functools.partial(
        terminal.short_messages,
        (HydraException, OmegaConfBaseException),
        functools.partial(_short, keys, names_a_file(given)),
        terminal.traceback_wanted(),
    )
    if {"-h", "--help", "--version"} & set(given):
        with short_messages():
            print(
                terminal.VERSION if "--version" in given else help_text(name, program(name), keys)
            )
        return
    if not MULTIRUN_FLAGS & set(given):
        task = short_messages()(task)  # before Hydra adds a line; a sweep goes on to its other jobs
    arguments, environment = sys.argv, dict(os.environ)
    os.environ["HYDRA_FULL_ERROR"] = "1"  # or Hydra prints a traceback itself
    os.environ[_COMMAND] = f"{program(name)} {shlex.join(given)}".strip()
    try:
        with short_messages():
            overrides, contents = for_hydra(given, keys)
            ConfigStore.instance().store("file", contents, group="user", package="_global_")
            sys.argv = [sys.argv[0], *overrides]
            hydra.main(str(CONFIG_DIR), name, version_base="1.3")(task)()
    finally:
        sys.argv = arguments
        os.environ.clear()
        os.environ.update(environment)


def program(name: str) -> str:
    """How the user would start the command ``name``, judging by how this one was started."""
    started = Path(sys.argv[0])
    if started.suffix == ".py":
        return shlex.join(["python", str(started.with_name(f"{name}.py"))])
    installed = f"unfold-irs-{name}"
    return installed if shutil.which(installed) else shlex.quote(str(started.parent / installed))


def command() -> str:
    """The command as it was typed."""
    return os.environ.get(_COMMAND, "")


def resolved(config: DictConfig) -> dict[str, Any]:
    """Plain values, without the keys that only say where the config and the results are."""
    plain = cast(dict[str, Any], OmegaConf.to_container(config, resolve=True))
    for key in _SECTIONS:
        if not isinstance(plain.get(key, {}), dict):
            is_file = key == "data" and isinstance(plain[key], str)
            hint = f". Did you mean data.path={shlex.quote(plain[key])}?" if is_file else ""
            raise ValueError(f"{key}: expected keys and values, got {plain[key]!r}{hint}")
    name = "train" if "training" in plain else "evaluate"
    settings = {key: value for key, value in plain.items() if key not in ("output_dir", "config")}
    return normalised(settings, keys_of(name, _GROUP_OF[name]))


def given_keys(config: DictConfig) -> set[str]:
    """The top-level keys that the user set, on the command line or in their file."""
    typed = {re.split(r"[.=]", x.lstrip("+"))[0] for x in HydraConfig.get().overrides.task}
    return typed | set(read_user_config(config.config) if config.config else ())


def is_multirun() -> bool:
    """Whether this is one job of several."""
    return HydraConfig.get().mode == RunMode.MULTIRUN


def output_folder(config: DictConfig) -> Path:
    """``output_dir``, or this job's folder inside it in a multirun."""
    if is_multirun():
        return Path(HydraConfig.get().runtime.output_dir)
    if config.output_dir in (None, ""):
        raise ValueError("output_dir: expected a folder, got nothing")
    return Path(str(config.output_dir)).expanduser()


def say_how_to_resume(folder: Path) -> None:
    """Tell the user what carries on after an interruption."""
    where = "" if "output_dir=" in command() else f" {shlex.quote(f'output_dir={folder}')}"
    print(f"\nInterrupted. To carry on: {command()}{where}", file=sys.stderr)


def _short(keys: Keys, has_file: bool, error: BaseException) -> str:
    text = str(error).split("\nConfig search path")[0].split("\n    full_key")[0].strip()
    if unknown := re.match(r"Could not override '([^']+)'", text):
        if isinstance(keys.defaults.get(unknown[1]), dict) and error.__cause__:
            return f"{unknown[1]}: {str(error.__cause__).splitlines()[0]}. --help lists its keys."
        if unknown[1] in keys.defaults:
            return (
                f"{unknown[1]}: not in this {keys.group}'s config; to add it, write +{unknown[1]}"
            )
        return f"{unknown[1]}: no such setting.{keys.hint(unknown[1], has_file)} --help lists them."
    if absent := re.search(rf"Could not find '{keys.group}/(.*)'", text):
        hint = nearest_hint(absent[1], keys.choices) or f" Expected: {', '.join(keys.choices)}."
        return f"{keys.group}: there is no {absent[1]!r}.{hint}"
    if text.startswith("Config group override must be"):
        return f"{keys.group}: expected one of {', '.join(keys.choices)}"
    if several := re.match(r"Ambiguous value for argument '\+*(.*?)=(.*)'", text):
        as_list = shlex.quote(f"{several[1]}=[{several[2]}]")
        return f"{several[1]}: several values. For a list, write {as_list}; for a job each, add -m"
    if isinstance(error, OverrideParseException):
        return f"cannot read {error.override!r}; expected key=value, with lists as key=[1,2]"
    if isinstance(error, HydraException) and isinstance(error.__cause__, OmegaConfBaseException):
        text += f": {str(error.__cause__).splitlines()[0]}"
    return text
