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
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path, get_args_parser
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from unfold_irs.cli import terminal
from unfold_irs.cli.arguments import MULTIRUN_FLAGS, for_hydra, names_a_file
from unfold_irs.cli.help import help_text
from unfold_irs.cli.keys import CONFIG_DIR, Keys, keys_of
from unfold_irs.cli.values import normalised
from unfold_irs.core.checks import nearest_hint
from unfold_irs.results.runs import dotted

_SECTIONS = ("scenario", "data", "model", "training", "trainer", "presets", "profile", "parts")
_COMMAND = "UNFOLD_IRS_COMMAND"  # in the environment, so that launchers' workers see it too


def launch(
    task: Callable[[DictConfig], object],
    name: str,
    implied: Callable[[DictConfig], list[str]] | None = None,
) -> None:
    """Run ``task`` on the config ``name``, as the command line changes it.

    Args:
        implied: gives the overrides with which ``task`` composes its config once more, so that
            ``--cfg`` can show the outcome.
    """
    given, keys = sys.argv[1:], keys_of(name)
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
            _store_user_file(contents)
            shown = _implied_for_cfg(overrides, name, implied) if implied else []
            sys.argv = [sys.argv[0], *shown, *overrides]
            hydra.main(str(CONFIG_DIR), name, version_base="1.3")(task)()
    finally:
        _store_user_file({})
        sys.argv = arguments
        os.environ.clear()
        os.environ.update(environment)


def _store_user_file(contents: dict[str, Any]) -> None:
    """As ``user: file`` of the defaults list, which launchers' workers and any folder can read."""
    ConfigStore.instance().store("file", contents, group="user", package="_global_")


def _implied_for_cfg(
    arguments: list[str], name: str, implied: Callable[[DictConfig], list[str]]
) -> list[str]:
    """``--cfg`` runs no task, so the config is composed here, from where Hydra will look."""
    flags = get_args_parser().parse_args(arguments)
    if flags.cfg is None or flags.multirun:  # Hydra refuses the two together
        return []
    folders = create_config_search_path(
        str(Path(__file__).parent / (flags.config_path or CONFIG_DIR))
    )
    if flags.config_dir:  # which hydra.initialize has no argument for
        folders.append(
            "command-line", f"file://{os.path.abspath(flags.config_dir)}", SearchPathQuery("main")
        )
    Hydra.create_main_hydra2(name, folders)
    try:
        config = hydra.compose(flags.config_name or name, flags.overrides, return_hydra_config=True)
        HydraConfig.instance().set_config(config)
        return implied(config)
    finally:
        GlobalHydra.instance().clear()


def recomposed(first: list[str]) -> DictConfig:
    """This job's config, with the overrides ``first`` before its own."""
    job = HydraConfig.get()
    return hydra.compose(job.job.config_name, [*first, *job.overrides.hydra, *job.overrides.task])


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
    settings = {key: value for key, value in plain.items() if key not in ("output_dir", "config")}
    return normalised(settings, keys_of(_name_of(config)))


def given_settings() -> dict[str, Any]:
    """What the user set, by dotted key, in their file and on the command line."""
    stored: Any = OmegaConf.to_container(ConfigStore.instance().load("user/file.yaml").node)
    given = dotted(stored) if stored else {}
    for override in OverridesParser.create().parse_overrides([*HydraConfig.get().overrides.task]):
        given |= dotted({override.key_or_group: override.value()})
    return given


def given_keys() -> set[str]:
    """The dotted keys that the user set, and their sections."""
    return {x for key in given_settings() for x in (key, key.partition(".")[0])}


def require_sweeper_direction(maximised: bool) -> None:
    """Optuna minimises by default, and would then search for the worst settings."""
    direction = HydraConfig.get().sweeper.get("direction")
    wanted, better = ("maximize", "higher") if maximised else ("minimize", "lower")
    if is_multirun() and direction is not None and wanted not in str(direction).lower():
        raise ValueError(
            f"hydra.sweeper.direction: a {better} score is better; "
            f"add hydra.sweeper.direction={wanted}"
        )


def is_multirun() -> bool:
    """Whether this is one job of several."""
    return HydraConfig.get().mode == RunMode.MULTIRUN


def output_folder(config: DictConfig) -> Path:
    """``output_dir``, or ``hydra.run.dir`` in its place, or this job's folder in a multirun."""
    job = HydraConfig.get()
    if is_multirun():
        return Path(job.runtime.output_dir)
    if config.output_dir in (None, ""):
        raise ValueError("output_dir: expected a folder, got nothing")
    folder = Path(str(config.output_dir)).expanduser()
    if job.run.dir == ".":
        return folder
    run_dir = Path(job.runtime.cwd, job.run.dir)
    unresolved: Any = OmegaConf.to_container(config)
    is_default = unresolved["output_dir"] == keys_of(_name_of(config)).defaults["output_dir"]
    if is_default or Path(job.runtime.cwd, folder) == run_dir:
        return run_dir
    if not job.job.chdir:
        raise ValueError("hydra.run.dir: has no effect beside output_dir; give one of the two")
    return folder


def _name_of(config: DictConfig) -> str:
    return "train" if "training" in config else "evaluate"


def say_how_to_resume(folder: Path) -> None:
    """Tell the user what carries on after an interruption."""
    is_named = "output_dir=" in command() or "hydra.run.dir=" in command()
    where = "" if is_named else f" {shlex.quote(f'output_dir={folder}')}"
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
