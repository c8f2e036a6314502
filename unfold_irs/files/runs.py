"""An output folder belongs to one config: the same run carries on there, and another is refused."""

import platform
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

import unfold_irs
from unfold_irs.core.saving import atomically, require_format

FORMAT_VERSION = 1
_LIBRARIES = ("torch", "numpy", "numba", "lightning", "hydra-core")


def read_record(path: Path) -> dict[str, Any]:
    """What `claimed` wrote: ``config``, ``versions``, ``machine`` and ``command``."""
    try:
        record = yaml.safe_load(path.read_text("utf-8"))
    except (yaml.YAMLError, UnicodeError):
        record = None
    version = record.get("format_version") if isinstance(record, dict) else None
    require_format(path, "run", version, FORMAT_VERSION)
    return record


@contextmanager
def claimed(
    path: Path,
    config: dict[str, Any],
    command: str,
    outputs: Collection[str],
    may_change: Collection[str] = (),
    upgrade: Callable[[dict[str, Any]], dict[str, Any]] = dict,
) -> Iterator[None]:
    """Hold the folder of the record ``path`` for ``config``.

    Args:
        outputs: what the run writes there; without a record, they are somebody else's.
        may_change: dotted keys that may differ from the recorded config.
        upgrade: gives a config that an earlier release recorded the keys of this one.
    """
    folder = path.parent
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"output_dir: expected a folder, but {folder} is a file")
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / ".lock", timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise ValueError(f"output_dir: another run is using {folder}") from None
    try:
        config = yaml.safe_load(yaml.safe_dump(config, sort_keys=False))
        recorded = upgrade(read_record(path)["config"]) if path.exists() else None
        if recorded is not None:
            _require_same(folder, recorded, config, may_change)
        elif taken := [name for name in outputs if (folder / name).exists()]:
            raise ValueError(f"output_dir: {folder} already has {taken[0]}; choose another folder")
        if recorded != config:
            _write_record(path, config, command)
        yield
    finally:
        lock.release()


def dotted(config: Any, prefix: str = "") -> dict[str, Any]:
    """Nested mappings as one, with keys such as ``scenario.num_tiles``."""
    if not isinstance(config, dict) or not config:
        return {prefix[:-1]: config}
    return {k: v for key in config for k, v in dotted(config[key], f"{prefix}{key}.").items()}


def _require_same(folder: Path, recorded: Any, config: Any, may_change: Collection[str]) -> None:
    old, new = dotted(recorded), dotted(config)
    changes = [
        f"{key} was {old.get(key)!r}, now {new.get(key)!r}"
        for key in new | old
        if old.get(key) != new.get(key) and not key.startswith(tuple(may_change))
    ]
    if changes:
        raise ValueError(
            f"output_dir: {folder} holds a run with a different config ({'; '.join(changes[:3])}). "
            "Repeat its command to carry on, or choose another folder"
        )


def _write_record(path: Path, config: dict[str, Any], command: str) -> None:
    record = {
        "format_version": FORMAT_VERSION,
        "command": command,
        "versions": {"unfold_irs": unfold_irs.__version__, "python": platform.python_version()}
        | {name: metadata.version(name) for name in _LIBRARIES},
        "machine": f"{platform.system()} {platform.machine()}",
        "config": config,
    }
    with atomically(path) as temporary:
        temporary.write_text(yaml.safe_dump(record, sort_keys=False, allow_unicode=True), "utf-8")
