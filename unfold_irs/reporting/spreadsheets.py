"""The tidy CSV files of a run."""

import csv
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from unfold_irs.core.saving import atomically
from unfold_irs.files.results import Cell, Study
from unfold_irs.reporting.statistics import summary_row

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_spreadsheets(studies: list[Study], folder: Path) -> None:
    """Write ``summary.csv``, ``instances.csv`` and, where there are any, curves and steps."""
    cells = [(study, cell) for study in studies for cell in study.cells]
    rows = [summary_row(*pair) for pair in cells]
    keys = ["method", "label", "experiment"]
    keys += dict.fromkeys(axis for study in studies for axis in study.axes)
    columns = dict.fromkeys([*keys, *(key for row in rows for key in row)])
    _write(folder / "summary.csv", list(columns), rows)

    keys.remove("label")
    groups = [
        f"group_{g}_rate" for g in range(max(x.values["group_rates"].shape[1] for _, x in cells))
    ]
    for name, own_columns, rows_of in (
        ("instances", ["instance", "sum_rate", "iterations", "converged", *groups], _instances),
        ("curves", ["iteration", "sum_rate"], _curve),
        ("steps", ["layer", "setting", "value"], _steps),
    ):
        if any(next(rows_of(cell), None) for _, cell in cells):
            every_row = (
                {"method": cell.method, "experiment": study.name, **cell.point, **row}
                for study, cell in cells
                for row in rows_of(cell)
            )
            _write(folder / f"{name}.csv", keys + own_columns, every_row)


def _instances(cell: Cell) -> Iterator[dict[str, Any]]:
    for index, groups in enumerate(cell.values["group_rates"]):
        row = {name: x[index].item() for name, x in cell.values.items() if name != "group_rates"}
        yield row | {f"group_{g}_rate": rate for g, rate in enumerate(groups.tolist())}


def _curve(cell: Cell) -> Iterator[dict[str, Any]]:
    for iteration, rate in enumerate([] if cell.history is None else cell.history.tolist()):
        yield {"iteration": iteration, "sum_rate": rate}


def _steps(cell: Cell) -> Iterator[dict[str, Any]]:
    for layer, settings in enumerate(cell.facts["steps"], 1):
        for setting, value in settings.items():
            yield {"layer": layer, "setting": setting, "value": value}


def _write(path: Path, columns: list[str], rows: Iterable[dict[str, Any]]) -> None:
    with atomically(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, columns)
        writer.writeheader()
        writer.writerows({key: _as_text(value) for key, value in row.items()} for row in rows)


def _as_text(value: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    is_formula = isinstance(value, str) and (
        value.startswith(_FORMULA_STARTS) or value.lstrip().startswith(_FORMULA_STARTS)
    )
    return f"'{value}" if is_formula else value
