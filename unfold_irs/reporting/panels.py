"""What figures share: cells sorted into panels and series, and the objective along an axis."""

from collections.abc import Iterable
from numbers import Real

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator
from matplotlib.transforms import ScaledTranslation

from unfold_irs.reporting.canvas import Canvas
from unfold_irs.reporting.labels import (
    Maths,
    axis_title,
    for_figure,
    goal_title,
    setting_title,
    value_text,
)
from unfold_irs.reporting.statistics import feasible_share, mean_and_interval
from unfold_irs.results.chunks import Goal
from unfold_irs.results.study import Cell, Study

MOST_PANELS = 12
#: In points: how far apart neighbouring methods' error bars are, and the outermost at most.
_BAR_SPACING, _BAR_SPREAD = 1.8, 8.0
_MOST_TICK_CHARACTERS = 45


def finished(study: Study) -> list[Cell]:
    """The cells that were not cut short for timing, if there are any."""
    return [cell for cell in study.cells if not cell.facts["timing_only"]] or study.cells


def panels_of(study: Study, cells: Iterable[Cell], without: str = "") -> dict[str, list[Cell]]:
    """Cells by the title of their panel: the swept values, but for one axis."""
    names = [name for name, values in study.axes.items() if name != without and len(values) > 1]
    panels: dict[str, list[Cell]] = {}
    for cell in cells:
        pairs = ((axis_title(study, x), value_text(x, cell.point.get(x))) for x in names)
        title = "\n".join(": ".join(map(for_figure, pair)) for pair in pairs)
        panels.setdefault(Maths(title), []).append(cell)
    return dict(list(panels.items())[:MOST_PANELS])


def by_method(cells: Iterable[Cell]) -> list[list[Cell]]:
    """The series of each method."""
    series: dict[str, list[Cell]] = {}
    for cell in cells:
        series.setdefault(cell.method, []).append(cell)
    return list(series.values())


def along(
    canvas: Canvas, panel: Axes, axis: str, series: list[Cell], *, log: bool = False
) -> tuple[list[float], list[Cell]]:
    """Set up the x axis, and give the positions of ``series`` on it, in order."""
    panel, values, title = canvas.lowest(panel), canvas.study.axes[axis], setting_title(axis)
    texts = [value_text(axis, value) for value in values]
    numbers = values
    if axis == "group_sizes" and (counted := _counted(values)):
        numbers, title = counted
        texts = list(map(str, numbers))
    numeric = all(isinstance(value, Real) and not isinstance(value, bool) for value in numbers)
    is_uneven = numeric and _is_uneven(numbers)
    wide = numeric and min(numbers) > 0 and (log or is_uneven or max(numbers) > 50 * min(numbers))
    if is_uneven and not wide:  # 0, 0.001, 0.01, ...: evenly spaced labels
        numeric = False
        values = sorted(values)
        texts = [value_text(axis, value) for value in values]
    positions = numbers if numeric else list(range(len(values)))
    if wide:
        panel.set_xscale("log")
        panel.xaxis.set_minor_locator(NullLocator())
    if len(values) <= 8 or not numeric:
        is_crowded = len(texts) * max(map(len, texts)) > _MOST_TICK_CHARACTERS
        turn, side = (30, "right") if is_crowded and not numeric else (0, "center")
        panel.set_xticks(positions, list(map(for_figure, texts)), rotation=turn, ha=side)
    panel.set_xlabel(for_figure(axis_title(canvas.study, axis, title)))
    placed = [(positions[values.index(x.point[axis])], x) for x in series if axis in x.point]
    placed = sorted(placed or [(np.nan, series[0])], key=lambda pair: pair[0])
    return [position for position, _ in placed], [cell for _, cell in placed]


def common_goal(cells: Iterable[Cell]) -> Goal | None:
    """The objective that all ``cells`` have, if they have the same."""
    goals = {cell.goal._replace(has_targets=False) for cell in cells}
    return goals.pop() if len(goals) == 1 else None


def on_axis(goal: Goal, values: np.ndarray) -> np.ndarray:
    """``values`` of the objective as they are plotted: a transmit power in dBm."""
    return 30 + 10 * np.log10(np.where(values > 0, values, np.nan)) if goal.in_dbm else values


def draw_means(
    canvas: Canvas, panel: Axes, x: list[float], series: list[Cell], goal: Goal | None
) -> list[Artist]:
    """The mean objective with its intervals, and in the panel's strip the share of targets met.

    Without a common ``goal``, it is the sum rate.
    """
    samples = [cell.compared if goal else _sum_rates(cell) for cell in series]
    drawn = draw_with_bars(canvas, panel, x, series[0], samples, goal or Goal())
    panel.set_ylabel(for_figure(goal_title(canvas.study, goal or Goal())))
    if strip := canvas.strips.get(panel):
        canvas.draw(strip, series[0], x, (100 * feasible_share(cell) for cell in series))
        strip.set(ylabel=canvas.title("feasible", "Feasible (%)"), ylim=(-10, 110))
        strip.set_yticks([0, 50, 100])
    return drawn


def draw_with_bars(
    canvas: Canvas, panel: Axes, x: list[float], cell: Cell, samples: list[np.ndarray], goal: Goal
) -> list[Artist]:
    """The mean of each of ``samples`` with its 95% interval, in the style of ``cell``.

    Returns the bars and markers, for `set_apart`. A sloping line would mislead if it were shifted.
    """
    means, intervals = np.array([mean_and_interval(values) for values in samples], float).T
    low, middle, high = (on_axis(goal, y) for y in (means - intervals, means, means + intervals))
    low, colour = np.fmin(low, middle), canvas.styles[cell.method]["color"]  # no dBm below 0 W
    bars = panel.vlines(x, low, high, colour, linewidth=0.7)
    caps = panel.plot([*x, *x], [*low, *high], "_", color=colour, markersize=3, markeredgewidth=0.7)
    canvas.draw(panel, cell, x, middle, marker="none")
    return [bars, *caps, canvas.draw(panel, cell, x, middle, linestyle="none")]


def set_apart(drawn: list[list[Artist]]) -> None:
    """Shift each method's bars and markers a little sideways, so that none hides another."""
    spacing = min(_BAR_SPACING, _BAR_SPREAD / len(drawn))
    for number, artists in enumerate(drawn):
        inches = (number - (len(drawn) - 1) / 2) * spacing / 72
        for artist in artists:
            assert artist.figure is not None
            shift = ScaledTranslation(inches, 0, artist.figure.dpi_scale_trans)
            artist.set_transform(artist.get_transform() + shift)


def _sum_rates(cell: Cell) -> np.ndarray:
    return cell.by_draw("sum_rate") if cell.goal.shows("sum_rate") else np.empty(0)


def _is_uneven(numbers: list[float]) -> bool:
    """Whether the values grow by factors, so that the first would crowd on a linear axis."""
    gaps = np.diff(sorted(numbers))
    return bool(min(numbers) >= 0 and gaps[0] < gaps.mean() / 4)


def _counted(sizes: list[list[int]]) -> tuple[list[int], str] | None:
    """Swept group sizes as numbers of groups or users, if either tells them apart."""
    for count, title in ((len, "Groups $G$"), (sum, "Users $K$")):
        numbers = [count(each) for each in sizes]
        if len(set(numbers)) == len(sizes):
            return numbers, Maths(title)
    return None
