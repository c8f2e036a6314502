"""Figures at the size of one or two columns of a paper, and what their panels share."""

import math
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter, NullLocator

from unfold_irs.core.units import watts_to_dbm
from unfold_irs.reporting.labels import (
    Maths,
    axis_title,
    for_figure,
    method_labels,
    own_title,
    setting_title,
    value_text,
)
from unfold_irs.reporting.statistics import mean_and_interval
from unfold_irs.reporting.style import Styles
from unfold_irs.results.chunks import Goal
from unfold_irs.results.study import Result, Study, distinct, grouped, point_key

#: The title and the results of each panel.
Panels = list[tuple[str, list[Result]]]
_COLUMN_INCHES, _PAGE_INCHES = 3.5, 7.16
_LEGEND_LINE_INCHES = 0.165
_LABEL_CHARACTERS = 40
_MOST_TICK_CHARACTERS = 45
_MOST_PANELS = 12


class Canvas:
    """A grid of panels with one legend below them. A panel without results stays blank.

    Args:
        strip: the height in inches of a low panel under each, with the same x axis; 0 for none.
    """

    def __init__(
        self,
        study: Study,
        styles: Styles,
        panels: Panels,
        columns: int | None = None,
        height: float = 2.4,
        *,
        strip: float = 0.0,
        share_y: bool = False,
    ) -> None:
        self.study, self.styles = study, styles
        columns = columns or (2 if len(panels) == 4 else min(3, len(panels)))
        rows, heights = math.ceil(len(panels) / columns), [height, strip] if strip else [height]
        size = (_COLUMN_INCHES if columns == 1 else _PAGE_INCHES, sum(heights) * rows)
        self.figure = Figure(size, layout="constrained")
        grid = self.figure.add_gridspec(len(heights) * rows, columns, height_ratios=heights * rows)
        self.panels: dict[Axes, list[Result]] = {}
        self.strips: dict[Axes, Axes] = {}
        self.published: dict[str, Line2D] = {}  #: further lines for the legend, by label
        self._methods: dict[str, None] = {}  # those drawn, in order
        for number, (title, results) in enumerate(panels):
            if not results:
                continue
            row, column = len(heights) * (number // columns), number % columns
            shared = next(iter(self.panels), None) if share_y else None
            panel = self.figure.add_subplot(grid[row, column], sharey=shared)
            panel.set_title(for_figure(title))
            self.panels[panel] = results
            if strip:
                self.strips[panel] = self.figure.add_subplot(grid[row + 1, column], sharex=panel)
                panel.tick_params(labelbottom=False)

    def lowest(self, panel: Axes) -> Axes:
        """Where the x axis of ``panel`` is labelled."""
        return self.strips.get(panel, panel)

    def title(self, name: str, usual: str) -> str:
        """The axis label for the setting or quantity ``name``: the user's, or else ``usual``."""
        return for_figure(own_title(self.study, name, usual))

    def draw(
        self, panel: Axes, result: Result, x: Iterable[Any], y: Iterable[Any], **changes: Any
    ) -> None:
        """A line in the style of the method of ``result``."""
        self._methods[result.method] = None
        panel.plot(list(x), list(y), **self.styles[result.method] | changes)

    def draw_means(
        self, panel: Axes, result: Result, x: list[float], samples: list[np.ndarray], goal: Goal
    ) -> None:
        """`draw` the mean of each of ``samples``, with its 95% interval."""
        means, intervals = np.array([mean_and_interval(values) for values in samples], float).T
        low, middle, high = (
            on_axis(goal, means + side * np.nan_to_num(intervals)) for side in (-1, 0, 1)
        )
        errors = middle - np.fmin(low, middle), high - middle  # there is no dBm below 0 W
        colour = self.styles[result.method]["color"]
        panel.errorbar(x, middle, errors, fmt="none", ecolor=colour, elinewidth=0.7, capsize=1.5)
        self.draw(panel, result, x, middle)

    def sweep_axis(
        self, panel: Axes, axis: str, *, log: bool = False, also: Sequence[Any] = ()
    ) -> dict[str, float]:
        """Set up the x axis for the swept values and ``also``: their places by `point_key`."""
        panel, title = self.lowest(panel), setting_title(axis)
        shown = values = distinct([*self.study.axes[axis], *also])
        if axis == "group_sizes":  # as numbers of groups or users, if either tells them apart
            for count, name in ((sum, "Users $K$"), (len, "Groups $G$")):
                if len(set(map(count, values))) == len(values):
                    shown, title = list(map(count, values)), Maths(name)
        places, is_scaled = shown, all(isinstance(x, Real) and type(x) is not bool for x in shown)
        if is_scaled:
            gaps = np.diff(sorted(shown))
            is_uneven = min(shown) >= 0 and gaps[0] < gaps.mean() / 4  # they grow by factors
            if min(shown) > 0 and (log or is_uneven or max(shown) > 50 * min(shown)):
                panel.set_xscale("log")
                panel.xaxis.set_minor_locator(NullLocator())
            elif is_uneven:  # 0, 0.001, 0.01, ...: evenly spaced labels
                places, is_scaled = [sorted(shown).index(x) for x in shown], False
        else:
            places = list(range(len(values)))
        if len(values) <= 8 or not is_scaled:
            texts = [value_text(axis if shown is values else "", x) for x in shown]
            is_crowded = len(texts) * max(map(len, texts)) > _MOST_TICK_CHARACTERS
            turn, side = (30, "right") if is_crowded and not is_scaled else (0, "center")
            panel.set_xticks(places, list(map(for_figure, texts)), rotation=turn, ha=side)
        panel.set_xlabel(for_figure(axis_title(self.study, axis, title)))
        return dict(zip(map(point_key, values), places, strict=True))

    def finish(self, detail: str = "") -> Figure:
        """Add the legend, and room for it. See `method_labels` for ``detail``."""
        width, height = self.figure.get_size_inches()
        drawn = [result for result in self.study.results if result.method in self._methods]
        by_method, note = method_labels(drawn, detail)
        methods = [method for method in self.styles if method in self._methods]
        handles = [Line2D([], [], **self.styles[method]) for method in methods]
        labels = [wrapped(x) for x in (*(by_method[x] for x in methods), *self.published)]
        longest = max(_width(line) for label in labels for line in label.split("\n"))
        columns = max(1, min(len(labels), int(width / (0.45 + 0.048 * longest))))
        columns = math.ceil(len(labels) / math.ceil(len(labels) / columns))  # equally long ones
        lines = math.ceil(sum(label.count("\n") + 1 for label in labels) / columns)
        self.figure.set_size_inches(width, height + _LEGEND_LINE_INCHES * (lines + bool(note)))
        self.figure.legend(
            [*handles, *self.published.values()],
            list(map(for_figure, labels)),
            loc="outside lower center",
            ncols=columns,
            title=for_figure(note) or None,
            frameon=False,
            columnspacing=1.0,
            labelspacing=0.3,
        )
        return self.figure


def panels_by_point(study: Study, results: Iterable[Result], without: str = "") -> Panels:
    """A panel for each combination of the swept values, but for the axis ``without``."""

    def title(result: Result) -> str:
        names = (name for name in study.axes if name != without)
        pairs = ((axis_title(study, x), value_text(x, result.point.get(x))) for x in names)
        return Maths("\n".join(": ".join(map(for_figure, pair)) for pair in pairs))

    return list(grouped(results, title).items())[:_MOST_PANELS]


def by_method(results: Iterable[Result]) -> list[list[Result]]:
    """The series of each method."""
    return list(grouped(results, lambda result: result.method).values())


def series_along(
    axis: str, places: dict[str, float], results: list[Result]
) -> list[tuple[list[float], list[Result]]]:
    """For each method, its places on the x axis and its results there, from left to right."""

    def place(result: Result) -> float:
        return places[point_key(result.point[axis])] if axis in result.point else np.nan

    in_order = (sorted(series, key=place) for series in by_method(results))
    return [(list(map(place, series)), series) for series in in_order]


def on_axis(goal: Goal, values: np.ndarray) -> np.ndarray:
    """``values`` of the objective as they are plotted: a transmit power in dBm."""
    return watts_to_dbm(np.where(values > 0, values, np.nan)) if goal.in_dbm else values


def logarithmic(panel: Axes, which: str) -> None:
    """Make the ``"x"`` or ``"y"`` axis logarithmic, with plain numbers at its ticks."""
    panel.set(**{f"{which}scale": "log"})
    axis = panel.xaxis if which == "x" else panel.yaxis
    low, high = axis.get_view_interval()
    for ratio, digits in ((300, (1, 3)), (30, (1, 2, 5)), (3, range(1, 10))):
        if high / low < ratio:
            axis.set_major_locator(LogLocator(subs=digits, numticks=10))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def wrapped(label: str) -> str:
    """``label`` in lines that fit beside a panel, unless it has mathematics."""
    return label if isinstance(label, Maths) else textwrap.fill(label, _LABEL_CHARACTERS)


def _width(text: str) -> int:
    """In Latin letters."""
    return sum(2 if unicodedata.east_asian_width(x) in "WF" else 1 for x in text)
