"""A study as tables for people, in text that the terminal, LaTeX and the page each set."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from unfold_irs.reporting.labels import label_of, percent, plain_title, three_digits, value_text
from unfold_irs.reporting.statistics import UNSERVED, dbm, summary_row
from unfold_irs.results.folder import Study, point_key

Row = dict[str, Any]
Columns = dict[str, list[str]]
_CONDITIONS = ("start", "backend", "precision", "threads")
_TEXT_COLUMNS = ("Method", "Case", "Source", "Start", "Backend", "Precision")
_PROFILE = {
    "Latency (ms)": "latency_ms",
    "Latency speed-up": "latency_speed_up",
    "Peak (MiB)": "peak_mib",
    "Of the solve (MiB)": "solve_mib",
    "Warm-up (s)": "warm_up_s",
    "With compiling (s)": "compile_s",
}


class Table(NamedTuple):
    """Text only; nothing in it is markup, but for labels that are `Maths`."""

    title: str
    caption: str
    header: list[str]
    rows: list[list[str]]
    breaks: set[int]  #: rows at which a new point of the sweep begins

    @property
    def is_text(self) -> list[bool]:
        """Which columns align left."""
        return [name in _TEXT_COLUMNS for name in self.header]


def study_tables(study: Study) -> list[Table]:
    """For each objective its results, best first; then the profile and quoted figures, if any."""
    places = {x: i for i, x in enumerate(dict.fromkeys(point_key(x.point) for x in study.cells))}
    rows: list[Row] = [summary_row(study, cell) | {"cell": cell} for cell in study.cells]
    rows.sort(key=lambda row: (places[point_key(row["cell"].point)], row["rank"] or math.inf))
    by_goal: dict[tuple[str, str], list[Row]] = {}
    for row in rows:
        by_goal.setdefault((row["objective"], row["cell"].goal.label), []).append(row)
    title, tables = str(study.config["title"]), []
    for (_, label), its_rows in by_goal.items():
        tables.append(_results(study, title + f": {label}" * (len(by_goal) > 1), its_rows))
    if any("latency_ms" in row for row in rows):
        tables.append(_profile(study, f"{title}: latency and memory", rows))
    if study.config["quoted"]:
        tables.append(_quoted(study, f"{title}: beside the published figures", rows))
    return tables


def _results(study: Study, title: str, rows: list[Row]) -> Table:
    goal = rows[0]["cell"].goal
    columns = _keys(study, rows) | _objective(rows)
    columns["Difference"] = [
        "baseline" if row["baseline"] == row["cell"].method else _mean(row, "difference", "+")
        for row in rows
    ]
    if study.config["shares"]:
        columns["Of baseline"] = _column(rows, "share_of_baseline", "{:.1%}".format)
        columns["Worst instance"] = _column(rows, "worst_share_of_baseline", "{:.1%}".format)
    if goal.name != "sum":
        columns["Sum of rates"] = _column(rows, "sum_rate", "{:.3f}".format)
    columns |= _service(rows)
    columns["Iterations"] = _column(rows, "iterations", "{:,.0f}".format)
    columns["Time (ms)"] = _column(rows, "time_ms", three_digits)
    if study.config["shares"] or any("latency_ms" in row for row in rows):
        columns["Speed-up"] = _column(rows, "speed_up", three_digits)
    shared = []
    for name in ("draws", *_CONDITIONS):
        values = [str(row[name]) for row in rows]
        if len(set(values)) > 1 or name in ("start", "backend"):
            columns.setdefault(name.capitalize(), values)
        else:
            shared.append(values[0] + {"draws": " draw(s)", "threads": " thread(s)"}.get(name, ""))
    channels = list(dict.fromkeys(row["cell"].facts["channels"] for row in rows))
    where = "First point: " * (len(channels) > 1) + channels[0]
    caption = (
        f"{'; '.join(filter(None, (where, ', '.join(shared))))}. "
        f"{goal.label}{f' in {goal.unit}' * bool(goal.unit)}, "
        f"{'highest' if goal.maximised else 'lowest'} first: the mean, and its difference from the "
        "baseline on the same draws, with 95% intervals. Worst group is the mean of the lowest "
        f"group rate, and unserved the share of groups below {UNSERVED} bit/s/Hz. "
        "Time is per instance, solved as a batch."
    )
    if "Feasible" in columns:
        caption += (
            " Feasible is the share of instances that meet every target. It ranks first, and only "
            "those instances enter the objective's mean and difference."
        )
    return _table(title, caption, columns, rows)


def _profile(study: Study, title: str, rows: list[Row]) -> Table:
    measured = {name: _column(rows, key, three_digits) for name, key in _PROFILE.items()}
    columns = _keys(study, rows) | {name: x for name, x in measured.items() if any(x)}
    caption = (
        "Each row in a new process. Latency is of one instance alone. Peak is the process's "
        "resident memory for the batch. Warm-up is the first call, with kernels cached or not."
    )
    return _table(title, caption, columns | _service(rows), rows)


def _quoted(study: Study, title: str, rows: list[Row]) -> Table:
    quoted = study.config["quoted"]
    columns = _keys(study, rows) | {"Source": ["this run"] * len(rows)}
    columns["Mean"] = [_mean(row, "objective_value", "") for row in rows]
    columns["Time (s)"] = [three_digits(row["time_ms"] / 1e3) for row in rows]
    columns |= _service(rows)
    for label, result in quoted["results"].items():
        theirs = {"Method": str(label), "Source": "published", "Mean": f"{result['value']:g}"}
        theirs["Time (s)"] = three_digits(result.get("seconds"))
        for name, values in columns.items():
            values.append(theirs.get(name, ""))
    caption = (
        f"Published: {quoted['source']} Those figures are quoted, not run here. The draws and the "
        "machines differ, so neither the means nor the times are paired."
    )
    table = _table(title, caption, columns, rows)
    return table._replace(breaks=table.breaks | {len(rows)})


def _keys(study: Study, rows: list[Row]) -> Columns:
    """The swept values that tell ``rows`` apart, and the methods."""
    swept = {
        plain_title(name): [value_text(name, row["cell"].point.get(name)) for row in rows]
        for name in study.axes
    }
    columns = {name: values for name, values in swept.items() if len(set(values)) > 1}
    if "Start" in columns:  # a method may set its own, which has that column
        columns["Swept start"] = columns.pop("Start")
    return columns | {"Method": [label_of(row["cell"]) for row in rows]}


def _objective(rows: list[Row]) -> Columns:
    goal = rows[0]["cell"].goal
    values = [_mean(row, "objective_value", "") or "none met" for row in rows]
    if goal.unit != "W":
        return {goal.label: values}
    levels = (dbm(row["objective_value"]) for row in rows)
    return {f"{goal.label} (W)": values, "dBm": ["" if x is None else f"{x:.2f}" for x in levels]}


def _service(rows: list[Row]) -> Columns:
    """How the groups fare, whatever the objective."""
    columns = {
        "Worst group": _column(rows, "worst_rate", "{:.3f}".format),
        "Unserved": _column(rows, "unserved_share", percent),
    }
    if any(row["cell"].goal.has_targets for row in rows):
        columns["Feasible"] = _column(rows, "feasible_share", percent)
    return columns


def _column(rows: list[Row], key: str, text: Callable[[Any], str]) -> list[str]:
    return ["" if row.get(key) is None else text(row[key]) for row in rows]


def _table(title: str, caption: str, columns: Columns, rows: list[Row]) -> Table:
    points = [row["cell"].point for row in rows]
    breaks = {i for i in range(1, len(points)) if points[i] != points[i - 1]}
    texts = [list(row) for row in zip(*columns.values(), strict=True)]
    return Table(title, caption, list(columns), texts, breaks)


def _mean(row: Row, key: str, sign: str) -> str:
    """With its interval, to three decimals, or to three digits of a smaller objective."""
    if row[key] is None:
        return ""
    size = abs(row["objective_value"])
    is_small = 0 < size < 0.1 and row["objective_unit"] != "bit/s/Hz"
    decimals = min(12, 2 - math.floor(math.log10(size))) if is_small else 3
    interval = row[f"{key.removesuffix('_value')}_ci95"]
    return f"{row[key]:{sign}.{decimals}f}" + (
        "" if interval is None else f" ± {interval:.{decimals}f}"
    )
