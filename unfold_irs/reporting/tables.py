"""The summary rows of a study as tables of text, which the terminal, LaTeX and the page set."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from unfold_irs.core.units import watts_to_dbm
from unfold_irs.reporting import labels
from unfold_irs.reporting.labels import Maths, for_figure, percent, three_digits, value_text
from unfold_irs.reporting.notices import CONDITIONS, conditions
from unfold_irs.reporting.statistics import UNSERVED, mean_and_interval, rank, summary_row
from unfold_irs.results.settings import has_default_methods
from unfold_irs.results.study import Result, Study, by_method, counted, distinct, grouped, point_key

#: The text under each header.
Row = dict[str, str]
_RATE = "{:.3f}".format
#: For each header, the key in the summary row and how its value is written.
_COLUMNS: dict[str, tuple[str, Callable[[Any], str]]] = {
    "Objective": ("objective_value", _RATE),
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
_SERVICE = ("Worst group", "Unserved", "Feasible")  # how the groups fare, whatever the objective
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


def study_tables(study: Study) -> list[Table]:
    """The results for each objective; then any profiles, training times and quoted figures."""
    title = str(study.config["title"])
    parts = _by_goal(study, study.results)
    tables = [_results(title + f": {x.results[0].goal.label}" * (len(parts) > 1), x) for x in parts]
    if any(result.profile for result in study.results):
        header = ["Latency (ms)", "Latency speed-up", "Peak (MiB)", "Of the solve (MiB)"]
        header += ["Warm-up (s)", "With compiling (s)", *_SERVICE]
        caption = (
            "Each row in a new process. Latency is of one draw alone. Peak is the process's "
            "resident memory for the batch. Warm-up is the first call, with kernels cached or not."
        )
        tables.append(_table(f"{title}: latency and memory", caption, study, header))
    if study.training:
        header = list(study.training[0])
        rows = [[_figure(row[name]) for name in header] for row in study.training]
        caption = "The time and memory of one training pass through the layers."
        tables.append(Table(f"{title}: forward and backward", caption, header, rows, set()))
    if study.config["quoted"]:
        tables.append(_quoted(f"{title}: beside the published figures", study))
    return tables


def compact_tables(study: Study) -> list[Table]:
    """For a manuscript: a row for each method, and a column for each value of the main axis."""
    tables = []
    for part in _by_goal(study, study.finished):
        axis = str(study.main_axis) if study.main_axis in set(_axes(part)) - {"case"} else ""
        values = distinct(result.point.get(axis) for result in part.results)
        for first in range(0, len(values), _MOST_COMPACT_COLUMNS):
            tables.append(_compact(part, axis, values[first : first + _MOST_COMPACT_COLUMNS]))
    return tables


def _by_goal(study: Study, results: list[Result]) -> list[Study]:
    groups = grouped(results, lambda result: (result.goal.name, result.goal.label))
    return [replace(study, results=group) for group in groups.values()]


def _axes(study: Study) -> dict[str, str]:
    """The headers of the swept settings that tell rows apart, also by being absent from some."""
    names = dict.fromkeys(name for result in study.results for name in result.point)
    differing = (x for x in names if len(distinct(y.point.get(x) for y in study.results)) > 1)
    titles = {name: labels.plain_title(study, name) for name in differing}
    # A method may set its own start, which has the column Start.
    return {name: "Swept start" if x == "Start" else x for name, x in titles.items()}


def _row(study: Study, result: Result) -> Row:
    """All that any table can say of ``result``."""
    summary = summary_row(study, result)
    given = {name: x for name, x in _COLUMNS.items() if summary.get(x[0]) is not None}
    row = {name: write(summary[key]) for name, (key, write) in given.items()}
    decimals = _decimals(summary["objective_value"], 3)
    own = _with_interval(summary["objective_value"], summary["objective_ci95"], decimals)
    difference = _with_interval(summary["difference"], summary["difference_ci95"], decimals, "+")
    mean, interval = mean_and_interval(result.compared)
    return row | {
        "Method": labels.label_of(result),
        "Source": "this run",
        "Mean": own,
        "On own draws": own or "none met",
        "On common draws": _with_interval(mean, interval, _decimals(mean, 3)) or "too few met",
        "dBm": f"{watts_to_dbm(mean):.2f}" if mean and result.goal.in_dbm else "",
        "Difference": "baseline" if summary["baseline"] == result.method else difference,
    }


def _table(
    title: str, caption: str, study: Study, header: list[str], more: Sequence[Row] = ()
) -> Table:
    """The swept values, the methods, and those columns of ``header`` that say something."""
    axes, results = _axes(study), []
    for peers in grouped(study.results, lambda result: point_key(result.point)).values():
        if not has_default_methods(study.config):
            peers.sort(key=lambda result: rank(study, result) or math.inf)
        results += peers
    if more and (axis := study.config["quoted"].get("axis")):
        axes = {axis: labels.plain_title(study, axis)} | axes
    rows = [
        {name: value_text(x, result.point.get(x)) for x, name in axes.items()} | _row(study, result)
        for result in results
    ]
    rows += more
    columns = {x: [row.get(x, "") for row in rows] for x in (*axes.values(), "Method", *header)}
    for name in ("Sum of rates", "Worst group"):
        if columns.get(name) == [row.get("Objective", "") for row in rows]:
            del columns[name]
    if not any(result.goal.has_targets for result in results):
        del columns["Feasible"]
    columns = {name: texts for name, texts in columns.items() if any(texts)}
    points = [result.point for result in results] + [None] * bool(more)
    breaks = {i for i in range(1, len(points)) if points[i] != points[i - 1]}
    lines = [list(line) for line in zip(*columns.values(), strict=True)]
    return Table(title, f"{conditions(study)} {caption}", list(columns), lines, breaks)


def _results(title: str, study: Study) -> Table:
    results, goal, has_shares = study.results, study.results[0].goal, study.config["shares"]
    has_common = any(len(result.compared) != len(result.achieved) for result in results)
    mean = "On common draws" if has_common else "On own draws"
    header = [
        *[mean, "dBm", "On own draws", "Difference"],
        *["Rank"] * any(len(study.peers_of(result)) > 1 for result in results),
        *["Of baseline", "Worst instance"] * has_shares,
        *["Sum of rates"] * (goal.name != "sum"),
        # A design that ignores the error meets no target, and so has no mean above.
        *["All draws (dBm)"] * (goal.in_dbm and any("promises" in x.values for x in results)),
        *["Promised", "Missed", "True rate", *_SERVICE, "Iterations", "Time (ms)"],
        *["Speed-up"] * (has_shares or any(result.profile for result in results)),
        *(x.capitalize() for x in CONDITIONS if len({getattr(y, x) for y in results}) > 1),
    ]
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
            f"The mean is over {_compared_draws(results)}, on which every row that has one meets "
            "the targets. A mean on a row's own feasible draws compares with no other."
        )
    table = _table(title, " ".join(sentences), study, header)
    meanings = [text for name, text in _MEANINGS.items() if name in table.header]
    name = goal.label if goal.unit in ("", "bit/s/Hz") else f"{goal.label} ({goal.unit})"
    table.header[table.header.index(mean)] = name
    return table._replace(caption=" ".join([table.caption, *meanings]))


def _quoted(title: str, study: Study) -> Table:
    quoted, rows = study.config["quoted"], []
    along = labels.plain_title(study, quoted.get("axis") or "")
    for label, published in quoted["results"].items():
        curve, seconds = published["value"], three_digits(published.get("seconds"))
        row = {"Method": str(label), "Source": "published", "Time (s)": seconds}
        for x, value in curve.items() if isinstance(curve, dict) else [("", curve)]:
            rows.append(row | {along: str(x), "Mean": f"{value:g}"})
    caption = (
        f"Published: {quoted['source'].rstrip('.')}. Those figures are quoted, not run here. The "
        "draws and the machines differ, so neither the means nor the times are paired."
    )
    return _table(title, caption, study, ["Source", "Mean", "Time (s)", *_SERVICE], rows)


def _compact(study: Study, axis: str, values: list[Any]) -> Table:
    """Other axes, and cases, make blocks of rows. Without an ``axis`` there are mean and time."""
    results, goal = study.results, study.results[0].goal
    others = [name for name in _axes(study) if name != axis]
    names, usual_start = labels.method_labels(results, "" if axis else "backend")
    largest = max((abs(x.compared.mean()) for x in results if len(x.compared)), default=0)
    decimals = 2 if goal.in_dbm else _decimals(largest, 2)
    # A whole column has the feasible share or none, so as to line up.
    with_share = [x.point.get(axis) for x in results if not x.feasible.all()]

    def entry(result: Result) -> str:
        mean, interval = mean_and_interval(result.compared)
        if goal.in_dbm and mean:
            mean, interval = watts_to_dbm(mean), interval and 10 * math.log10(1 + interval / mean)
        share = f" ({percent(result.feasible.mean())})" * (result.point.get(axis) in with_share)
        return (_with_interval(mean, interval, decimals) or "\N{EN DASH}") + share

    lines: list[list[str]] = []
    breaks = set()
    blocks = grouped(results, lambda y: tuple(value_text(x, y.point.get(x)) for x in others))
    for swept, block in blocks.items():
        breaks.add(len(lines))
        for series in by_method(block):
            keys = swept if len(lines) in breaks else [""] * len(swept)
            entries = {point_key(result.point.get(axis)): entry(result) for result in series}
            texts = [entries.get(point_key(value), "") for value in values]
            time = [] if axis else [three_digits(1e3 * series[0].seconds)]
            lines.append([*keys, names[series[0].method], *texts, *time])
    header = [*(labels.axis_title(study, name) for name in others), "Method"]
    header += [value_text(axis, x) for x in values] if axis else ["Mean", "Time (ms)"]
    caption = f"{for_figure(labels.goal_title(study, goal))} ± 95% interval"
    if len({len(result.compared) for result in results}) > 1 or results[0].common is not None:
        caption += f", over {_compared_draws(results)}"
    caption += " (share feasible)" * bool(with_share) + f". {for_figure(conditions(study))}"
    caption += f" {usual_start}." * bool(usual_start)
    heading = (labels.axis_title(study, axis), len(values)) if axis else ("", 0)
    return Table("", Maths(caption), header, lines, breaks - {0}, *heading)


def _compared_draws(results: list[Result]) -> str:
    counts = sorted({len(result.compared) for result in results} - {0}) or [0]
    noun = "draw" if all(result.common is None for result in results) else "common draw"
    return f"{counts[0]:,} to " * (len(counts) > 1) + counted(counts[-1], noun)


def _figure(value: Any) -> str:
    return three_digits(value) if value is None or isinstance(value, float) else str(value)


def _with_interval(
    mean: float | None, interval: float | None, decimals: int, sign: str = ""
) -> str:
    text = "" if mean is None else f"{mean:{sign}z.{decimals}f}"
    return text if interval is None else f"{text} ± {interval:.{decimals}f}"


def _decimals(value: float | None, least: int) -> int:
    """Enough to give ``value`` three digits."""
    return min(12, max(least, 2 - math.floor(math.log10(abs(value or 1)))))
