"""The summary rows of a study as tables of text, which the terminal, LaTeX and the page set."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from unfold_irs.core.units import watts_to_dbm
from unfold_irs.reporting.labels import (
    Maths,
    axis_title,
    for_figure,
    goal_title,
    label_of,
    method_labels,
    percent,
    plain_title,
    three_digits,
    value_text,
)
from unfold_irs.reporting.notices import CONDITIONS, conditions
from unfold_irs.reporting.statistics import UNSERVED, summary_row
from unfold_irs.results.study import Result, Study, counted, distinct, grouped, point_key

#: The texts under each header.
Columns = dict[str, list[str]]
_RATE = "{:.3f}".format
#: For each header, the key in the summary row and how its value is written.
_COLUMNS: dict[str, tuple[str, Callable[[Any], str]]] = {
    "Rank": ("rank", str),
    "Of baseline": ("share_of_baseline", "{:.1%}".format),
    "Worst instance": ("worst_share_of_baseline", "{:.1%}".format),
    "Sum of rates": ("sum_rate", _RATE),
    "All draws (dBm)": ("used_power_dbm", "{:.2f}".format),
    "Promised": ("promised_rate", _RATE),
    "Missed": ("missed_share", percent),
    "True rate": ("true_rate", _RATE),
    "Worst group": ("worst_rate", _RATE),
    "Unserved": ("unserved_share", percent),
    "Feasible": ("feasible_share", percent),
    "Iterations": ("iterations", "{:,.0f}".format),
    "Time (ms)": ("time_ms", three_digits),
    "Time (s)": ("time_ms", lambda milliseconds: three_digits(milliseconds / 1e3)),
    "Speed-up": ("speed_up", three_digits),
    "Latency (ms)": ("latency_ms", three_digits),
    "Latency speed-up": ("latency_speed_up", three_digits),
    "Peak (MiB)": ("peak_mib", three_digits),
    "Of the solve (MiB)": ("solve_mib", three_digits),
    "Warm-up (s)": ("warm_up_s", three_digits),
    "With compiling (s)": ("compile_s", three_digits),
    **{name.capitalize(): (name, str) for name in CONDITIONS},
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
_MOST_COMPACT_COLUMNS = 8  # of a longer sweep, the rest continue in further tables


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


class _Rows:
    """Some results of a study with their summary rows, point by point."""

    def __init__(self, study: Study, results: list[Result]) -> None:
        by_point = grouped(results, lambda result: point_key(result.point))
        self.study, self.goal = study, results[0].goal
        self.results = [result for peers in by_point.values() for result in peers]
        self.rows = [summary_row(study, result) for result in self.results]
        names = dict.fromkeys(name for result in results for name in result.point)
        self.axes = [x for x in names if len(distinct(y.point.get(x) for y in results)) > 1]

    def keys(self) -> Columns:
        """The swept values that tell the rows apart, and the methods."""
        columns = {plain_title(self.study, name): self.swept(name) for name in self.axes}
        if "Start" in columns:  # a method may set its own, which has that column
            columns["Swept start"] = columns.pop("Start")
        return columns | {"Method": list(map(label_of, self.results))}

    def swept(self, axis: str) -> list[str]:
        return [value_text(axis, result.point.get(axis)) for result in self.results]

    def columns(self, *headers: str) -> Columns:
        """Those of `_COLUMNS`; a blank one where it would only repeat the objective."""

        def texts(key: str, write: Callable[[Any], str]) -> list[str]:
            return ["" if row.get(key) is None else write(row[key]) for row in self.rows]

        columns = {header: texts(*_COLUMNS[header]) for header in headers}
        for header in columns.keys() & {"Sum of rates", "Worst group"}:
            if columns[header] == texts("objective_value", _RATE):
                columns[header] = [""] * len(self.rows)
        return columns

    def service(self) -> Columns:
        """How the groups fare, whatever the objective."""
        has_targets = any(result.goal.has_targets for result in self.results)
        return self.columns("Worst group", "Unserved", *["Feasible"] * has_targets)

    def compared_means(self) -> list[tuple[float | None, float | None]]:
        """The objective's mean and interval; where targets are missed, on the common draws."""
        kinds = ("common" if "common_value" in row else "objective" for row in self.rows)
        return [(x[f"{k}_value"], x[f"{k}_ci95"]) for k, x in zip(kinds, self.rows, strict=True)]

    def compared_draws(self) -> str:
        counts = sorted({len(result.compared) for result in self.results} - {0}) or [0]
        noun = "draw" if all(result.common is None for result in self.results) else "common draw"
        return f"{counts[0]:,} to " * (len(counts) > 1) + counted(counts[-1], noun)

    def table(self, title: str, caption: str, columns: Columns) -> Table:
        """Without the blank ``columns``, and with the conditions before the ``caption``."""
        columns = {header: texts for header, texts in columns.items() if any(texts)}
        points = [result.point for result in self.results]
        breaks = {i for i in range(1, len(points)) if points[i] != points[i - 1]}
        rows = [list(row) for row in zip(*columns.values(), strict=True)]
        caption = f"{conditions(self.study, self.results)} {caption}"
        return Table(title, caption, list(columns), rows, breaks)


