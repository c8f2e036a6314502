"""A study as tables for people, in text that the terminal, LaTeX and the page each set."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from unfold_irs.reporting.labels import label_of, percent, plain_title, three_digits, value_text
from unfold_irs.reporting.statistics import UNSERVED, compared_draws, dbm, summary_row
from unfold_irs.results.study import Study, counted, point_key

Row = dict[str, Any]
Columns = dict[str, list[str]]
#: Each has a column if the rows differ in it, and otherwise these words in the caption.
_CONDITIONS: dict[str, Callable[[Any], str]] = {
    "draws": lambda count: counted(count, "draw"),
    "start": "{} start".format,
    "backend": "{} backend".format,
    "precision": str,
    "threads": lambda count: counted(count, "thread"),
}
_MEANINGS = {
    "Promised": "Promised is the sum rate that a design expects, Missed the share of users who get "
    "less on the true channels, and True rate the sum rate there.",
    "Worst group": "Worst group is the mean of the lowest group rate.",
    "Unserved": f"Unserved is the share of groups below {UNSERVED} bit/s/Hz.",
    "Feasible": "Feasible is the share of draws that meet every target, and ranks first.",
    "Time (ms)": "Time is per draw, solved as a batch.",
}
_TEXT_COLUMNS = ("Method", "Case", "Source", "Start", "Backend", "Precision", "Implementation")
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
    heading: str = ""  #: over the last ``headed`` columns
    headed: int = 0

    @property
    def is_text(self) -> list[bool]:
        """Which columns align left."""
        return [name.capitalize() in _TEXT_COLUMNS for name in self.header]


def study_tables(study: Study) -> list[Table]:
    """For each objective its results, best first; then any profiles and quoted figures."""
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
    if study.training:
        tables.append(_training(f"{title}: forward and backward", study.training))
    if study.config["quoted"]:
        tables.append(_quoted(study, f"{title}: beside the published figures", rows))
    return tables


def _results(study: Study, title: str, rows: list[Row]) -> Table:
    columns = _keys(study, rows) | _objective(rows)
    columns["Difference"] = [
        "baseline" if row["baseline"] == row["cell"].method else _mean(row, "difference", "+")
        for row in rows
    ]
    if study.config["shares"]:
        columns["Of baseline"] = _column(rows, "share_of_baseline", "{:.1%}".format)
        columns["Worst instance"] = _column(rows, "worst_share_of_baseline", "{:.1%}".format)
    if rows[0]["cell"].goal.name != "sum":
        columns["Sum of rates"] = _rates(rows, "sum_rate")
    if rows[0]["cell"].goal.in_dbm and any("promised_rate" in row for row in rows):
        # A blind design meets no target, and so has no mean above.
        columns["All draws (dBm)"] = _column(rows, "used_power_dbm", "{:.2f}".format)
    columns["Promised"] = _column(rows, "promised_rate", "{:.3f}".format)
    columns["Missed"] = _column(rows, "missed_share", percent)
    columns["True rate"] = _column(rows, "true_rate", "{:.3f}".format)
    columns |= _service(rows)
    columns["Iterations"] = _column(rows, "iterations", "{:,.0f}".format)
    columns["Time (ms)"] = _column(rows, "time_ms", three_digits)
    if study.config["shares"] or any("latency_ms" in row for row in rows):
        columns["Speed-up"] = _column(rows, "speed_up", three_digits)
    shared = []
    for name, in_words in _CONDITIONS.items():
        if len({row[name] for row in rows}) > 1:
            columns[name.capitalize()] = _column(rows, name, str)
        else:
            shared.append(in_words(rows[0][name]))
    return _table(title, _caption(rows, ", ".join(shared), columns), columns, rows)


def _caption(rows: list[Row], conditions: str, columns: Columns) -> str:
    goal = rows[0]["cell"].goal
    channels = list(dict.fromkeys(row["cell"].facts["channels"] for row in rows))
    where = "First point: " * (len(channels) > 1) + channels[0]
    sentences = [
        f"{'; '.join(filter(None, (where, conditions)))}.",
        f"{goal.label}{f' in {goal.unit}' * bool(goal.unit)}, "
        f"{'highest' if goal.maximised else 'lowest'} first: the mean, and its difference from the "
        "baseline on the same draws, with 95% intervals.",
    ]
    if any("outage" in row for row in rows):
        sentences.append("Its rates are those that hold at the outage, for every row.")
    if any(row["weights"] == "shipped" and row["cell"].facts["untrained_for"] for row in rows):
        sentences.append("The shipped weights were not retrained for these settings.")
    if "On own draws" in columns:
        sentences.append(
            f"The mean is over {compared_draws([row['cell'] for row in rows])}, on which every row "
            "that has one meets the targets. A mean on a row's own feasible draws compares with no "
            "other."
        )
    sentences += [text for name, text in _MEANINGS.items() if any(columns.get(name, ()))]
    return " ".join(sentences)


def _training(title: str, rows: list[Row]) -> Table:
    def text(value: Any) -> str:
        return three_digits(value) if value is None or isinstance(value, float) else str(value)

    names = list(dict.fromkeys(name for row in rows for name in row))
    texts = [[text(row.get(name)) for name in names] for row in rows]
    caption = "The time and memory of one training pass through the layers."
    return Table(title, caption, names, texts, set())


def _profile(study: Study, title: str, rows: list[Row]) -> Table:
    measured = {name: _column(rows, key, three_digits) for name, key in _PROFILE.items()}
    columns = _keys(study, rows) | measured
    caption = (
        "Each row in a new process. Latency is of one draw alone. Peak is the process's "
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
        plain_title(study, name): [value_text(name, row["cell"].point.get(name)) for row in rows]
        for name in study.axes
    }
    columns = {name: values for name, values in swept.items() if len(set(values)) > 1}
    if "Start" in columns:  # a method may set its own, which has that column
        columns["Swept start"] = columns.pop("Start")
    return columns | {"Method": [label_of(row["cell"]) for row in rows]}


def _objective(rows: list[Row]) -> Columns:
    """Its mean; where targets are missed, on the common draws and then on each row's own."""
    goal, key = rows[0]["cell"].goal, "objective_value"
    name = goal.label if goal.unit in ("", "bit/s/Hz") else f"{goal.label} ({goal.unit})"
    own = [_mean(row, key, "") or "none met" for row in rows]
    columns = {name: own}
    if any(row.get("common_value", row[key]) != row[key] for row in rows):
        rows = [_on_common_draws(row) for row in rows]
        columns = {name: [_mean(row, key, "") or "too few met" for row in rows]}
    if goal.in_dbm:
        levels = (dbm(row[key]) for row in rows)
        columns["dBm"] = ["" if level is None else f"{level:.2f}" for level in levels]
    return columns if columns[name] is own else columns | {"On own draws": own}


