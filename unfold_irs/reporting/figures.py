"""The views of a study. Each is one function, which returns None if it has nothing to show."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from unfold_irs.reporting.canvas import Canvas, logarithmic
from unfold_irs.reporting.labels import for_figure, setting_title, value_text
from unfold_irs.reporting.panels import (
    along,
    by_method,
    common_goal,
    draw_means,
    finished,
    goal_title,
    main_axis,
    on_axis,
    panels_of,
)
from unfold_irs.reporting.statistics import feasible_share, shares_of_baseline
from unfold_irs.reporting.style import Styles
from unfold_irs.results.folder import Cell, Study

View = Callable[[Study, Styles], Figure | None]
VIEWS: dict[str, View] = {}
_MOST_QUANTILES = 400
_MOST_SETTINGS = 24
_MOST_POINTS = 100


def view(function: View) -> View:
    """Offer ``function`` under its name in ``figures``.

    Its docstring is the caption; a second paragraph is shown only where there are targets.
    """
    VIEWS[function.__name__] = function
    return function


@view
def rate_vs_sweep(study: Study, styles: Styles) -> Figure | None:
    """The mean objective against the swept setting; bars are 95% intervals.

    A percentage is the share of instances that meet their targets, where not all do. The mean is
    of those alone, and below 90% it is drawn faint and apart.
    """
    if (axis := main_axis(study)) is None:
        return None
    panels = panels_of(study, finished(study), without=axis)
    canvas = Canvas(list(panels), styles, height=2.7, share_y=bool(common_goal(study.cells)))
    for panel, cells in zip(canvas.panels, panels.values(), strict=True):
        for series in by_method(cells):
            draw_means(canvas, panel, *along(panel, study, axis, series), common_goal(cells))
    return canvas.finish()


@view
def feasible_vs_sweep(study: Study, styles: Styles) -> Figure | None:
    """The share of instances that meet every target, against the swept setting."""
    if not any(cell.goal.has_targets for cell in study.cells):
        return None
    return _against_sweep(study, styles, lambda x: 100 * feasible_share(x), "Targets met (%)")


@view
def memory_vs_sweep(study: Study, styles: Styles) -> Figure | None:
    """The memory that solving the batch adds to a process, against the swept setting."""
    if any(cell.facts.get("profile", {}).get("solve_mib") is None for cell in study.cells):
        return None
    title = "Memory of the solve (MiB)"
    return _against_sweep(study, styles, lambda cell: cell.facts["profile"]["solve_mib"], title)


@view
def time_vs_sweep(study: Study, styles: Styles) -> Figure | None:
    """Time per instance against the swept setting; below, if measured, time per iteration."""
    if (axis := main_axis(study)) is None:
        return None
    whole = panels_of(study, finished(study), without=axis)
    short = panels_of(study, [x for x in study.cells if x.facts["timing_only"]], without=axis)
    columns = min(3, len(whole)) if short else None
    canvas = Canvas([*whole, *short], styles, columns, name_backends=True)
    is_size = axis in ("num_tiles", "num_antennas", "group_sizes")
    for panel, cells in zip(canvas.panels, [*whole.values(), *short.values()], strict=True):
        per_iteration = cells[0].facts["timing_only"]
        for series in by_method(cells):
            x, series = along(panel, study, axis, series, log=is_size)
            times = (
                1e3 * c.seconds / ((c.iterations or 1) if per_iteration else 1) for c in series
            )
            canvas.draw(panel, series[0], x, times)
        panel.set_ylabel(f"Time per {'iteration' if per_iteration else 'instance'} (ms)")
        logarithmic(panel, "y")
    return canvas.finish()


@view
def rate_vs_time(study: Study, styles: Styles) -> Figure | None:
    """The mean objective against wall time per instance, in a batch; bars are 95% intervals.

    A percentage is the share of instances that meet their targets, where not all do. The mean is
    of those alone, and below 90% it is drawn faint and apart.
    """
    panels = panels_of(study, finished(study), without="max_iterations")
    canvas = Canvas(list(panels), styles, height=2.6, name_backends=True)
    for panel, cells in zip(canvas.panels, panels.values(), strict=True):
        for series in by_method(cells):
            # Caps beyond a method's own end all repeat one run.
            distinct = {cell.iterations: cell for cell in series}.values()
            series = sorted(distinct, key=lambda cell: cell.iterations or 0)
            times = [1e3 * cell.seconds for cell in series]
            draw_means(canvas, panel, times, series, common_goal(cells))
            panel.update_datalim([(time, 0) for time in times], updatey=False)
        panel.set_xlabel("Wall time per instance (ms)")
        logarithmic(panel, "x")
    return canvas.finish()


@view
def rate_vs_layers(study: Study, styles: Styles) -> Figure | None:
    """The mean objective after each layer or iteration; of several starts, the best so far.

    While an instance misses a target, its rate counts as 0, and its power as the cap.
    """
    return _curves(study, styles, log=False)


@view
def convergence(study: Study, styles: Styles) -> Figure | None:
    """The mean objective after each iteration, until all instances stop.

    While an instance misses a target, its rate counts as 0, and its power as the cap.
    """
    return _curves(study, styles, log=True)


@view
def distribution(study: Study, styles: Styles) -> Figure | None:
    """The empirical distribution of the objective.

    An instance that misses a target counts as worse than any value.
    """
    panels = panels_of(study, finished(study))
    canvas = Canvas(list(panels), styles)
    for panel, cells in zip(canvas.panels, panels.values(), strict=True):
        goal = cells[0].goal
        for number, cell in enumerate(cells):
            values = on_axis(goal, np.sort(cell.achieved))
            count = len(values)
            ranks = np.linspace(0, count - 1, min(count, _MOST_QUANTILES)).round().astype(int)
            shares = (ranks + 1 + (cell.draws - count) * goal.maximised) / cell.draws
            marks = {"markevery": (0.03 * (number % 6), 0.2)} if count > 10 else {}
            canvas.draw(panel, cell, values[ranks], shares, drawstyle="steps-post", **marks)
        panel.set(xlabel=goal_title(goal), ylabel="Share of instances at or below", ylim=(0, 1.02))
    return canvas.finish()


@view
def share_of_baseline(study: Study, styles: Styles) -> Figure | None:
    """The share of the baseline's objective that a method reaches on the same draws."""
    cells = [cell for cell in finished(study) if study.baseline_of(cell) is not cell]
    if not cells:
        return None
    axes = [name for name, values in study.axes.items() if len(values) > 1]

    def name_of(cell: Cell) -> str:
        return ", ".join(value_text(name, cell.point.get(name)) for name in axes)

    names = list(dict.fromkeys(map(name_of, cells)))[:_MOST_POINTS]
    canvas = Canvas(
        ["Of the mean", "On the worst instance"], styles, height=0.9 + 0.15 * len(names)
    )
    for series in by_method(cell for cell in cells if name_of(cell) in names):
        shares = np.array([shares_of_baseline(x, study.baseline_of(x)) for x in series], float)
        places = [names.index(name_of(cell)) for cell in series]
        for panel, column in zip(canvas.panels, shares.T, strict=True):
            canvas.draw(panel, series[0], column, places, linestyle="none")
    for panel, ticks in zip(canvas.panels, (names, [""] * len(names)), strict=True):
        panel.axvline(1, color="0.5", linewidth=0.6, zorder=1)
        panel.set_yticks(range(len(names)), list(map(for_figure, ticks)))
        title = f"Share of the baseline ({study.baseline_of(cells[0]).facts['label']})"
        panel.set(ylim=(len(names) - 0.5, -0.5), xlabel=for_figure(title))
        panel.xaxis.set_major_locator(MaxNLocator(5))
        panel.xaxis.set_major_formatter(PercentFormatter(1))
    return canvas.finish()


