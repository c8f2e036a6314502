"""A study as a table for people: in the terminal, in LaTeX and in the report."""

import math
from typing import Any, NamedTuple

from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from unfold_irs.files.results import Study
from unfold_irs.reporting.statistics import summary_row
from unfold_irs.reporting.style import axis_title, value_text

_CONDITIONS = ("start", "backend", "precision", "threads")
_TEXT_COLUMNS = ("Method", "Start", "Backend", "Precision")
_PROFILE = {
    "Latency (ms)": "latency_ms",
    "Latency speed-up": "latency_speed_up",
    "Peak (MiB)": "peak_mib",
    "Of the solve (MiB)": "solve_mib",
    "Warm-up (s)": "warm_up_s",
    "With compiling (s)": "compile_s",
}
_ROWS_PER_PAGE = 50
_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    "±": r"$\pm$",
    "\n": " ",
    "\r": " ",
}


class Table(NamedTuple):
    """Text only; nothing in it is markup."""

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
    """The table of rates and times, and that of the profile if there is one."""
    axes = [name for name, values in study.axes.items() if len(values) > 1]
    points = list(dict.fromkeys(repr(cell.point) for cell in study.cells))
    cells = sorted(study.cells, key=lambda cell: points.index(repr(cell.point)))
    rows = [summary_row(study, cell) for cell in cells]
    breaks = {i for i in range(1, len(cells)) if cells[i].point != cells[i - 1].point}

    keys = {axis_title(name): [value_text(name, x.point.get(name)) for x in cells] for name in axes}
    keys["Method"] = [row["label"] for row in rows]
    columns = keys | {
        "Rate": [_with_interval(row["sum_rate"], row["ci95"], "") for row in rows],
        "Difference": [
            "baseline"
            if row["baseline"] == row["method"]
            else _with_interval(row["difference"], row["difference_ci95"], "+")
            for row in rows
        ],
        "Iterations": ["" if x["iterations"] is None else f"{x['iterations']:,.0f}" for x in rows],
        "Time (ms)": [_figure(row["time_ms"]) for row in rows],
    }
    profiled = any("latency_ms" in row for row in rows)
    if profiled:
        columns["Speed-up"] = [_figure(row["speed_up"]) for row in rows]
    shared = [f"{rows[0]['draws']} draws"] if len({row["draws"] for row in rows}) == 1 else []
    for name in (*_CONDITIONS, *(() if shared else ("draws",))):
        values = [str(row[name]) for row in rows]
        if len(set(values)) > 1 or name in ("start", "backend"):
            columns[name.capitalize()] = values
        else:
            shared.append(f"{values[0]} thread(s)" if name == "threads" else values[0])
    channels = {cell.facts["channels"] for cell in cells}
    where = (
        f"{min(channels)}; "
        if len(channels) == 1
        else f"First point: {cells[0].facts['channels']}; "
    )
    caption = (
        f"{where}{', '.join(shared)}. Mean sum rate in bit/s/Hz, and its difference from the "
        "baseline on the same draws, with 95% intervals. Time is per instance, solved as a batch."
    )
    title = str(study.config["title"])
    tables = [_table(title, caption, columns, breaks)]
    if profiled:
        extra = {name: [_figure(row.get(key)) for row in rows] for name, key in _PROFILE.items()}
        extra = {name: values for name, values in extra.items() if any(values)}
        caption = (
            "Each row in a new process. Latency is of one instance alone. Peak is the process's "
            "resident memory for the batch. Warm-up is the first call, with kernels cached or not."
        )
        tables.append(_table(f"{title}: latency and memory", caption, keys | extra, breaks))
    return tables


def print_study(study: Study) -> None:
    """Show the tables and the notices. Nothing is cut to the terminal's width."""
    console = Console(width=10_000)
    for table in study_tables(study):
        shown = RichTable(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
        for name, is_text in zip(table.header, table.is_text, strict=True):
            shown.add_column(Text(name), justify="left" if is_text else "right")
        for index, row in enumerate(table.rows):
            shown.add_row(*map(Text, row), end_section=index + 1 in table.breaks)
        console.print(Text(f"\n{table.title}\n", "bold"), shown, Text(f"\n{table.caption}"))
    for notice in study.notices:
        console.print(Text(f"Note: {notice}"))


def latex(table: Table) -> str:
    """A two-column float for each page of ``table``.

    It needs the booktabs package. With graphicx loaded, a table wider than the page shrinks.
    """
    floats, first = [], 0
    while first < len(table.rows):
        last = first + _ROWS_PER_PAGE
        if last < len(table.rows):
            last = max((i for i in table.breaks if first < i <= last), default=last)
        page = table._replace(
            caption="Continued." if first else table.caption,
            rows=table.rows[first:last],
            breaks={i - first for i in table.breaks if i > first},
        )
        floats.append(_latex_float(page))
        first = last
    return "\n".join(floats)


def _latex_float(table: Table) -> str:
    def line(texts: list[str]) -> str:
        return " & ".join(map(_latex_text, texts)) + r" \\"

    alignment = "".join("l" if text else "r" for text in table.is_text)
    body = [
        (r"\midrule " if i in table.breaks else "") + line(row) for i, row in enumerate(table.rows)
    ]
    return "\n".join(
        [
            r"\begin{table*}[t]",
            r"\centering\footnotesize\setlength{\tabcolsep}{4pt}",
            rf"\caption{{{_latex_text(table.title)}. {_latex_text(table.caption)}}}",
            rf"\sbox0{{\begin{{tabular}}{{{alignment}}}",
            r"\toprule",
            line(table.header),
            r"\midrule",
            *body,
            r"\bottomrule",
            r"\end{tabular}}",
            r"\ifdefined\resizebox\ifdim\wd0>\linewidth",
            r"\sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi\fi\usebox0",
            r"\end{table*}",
            "",
        ]
    )


def _latex_text(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)


def _table(title: str, caption: str, columns: dict[str, list[str]], breaks: set[int]) -> Table:
    rows = [list(row) for row in zip(*columns.values(), strict=True)]
    return Table(title, caption, list(columns), rows, breaks)


def _with_interval(mean: float | None, interval: float | None, sign: str) -> str:
    if mean is None:
        return ""
    return f"{mean:{sign}.3f}" + ("" if interval is None else f" ± {interval:.3f}")


def _figure(value: Any) -> str:
    """Three significant digits, without an exponent."""
    if not value:
        return "" if value is None else "0"
    return f"{value:,.{max(0, 2 - math.floor(math.log10(abs(value))))}f}"
