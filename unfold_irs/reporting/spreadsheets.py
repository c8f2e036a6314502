"""The tidy CSV files of a run."""

import csv
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from unfold_irs.core.saving import atomically
from unfold_irs.reporting.statistics import summary_row
from unfold_irs.results.chunks import PROMISES
from unfold_irs.results.study import Cell, Study

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
#: The summary's own ``weights`` says where a network came from.
_COLUMN_OF_AXIS = {"weights": "swept_weights"}
_COLUMN_OF_VALUE = {"objective": "objective_value", "power": "used_power_w"}


def write_spreadsheets(studies: list[Study], folder: Path) -> None:
    """Write ``summary.csv``, ``instances.csv`` and, where there are any, curves and steps."""
    cells = [(study, cell) for study in studies for cell in study.cells]
    rows = [
        _key(study, cell)
        | {"label": cell.facts["label"]}
        | summary_row(study, cell)
        # A swept objective of the user's keeps its dotted name, as in the other files.
        | {"objective": cell.point.get("objective") or cell.goal.name}
        for study, cell in cells
    ]
    keys = list(dict.fromkeys(key for pair in cells for key in _key(*pair)))
    columns = dict.fromkeys(["method", "label", *keys, *(key for row in rows for key in row)])
    _write(folder / "summary.csv", list(columns), rows)

    most_groups = max(cell.values["group_rates"].shape[1] for _, cell in cells)
    instances = ["instance", "sum_rate", "iterations", "converged"]
    instances += [f"group_{g}_rate" for g in range(most_groups)]
    instances += ["objective_value", "feasible", "worst_rate", "used_power_w"]
    instances += ["draw", "state"] * any(cell.facts["states"] > 1 for _, cell in cells)
    instances += PROMISES * any("promises" in cell.values for _, cell in cells)
    for name, own_columns, rows_of in (
        ("instances", instances, _instances),
        ("curves", ["iteration", "sum_rate", "objective_value"], _curve),
        ("steps", ["layer", "setting", "value"], _steps),
    ):
        if any(next(rows_of(cell), None) for _, cell in cells):
            keyed = ((_key(study, cell), cell) for study, cell in cells)
            every_row = (key | row for key, cell in keyed for row in rows_of(cell))
            shown = [x for x in own_columns if any(_shows(cell, x) for _, cell in cells)]
            _write(folder / f"{name}.csv", keys + shown, every_row)
    if timed := [row for study in studies for row in study.training]:
        columns = dict.fromkeys(key for row in timed for key in row)
        _write(folder / "training_speed.csv", list(columns), timed)


def _shows(cell: Cell, column: str) -> bool:
    return cell.goal.shows("group_rates" if column.startswith("group_") else column)


def _key(study: Study, cell: Cell) -> dict[str, Any]:
    """The columns that say whose row it is."""
    point = {_COLUMN_OF_AXIS.get(name, name): value for name, value in cell.point.items()}
    return {"method": cell.method, "experiment": study.name, **point}


def _instances(cell: Cell) -> Iterator[dict[str, Any]]:
    groups = cell.values["group_rates"]
    columns = {_COLUMN_OF_VALUE.get(k, k): x for k, x in cell.values.items() if x.ndim == 1}
    columns |= {f"group_{g}_rate": rates for g, rates in enumerate(groups.T)}
    columns["worst_rate"] = groups.min(1)
    columns["draw"], columns["state"] = divmod(columns["instance"], cell.facts["states"])
    columns = {name: values for name, values in columns.items() if _shows(cell, name)}
    for index in range(len(groups)):
        yield {name: values[index].item() for name, values in columns.items()}


def _curve(cell: Cell) -> Iterator[dict[str, Any]]:
    for iteration, value in enumerate([] if cell.history is None else cell.history.tolist()):
        rate = value if cell.goal.name == "sum" else None
        yield {"iteration": iteration, "sum_rate": rate, "objective_value": value}


def _steps(cell: Cell) -> Iterator[dict[str, Any]]:
    for layer, settings in enumerate(cell.facts["steps"], 1):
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
