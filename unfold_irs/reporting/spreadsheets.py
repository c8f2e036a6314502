"""The tidy CSV files of a run."""

import csv
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from unfold_irs.core.saving import atomically
from unfold_irs.reporting.statistics import summary_row
from unfold_irs.results.chunks import PROMISES
from unfold_irs.results.study import Result, Study

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
#: The summary's own ``weights`` says where a network came from.
_COLUMN_OF_AXIS = {"weights": "swept_weights"}
_COLUMN_OF_VALUE = {"objective": "objective_value", "power": "used_power_w"}


def write_spreadsheets(studies: list[Study], folder: Path) -> None:
    """Write ``summary.csv``, ``instances.csv`` and, where there are any, curves and steps."""
    keyed = [(_key(study, result), result) for study in studies for result in study.results]
    results, keys = [result for _, result in keyed], [*{k: None for key, _ in keyed for k in key}]
    rows = [_summary(study, result) for study in studies for result in study.results]
    columns = dict.fromkeys(["method", "label", *keys, *(key for row in rows for key in row)])
    _write(folder / "summary.csv", list(columns), rows)

    most_groups = max(result.values["group_rates"].shape[1] for result in results)
    instances = ["instance", "sum_rate", "iterations", "converged"]
    instances += [f"group_{g}_rate" for g in range(most_groups)]
    instances += ["objective_value", "feasible", "worst_rate", "used_power_w"]
    instances += ["draw", "state"] * any(result.states > 1 for result in results)
    instances += PROMISES * any("promises" in result.values for result in results)
    for name, own_columns, rows_of in (
        ("instances", instances, _instances),
        ("curves", ["iteration", "sum_rate", "objective_value"], _curve),
        ("steps", ["layer", "setting", "value"], _steps),
    ):
        if any(next(rows_of(result), None) for result in results):
            shown = [x for x in own_columns if any(_shows(result, x) for result in results)]
            every_row = (key | row for key, result in keyed for row in rows_of(result))
            _write(folder / f"{name}.csv", keys + shown, every_row)
    if timed := [row for study in studies for row in study.training]:
        columns = dict.fromkeys(key for row in timed for key in row)
        _write(folder / "training_speed.csv", list(columns), timed)


def _summary(study: Study, result: Result) -> dict[str, Any]:
    key = _key(study, result)
    settings = {_COLUMN_OF_AXIS.get(name, name): x for name, x in result.settings.items()}
    row = key | {"label": result.label} | summary_row(study, result)
    row |= {name: value for name, value in settings.items() if name not in row}
    # A swept objective of the user's keeps its dotted name, as in the other files.
    return row | {"objective": key.get("objective") or result.goal.name}


def _shows(result: Result, column: str) -> bool:
    return result.goal.shows("group_rates" if column.startswith("group_") else column)


def _key(study: Study, result: Result) -> dict[str, Any]:
    """The columns that say whose row it is."""
    point = {_COLUMN_OF_AXIS.get(name, name): value for name, value in result.point.items()}
    return {"method": result.method, "experiment": study.name, **point}


def _instances(result: Result) -> Iterator[dict[str, Any]]:
    groups = result.values["group_rates"]
    columns = {_COLUMN_OF_VALUE.get(k, k): x for k, x in result.values.items() if x.ndim == 1}
    columns |= {f"group_{g}_rate": rates for g, rates in enumerate(groups.T)}
    columns["worst_rate"] = groups.min(1)
    columns["draw"], columns["state"] = divmod(columns["instance"], result.states)
    columns = {name: values for name, values in columns.items() if _shows(result, name)}
    for index in range(len(groups)):
        yield {name: values[index].item() for name, values in columns.items()}


def _curve(result: Result) -> Iterator[dict[str, Any]]:
    for iteration, value in enumerate(result.curve.tolist()):
        rate = value if result.goal.name == "sum" else None
        yield {"iteration": iteration, "sum_rate": rate, "objective_value": value}


def _steps(result: Result) -> Iterator[dict[str, Any]]:
    for layer, settings in enumerate(result.steps, 1):
        for setting, value in settings.items():
            yield {"layer": layer, "setting": setting, "value": value}


def _write(path: Path, columns: list[str], rows: Iterable[dict[str, Any]]) -> None:
    with atomically(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, columns, extrasaction="ignore")
        writer.writeheader()
        writer.writerows({key: _as_text(value) for key, value in row.items()} for row in rows)


def _as_text(value: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    is_formula = isinstance(value, str) and (
        value.startswith(_FORMULA_STARTS) or value.lstrip().startswith(_FORMULA_STARTS)
    )
    return f"'{value}" if is_formula else value
