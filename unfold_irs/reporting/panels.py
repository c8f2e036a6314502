"""What figures share: cells sorted into panels and series, and the objective along an axis."""

from collections.abc import Iterable
from numbers import Real

import numpy as np
from matplotlib.axes import Axes

from unfold_irs.reporting.canvas import Canvas
from unfold_irs.reporting.labels import Maths, for_figure, percent, setting_title, value_text
from unfold_irs.reporting.statistics import feasible_share, mean_and_interval
from unfold_irs.results.chunks import Goal
from unfold_irs.results.folder import Cell, Study

MOST_PANELS = 12
#: A mean over fewer of the instances is one of the easy ones, and would bend a line.
_TYPICAL_SHARE = 0.9
_MOST_TICK_CHARACTERS = 45


def finished(study: Study) -> list[Cell]:
    """The cells that were not cut short for timing, if there are any."""
    return [cell for cell in study.cells if not cell.facts["timing_only"]] or study.cells


def main_axis(study: Study) -> str | None:
    """The swept setting with the most values; of several, the last. Objectives come last of all."""
    axes = {name: len(values) for name, values in study.axes.items() if len(values) > 1}
    return max(reversed(axes), key=lambda name: (name != "objective", axes[name]), default=None)


def panels_of(study: Study, cells: Iterable[Cell], without: str = "") -> dict[str, list[Cell]]:
    """Cells by the title of their panel: the swept values, but for one axis."""
    names = [name for name, values in study.axes.items() if name != without and len(values) > 1]
    panels: dict[str, list[Cell]] = {}
    for cell in cells:
        pairs = ((setting_title(x), value_text(x, cell.point.get(x))) for x in names)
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
    panel: Axes, study: Study, axis: str, series: list[Cell], *, log: bool = False
) -> tuple[list[float], list[Cell]]:
    """Set up the x axis, and give the positions of ``series`` on it, in order."""
    values, title = study.axes[axis], setting_title(axis)
    texts = [value_text(axis, value) for value in values]
    numbers = values
    if axis == "group_sizes" and (counted := _counted(values)):
        numbers, title = counted
        texts = list(map(str, numbers))
    numeric = all(isinstance(value, Real) and not isinstance(value, bool) for value in numbers)
    wide = numeric and min(numbers) > 0 and (log or max(numbers) / min(numbers) > 50)
    if numeric and not wide and min(numbers) == 0:  # 0, 0.001, 0.01, ...: evenly spaced labels
        numeric = max(numbers) / sorted(numbers)[1] <= 50
    positions = numbers if numeric else list(range(len(values)))
    if wide:
        panel.set_xscale("log")
        panel.tick_params("x", which="minor", bottom=False, labelbottom=False)
    if len(values) <= 8 or not numeric:
        is_crowded = len(texts) * max(map(len, texts)) > _MOST_TICK_CHARACTERS
        turn, side = (30, "right") if is_crowded and not numeric else (0, "center")
        panel.set_xticks(positions, list(map(for_figure, texts)), rotation=turn, ha=side)
    panel.set_xlabel(for_figure(title))
    placed = [(positions[values.index(x.point[axis])], x) for x in series if axis in x.point]
    placed = sorted(placed or [(np.nan, series[0])], key=lambda pair: pair[0])
    return [position for position, _ in placed], [cell for _, cell in placed]


def common_goal(cells: Iterable[Cell]) -> Goal | None:
    """The objective that all ``cells`` have, if they have the same."""
    goals = {cell.goal._replace(has_targets=False) for cell in cells}
    return goals.pop() if len(goals) == 1 else None


def goal_title(goal: Goal) -> str:
    """For the axis of `on_axis`."""
    unit = "dBm" if goal.unit == "W" else goal.unit
    return for_figure(goal.label + f" ({unit})" * bool(unit))


def on_axis(goal: Goal, values: np.ndarray) -> np.ndarray:
    """``values`` of the objective as they are plotted: watts in dBm."""
    return 30 + 10 * np.log10(np.where(values > 0, values, np.nan)) if goal.unit == "W" else values


def draw_means(
    canvas: Canvas, panel: Axes, x: list[float], series: list[Cell], goal: Goal | None
) -> None:
    """The mean objective with its intervals; without a common ``goal``, the sum rate.

    A mean that leaves out instances for their missed targets has the share that it keeps beside it.
    """
    samples = (cell.achieved if goal else cell.values["sum_rate"] for cell in series)
    means, intervals = np.array([mean_and_interval(values) for values in samples], float).T
    goal = goal or Goal()
    low, middle, high = (on_axis(goal, y) for y in (means - intervals, means, means + intervals))
    is_typical = np.array([feasible_share(cell) >= _TYPICAL_SHARE for cell in series])
    if not is_typical.all():
        faint = {"linestyle": "none", "alpha": 0.35}
        canvas.draw(panel, series[0], x, np.where(is_typical, np.nan, middle), **faint)
    typical = np.where(is_typical, middle, np.nan)
    canvas.draw(panel, series[0], x, typical)
    colour = canvas.styles[series[0].method]["color"]
    ends = (np.minimum(np.fmin(low, middle), typical), np.maximum(np.fmax(high, middle), typical))
    panel.vlines(x, *ends, colour, linewidth=0.6)
    panel.set_ylabel(goal_title(goal))
    for cell, *spot in zip(series, x, middle, strict=True):
        if feasible_share(cell) < 1 and np.isfinite(spot).all():
            look = {"textcoords": "offset points", "color": colour, "fontsize": 6, "ha": "center"}
            panel.annotate(percent(feasible_share(cell)), (spot[0], spot[1]), (0, 4), **look)


def _counted(sizes: list[list[int]]) -> tuple[list[int], str] | None:
    """Swept group sizes as numbers of groups or users, if either tells them apart."""
    for count, title in ((len, "Groups $G$"), (sum, "Users $K$")):
        numbers = [count(each) for each in sizes]
        if len(set(numbers)) == len(sizes):
            return numbers, Maths(title)
    return None
