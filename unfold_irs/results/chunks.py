"""A chunk: one method's results on consecutive instances, at one point of a sweep.

It is an ``.npz`` file with ``format_version``, ``facts`` in JSON, and arrays by instance. Format 2
adds the arrays ``objective``, ``power`` and ``feasible``, and the facts ``goal``,
``untrained_for``, ``release`` and ``code``. Format 3 adds the facts ``states``, ``outage``,
``ignores``, ``multi_start``, ``power_cap`` and the goal's ``omit``, the arrays of `PROMISES`, and
in a row's first chunk an `Example`. A chunk holds whole draws, with a row for each of their states.
"""

import json
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from unfold_irs.core.saving import atomically, require_format

FORMAT_VERSION = 3
#: With ``outage`` and true channels: two sum rates, and two counts of users.
PROMISES = ("promised_rate", "true_rate", "promises", "missed_promises")
_OF_GROUPS = ("worst_rate", "unserved_share")
_OF_PROMISES = ("promised_rate", "true_rate", "missed_share")
#: The names that an objective's ``omit`` may have, and the columns that go with each.
OMITTED = {
    "sum_rate": ("ci95", *_OF_PROMISES),
    "group_rates": _OF_GROUPS,
    "user_rates": ("missed_share",),
    "power": ("used_power_w", "used_power_dbm"),
}
_ADDED_FACTS = {
    "states": 1,
    "outage": None,
    "ignores": None,
    "power_cap": None,
    "multi_start": False,
}
_NAME = re.compile(r"point(\d+)-method(\d+)-from(\d+)\.npz")


class Goal(NamedTuple):
    """What a chunk's ``objective`` holds. The defaults are the only goal of format 1."""

    name: str = "sum"
    label: str = "Sum rate"
    unit: str = "bit/s/Hz"
    maximised: bool = True
    has_targets: bool = False
    omit: tuple[str, ...] = ()  #: what the objective's own model contradicts

    @property
    def in_dbm(self) -> bool:
        """Whether figures show its watts in dBm."""
        return self.name == "min_power" and self.unit == "W"

    def shows(self, column: str) -> bool:
        """Whether ``column`` is neither omitted nor derived from something that is."""
        return not any(column == name or column in OMITTED.get(name, ()) for name in self.omit)


def chunk_path(folder: Path, place: int, row: int, first: int) -> Path:
    """The file for method ``row`` at point ``place``, from draw ``first`` on."""
    return folder / "chunks" / f"point{place:04d}-method{row:03d}-from{first:09d}.npz"


def saved_chunks(folder: Path) -> dict[tuple[int, int], list[Path]]:
    """The files of each (place, row), in the order of their instances."""
    named = (_NAME.fullmatch(path.name) for path in folder.glob("chunks/point*.npz"))
    files: dict[tuple[int, int], list[Path]] = {}
    for place, row, first in sorted(tuple(map(int, x.groups())) for x in named if x):
        files.setdefault((place, row), []).append(chunk_path(folder, place, row, first))
    return files


def write_chunk(path: Path, facts: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Save a chunk, whole or not at all."""
    with atomically(path) as temporary:
        np.savez(temporary, format_version=FORMAT_VERSION, facts=json.dumps(facts), **arrays)


def read_chunk(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The inverse of `write_chunk`. Format 1 has no ``power``, and None as release and code."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        facts = json.loads(str(arrays.pop("facts")))
    except (EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile, zlib.error):
        raise ValueError(f"{path}: damaged; delete it, and repeat the run's command") from None
    if require_format(path, "results", arrays.pop("format_version", None), FORMAT_VERSION) == 1:
        facts |= {"goal": Goal()._asdict(), "untrained_for": [], "release": None, "code": None}
        rates = arrays["sum_rate"]
        arrays |= {"objective": rates, "feasible": np.ones(len(rates), bool)}
    return _ADDED_FACTS | facts, arrays
