"""What ``profile.training`` measured: plain rows, in JSON beside a run's record."""

import json
from pathlib import Path
from typing import Any, NamedTuple

from unfold_irs.core.saving import atomically, require_format

FILE = "training_speed.json"
FORMAT_VERSION = 1


class Times(NamedTuple):
    """The rows of the table, and a hash of the package that was timed."""

    rows: list[dict[str, Any]]
    code: str


def write(folder: Path, times: Times) -> None:
    """Save ``times``, whole or not at all."""
    text = json.dumps({"format_version": FORMAT_VERSION, **times._asdict()}, indent=1)
    with atomically(folder / FILE) as temporary:
        temporary.write_text(text, "utf-8")


def read(folder: Path) -> Times | None:
    """The inverse of `write`; None if nothing was measured."""
    if not (path := folder / FILE).exists():
        return None
    try:
        saved = json.loads(path.read_text("utf-8"))
        version, times = saved["format_version"], Times(saved["rows"], saved["code"])
    except (KeyError, TypeError, ValueError):
        raise ValueError(f"{path}: damaged; delete it, and repeat the run's command") from None
    require_format(path, "training times", version, FORMAT_VERSION)
    return times
