"""Results on disk, and the studies that they add up to.

A run's folder has ``config.yaml`` and ``chunks/*.npz``. Everything else is drawn from these.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from unfold_irs.results.chunks import Goal, read_chunk, saved_chunks
from unfold_irs.results.runs import damaged_record, dotted, read_record

RECORD = "config.yaml"
#: What a run writes beside its record.
OUTPUTS = (
    *("summary.csv", "instances.csv", "curves.csv", "steps.csv", "table.tex", "report.html"),
    *("figures", "chunks", "solutions", "superseded"),
)
#: The keys that change no saved number.
PRESENTATION = ("title", "figures", "figure_methods", "baseline", "shares", "quoted")
#: The keys that a record of format 1 lacks, at the values that its run had.
ADDED_KEYS: dict[str, Any] = {
    **dict.fromkeys(("objective", "min_rate", "feasible_set", "layer", "link_gains", "quoted")),
    **{"cases": {}, "figure_methods": "all", "shares": False},
}
_PER_INSTANCE = (
    *("instance", "objective", "feasible", "power", "sum_rate", "group_rates"),
    *("iterations", "converged"),
)
_NOT_AXES = (*PRESENTATION, "methods", "sweep", "cases", "inputs", "history", "chunk_size")


@dataclass(frozen=True)
class Cell:
    """One method at one point of a sweep."""

    point: dict[str, Any]
    facts: dict[str, Any]  #: method, label, start, backend, precision, threads and the like
    values: dict[str, np.ndarray]  #: per instance
    seconds: float  #: per instance
    history: np.ndarray | None  #: the mean objective after each iteration

    @property
    def method(self) -> str:
        """The method's name."""
        return self.facts["method"]

    @property
    def goal(self) -> Goal:
        """What ``values["objective"]`` holds."""
        return Goal(**self.facts["goal"])

    @property
    def draws(self) -> int:
        """The number of instances."""
        return len(self.values["instance"])

    @property
    def achieved(self) -> np.ndarray:
        """The objective of the instances that meet their targets."""
        return self.values["objective"][self.values["feasible"]]

    @property
    def iterations(self) -> float | None:
        """The mean number of iterations, if the method tells it."""
        return float(self.values["iterations"].mean()) if "iterations" in self.values else None


@dataclass(frozen=True)
class Study:
    """The runs of one experiment."""

    records: list[dict[str, Any]]
    cells: list[Cell]
    remarks: list[str] = field(default_factory=list)  #: notices that are not saved with the cells

    @property
    def config(self) -> dict[str, Any]:
        """The config of the first run."""
        return self.records[0]["config"]

    @property
    def name(self) -> str:
        """The experiment's name."""
        return str(self.config["name"])

    @cached_property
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
        found = self.remarks + [notice for cell in self.cells for notice in cell.facts["notices"]]
        if any(cell.draws < cell.facts["draws"] for cell in self.cells):
            found.append("This run is unfinished: some rows have fewer draws than were asked for.")
        if len({x for cell in self.cells for x in cell.facts["releases"]}) > 1:
            earlier = (x.facts["label"] for x in self.cells if x.facts["releases"] != self._latest)
            found.append(
                f"Some or all draws of {'; '.join(dict.fromkeys(earlier))} come from another "
                "release of unfold_irs, whose methods and shipped weights may differ."
            )
        return list(dict.fromkeys(found))

    def peers_of(self, cell: Cell) -> list[Cell]:
        """The cells at the point of ``cell``, itself included."""
        return self._by_point[point_key(cell.point)]

    def baseline_of(self, cell: Cell) -> Cell:
        """What ``cell`` is paired with: the baseline at its point, or else the first method."""
        peers = self.peers_of(cell)
        return next((x for x in peers if x.method == self.config["baseline"]), peers[0])

    @cached_property
    def _by_point(self) -> dict[str, list[Cell]]:
        cells: dict[str, list[Cell]] = {}
        for cell in self.cells:
            cells.setdefault(point_key(cell.point), []).append(cell)
        return cells

    @cached_property
    def _latest(self) -> set[str | None]:
        return {max(x or "" for cell in self.cells for x in cell.facts["releases"])}


