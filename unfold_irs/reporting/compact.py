"""A study as a manuscript has it: methods by the values of the sweep, and nothing else."""

import math
from typing import Any

from unfold_irs.reporting.labels import (
    Maths,
    axis_title,
    for_figure,
    goal_title,
    percent,
    three_digits,
    value_text,
)
from unfold_irs.reporting.legend import legend_of
from unfold_irs.reporting.panels import by_method, finished
from unfold_irs.reporting.statistics import compared_draws, dbm, feasible_share, mean_and_interval
from unfold_irs.reporting.tables import Table
from unfold_irs.results.study import Cell, Study, point_key

_MOST_COLUMNS = 8  # of a longer sweep, the rest continue in further tables


def compact_tables(study: Study) -> list[Table]:
    """For each objective, a row for each method and a column for each value of the main axis."""
    by_goal: dict[tuple[str, str], list[Cell]] = {}
    for cell in finished(study):
        by_goal.setdefault((cell.goal.name, cell.goal.label), []).append(cell)
    tables = []
    for cells in by_goal.values():
        axis = None if study.main_axis == "case" else study.main_axis  # long names go in rows
        values = _distinct([cell.point.get(axis or "") for cell in cells])
        if axis is None or len(values) == 1:
            tables.append(_table(study, cells, None, []))
            continue
        for first in range(0, len(values), _MOST_COLUMNS):
            tables.append(_table(study, cells, axis, values[first : first + _MOST_COLUMNS]))
    return tables


def _table(study: Study, cells: list[Cell], axis: str | None, values: list[Any]) -> Table:
    """Other axes make blocks of rows. Without an ``axis``, the columns are mean and time."""
    others = [
        name
        for name in study.axes
        if name != axis and len(_distinct([cell.point.get(name) for cell in cells])) > 1
    ]
    blocks: dict[tuple[str, ...], list[Cell]] = {}
    for cell in cells:
        blocks.setdefault(tuple(value_text(x, cell.point.get(x)) for x in others), []).append(cell)
    labels, decimals = legend_of(cells).labels, _decimals(cells)
    # A whole column has the feasible share or none, so that its numbers line up.
    with_share = {point_key(x.point.get(axis or "")) for x in cells if not x.feasible.all()}

    def entry(cell: Cell) -> str:
        has_share = point_key(cell.point.get(axis or "")) in with_share
        return _mean(cell, decimals) + f" ({percent(feasible_share(cell))})" * has_share

    rows: list[list[str]] = []
    breaks = set()
    for key, block in blocks.items():
        breaks.add(len(rows))
        for number, series in enumerate(by_method(block)):
            if axis is None:
                entries = [entry(series[0]), three_digits(1e3 * series[0].seconds)]
            else:
                found = {point_key(x.point.get(axis)): entry(x) for x in series}
                entries = [found.get(point_key(value), "") for value in values]
            rows.append([*([""] * len(key) if number else key), labels[series[0].method], *entries])
    header = [*(axis_title(study, name) for name in others), "Method"]
    header += [value_text(axis, x) for x in values] if axis else ["Mean", "Time (ms)"]
    heading = axis_title(study, axis) if axis else ""
    return Table("", _caption(study, cells), header, rows, breaks - {0}, heading, len(values))


def _caption(study: Study, cells: list[Cell]) -> str:
    title = for_figure(goal_title(study, cells[0].goal))
    shares = " (share feasible)" * any(not cell.feasible.all() for cell in cells)
    return Maths(f"{title} ± 95% interval, {compared_draws(cells)}{shares}.")


def _mean(cell: Cell, decimals: int) -> str:
    mean, interval = mean_and_interval(cell.compared)
    if cell.goal.in_dbm and mean:
        interval = interval and 10 * math.log10(1 + interval / mean)
        mean = dbm(mean)
    text = "\N{EN DASH}" if mean is None else f"{mean:z.{decimals}f}"
    return text if interval is None else f"{text} ± {interval:.{decimals}f}"


def _decimals(cells: list[Cell]) -> int:
    """Two; or as many as give the largest mean three digits, if it is below 1 or above 100."""
    size = max((abs(cell.compared.mean()) for cell in cells if len(cell.compared)), default=0)
    if cells[0].goal.in_dbm or size == 0 or 1 <= size < 100:
        return 2
    return min(12, max(0, 2 - math.floor(math.log10(size))))


def _distinct(values: list[Any]) -> list[Any]:
    return list({point_key(value): value for value in values}.values())
