"""An output folder belongs to one config: the same run carries on there, and another is refused."""

import platform
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

import unfold_irs
from unfold_irs.core.saving import atomically, require_format

#: From version 2 a record closes with ``complete: true``, since most of a YAML file is YAML too.
#: Version 3 has the keys ``states`` and ``outage``, which an earlier release would overlook.
FORMAT_VERSION = 3
_SAFE_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_LIBRARIES = ("torch", "numpy", "numba", "lightning", "hydra-core")


def read_record(path: Path) -> dict[str, Any]:
    """What `write_record` wrote: ``config``, ``versions``, ``machine`` and ``command``."""
    try:
        text = path.read_text("utf-8")
        record = yaml.load(text, _SAFE_LOADER)
    except (yaml.YAMLError, UnicodeError):
        raise damaged_record(path) from None
    if not isinstance(record, dict) or not any(record.values()):
        raise damaged_record(path)
    version = require_format(path, "run", record.get("format_version"), FORMAT_VERSION)
    is_whole = record.get("complete") is True if version > 1 else text.endswith("\n")
    if not (is_whole and all(isinstance(record.get(x), dict) for x in ("config", "versions"))):
        raise damaged_record(path)
    return record


def damaged_record(path: Path) -> ValueError:
    """The error for a record that cannot be trusted."""
    return ValueError(
        f"{path}: damaged or cut short, so the settings of this folder's run are unknown; "
        "restore the file, or choose another output_dir"
    )


def write_record(path: Path, config: dict[str, Any], command: str) -> None:
    """Save ``config`` with the command, the versions and the machine."""
    record = {
        "format_version": FORMAT_VERSION,
        "command": command,
        "versions": {"unfold_irs": unfold_irs.__version__, "python": platform.python_version()}
        | {name: metadata.version(name) for name in _LIBRARIES},
        "machine": f"{platform.system()} {platform.machine()}",
        "config": config,
        "complete": True,
    }
    with atomically(path) as temporary:
        temporary.write_text(yaml.safe_dump(record, sort_keys=False, allow_unicode=True), "utf-8")


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make ``folder``, and keep other runs out of it."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"output_dir: expected a folder, but {folder} is a file")
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder / ".lock").acquire(timeout=0)
    except Timeout:
        raise ValueError(f"output_dir: another run is using {folder}") from None
    with lock:
        yield


@contextmanager
def claimed(
    path: Path,
    config: dict[str, Any],
    command: str,
    outputs: Collection[str],
    may_change: Collection[str] = (),
) -> Iterator[None]:
    """Hold the folder of the record ``path`` for ``config``.

    Args:
        outputs: what the run writes there; without a record, they are somebody else's.
        may_change: dotted keys that may differ from the recorded config.
    """
    with locked(path.parent):
        config, recorded = as_recorded(config), None
        if path.exists():
            recorded = read_record(path)["config"]
            require_same(path, recorded, config, may_change)
        else:
            require_free(path.parent, outputs)
        if recorded != config:
            write_record(path, config, command)
        yield


def as_recorded(config: dict[str, Any]) -> dict[str, Any]:
    """``config`` as it reads back from a record."""
    return yaml.safe_load(yaml.safe_dump(config, sort_keys=False))


def dotted(config: Any, prefix: str = "") -> dict[str, Any]:
    """Nested mappings as one, with keys such as ``scenario.num_tiles``."""
    if not isinstance(config, dict) or not config:
        return {prefix[:-1]: config}
    return {k: v for key in config for k, v in dotted(config[key], f"{prefix}{key}.").items()}


def require_free(folder: Path, outputs: Collection[str]) -> None:
    """Refuse a folder without a record that has any of ``outputs``."""
    if taken := [name for name in outputs if (folder / name).exists()]:
        raise ValueError(f"output_dir: {folder} already has {taken[0]}; choose another folder")


def require_same(path: Path, recorded: Any, config: Any, may_change: Collection[str] = ()) -> None:
    """Refuse a ``config`` that differs from that of the record ``path``, but in ``may_change``."""
    old, new = dotted(recorded), dotted(config)
    changes = [
        f"{key} was {old.get(key)!r}, now {new.get(key)!r}"
        for key in new | old
        if old.get(key) != new.get(key) and not key.startswith(tuple(may_change))
    ]
    if changes:
        raise ValueError(
            f"output_dir: {path.parent} holds a run with a different config "
            f"({'; '.join(changes[:3])}), by its {path.name}. "
            "Repeat its command to carry on, or choose another folder"
        )