def study_tables(study: Study) -> list[Table]:
    """The results for each objective; then any profiles, training times and quoted figures."""
    title, by_goal = str(study.config["title"]), _by_goal(study, study.results)
    tables = [_results(title + f": {x.goal.label}" * (len(by_goal) > 1), x) for x in by_goal]
    if any(result.profile for result in study.results):
        tables.append(_profile(f"{title}: latency and memory", _Rows(study, study.results)))
    if study.training:
        tables.append(_training(f"{title}: forward and backward", study.training))
    if study.config["quoted"]:
        rows = _Rows(study, study.results)
        tables.append(_quoted(f"{title}: beside the published figures", rows))
    return tables


def compact_tables(study: Study) -> list[Table]:
    """For a manuscript: a row for each method, and a column for each value of the main axis."""
    tables = []
    for rows in _by_goal(study, study.finished):
        # The long names of cases go in rows.
        axis = study.main_axis if study.main_axis in set(rows.axes) - {"case"} else None
        values = distinct(result.point.get(axis) for result in rows.results) if axis else [None]
        for first in range(0, len(values), _MOST_COMPACT_COLUMNS):
            tables.append(_compact(rows, axis, values[first : first + _MOST_COMPACT_COLUMNS]))
    return tables


def _by_goal(study: Study, results: list[Result]) -> list[_Rows]:
    groups = grouped(results, lambda result: (result.goal.name, result.goal.label))
    return [_Rows(study, group) for group in groups.values()]


def _results(title: str, rows: _Rows) -> Table:
    goal, results, has_shares = rows.goal, rows.results, rows.study.config["shares"]
    name = goal.label if goal.unit in ("", "bit/s/Hz") else f"{goal.label} ({goal.unit})"
    own = [_entry(row, "objective_value", "objective_ci95") or "none met" for row in rows.rows]
    means = rows.compared_means()
    has_common = [mean for mean, _ in means] != [row["objective_value"] for row in rows.rows]
    columns = rows.keys() | {name: own}
    if has_common:
        columns[name] = [_with_interval(*x, _decimals(x[0], 3)) or "too few met" for x in means]
    if goal.in_dbm:
        columns["dBm"] = [f"{watts_to_dbm(mean):.2f}" if mean else "" for mean, _ in means]
    if has_common:
        columns["On own draws"] = own
    columns["Difference"] = [
        "baseline" if row["baseline"] == x.method else _entry(row, "difference", "difference_ci95")
        for x, row in zip(results, rows.rows, strict=True)
    ]
    is_promised = any("promises" in result.values for result in results)
    columns |= rows.columns(
        *["Rank"] * any(row["rank"] != 1 for row in rows.rows),
        *["Of baseline", "Worst instance"] * has_shares,
        *["Sum of rates"] * (goal.name != "sum"),
        # A design that ignores the error meets no target, and so has no mean above.
        *["All draws (dBm)"] * (goal.in_dbm and is_promised),
        *["Promised", "Missed", "True rate"],
    )
    differing = (x for x in CONDITIONS if len({getattr(result, x) for result in results}) > 1)
    columns |= rows.service() | rows.columns(
        *["Iterations", "Time (ms)"],
        *["Speed-up"] * (has_shares or any(result.profile for result in results)),
        *map(str.capitalize, differing),
    )

    sentences = [
        f"{goal.label}{f' in {goal.unit}' * bool(goal.unit)}, "
        f"ranked {'highest' if goal.maximised else 'lowest'} first: the mean, and its difference "
        "from the baseline on the same draws, with 95% intervals."
    ]
    if any(result.outage is not None for result in results):
        sentences.append("Its rates are those that hold at the outage, for every row.")
    if any(result.weights == "shipped" and result.untrained_for for result in results):
        sentences.append("The shipped weights were not retrained for these settings.")
    if has_common:
        sentences.append(
            f"The mean is over {rows.compared_draws()}, on which every row that has one meets the "
            "targets. A mean on a row's own feasible draws compares with no other."
        )
    sentences += [text for header, text in _MEANINGS.items() if any(columns.get(header, ()))]
    return rows.table(title, " ".join(sentences), columns)


def _profile(title: str, rows: _Rows) -> Table:
    measured = rows.columns(
        *("Latency (ms)", "Latency speed-up", "Peak (MiB)", "Of the solve (MiB)"),
        *("Warm-up (s)", "With compiling (s)"),
    )
    caption = (
        "Each row in a new process. Latency is of one draw alone. Peak is the process's "
        "resident memory for the batch. Warm-up is the first call, with kernels cached or not."
    )
    return rows.table(title, caption, rows.keys() | measured | rows.service())


