"""A chunk: one method's results on consecutive instances, at one point of a sweep.

It is an ``.npz`` file with ``format_version``, ``facts`` in JSON, and arrays by instance. Format 2
adds the arrays ``objective``, ``power`` and ``feasible``, and the facts ``goal``,
``untrained_for``, ``release`` and ``code``.
"""

import json
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from unfold_irs.core.saving import atomically, require_format

FORMAT_VERSION = 2
_NAME = re.compile(r"point(\d+)-method(\d+)-from(\d+)\.npz")


class Goal(NamedTuple):
    """What a chunk's ``objective`` holds. The defaults are the only goal of format 1."""

    name: str = "sum"
    label: str = "Sum rate"
    unit: str = "bit/s/Hz"
    maximised: bool = True
    has_targets: bool = False


def chunk_path(folder: Path, place: int, row: int, first: int) -> Path:
    """The file for method ``row`` at point ``place``, from instance ``first`` on."""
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
    return facts, arrays
