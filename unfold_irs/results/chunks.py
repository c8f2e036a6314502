"""A chunk: one method's results on consecutive draws, at one point of a sweep.

It is an ``.npz`` file with ``format_version``, ``facts`` in JSON, and arrays with a row for each
state of each draw. ``best_so_far`` is a mean over those rows, and a first chunk may hold an
`Example`. `read_chunk` supplies the facts and arrays that an earlier format lacks.
"""

import json
import re
import zipfile
import zlib
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from unfold_irs.channels.scenario import Scenario
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.problem_arguments import TENSORS
from unfold_irs.core.saving import atomically, require_format

FORMAT_VERSION = 3
#: With ``outage`` and true channels: two sum rates, and two counts of users.
PROMISES = ("promised_rate", "true_rate", "promises", "missed_promises")
#: The names that an objective's ``omit`` may have, and the columns that go with each.
OMITTED = {
    "sum_rate": ("ci95", "promised_rate", "true_rate", "missed_share"),
    "group_rates": ("worst_rate", "unserved_share"),
    "user_rates": ("missed_share",),
    "power": ("used_power_w", "used_power_dbm"),
}
_NAME = re.compile(r"point(\d+)-method(\d+)-from(\d+)\.npz")
_EXAMPLE = "example."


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

    def shows(self, *columns: str) -> bool:
        """Whether ``columns`` are neither omitted nor derived from something that is."""
        return all({name, *OMITTED.get(name, ())}.isdisjoint(columns) for name in self.omit)

    def mean_best_so_far(self, history: np.ndarray) -> np.ndarray:
        """Each instance's best value up to each iteration of ``history`` [B, T], averaged: [T]."""
        values = history.astype(float)
        if self.has_targets:  # 0 stands for a missed target, which no value of either sign loses to
            values[values == 0] = np.nan
        best = (np.fmax if self.maximised else np.fmin).accumulate(values, 1)
        return np.where(np.isnan(best), 0, best).mean(0)


class Example(NamedTuple):
    """One instance with its answer, kept so that a report can draw it again."""

    problem: Problem
    point: Point
    scenario: Scenario | None  #: if it was drawn from a geometry
    positions: np.ndarray | None  #: of the users there, [K, 3], in metres

    def as_saved(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Facts and arrays for a chunk."""
        parts = {name: getattr(self.problem, name) for name in TENSORS} | self.point._asdict()
        arrays = {name: x.numpy(force=True) for name, x in parts.items() if x is not None}
        if self.positions is not None:
            arrays["positions"] = self.positions
        facts = {"scenario": self.scenario and asdict(self.scenario)}
        return facts, {_EXAMPLE + name: x for name, x in arrays.items()}

    @classmethod
    def from_saved(cls, facts: dict[str, Any], arrays: dict[str, np.ndarray]) -> "Example | None":
        """The inverse of `as_saved`; None if the chunk has no example."""
        parts = {k.removeprefix(_EXAMPLE): x for k, x in arrays.items() if k.startswith(_EXAMPLE)}
        if not parts:
            return None
        point = Point(*(torch.from_numpy(parts[name]) for name in Point._fields))
        arguments: dict[str, Any] = {name: parts.get(name) for name in TENSORS}
        problem = Problem(**arguments, outage=facts["outage"])
        scenario = facts["scenario"] and Scenario(**facts["scenario"])
        return cls(problem, point, scenario, parts.get("positions"))


def chunk_path(folder: Path, point: int, method: int, first: int) -> Path:
    """The file for the draws from ``first`` on, by the numbers of the point and the method."""
    return folder / "chunks" / f"point{point:04d}-method{method:03d}-from{first:09d}.npz"


def saved_chunks(folder: Path) -> dict[tuple[int, int], list[Path]]:
    """The files of each (point, method), in the order of their draws."""
    named = (_NAME.fullmatch(path.name) for path in folder.glob("chunks/point*.npz"))
    files: dict[tuple[int, int], list[Path]] = {}
    for point, method, first in sorted(tuple(map(int, x.groups())) for x in named if x):
        files.setdefault((point, method), []).append(chunk_path(folder, point, method, first))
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
    return {"states": 1, "outage": None} | facts, arrays