def _training(title: str, rows: list[dict[str, Any]]) -> Table:
    def text(value: Any) -> str:
        return three_digits(value) if value is None or isinstance(value, float) else str(value)

    names = list(dict.fromkeys(name for row in rows for name in row))
    texts = [[text(row.get(name)) for name in names] for row in rows]
    caption = "The time and memory of one training pass through the layers."
    return Table(title, caption, names, texts, set())


def _quoted(title: str, rows: _Rows) -> Table:
    quoted = rows.study.config["quoted"]
    along = {plain_title(rows.study, x): rows.swept(x) for x in [quoted.get("axis")] if x}
    columns = along | rows.keys() | {"Source": ["this run"] * len(rows.rows)}
    columns["Mean"] = [_entry(row, "objective_value", "objective_ci95") for row in rows.rows]
    columns |= rows.columns("Time (s)") | rows.service()
    for label, published in quoted["results"].items():
        curve = published["value"]
        for x, value in curve.items() if isinstance(curve, dict) else [("", curve)]:
            theirs = {"Method": str(label), "Source": "published", "Mean": f"{value:g}"}
            theirs |= {"Time (s)": three_digits(published.get("seconds"))}
            theirs |= dict.fromkeys(along, str(x))
            for header, texts in columns.items():
                texts.append(theirs.get(header, ""))
    caption = (
        f"Published: {quoted['source']} Those figures are quoted, not run here. The draws and the "
        "machines differ, so neither the means nor the times are paired."
    )
    table = rows.table(title, caption, columns)
    return table._replace(breaks=table.breaks | {len(rows.rows)})


def _compact(rows: _Rows, axis: str | None, values: list[Any]) -> Table:
    """Other axes make blocks of rows. Without an ``axis``, the columns are mean and time."""
    study, results = rows.study, rows.results
    columns = [point_key(result.point.get(axis) if axis else None) for result in results]
    others = [name for name in rows.axes if name != axis]
    times = rows.columns("Time (ms)")["Time (ms)"]
    entries = zip(results, columns, _compact_means(rows, columns), times, strict=True)
    blocks: dict[tuple[str, ...], dict[str, dict[str, str]]] = {}  # by other axes, method, column
    for result, column, mean, time in entries:
        block = blocks.setdefault(tuple(value_text(x, result.point.get(x)) for x in others), {})
        block.setdefault(result.method, {}).update({column: mean, "time": time})

    labels, _ = method_labels(results, "" if axis else "backend")
    shown = [*map(point_key, values), *["time"] * (axis is None)]
    lines: list[list[str]] = []
    breaks = set()
    for swept, block in blocks.items():
        breaks.add(len(lines))
        for method, texts in block.items():
            keys = swept if len(lines) in breaks else [""] * len(swept)
            lines.append([*keys, labels[method], *(texts.get(column, "") for column in shown)])
    header = [*(axis_title(study, name) for name in others), "Method"]
    header += [value_text(axis, x) for x in values] if axis else ["Mean", "Time (ms)"]
    caption = f"{for_figure(goal_title(study, rows.goal))} ± 95% interval"
    if len({len(result.compared) for result in results}) > 1 or results[0].common is not None:
        caption += f", over {rows.compared_draws()}"
    caption += " (share feasible)" * any(not result.feasible.all() for result in results)
    caption = Maths(f"{caption}. {for_figure(conditions(study, results))}")
    heading = (axis_title(study, axis), len(values)) if axis else ("", 0)
    return Table("", caption, header, lines, breaks - {0}, *heading)


def _compact_means(rows: _Rows, columns: list[str]) -> list[str]:
    """All to the same decimals. A whole column has the feasible share or none, so as to line up."""
    means, texts = rows.compared_means(), []
    decimals = 2 if rows.goal.in_dbm else _decimals(max(abs(mean or 0) for mean, _ in means), 2)
    shares = [row["feasible_share"] for row in rows.rows]
    with_share = {column for column, share in zip(columns, shares, strict=True) if share < 1}
    for (mean, interval), column, share in zip(means, columns, shares, strict=True):
        if rows.goal.in_dbm and mean:
            interval = interval and 10 * math.log10(1 + interval / mean)
            mean = watts_to_dbm(mean)
        text = _with_interval(mean, interval, decimals) or "\N{EN DASH}"
        texts.append(text + f" ({percent(share)})" * (column in with_share))
    return texts


def _entry(row: dict[str, Any], mean: str, interval: str) -> str:
    """Two keys of ``row``, to as many decimals as its objective has."""
    sign = "+" if mean == "difference" else ""
    return _with_interval(row[mean], row[interval], _decimals(row["objective_value"], 3), sign)


def _with_interval(
    mean: float | None, interval: float | None, decimals: int, sign: str = ""
) -> str:
    text = "" if mean is None else f"{mean:{sign}z.{decimals}f}"
    return text if interval is None else f"{text} ± {interval:.{decimals}f}"


def _decimals(value: float | None, least: int) -> int:
    """Enough to give ``value`` three digits."""
    return min(12, max(least, 2 - math.floor(math.log10(abs(value or 1)))))