def _on_common_draws(row: Row) -> Row:
    if "common_value" not in row:
        return row
    return row | {"objective_value": row["common_value"], "objective_ci95": row["common_ci95"]}


def _service(rows: list[Row]) -> Columns:
    """How the groups fare, whatever the objective."""
    columns = {
        "Worst group": _rates(rows, "worst_rate"),
        "Unserved": _column(rows, "unserved_share", percent),
    }
    if any(row["cell"].goal.has_targets for row in rows):
        columns["Feasible"] = _column(rows, "feasible_share", percent)
    return columns


def _rates(rows: list[Row], key: str) -> list[str]:
    """The column ``key``; a blank one if it would only repeat the objective."""
    texts, objectives = (_column(rows, x, "{:.3f}".format) for x in (key, "objective_value"))
    return [""] * len(rows) if texts == objectives else texts


def _column(rows: list[Row], key: str, text: Callable[[Any], str]) -> list[str]:
    return ["" if row.get(key) is None else text(row[key]) for row in rows]


def _table(title: str, caption: str, columns: Columns, rows: list[Row]) -> Table:
    columns = {name: texts for name, texts in columns.items() if any(texts)}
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
    return f"{row[key]:{sign}z.{decimals}f}" + (
        "" if interval is None else f" ± {interval:.{decimals}f}"
    )
