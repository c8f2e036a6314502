"""What the two commands share: Hydra's set-up, and short messages in place of tracebacks."""

import contextlib
import io
import os
import re
import shlex
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from unfold_irs.cli.arguments import prepared, read_user_config, value_of
from unfold_irs.core.checks import nearest_hint

_PACKAGE = Path(__file__).parents[1]
#: A wheel carries the configs inside the package; a checkout has them beside it.
CONFIG_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
_SECTIONS = ("scenario", "data", "model", "training", "trainer", "presets", "profile", "parts")
_MULTIRUN_FLAGS = {"-m", "--multirun"}
_COMMAND = "UNFOLD_IRS_COMMAND"  # in the environment, so that launchers' workers see it too


def launch(task: Callable[[DictConfig], None], name: str, group: str) -> None:
    """Run ``task`` on the config ``name``. A user's file may choose from the config ``group``."""
    wants_traceback = os.environ.get("HYDRA_FULL_ERROR") == "1"
    multirun = bool(_MULTIRUN_FLAGS & set(sys.argv))
    if not multirun:  # before Hydra adds a line of its own; a sweep goes on to its other jobs
        task = _short_errors(wants_traceback)(task)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a terminal may not have every character
    arguments, environment = sys.argv, dict(os.environ)
    os.environ["HYDRA_FULL_ERROR"] = "1"  # or Hydra prints a traceback itself
    os.environ[_COMMAND] = f"{program(name)} {shlex.join(sys.argv[1:])}".strip()
    try:
        with _short_errors(wants_traceback), warnings.catch_warnings():
            warnings.showwarning = _show_warning
            sys.argv = [sys.argv[0], *_hydra_arguments(sys.argv[1:], group, multirun)]
            hydra.main(str(CONFIG_DIR), name, version_base="1.3")(task)()
    finally:
        sys.argv = arguments
        os.environ.clear()
        os.environ.update(environment)


@contextlib.contextmanager
def _short_errors(wants_traceback: bool) -> Iterator[None]:
    try:
        yield
    except (ValueError, OSError, MemoryError, HydraException, OmegaConfBaseException) as error:
        if wants_traceback:
            raise
        print(f"error: {_short(error)}", file=sys.stderr)
        raise SystemExit(1) from None
    except KeyboardInterrupt:
        raise SystemExit(130) from None


def program(name: str) -> str:
    """How the user would start the command ``name``, judging by how this one was started."""
    return f"python {name}.py" if sys.argv[0].endswith(".py") else f"unfold-irs-{name}"


def command() -> str:
    """The command as it was typed."""
    return os.environ.get(_COMMAND, "")


def resolved(config: DictConfig) -> dict[str, Any]:
    """Plain values, without the keys that only say where the config and the results are."""
    plain = cast(dict[str, Any], OmegaConf.to_container(config, resolve=True))
    for key in _SECTIONS:
        if not isinstance(plain.get(key, {}), dict):
            raise ValueError(f"{key}: expected keys and values, got {plain[key]!r}")
    return {key: value for key, value in plain.items() if key not in ("output_dir", "config")}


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


def _hydra_arguments(given: list[str], group: str, multirun: bool) -> list[str]:
    # argparse wants the overrides next to each other.
    flags = ["--multirun"] * multirun
    arguments = [prepared(x, multirun) for x in given if x not in _MULTIRUN_FLAGS]
    path = value_of("config", arguments)
    contents = read_user_config(str(path)) if path else {}
    if isinstance(contents.get(group), str):
        choice = f"{group}={contents.pop(group)}"
        if not any(argument.startswith(f"{group}=") for argument in arguments):
            arguments.insert(0, choice)
    ConfigStore.instance().store("file", contents, group="user", package="_global_")
    return flags + arguments


def _short(error: BaseException) -> str:
    text = str(error).split("\nConfig search path")[0].split("\n    full_key")[0].strip()
    if unknown := re.match(r"Could not override '([^']+)'", text):
        files = "".join(path.read_text("utf-8") for path in CONFIG_DIR.rglob("*.yaml"))
        keys, words = re.findall(r"(?m)^ *(\w+):", files), unknown[1].split(".")
        hint = nearest_hint(next((word for word in words if word not in keys), ""), keys)
        return f"{unknown[1]}: no such setting.{hint} --help lists them."
    if isinstance(error, OverrideParseException):
        return f"cannot read {error.override!r}; expected key=value, with lists as key=[1,2]"
    if isinstance(error, HydraException) and isinstance(error.__cause__, OmegaConfBaseException):
        text += f": {str(error.__cause__).splitlines()[0]}"
    return text or type(error).__name__


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)
