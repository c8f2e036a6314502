"""The views of a study. Each is one function, which returns None if it has nothing to show."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from unfold_irs.plotting.solution import plot_solution
from unfold_irs.reporting.canvas import Canvas, logarithmic
from unfold_irs.reporting.labels import (
    for_figure,
    goal_title,
    label_of,
    own_title,
    setting_title,
    value_text,
)
from unfold_irs.reporting.legend import backends, multi_starts
from unfold_irs.reporting.panels import (
    along,
    by_method,
    common_goal,
    draw_means,
    draw_with_bars,
    finished,
    on_axis,
    panels_of,
    set_apart,
)
from unfold_irs.reporting.statistics import (
    feasible_share,
    missed_share,
    scored_method,
    shares_of_baseline,
)
from unfold_irs.reporting.style import Styles
from unfold_irs.results.chunks import Goal
from unfold_irs.results.study import Cell, Study

View = Callable[[Study, Styles], Figure | None]
VIEWS: dict[str, View] = {}
#: What ``axis_labels`` can name beside the settings.
QUANTITIES = (
    *("objective", "feasible", "promised", "missed", "time", "iteration_time", "memory"),
    *("iteration", "layer", "cdf", "share"),
)
_MISSED_TICKS = (0, 5, 10, 20, 50, 100)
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
    """The mean objective against the swept setting, with 95% intervals, set slightly apart.

    Where some draws miss a target, the lower panel has the share that meet all. The means are then
    over the same feasible draws, and leave out a point with too few of them.
    """
    if (axis := study.main_axis) is None:
        return None
    panels = panels_of(study, finished(study), without=axis)
    share_y, strip = bool(common_goal(study.cells)), _feasible_strip(study)
    canvas = Canvas(study, list(panels), styles, height=2.7, strip=strip, share_y=share_y)
    for panel, cells in zip(canvas.panels, panels.values(), strict=True):
        placed = [along(canvas, panel, axis, series) for series in by_method(cells)]
        set_apart([draw_means(canvas, panel, *each, common_goal(cells)) for each in placed])
    return canvas.finish()


@view
def promises_vs_sweep(study: Study, styles: Styles) -> Figure | None:
    """The promised sum rate; below, the share of users who get less, beside the dotted outage."""
    cells = [x for x in finished(study) if "promises" in x.values and x.goal.shows("missed_share")]
    if (axis := study.main_axis) is None or not cells:
        return None
    panels = panels_of(study, cells, without=axis)
    canvas = Canvas(study, list(panels), styles, height=2.0, strip=1.5, share_y=True)
    for panel, cells in zip(canvas.panels, panels.values(), strict=True):
        strip, drawn = canvas.strips[panel], []
        for x, series in (along(canvas, panel, axis, each) for each in by_method(cells)):
            promised = [cell.by_draw("promised_rate") for cell in series]
            missed = 100 * np.array([missed_share(cell) for cell in series], float)
            drawn.append(draw_with_bars(canvas, panel, x, series[0], promised, Goal()))
            canvas.draw(strip, series[0], x, missed)
        set_apart(drawn)
        allowed = [100 * cell.facts["outage"] for cell in series]
        strip.plot(x, allowed, ":", color="0.4", linewidth=0.8, zorder=1)
        panel.set_ylabel(canvas.title("promised", "Promised rate (bit/s/Hz)"))
        strip.set_yscale("symlog", linthresh=10, linscale=0.8)  # 5% and 90% are both to be read
        strip.set_yticks(_MISSED_TICKS, list(map(str, _MISSED_TICKS)))
        strip.set(ylabel=canvas.title("missed", "Promises missed (%)"), ylim=(0, 120))
    return canvas.finish()


@view
def feasible_vs_sweep(study: Study, styles: Styles) -> Figure | None:
    """The share of draws that meet every target, against the swept setting."""
    if not any(cell.goal.has_targets for cell in study.cells):
        return None
    title = own_title(study, "feasible", "Feasible (%)")
    return _against_sweep(study, styles, lambda cell: 100 * feasible_share(cell), title)


@view
def memory_vs_sweep(study: Study, styles: Styles) -> Figure | None:
    """The memory that solving the batch adds to a process, against the swept setting."""
    if any(cell.facts.get("profile", {}).get("solve_mib") is None for cell in study.cells):
        return None
    title = own_title(study, "memory", "Memory of the solve (MiB)")
    return _against_sweep(study, styles, lambda cell: cell.facts["profile"]["solve_mib"], title)


@view
def time_vs_sweep(study: Study, styles: Styles) -> Figure | None:
    """Time per draw against the swept setting; below, if measured, time per iteration."""
    if (axis := study.main_axis) is None:
        return None
    whole = panels_of(study, finished(study), without=axis)
    short = panels_of(study, [x for x in study.cells if x.facts["timing_only"]], without=axis)
    columns = min(3, len(whole)) if short else None
    canvas = Canvas(study, [*whole, *short], styles, columns, details=[backends])
    is_size = axis in ("num_tiles", "num_antennas", "group_sizes")
    for panel, cells in zip(canvas.panels, [*whole.values(), *short.values()], strict=True):
        per_iteration = cells[0].facts["timing_only"]
        for series in by_method(cells):
            x, series = along(canvas, panel, axis, series, log=is_size)
            times = (
                1e3 * c.seconds / ((c.iterations or 1) if per_iteration else 1) for c in series
            )
            canvas.draw(panel, series[0], x, times)
        name, unit = ("iteration_time", "iteration") if per_iteration else ("time", "draw")
        panel.set_ylabel(canvas.title(name, f"Time per {unit} (ms)"))
        logarithmic(panel, "y")
    return canvas.finish()


@view
def rate_vs_time(study: Study, styles: Styles) -> Figure | None:
    """The mean objective against wall time per draw, in a batch; bars are 95% intervals.

    Where some draws miss a target, the lower panel has the share that meet all. The means are then
    over the same feasible draws, and leave out a point with too few of them.
    """
    panels = panels_of(study, finished(study), without="max_iterations")
    strip = _feasible_strip(study)
    canvas = Canvas(study, list(panels), styles, height=2.6, strip=strip, details=[backends])
    for panel, cells in zip(canvas.panels, panels.values(), strict=True):
        for series in by_method(cells):
            # Caps beyond a method's own end all repeat one run.
            distinct = {cell.iterations: cell for cell in series}.values()
            series = sorted(distinct, key=lambda cell: cell.iterations or 0)
            times = [1e3 * cell.seconds for cell in series]
            draw_means(canvas, panel, times, series, common_goal(cells))
            panel.update_datalim([(time, 0) for time in times], updatey=False)
        canvas.lowest(panel).set_xlabel(canvas.title("time", "Wall time per draw (ms)"))
        logarithmic(canvas.lowest(panel), "x")
    return canvas.finish()


@view
def rate_vs_layers(study: Study, styles: Styles) -> Figure | None:
    """The mean objective after each layer or iteration; of several starts, the best so far.

    While a draw misses a target, its rate counts as 0, and its power as the cap.
    """
    return _curves(study, styles, log=False)


@view
def convergence(study: Study, styles: Styles) -> Figure | None:
    """The mean objective after each iteration, until all draws stop.

    While a draw misses a target, its rate counts as 0, and its power as the cap.
    """
    return _curves(study, styles, log=True)


@view
def distribution(study: Study, styles: Styles) -> Figure | None:
    """The empirical distribution of the objective.

    A draw that misses a target counts as worse than any value.
    """
    panels = panels_of(study, finished(study))
    canvas = Canvas(study, list(panels), styles)
    for panel, cells in zip(canvas.panels, panels.values(), strict=True):
        goal = cells[0].goal
        for number, cell in enumerate(cells):
            values = on_axis(goal, np.sort(cell.achieved))
            count = len(values)
            ranks = np.linspace(0, count - 1, min(count, _MOST_QUANTILES)).round().astype(int)
            shares = (ranks + 1 + (cell.draws - count) * goal.maximised) / cell.draws
            marks = {"markevery": (0.03 * (number % 6), 0.2)} if count > 10 else {}
            canvas.draw(panel, cell, values[ranks], shares, drawstyle="steps-post", **marks)
        panel.set_xlabel(for_figure(goal_title(study, goal)))
        panel.set(ylabel=canvas.title("cdf", "Empirical CDF"), ylim=(0, 1.02))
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
        study, ["Of the mean", "On the worst draw"], styles, height=0.9 + 0.15 * len(names)
    )
    for series in by_method(cell for cell in cells if name_of(cell) in names):
        shares = np.array([shares_of_baseline(x, study.baseline_of(x)) for x in series], float)
        places = [names.index(name_of(cell)) for cell in series]
        for panel, column in zip(canvas.panels, shares.T, strict=True):
            canvas.draw(panel, series[0], column, places, linestyle="none")
    for panel, ticks in zip(canvas.panels, (names, [""] * len(names)), strict=True):
        panel.axvline(1, color="0.5", linewidth=0.6, zorder=1)
        panel.set_yticks(range(len(names)), list(map(for_figure, ticks)))
        title = f"Share of the baseline\n({study.baseline_of(cells[0]).facts['label']})"
        panel.set(ylim=(len(names) - 0.5, -0.5), xlabel=canvas.title("share", title))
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
        study,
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
        panel.set_xlabel(canvas.title("layer", "Layer"))
    return canvas.finish()


@view
def solution(study: Study, styles: Styles) -> Figure | None:
    """One answer: that of the method in the title, on the first draw of the first point."""
    cells = [x for x in study.cells if x.example and x.goal.shows("user_rates")]
    if not (cells := [x for x in cells if x.goal.shows("group_rates")]):
        return None
    method = scored_method(replace(study, cells=cells), [])
    cell = next(cell for cell in cells if cell.method == method)
    assert cell.example is not None
    problem, point, scenario, positions = cell.example
    figure = plot_solution(problem, point, 0, scenario, positions=positions)
    figure.suptitle(f"{for_figure(label_of(cell))}: {cell.facts['channels']}")
    return figure


def _feasible_strip(study: Study) -> float:
    """The height of the feasible share's panel, which is there if any draw misses a target."""
    return 0.0 if all(cell.feasible.all() for cell in study.cells) else 1.0


