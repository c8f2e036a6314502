"""Results on disk, read into studies.

A run's folder has ``config.yaml`` and ``chunks/*.npz``. Everything else is drawn from these.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from unfold_irs.results import training_times
from unfold_irs.results.chunks import PROMISES, read_chunk, saved_chunks
from unfold_irs.results.example import saved_example
from unfold_irs.results.runs import damaged_record, dotted, read_record
from unfold_irs.results.study import Cell, Study, on_common_draws, point_key

RECORD = "config.yaml"
#: What a run writes beside its record.
OUTPUTS = (
    *("summary.csv", "instances.csv", "curves.csv", "steps.csv", "report.html"),
    *("table.tex", "compact.tex", "training_speed.csv", training_times.FILE),
    *("figures", "chunks", "solutions", "superseded"),
)
#: The keys that change no saved number.
PRESENTATION = (
    *("title", "figures", "figure_methods", "axis_labels"),
    *("baseline", "shares", "quoted", "score", "beyond_training"),
)
#: The keys that a record of format 1 or 2 lacks, at the values that its run had.
ADDED_KEYS: dict[str, Any] = {
    **dict.fromkeys(("objective", "min_rate", "feasible_set", "layer", "link_gains", "quoted")),
    **{"cases": {}, "figure_methods": "all", "shares": False, "beyond_training": False},
    **{"states": None, "outage": None, "blind_row": True, "axis_labels": {}, "score": None},
}
_PER_INSTANCE = (
    *("instance", "objective", "feasible", "power", "sum_rate", "group_rates"),
    *("iterations", "converged", *PROMISES),
)
_NOT_AXES = (
    *(*PRESENTATION, "methods", "blind_row", "sweep", "cases"),
    *("inputs", "history", "chunk_size"),
)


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
    return [on_common_draws(_merge(group)) for group in runs.values()]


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
    differing = _differing(settings, [record["config"] for record, _ in runs])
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
    timed = next(filter(None, (training_times.read(folder) for _, folder in runs)), None)
    records = [record for record, _ in runs]
    return Study(records, list(cells.values()), training=timed.rows if timed else [])


def _differing(settings: list[dict[str, Any]], configs: list[dict[str, Any]]) -> list[str]:
    """The keys that tell runs apart, without those that only follow others through ``${...}``."""
    keys = [
        key
        for key in dict.fromkeys(key for each in settings for key in each)
        if key.split(".")[0] not in _NOT_AXES
        and not key.endswith((".label", ".math", "profile.training"))
        and len({point_key(each[key]) for each in settings if key in each}) > 1
    ]
    links = [config["inputs"].get("links", {}) for config in configs]
    # A link to a section stands for every key in it.
    shared = tuple(f"{key}." for key, x in links[0].items() if all(y.get(key) == x for y in links))
    leading = [key for key in keys if not f"{key}.".startswith(shared)]

    def count(keys: list[str]) -> int:
        return len({point_key([each.get(key) for key in keys]) for each in settings})

    # A link to something else, such as the job's number, may be all that differs.
    return [key for key in keys if key in leading or count([*leading, key]) > count(leading)]


def _cells(folder: Path, config: dict[str, Any]) -> list[Cell]:
    """In the order and with the labels of ``config``, which may have grown since they were run."""
    entries = config["presets"] | (config["custom"] or {})
    links, cells = config["inputs"].get("links", {}), []
    for paths in saved_chunks(folder).values():
        cell = _cell(paths)
        entry = entries.get(cell.method, {})
        is_linked = any(f"{x}.{cell.method}.label" in links for x in ("presets", "custom"))
        is_as_saved = is_linked or entry.get("label") is None
        label = cell.facts["label"] if is_as_saved else str(entry["label"])
        has_math = (entry or entries.get(cell.method.removesuffix("_blind"), {})).get("math")
        facts = cell.facts | {"label": label, "math": bool(has_math)}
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
    example = saved_example(facts, arrays)
    return Cell(facts["point"], facts, values, seconds * facts["states"] / count, history, example)
