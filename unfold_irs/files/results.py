"""Results on disk, and the studies that they add up to.

A run's folder has ``config.yaml`` and ``chunks/*.npz``. Everything else is drawn from these.
"""

import itertools
import json
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from unfold_irs.core.saving import atomically, require_format
from unfold_irs.files.runs import dotted, read_record

FORMAT_VERSION = 1
RECORD = "config.yaml"
_PER_INSTANCE = ("instance", "sum_rate", "group_rates", "iterations", "converged")
_NOT_AXES = ("methods", "sweep", "inputs", "title", "figures", "baseline", "history", "chunk_size")


@dataclass(frozen=True)
class Cell:
    """One method at one point of a sweep."""

    point: dict[str, Any]
    facts: dict[str, Any]  #: method, label, start, backend, precision, threads and the like
    values: dict[str, np.ndarray]  #: per instance
    seconds: float  #: per instance
    history: np.ndarray | None  #: the mean rate after each iteration

    @property
    def method(self) -> str:
        """The method's name."""
        return self.facts["method"]

    @property
    def rates(self) -> np.ndarray:
        """Each instance's sum rate, in bit/s/Hz."""
        return self.values["sum_rate"]

    @property
    def iterations(self) -> float | None:
        """The mean number of iterations, if the method tells it."""
        return float(self.values["iterations"].mean()) if "iterations" in self.values else None


@dataclass(frozen=True)
class Study:
    """The runs of one experiment."""

    records: list[dict[str, Any]]
    cells: list[Cell]

    @property
    def config(self) -> dict[str, Any]:
        """The config of the first run."""
        return self.records[0]["config"]

    @property
    def name(self) -> str:
        """The experiment's name."""
        return str(self.config["name"])

    @property
    def axes(self) -> dict[str, list[Any]]:
        """The values of everything that is swept."""
        axes: dict[str, list[Any]] = {}
        for cell in self.cells:
            for name, value in cell.point.items():
                if value not in axes.setdefault(name, []):
                    axes[name].append(value)
        return axes

    @property
    def notices(self) -> list[str]:
        """What a reader of the figures should know."""
        found = [notice for cell in self.cells for notice in cell.facts["notices"]]
        if any(len(cell.rates) < cell.facts["draws"] for cell in self.cells):
            found.append("This run is unfinished: some rows have fewer draws than were asked for.")
        return list(dict.fromkeys(found))

    def baseline_of(self, cell: Cell) -> Cell:
        """What ``cell`` is paired with: the baseline at its point, or else the first method."""
        peers = [other for other in self.cells if other.point == cell.point]
        return next((x for x in peers if x.method == self.config["baseline"]), peers[0])


def chunk_path(folder: Path, place: int, row: int, first: int) -> Path:
    """The file for method ``row`` at point ``place``, from instance ``first`` on."""
    return folder / "chunks" / f"point{place:04d}-method{row:03d}-from{first:09d}.npz"


def write_chunk(path: Path, facts: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Save a chunk, whole or not at all."""
    with atomically(path) as temporary:
        np.savez(temporary, format_version=FORMAT_VERSION, facts=json.dumps(facts), **arrays)


def read_chunk(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The inverse of `write_chunk`."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        facts = json.loads(str(arrays.pop("facts")))
    except (EOFError, KeyError, ValueError, zipfile.BadZipFile):
        raise ValueError(f"{path}: damaged; delete it, and repeat the run's command") from None
    require_format(path, "results", arrays.pop("format_version", None), FORMAT_VERSION)
    return facts, arrays


def load_studies(folders: list[Path]) -> list[Study]:
    """The runs in or under ``folders``. Runs of one experiment merge into one study.

    The settings in which they differ become axes of its sweep.
    """
    runs: dict[str, list[tuple[dict[str, Any], Path]]] = {}
    for folder in dict.fromkeys(run.resolve() for top in folders for run in _run_folders(top)):
        record = read_record(folder / RECORD)
        runs.setdefault(str(record["config"]["name"]), []).append((record, folder))
    if not runs:
        raise ValueError(f"no saved results in {', '.join(map(str, folders))}")
    return [_merge(group) for group in runs.values()]


def subfolders_with_runs(top: Path) -> list[Path]:
    """In the order of their numbers, so that job_10 follows job_9."""
    return sorted((x.parent for x in top.glob(f"*/{RECORD}")), key=lambda x: (len(x.name), x))


def _run_folders(top: Path) -> list[Path]:
    if not top.is_dir():
        raise ValueError(f"{top}: no such folder")
    config = read_record(top / RECORD)["config"] if (top / RECORD).exists() else {}
    if "name" in config:
        return [top] if any(top.glob("chunks/point*.npz")) else []
    if "parts" in config or "merged" in config:
        below = [top / name for name in config.get("parts") or config["merged"]]
        below = [folder for folder in below if "merged" in config or folder.exists()]
    else:
        below = subfolders_with_runs(top)
    return [run for folder in below for run in _run_folders(folder)]


def _merge(runs: list[tuple[dict[str, Any], Path]]) -> Study:
    settings = [dotted(record["config"]) for record, _ in runs]
    differing = [
        key
        for key, value in settings[0].items()
        if key.split(".")[0] not in _NOT_AXES and any(x.get(key, value) != value for x in settings)
    ]
    cells: dict[str, Cell] = {}
    for (_, folder), values in zip(runs, settings, strict=True):
        extra = {key.removeprefix("scenario."): values.get(key) for key in differing}
        paths = sorted(folder.glob("chunks/point*.npz"))
        for _, group in itertools.groupby(paths, lambda path: path.name.split("-from")[0]):
            cell = _cell(list(group), extra)
            cells.setdefault(repr((cell.point, cell.method)), cell)
    return Study([record for record, _ in runs], list(cells.values()))


def _cell(paths: list[Path], extra: dict[str, Any]) -> Cell:
    columns: dict[str, list[np.ndarray]] = {}
    histories, seconds = [], 0.0
    for path in reversed(paths):  # so that the first chunk's facts, with the profile, remain
        facts, arrays = read_chunk(path)
        seconds += facts["seconds"]
        for name in arrays.keys() & _PER_INSTANCE:
            columns.setdefault(name, []).append(arrays[name])
        if "history" in arrays:
            histories.append(arrays["history"] * len(arrays["instance"]))
    values = {name: np.concatenate(parts[::-1]) for name, parts in columns.items()}
    count, history = len(values["instance"]), None
    if histories:
        length = max(map(len, histories))
        history = np.sum([np.pad(x, (0, length - len(x)), "edge") for x in histories], 0) / count
    return Cell(extra | facts["point"], facts, values, seconds / count, history)