def point_key(value: Any) -> str:
    """Text that is the same for equal points or swept values, be they written 10 or 10.0."""
    if isinstance(value, dict):
        return repr(sorted((name, point_key(item)) for name, item in value.items()))
    if isinstance(value, list | tuple):
        return repr([point_key(item) for item in value])
    return repr(int(value) if isinstance(value, float) and value.is_integer() else value)


def read_evaluation(path: Path) -> dict[str, Any]:
    """The record of a run, of several parts or of a merge. A run's has today's keys."""
    record = read_record(path)
    config = record["config"]
    if "title" in config and (config.get("parts") or config.get("merged")):
        return record
    # Format 1 has no closing line, but these were its last keys.
    if not isinstance(config.get("inputs"), dict) or config["inputs"].get("weights") is None:
        raise damaged_record(path)
    return record | {"config": config | {k: v for k, v in ADDED_KEYS.items() if k not in config}}


def load_studies(folders: list[Path]) -> list[Study]:
    """The runs in or under ``folders``. Runs of one experiment merge into one study.

    The settings in which they differ become axes of its sweep.
    """
    runs: dict[str, list[tuple[dict[str, Any], Path]]] = {}
    for folder in dict.fromkeys(run.resolve() for top in folders for run in _run_folders(top)):
        record = read_evaluation(folder / RECORD)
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
    config = read_evaluation(top / RECORD)["config"] if (top / RECORD).exists() else {}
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
        if key.split(".")[0] not in _NOT_AXES
        and not key.endswith((".label", ".math"))
        and any(x.get(key, value) != value for x in settings)
    ]
    cells: dict[str, Cell] = {}
    for (record, folder), values in zip(runs, settings, strict=True):
        extra = {key.removeprefix("scenario."): values.get(key) for key in differing}
        for cell in _cells(folder, record["config"]):
            cell = replace(cell, point=extra | cell.point)
            first = cells.setdefault(point_key([cell.point, cell.method]), cell)
            if not np.array_equal(first.values["objective"], cell.values["objective"]):
                first.facts["notices"].append(
                    f"{cell.facts['label']} has other results for the same settings in "
                    f"{folder.name}; those of the run named first are shown."
                )
    return Study([record for record, _ in runs], list(cells.values()))


def _cells(folder: Path, config: dict[str, Any]) -> list[Cell]:
    """In the order and with the labels of ``config``, which may have grown since they were run."""
    entries = config["presets"] | (config["custom"] or {})
    cells = []
    for paths in saved_chunks(folder).values():
        cell = _cell(paths)
        entry = entries.get(cell.method, {})
        label = cell.facts["label"] if entry.get("label") is None else str(entry["label"])
        facts = cell.facts | {"label": label, "math": bool(entry.get("math"))}
        point = cell.point | config["inputs"].get("unswept", {}) | cell.point
        cells.append(replace(cell, point=point, facts=facts))
    # Format 1 has no order, nor needs one: its folders never grew.
    order = config["inputs"].get("order", {})
    places = {name: {point_key(x): i for i, x in enumerate(each)} for name, each in order.items()}

    def place(cell: Cell) -> list[int]:
        found = cell.point | {"method": cell.method}
        return [each.get(point_key(found.get(name)), len(each)) for name, each in places.items()]

    return sorted(cells, key=place)


def _cell(paths: list[Path]) -> Cell:
    columns: dict[str, list[np.ndarray]] = {}
    histories, releases = [], set()
    notices: dict[str, None] = {}
    seconds, asked = 0.0, 0
    for path in reversed(paths):  # so that the first chunk's facts, with the profile, remain
        facts, arrays = read_chunk(path)
        seconds, asked = seconds + facts["seconds"], max(asked, facts["draws"])
        releases.add(facts["release"])
        notices |= dict.fromkeys(facts["notices"])
        for name in arrays.keys() & _PER_INSTANCE:
            columns.setdefault(name, []).append(arrays[name])
        if "history" in arrays:
            histories.append(arrays["history"] * len(arrays["instance"]))
    values = {
        name: np.concatenate(parts[::-1])
        for name, parts in columns.items()
        if len(parts) == len(paths)
    }
    count, history = len(values["instance"]), None
    if len(histories) == len(paths):
        length = max(map(len, histories))
        history = np.sum([np.pad(x, (0, length - len(x)), "edge") for x in histories], 0) / count
    facts |= {"draws": asked, "releases": releases, "notices": list(notices)}
    return Cell(facts["point"], facts, values, seconds / count, history)
