"""Results on disk, read into studies.

A run's folder has ``config.yaml`` and ``chunks/*.npz``. Everything else is drawn from these.
"""

import json
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from unfold_irs.core.saving import atomically, require_format
from unfold_irs.results.chunks import PROMISES, Example, Goal, read_chunk, saved_chunks
from unfold_irs.results.runs import damaged_record, dotted, read_record
from unfold_irs.results.settings import BOOKKEEPING, PRESENTATION, unusual_settings
from unfold_irs.results.study import Result, Study, grouped, on_common_draws, point_key, relabelled

RECORD = "config.yaml"
_TIMES, _TIMES_VERSION = "training_speed.json", 1
#: What a run writes beside its record.
OUTPUTS = (
    *("summary.csv", "instances.csv", "curves.csv", "steps.csv", "report.html"),
    *("table.tex", "compact.tex", "training_speed.csv", _TIMES),
    *("figures", "chunks", "solutions", "superseded"),
)
#: The keys that a record of format 1 or 2 lacks, at the values that its run had.
_ADDED_KEYS: dict[str, Any] = {
    **dict.fromkeys(("objective", "min_rate", "feasible_set", "layer", "link_gains", "quoted")),
    **{"cases": {}, "figure_methods": "all", "shares": False, "beyond_training": False},
    **{"states": None, "outage": None, "blind_row": True, "axis_labels": {}, "score": None},
}
_PER_INSTANCE = (
    *("instance", "objective", "feasible", "power", "sum_rate", "group_rates"),
    *("iterations", "converged", *PROMISES),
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
    return record | {"config": config | {k: v for k, v in _ADDED_KEYS.items() if k not in config}}


def recorded_config(folder: Path) -> dict[str, Any]:
    """The config in the record of ``folder``; empty if it has none."""
    return read_evaluation(folder / RECORD)["config"] if (folder / RECORD).exists() else {}


def write_training_times(folder: Path, rows: list[dict[str, Any]], code: str) -> None:
    """Save what ``profile.training`` measured, with a hash of the package that was timed."""
    times = {"format_version": _TIMES_VERSION, "rows": rows, "code": code}
    with atomically(folder / _TIMES) as temporary:
        temporary.write_text(json.dumps(times, indent=1), "utf-8")


def read_training_times(folder: Path) -> tuple[list[dict[str, Any]], str | None]:
    """The inverse of `write_training_times`; no rows if nothing was measured."""
    if not (path := folder / _TIMES).exists():
        return [], None
    try:
        times = json.loads(path.read_text("utf-8"))
        version, rows, code = times["format_version"], times["rows"], times["code"]
    except (KeyError, TypeError, ValueError):
        raise ValueError(f"{path}: damaged; delete it, and repeat the run's command") from None
    require_format(path, "training times", version, _TIMES_VERSION)
    return rows, code


def load_studies(folders: list[Path]) -> list[Study]:
    """The runs in or under ``folders``. Runs of one experiment merge into one study.

    The settings in which they differ become axes of its sweep.
    """
    found = dict.fromkeys(run.resolve() for top in folders for run in _run_folders(top))
    if not found:
        raise ValueError(f"no saved results in {', '.join(map(str, folders))}")
    runs = {folder: _load_run(folder) for folder in found}
    experiments = grouped(runs.items(), lambda item: item[1].name)
    return [on_common_draws(_merged(dict(items))) for items in experiments.values()]


def runs_under(top: Path) -> list[Path]:
    """In the order of their numbers, so that job_10 follows job_9."""
    return sorted((x.parent for x in top.glob(f"*/{RECORD}")), key=lambda x: (len(x.name), x))


def _run_folders(top: Path) -> list[Path]:
    if not top.is_dir():
        raise ValueError(f"{top}: no such folder")
    config = recorded_config(top)
    if "name" in config:
        return [top] if saved_chunks(top) else []
    if "merged" in config:
        below = [top / name for name in config["merged"]]
    elif "parts" in config:
        below = [top / name for name in config["parts"] if (top / name).exists()]
    else:
        below = runs_under(top)
    return [run for folder in below for run in _run_folders(folder)]


def _merged(runs: dict[Path, Study]) -> Study:
    axes = _differing_keys([run.config for run in runs.values()])
    results: dict[str, Result] = {}
    notices = [notice for run in runs.values() for notice in run.notices]
    for folder, run in runs.items():
        keys = dotted(run.config)
        of_run = {key.removeprefix("scenario."): keys.get(key) for key in axes}
        for result in run.results:
            result = replace(result, point=of_run | result.point)
            first = results.setdefault(point_key([result.point, result.method]), result)
            if not np.array_equal(first.values["objective"], result.values["objective"]):
                notices.append(
                    f"{result.label} has other results for the same settings in {folder.name}; "
                    "those of the run named first are shown."
                )
    records = [run.records[0] for run in runs.values()]
    training = next((run.training for run in runs.values() if run.training), [])
    return Study(records, list(results.values()), notices, training)


def _differing_keys(configs: list[dict[str, Any]]) -> list[str]:
    """The keys that tell runs apart, without those that only follow others through ``${...}``."""
    settings = [dotted(config) for config in configs]
    keys = [
        key
        for key in dict.fromkeys(key for each in settings for key in each)
        if key.split(".")[0] not in (*PRESENTATION, *BOOKKEEPING)
        and not key.endswith((".label", ".math", "profile.training"))
        and len({point_key(each[key]) for each in settings if key in each}) > 1
    ]
    first, *others = (config["inputs"].get("links", {}) for config in configs)
    # An interpolated section stands for every key in it.
    following = tuple(f"{key}." for key in first if all(x.get(key) == first[key] for x in others))
    leading = [key for key in keys if not f"{key}.".startswith(following)]

    def count(keys: list[str]) -> int:
        return len({point_key([each.get(key) for key in keys]) for each in settings})

    # A key that follows something else, such as the job's number, may be all that differs.
    return [key for key in keys if key in leading or count([*leading, key]) > count(leading)]


def _load_run(folder: Path) -> Study:
    """In the order and with the labels of its record, which may have grown since the first run."""
    record = read_evaluation(folder / RECORD)
    config, inputs = record["config"], record["config"]["inputs"]
    loaded = [_load_result(config, paths) for paths in saved_chunks(folder).values()]
    # Format 1 has no order, nor needs one: its folders never grew.
    order = {
        name: {point_key(value): index for index, value in enumerate(values)}
        for name, values in inputs.get("order", {}).items()
    }

    def position(result: Result) -> list[int]:
        values = result.point | {"method": result.method}
        return [x.get(point_key(values.get(name)), len(x)) for name, x in order.items()]

    results = sorted((result for result, _ in loaded), key=position)
    notices = list(dict.fromkeys(notice for _, its_notices in loaded for notice in its_notices))
    times, _ = read_training_times(folder)
    entries = {}
    for section in ("presets", "custom"):
        for name, entry in (config[section] or {}).items():
            follows_the_sweep = f"{section}.{name}.label" in inputs.get("links", {})
            entries[name] = entry | {"label": None} if follows_the_sweep else entry
    return relabelled(Study([record], results, notices, times), entries)


def _load_result(config: dict[str, Any], paths: list[Path]) -> tuple[Result, list[str]]:
    """The chunks of one method at one point, and their notices."""
    facts, arrays = zip(*map(_read_scores, paths), strict=True)
    values = {
        name: np.concatenate([chunk[name] for chunk in arrays])
        for name in _PER_INSTANCE
        if all(name in chunk for chunk in arrays)
    }
    first = facts[0]
    first["point"] = first["point"] | config["inputs"].get("unswept", {}) | first["point"]
    draws = len(values["instance"]) // first["states"]
    given = {field.name: first[field.name] for field in fields(Result) if field.name in first}
    given |= {
        "goal": Goal(**first["goal"] | {"omit": tuple(first["goal"].get("omit", ()))}),
        "values": values,
        "seconds": sum(chunk["seconds"] for chunk in facts) / draws,
        "settings": unusual_settings(config, first),
        "curve": _mean_curve(arrays),
        "is_curve_raw": any("history" in chunk for chunk in arrays),
        "releases": frozenset(chunk["release"] or "" for chunk in facts),
        "example": Example.from_saved(first, arrays[0]),
    }
    notices = [notice for chunk in facts for notice in chunk["notices"]]
    if draws < max(chunk["draws"] for chunk in facts):
        notices.append("This run is unfinished: some rows have fewer draws than were asked for.")
    return Result(**given), notices


def _read_scores(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """A chunk without its large arrays, since those of all chunks might not fit in memory."""
    facts, arrays = read_chunk(path)
    large = ("beamformers", "reflection", "user_rates")
    return facts, {name: x for name, x in arrays.items() if name not in large}


def _mean_curve(chunks: tuple[dict[str, np.ndarray], ...]) -> np.ndarray:
    """A chunk whose draws have all stopped keeps its last value. One that was cut ends the mean."""
    curves = [chunk.get("best_so_far", chunk.get("history", np.empty(0))) for chunk in chunks]
    if not all(map(len, curves)):
        return np.empty(0)
    length = max(map(len, curves))
    for chunk, curve in zip(chunks, curves, strict=True):
        if np.max(chunk.get("iterations", 0)) >= len(curve):
            length = min(length, len(curve))
    padded = [np.pad(curve, (0, length), "edge")[:length] for curve in curves]
    return np.average(padded, 0, [len(chunk["instance"]) for chunk in chunks])
