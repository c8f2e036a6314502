"""The views of a study. Each returns None if the study has nothing for it."""

from collections.abc import Callable, Iterable
from numbers import Real
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from unfold_irs.files.results import Cell, Study
from unfold_irs.reporting.canvas import Canvas, literal, logarithmic
from unfold_irs.reporting.statistics import mean_and_interval
from unfold_irs.reporting.style import axis_title, value_text

Styles = dict[str, dict[str, Any]]
RATE = "Sum rate (bit/s/Hz)"
_MOST_PANELS = 12
_MOST_QUANTILES = 400


def rate_vs_sweep(study: Study, styles: Styles) -> Figure | None:
    """Mean sum rate against the swept setting; bars are 95% intervals."""
    if (axis := _main_axis(study)) is None:
        return None
    panels = _panels(study, _finished(study), without=axis)
    canvas = Canvas(list(panels), styles, height=2.7, share_y=True)
    for panel, cells in zip(canvas.panels, panels.values(), strict=True):
        for series in _by_method(cells):
            x, series = _along(panel, study, axis, series)
            _draw_rates(canvas, panel, x, series)
        panel.set_ylabel(RATE)
    return canvas.finish()


def time_vs_sweep(study: Study, styles: Styles) -> Figure | None:
    """Time per instance against the swept setting; below, if measured, time per iteration."""
    if (axis := _main_axis(study)) is None:
        return None
    whole = _panels(study, _finished(study), without=axis)
    short = _panels(study, [x for x in study.cells if x.facts["timing_only"]], without=axis)
    columns = min(3, len(whole)) if short else None
    canvas = Canvas([*whole, *short], styles, columns, name_backends=True)
    for panel, cells in zip(canvas.panels, [*whole.values(), *short.values()], strict=True):
        per_iteration = cells[0].facts["timing_only"]
        for series in _by_method(cells):
            x, series = _along(panel, study, axis, series, log=axis == "num_tiles")
            times = (
                1e3 * c.seconds / ((c.iterations or 1) if per_iteration else 1) for c in series
            )
            canvas.draw(panel, series[0], x, times)
        panel.set_ylabel(f"Time per {'iteration' if per_iteration else 'instance'} (ms)")
        logarithmic(panel, "y")
    return canvas.finish()


def rate_vs_time(study: Study, styles: Styles) -> Figure | None:
    """Mean sum rate against wall time per instance, in a batch; bars are 95% intervals."""
    panels = _panels(study, _finished(study), without="max_iterations")
    canvas = Canvas(list(panels), styles, height=2.6, name_backends=True)
    for panel, cells in zip(canvas.panels, panels.values(), strict=True):
        for series in _by_method(cells):
            # Caps beyond a method's own end all repeat one run.
            distinct = {cell.iterations: cell for cell in series}.values()
            series = sorted(distinct, key=lambda cell: cell.iterations or 0)
            _draw_rates(canvas, panel, [1e3 * cell.seconds for cell in series], series)
        panel.set(xlabel="Wall time per instance (ms)", ylabel=RATE)
        logarithmic(panel, "x")
    return canvas.finish()


def rate_vs_layers(study: Study, styles: Styles) -> Figure | None:
    """Mean sum rate after each layer or iteration; of several starts, the best so far."""
    return _curves(study, styles, log=False)


def convergence(study: Study, styles: Styles) -> Figure | None:
    """Mean sum rate after each iteration, until all instances stop; of several starts, the best."""
    return _curves(study, styles, log=True)


def distribution(study: Study, styles: Styles) -> Figure | None:
    """The empirical distribution of the per-instance sum rates."""
    panels = _panels(study, _finished(study))
    canvas = Canvas(list(panels), styles)
    for panel, cells in zip(canvas.panels, panels.values(), strict=True):
        for number, cell in enumerate(cells):
            count = len(cell.rates)
            ranks = np.unique(np.linspace(0, count - 1, _MOST_QUANTILES).round().astype(int))
            marks = {"markevery": (0.03 * (number % 6), 0.2)} if count > 10 else {}
            rates = np.sort(cell.rates)[ranks]
            canvas.draw(panel, cell, rates, (ranks + 1) / count, drawstyle="steps-post", **marks)
        panel.set(xlabel=RATE, ylabel="Share of instances at or below", ylim=(0, 1.02))
    return canvas.finish()