def _against_sweep(
    study: Study, styles: Styles, measure: Callable[[Cell], Any], title: str
) -> Figure | None:
    if (axis := study.main_axis) is None:
        return None
    panels = panels_of(study, finished(study), without=axis)
    canvas = Canvas(study, list(panels), styles, share_y=True)
    for panel, cells in zip(canvas.panels, panels.values(), strict=True):
        for series in by_method(cells):
            x, series = along(canvas, panel, axis, series)
            canvas.draw(panel, series[0], x, map(measure, series))
        panel.set_ylabel(for_figure(title))
    return canvas.finish()


def _curves(study: Study, styles: Styles, *, log: bool) -> Figure | None:
    panels = panels_of(study, [cell for cell in study.cells if cell.history is not None])
    if not panels:
        return None
    canvas = Canvas(study, list(panels), styles, height=2.6, details=[multi_starts])
    for panel, cells in zip(canvas.panels, panels.values(), strict=True):
        for number, cell in enumerate(cells):
            assert cell.history is not None
            steps = np.arange(int(log), len(cell.history))
            marks = {"markevery": (0.025 * (number % 6), 0.15)} if len(steps) > 3 else {}
            canvas.draw(panel, cell, steps, on_axis(cell.goal, cell.history[steps]), **marks)
        panel.set_xlabel(canvas.title("iteration", "Layer or iteration"))
        panel.set_ylabel(for_figure(goal_title(study, cells[0].goal)))
        if log:
            logarithmic(panel, "x")
        else:
            _whole_ticks(panel)
    return canvas.finish()


def _whole_ticks(panel: Axes) -> None:
    panel.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
