"""Figures at the size of one or two columns of a paper, and what their panels share."""

import math
import textwrap
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from numbers import Real
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter, NullLocator

from unfold_irs.core.units import watts_to_dbm
from unfold_irs.reporting import labels
from unfold_irs.reporting.labels import Maths, for_figure, value_text
from unfold_irs.reporting.statistics import mean_and_interval
from unfold_irs.reporting.style import Styles
from unfold_irs.results.chunks import Goal
from unfold_irs.results.study import Result, Study, by_method, distinct, grouped, point_key

#: The title and the results of each panel.
Panels = list[tuple[str, list[Result]]]
_COLUMN_INCHES, _PAGE_INCHES = 3.5, 7.16
_LEGEND_LINE_INCHES = 0.165
_LABEL_CHARACTERS = 40
_MOST_TICK_CHARACTERS = 45
_MOST_PANELS = 12


class Canvas:
    """A grid of panels with one legend below them."""

    def __init__(self, study: Study, styles: Styles) -> None:
        self.study, self.styles = study, styles
        self.figure = Figure(layout="constrained")
        self.strips: dict[Axes, Axes] = {}  #: the low panel under each, if there is one
        self.places: dict[str, float] = {}  #: of the swept values on the x axis, by `point_key`
        self.detail = ""  #: for the legend; see `method_labels`
        self._methods: set[str] = set()  # those drawn

    def by_point(self, results: Iterable[Result], without: str | None = None) -> Panels:
        """A panel for each combination of the swept values, but for the axis ``without``."""
        names = {x: labels.axis_title(self.study, x) for x in self.study.axes if x != without}

        def title(result: Result) -> str:
            pairs = ((name, value_text(x, result.point.get(x))) for x, name in names.items())
            return Maths("\n".join(": ".join(map(for_figure, pair)) for pair in pairs))

        return list(grouped(results, title).items())[:_MOST_PANELS]

    def for_sweep(self, results: Iterable[Result]) -> Panels:
        """The panels that have the main axis as their x axis; none without a sweep."""
        return self.by_point(results, self.study.main_axis) if self.study.main_axis else []

    def grid(
        self,
        panels: Panels,
        height: float = 2.4,
        columns: int = 0,
        strip: float = 0.0,
        share_y: bool = False,
    ) -> Iterator[tuple[Axes, list[Result]]]:
        """Each of ``panels`` with its results. One without any stays blank.

        Args:
            strip: the height in inches of a low panel under each, with the same x axis; 0 for none.
        """
        if not panels:
            return
        columns = columns or (2 if len(panels) == 4 else min(3, len(panels)))
        rows, heights = math.ceil(len(panels) / columns), [height, strip] if strip else [height]
        width = _COLUMN_INCHES if columns == 1 else _PAGE_INCHES
        self.figure.set_size_inches(width, sum(heights) * rows)
        cells = self.figure.add_gridspec(len(heights) * rows, columns, height_ratios=heights * rows)
        for number, (title, results) in enumerate(panels):
            if not results:
                continue
            row, column = len(heights) * (number // columns), number % columns
            shared = self.figure.axes[0] if share_y and number else None
            panel = self.figure.add_subplot(cells[row, column], sharey=shared)
            panel.set_title(for_figure(title))
            if strip:
                self.strips[panel] = self.figure.add_subplot(cells[row + 1, column], sharex=panel)
                panel.tick_params(labelbottom=False)
            yield panel, results

    def title(self, name: str, usual: str) -> str:
        """The axis label for the setting or quantity ``name``: the user's, or else ``usual``."""
        return for_figure(labels.own_title(self.study, name, usual))

    def draw(
        self, panel: Axes, result: Result, x: Iterable[Any], y: Iterable[Any], **changes: Any
    ) -> None:
        """A line in the style of the method of ``result``."""
        self._methods.add(result.method)
        panel.plot(list(x), list(y), **self.styles[result.method] | changes)

    def draw_means(
        self, panel: Axes, result: Result, x: list[float], samples: list[np.ndarray], goal: Goal
    ) -> None:
        """`draw` the mean of each of ``samples``, with its 95% interval."""
        means, intervals = np.array([mean_and_interval(values) for values in samples], float).T
        low, middle, high = on_axis(goal, means + np.outer([-1, 0, 1], np.nan_to_num(intervals)))
        errors = middle - np.fmin(low, middle), high - middle  # there is no dBm below 0 W
        colour = self.styles[result.method]["color"]
        panel.errorbar(x, middle, errors, fmt="none", ecolor=colour, elinewidth=0.7, capsize=1.5)
        self.draw(panel, result, x, middle)

    def along_sweep(
        self, panel: Axes, results: list[Result], log: bool = False, also: Sequence[Any] = ()
    ) -> Iterator[tuple[list[float], list[Result]]]:
        """Each method's places and results, on an x axis of the swept values and ``also``."""
        axis, panel = str(self.study.main_axis), self.strips.get(panel, panel)
        shown = values = distinct([*self.study.axes[axis], *also])
        title = labels.setting_title(axis)
        if axis == "group_sizes":  # as numbers of groups or users, if either tells them apart
            for count, name in ((sum, "Users $K$"), (len, "Groups $G$")):
                if len(set(map(count, values))) == len(values):
                    shown, title = list(map(count, values)), Maths(name)
        texts = [value_text(axis if shown is values else "", x) for x in shown]
        places = _set_up_x_axis(panel, shown, texts, log)
        self.places = dict(zip(map(point_key, values), places, strict=True))
        panel.set_xlabel(for_figure(labels.axis_title(self.study, axis, title)))

        def place(result: Result) -> float:
            return self.places[point_key(result.point[axis])] if axis in result.point else np.nan

        for series in by_method(results):
            series.sort(key=place)
            yield list(map(place, series)), series

    def add_legend(self) -> None:
        """Of the methods drawn and any other line that has a label, with room for it."""
        drawn = [result for result in self.study.results if result.method in self._methods]
        names, note = labels.method_labels(drawn, self.detail)
        others, other_names = self.figure.axes[0].get_legend_handles_labels()
        handles = [Line2D([], [], **style) for x, style in self.styles.items() if x in names]
        texts = [wrapped(x) for x in (*(names[x] for x in self.styles if x in names), *other_names)]
        width, height = self.figure.get_size_inches()
        inches = [0.45 + 0.048 * max(map(_width, text.split("\n"))) for text in texts]
        counts = range(1, len(texts) + 1)
        fitting = (n for n in counts if sum(map(max, np.array_split(inches, n))) <= width)
        columns = max(fitting, default=1)
        lines = math.ceil(sum(text.count("\n") + 1 for text in texts) / columns)
        self.figure.set_size_inches(width, height + _LEGEND_LINE_INCHES * (lines + bool(note)))
        self.figure.legend(
            [*handles, *others],
            list(map(for_figure, texts)),
            loc="outside lower center",
            ncols=columns,
            title=for_figure(note) or None,
            frameon=False,
            columnspacing=1.0,
            labelspacing=0.3,
        )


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
    axis.set_major_formatter(lambda value, _: f"{value:g}")
    axis.set_minor_formatter(NullFormatter())


def wrapped(label: str) -> str:
    """``label`` in lines that fit beside a panel, unless it has mathematics."""
    return label if isinstance(label, Maths) else textwrap.fill(label, _LABEL_CHARACTERS)


def _set_up_x_axis(panel: Axes, values: list[Any], texts: list[str], log: bool) -> list[float]:
    """Choose the scale and the ticks for ``values``, and return their places."""
    is_scaled = all(isinstance(x, Real) and type(x) is not bool for x in values)
    places: list[float] = values if is_scaled else list(range(len(values)))
    if is_scaled:
        gaps = np.diff(sorted(values))
        is_uneven = min(values) >= 0 and gaps[0] < gaps.mean() / 4  # they grow by factors
        if min(values) > 0 and (log or is_uneven or max(values) > 50 * min(values)):
            panel.set_xscale("log")
            panel.xaxis.set_minor_locator(NullLocator())
        elif is_uneven:  # 0, 0.001, 0.01, ...: evenly spaced labels
            places, is_scaled = [sorted(values).index(x) for x in values], False
    if len(values) <= 8 or not is_scaled:
        is_crowded = len(texts) * max(map(len, texts)) > _MOST_TICK_CHARACTERS
        turn, side = (30, "right") if is_crowded and not is_scaled else (0, "center")
        panel.set_xticks(places, list(map(for_figure, texts)), rotation=turn, ha=side)
    return places


def _width(text: str) -> int:
    """In Latin letters."""
    return sum(2 if unicodedata.east_asian_width(x) in "WF" else 1 for x in text)