@view
def learned_steps(study: Study, styles: Styles) -> Figure | None:
    """The learned settings of each layer."""
    cells = [series[0] for series in by_method(study.cells)]
    found = (name for cell in cells for layer in cell.facts["steps"] for name in layer)
    names = list(dict.fromkeys(found))[:_MOST_SETTINGS]
    if not names:
        return None
    depth = max(len(cell.facts["steps"]) for cell in cells)
    columns = min(len(names), 3 if len(names) <= 9 else 4)
    canvas = Canvas(
        list(map(setting_title, names)),
        styles,
        columns,
        height=1.3 if len(names) > columns else 1.8,
    )
    for panel, name in zip(canvas.panels, names, strict=True):
        for cell in cells:
            values = {i: x[name] for i, x in enumerate(cell.facts["steps"], 1) if name in x}
            if values:
                canvas.draw(panel, cell, values, values.values(), markersize=2.5)
        if 0 < 5 * panel.dataLim.y0 < panel.dataLim.y1:
            logarithmic(panel, "y")
        _whole_ticks(panel)
        panel.set_xlim(0, depth + 1)
        panel.minorticks_off()  # too small to read, and slow to draw
        panel.tick_params(labelbottom=panel in canvas.panels[-columns:])
    for panel in canvas.panels[-columns:]:
        panel.set_xlabel("Layer")
    return canvas.finish()


def _against_sweep(
    study: Study, styles: Styles, measure: Callable[[Cell], Any], title: str
) -> Figure | None:
    if (axis := main_axis(study)) is None:
        return None
    panels = panels_of(study, finished(study), without=axis)
    canvas = Canvas(list(panels), styles, share_y=True)
    for panel, cells in zip(canvas.panels, panels.values(), strict=True):
        for series in by_method(cells):
            x, series = along(panel, study, axis, series)
            canvas.draw(panel, series[0], x, map(measure, series))
        panel.set_ylabel(title)
    return canvas.finish()


def _curves(study: Study, styles: Styles, *, log: bool) -> Figure | None:
    panels = panels_of(study, [cell for cell in study.cells if cell.history is not None])
    if not panels:
        return None
    canvas = Canvas(list(panels), styles, height=2.6)
    for panel, cells in zip(canvas.panels, panels.values(), strict=True):
        for number, cell in enumerate(cells):
            assert cell.history is not None
            steps = np.arange(int(log), len(cell.history))
            marks = {"markevery": (0.025 * (number % 6), 0.15)} if len(steps) > 3 else {}
            canvas.draw(panel, cell, steps, on_axis(cell.goal, cell.history[steps]), **marks)
        panel.set(xlabel="Layer or iteration", ylabel=goal_title(cells[0].goal))
        if log:
            logarithmic(panel, "x")
        else:
            _whole_ticks(panel)
    return canvas.finish()


def _whole_ticks(panel: Axes) -> None:
    panel.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