def learned_steps(study: Study, styles: Styles) -> Figure | None:
    """The settings of every layer: steps and tau, or those of the preconditioned layer."""
    cells = [series[0] for series in _by_method(study.cells) if series[0].facts["steps"]]
    keys = {(cell.facts["solver"], name): None for cell in cells for name in cell.facts["steps"][0]}
    if not keys:
        return None
    canvas = Canvas([name for _, name in keys], styles, columns=3, height=1.45)
    for panel, (solver, name) in zip(canvas.panels, keys, strict=True):
        for cell in (cell for cell in cells if cell.facts["solver"] == solver):
            values = [layer[name] for layer in cell.facts["steps"]]
            canvas.draw(panel, cell, range(1, len(values) + 1), values, markersize=2.5)
        logarithmic(panel, "y")
        panel.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    for panel in canvas.panels[-3:]:
        panel.set_xlabel("Layer")
    return canvas.finish()


VIEWS: dict[str, Callable[[Study, Styles], Figure | None]] = {
    view.__name__: view
    for view in (
        *(rate_vs_sweep, time_vs_sweep, rate_vs_time, rate_vs_layers, convergence),
        *(distribution, learned_steps),
    )
}


def _curves(study: Study, styles: Styles, *, log: bool) -> Figure | None:
    panels = _panels(study, [cell for cell in study.cells if cell.history is not None])
    if not panels:
        return None
    canvas = Canvas(list(panels), styles, height=2.6)
    for panel, cells in zip(canvas.panels, panels.values(), strict=True):
        for number, cell in enumerate(cells):
            assert cell.history is not None
            steps = np.arange(int(log), len(cell.history))
            marks = {"markevery": (0.025 * (number % 6), 0.15)} if len(steps) > 3 else {}
            canvas.draw(panel, cell, steps, cell.history[steps], **marks)
        panel.set(xlabel="Layer or iteration", ylabel=RATE)
        if log:
            logarithmic(panel, "x")
        else:
            panel.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    return canvas.finish()


def _finished(study: Study) -> list[Cell]:
    return [cell for cell in study.cells if not cell.facts["timing_only"]] or study.cells


def _main_axis(study: Study) -> str | None:
    """The swept setting with the most values; of several, the last."""
    axes = {name: len(values) for name, values in study.axes.items() if len(values) > 1}
    return max(reversed(axes), key=axes.__getitem__, default=None)


def _panels(study: Study, cells: Iterable[Cell], without: str = "") -> dict[str, list[Cell]]:
    """Cells by the title of their panel: the swept values, but for one axis."""
    names = [name for name, values in study.axes.items() if name != without and len(values) > 1]
    panels: dict[str, list[Cell]] = {}
    for cell in cells:
        parts = (f"{axis_title(name)}: {value_text(name, cell.point.get(name))}" for name in names)
        panels.setdefault("\n".join(parts), []).append(cell)
    return dict(list(panels.items())[:_MOST_PANELS])


def _by_method(cells: Iterable[Cell]) -> list[list[Cell]]:
    series: dict[str, list[Cell]] = {}
    for cell in cells:
        series.setdefault(cell.method, []).append(cell)
    return list(series.values())


def _along(
    panel: Axes, study: Study, axis: str, series: list[Cell], *, log: bool = False
) -> tuple[list[float], list[Cell]]:
    """Set up the x axis, and give the positions of ``series`` on it, in order."""
    values = study.axes[axis]
    numeric = all(isinstance(value, Real) and not isinstance(value, bool) for value in values)
    wide = numeric and min(values) > 0 and (log or max(values) / min(values) > 50)
    if numeric and not wide and min(values) == 0:  # 0, 0.001, 0.01, ...: evenly spaced labels
        numeric = max(values) / sorted(values)[1] <= 50
    positions = values if numeric else list(range(len(values)))
    if wide:
        panel.set_xscale("log")
        panel.tick_params("x", which="minor", bottom=False, labelbottom=False)
    if len(values) <= 8 or not numeric:
        panel.set_xticks(positions, [literal(value_text(axis, value)) for value in values])
    panel.set_xlabel(literal(axis_title(axis)))
    placed = [(positions[values.index(x.point[axis])], x) for x in series if axis in x.point]
    placed = sorted(placed or [(np.nan, series[0])], key=lambda pair: pair[0])
    return [position for position, _ in placed], [cell for _, cell in placed]


def _draw_rates(canvas: Canvas, panel: Axes, x: list[float], series: list[Cell]) -> None:
    means, intervals = zip(*(mean_and_interval(cell.rates) for cell in series), strict=True)
    canvas.draw(panel, series[0], x, means)
    colour = canvas.styles[series[0].method]["color"]
    panel.errorbar(x, means, [i or 0 for i in intervals], fmt="none", ecolor=colour, elinewidth=0.6)
