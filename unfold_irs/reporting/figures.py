"""The figures of a study. Each is one function, which returns None if it has nothing to show."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from unfold_irs.plotting.solution import plot_solution
from unfold_irs.reporting.canvas import (
    Canvas,
    Panels,
    by_method,
    logarithmic,
    on_axis,
    panels_by_point,
    series_along,
    wrapped,
)
from unfold_irs.reporting.labels import for_figure, goal_title, label_of, setting_title, value_text
from unfold_irs.reporting.notices import curve_notices, labels_of
from unfold_irs.reporting.statistics import missed_share, scored_method, shares_of_baseline
from unfold_irs.reporting.style import PUBLISHED, Styles
from unfold_irs.results.chunks import Goal
from unfold_irs.results.study import Result, Study, grouped, point_key

Draw = Callable[[Study, Styles], Figure | None]
FIGURES: dict[str, Draw] = {}
#: What ``axis_labels`` can name beside the settings.
QUANTITIES = (
    *("objective", "feasible", "promised", "missed", "time", "iteration_time", "memory"),
    *("iteration", "layer", "cdf", "share"),
)
_MISSED_TICKS = (0, 5, 10, 20, 50, 100)
_MOST_QUANTILES = 400
_MOST_SETTINGS = 24
_MOST_POINTS = 100


def figure(function: Draw) -> Draw:
    """Offer ``function`` under its name in the key ``figures``.

    Its docstring is the caption; a second paragraph is shown only where there are targets.
    """
    FIGURES[function.__name__] = function
    return function


@figure
def rate_vs_sweep(study: Study, styles: Styles) -> Figure | None:
    """The mean objective against the swept setting, with 95% intervals.

    Where some draws miss a target, the lower panel has the share that meet all. The means are then
    over the same feasible draws, and leave out a point with too few of them.
    """
    if (axis := study.main_axis) is None:
        return None
    panels = panels_by_point(study, study.finished, without=axis)
    share_y, strip = bool(_common_goal(study.results)), _feasible_strip(study)
    canvas = Canvas(study, styles, panels, height=2.7, strip=strip, share_y=share_y)
    quoted, published = study.config["quoted"] or {}, {}
    if quoted.get("axis") == axis and len(panels) == 1:
        values = {label: result["value"] for label, result in quoted["results"].items()}
        published = {label: x for label, x in values.items() if isinstance(x, dict)}
    for panel, results in canvas.panels.items():
        places = canvas.sweep_axis(panel, axis, also=[x for y in published.values() for x in y])
        for x, series in series_along(axis, places, results):
            _draw_objective(canvas, panel, x, series)
        for (label, curve), marker in zip(published.items(), itertools.cycle("osD^v")):
            points = np.array(sorted((places[point_key(x)], y) for x, y in curve.items()))
            (line,) = panel.plot(*points.T, marker=marker, **PUBLISHED)
            canvas.published[f"{label} (published)"] = line
    return canvas.finish()


@figure
def promises_vs_sweep(study: Study, styles: Styles) -> Figure | None:
    """The promised sum rate; below, the share of users who get less, beside the dotted outage."""
    results = [x for x in study.finished if "promises" in x.values and x.goal.shows("missed_share")]
    if (axis := study.main_axis) is None or not results:
        return None
    panels = panels_by_point(study, results, without=axis)
    canvas = Canvas(study, styles, panels, height=2.0, strip=1.5, share_y=True)
    for panel, results in canvas.panels.items():
        strip = canvas.strips[panel]
        for x, series in series_along(axis, canvas.sweep_axis(panel, axis), results):
            promised = [result.by_draw("promised_rate") for result in series]
            canvas.draw_means(panel, series[0], x, promised, Goal())
            canvas.draw(strip, series[0], x, 100 * np.array([*map(missed_share, series)], float))
        allowed = 100 * np.array([result.outage for result in series])
        strip.plot(x, allowed, ":", color="0.4", linewidth=0.8, zorder=1)
        panel.set_ylabel(canvas.title("promised", "Promised rate (bit/s/Hz)"))
        strip.set_yscale("symlog", linthresh=10, linscale=0.8)  # 5% and 90% are both to be read
        strip.set_yticks(_MISSED_TICKS, list(map(str, _MISSED_TICKS)))
        strip.set(ylabel=canvas.title("missed", "Promises missed (%)"), ylim=(0, 120))
    return canvas.finish()


@figure
def feasible_vs_sweep(study: Study, styles: Styles) -> Figure | None:
    """The share of draws that meet every target, against the swept setting."""
    if not any(result.goal.has_targets for result in study.results):
        return None
    title = ("feasible", "Feasible (%)")
    return _against_sweep(study, styles, lambda result: 100 * result.feasible.mean(), title)


@figure
def memory_vs_sweep(study: Study, styles: Styles) -> Figure | None:
    """The memory that solving the batch adds to a process, against the swept setting."""
    if any(result.profile.get("solve_mib") is None for result in study.results):
        return None
    title = ("memory", "Memory of the solve (MiB)")
    return _against_sweep(study, styles, lambda result: result.profile["solve_mib"], title)


@figure
def time_vs_sweep(study: Study, styles: Styles) -> Figure | None:
    """Time per draw against the swept setting; below, if measured, time per iteration."""
    if (axis := study.main_axis) is None:
        return None
    whole = panels_by_point(study, study.finished, without=axis)
    short = panels_by_point(study, [x for x in study.results if x.timing_only], without=axis)
    canvas = Canvas(study, styles, whole + short, min(3, len(whole)) if short else None)
    is_size = axis in ("num_tiles", "num_antennas", "group_sizes")
    for panel, results in canvas.panels.items():
        is_short = results[0].timing_only
        for x, series in series_along(axis, canvas.sweep_axis(panel, axis, log=is_size), results):
            times = (1e3 * y.seconds / ((is_short and y.mean("iterations")) or 1) for y in series)
            canvas.draw(panel, series[0], x, times)
        name, unit = ("iteration_time", "iteration") if is_short else ("time", "draw")
        panel.set_ylabel(canvas.title(name, f"Time per {unit} (ms)"))
        logarithmic(panel, "y")
    return canvas.finish("backend")


@figure
def rate_vs_time(study: Study, styles: Styles) -> Figure | None:
    """The mean objective against wall time per draw, in a batch; bars are 95% intervals.

    Where some draws miss a target, the lower panel has the share that meet all. The means are then
    over the same feasible draws, and leave out a point with too few of them.
    """
    panels = panels_by_point(study, study.finished, without="max_iterations")
    canvas = Canvas(study, styles, panels, height=2.6, strip=_feasible_strip(study))
    for panel, results in canvas.panels.items():
        for series in by_method(results):
            # Caps beyond a method's own end all repeat one run.
            by_iterations = {result.mean("iterations") or 0: result for result in series}
            series = [by_iterations[count] for count in sorted(by_iterations)]
            times = [1e3 * result.seconds for result in series]
            _draw_objective(canvas, panel, times, series)
            panel.update_datalim([(time, 0) for time in times], updatey=False)
        canvas.lowest(panel).set_xlabel(canvas.title("time", "Wall time per draw (ms)"))
        logarithmic(canvas.lowest(panel), "x")
    return canvas.finish("backend")


@figure
def rate_vs_layers(study: Study, styles: Styles) -> Figure | None:
    """The best objective so far after each layer or iteration, averaged over the draws.

    Until a draw has met its targets, its rate counts as 0, and its power as the cap.
    """
    return _curves(study, styles, log=False)


@figure
def convergence(study: Study, styles: Styles) -> Figure | None:
    """The best objective so far after each iteration, averaged over the draws.

    Until a draw has met its targets, its rate counts as 0, and its power as the cap.
    """
    return _curves(study, styles, log=True)


@figure
def distribution(study: Study, styles: Styles) -> Figure | None:
    """The empirical distribution of the objective.

    A draw that misses a target counts as worse than any value.
    """
    canvas = Canvas(study, styles, panels_by_point(study, study.finished))
    for panel, results in canvas.panels.items():
        goal = results[0].goal
        for number, result in enumerate(results):
            values = on_axis(goal, np.sort(result.achieved))
            count = len(values)
            ranks = np.linspace(0, count - 1, min(count, _MOST_QUANTILES)).round().astype(int)
            shares = (ranks + 1 + (result.draws - count) * goal.maximised) / result.draws
            marks = {"markevery": (0.03 * (number % 6), 0.2)} if count > 10 else {}
            canvas.draw(panel, result, values[ranks], shares, drawstyle="steps-post", **marks)
        panel.set_xlabel(for_figure(goal_title(study, goal)))
        panel.set(ylabel=canvas.title("cdf", "Empirical CDF"), ylim=(0, 1.02))
    return canvas.finish()


@figure
def share_of_baseline(study: Study, styles: Styles) -> Figure | None:
    """The share of the baseline's objective that a method reaches on the same draws."""

    def name_of(result: Result) -> str:
        return ", ".join(value_text(name, result.point.get(name)) for name in study.axes)

    results = [result for result in study.finished if study.baseline_of(result) is not result]
    if not (names := list(dict.fromkeys(map(name_of, results)))[:_MOST_POINTS]):
        return None
    results = [result for result in results if name_of(result) in names]
    panels = [("Of the mean", results), ("On the worst draw", results)]
    canvas = Canvas(study, styles, panels, height=0.9 + 0.15 * len(names))
    title = f"Share of the baseline\n({study.baseline_of(results[0]).label})"
    for column, panel in enumerate(canvas.panels):
        for series in by_method(results):
            shares = np.array([shares_of_baseline(study, x)[column] for x in series], float)
            places = (names.index(name_of(result)) for result in series)
            canvas.draw(panel, series[0], shares, places, linestyle="none")
        panel.axvline(1, color="0.5", linewidth=0.6, zorder=1)
        panel.set_yticks(range(len(names)), ["" if column else for_figure(x) for x in names])
        panel.set(ylim=(len(names) - 0.5, -0.5), xlabel=canvas.title("share", title))
        panel.xaxis.set_major_locator(MaxNLocator(5))
        panel.xaxis.set_major_formatter(PercentFormatter(1))
    return canvas.finish()


@figure
def unrolled_settings(study: Study, styles: Styles) -> Figure | None:
    """What each layer of the unrolled networks has learned, in a row for each depth."""
    return _settings(study, styles, [x for x in study.results if x.is_unrolled])


@figure
def learned_steps(study: Study, styles: Styles) -> Figure | None:
    """What each layer of all the networks has learned."""
    return _settings(study, styles, study.results)


@figure
def solution(study: Study, styles: Styles) -> Figure | None:
    """One answer: that of the method in the title, on the first draw of the first point."""
    results = [x for x in study.results if x.example and x.goal.shows("user_rates")]
    if not (results := [x for x in results if x.goal.shows("group_rates")]):
        return None
    method = scored_method(replace(study, results=results), [])
    result = next(result for result in results if result.method == method)
    assert result.example is not None
    problem, point, scenario, positions = result.example
    drawn = plot_solution(problem, point, 0, scenario, positions=positions)
    drawn.suptitle(f"{for_figure(label_of(result))}: {result.channels}")
    return drawn


def _common_goal(results: list[Result]) -> Goal | None:
    goals = {result.goal._replace(has_targets=False) for result in results}
    return goals.pop() if len(goals) == 1 else None


def _feasible_strip(study: Study) -> float:
    """The height of the feasible share's panel, which is there if any draw misses a target."""
    return 0.0 if all(result.feasible.all() for result in study.results) else 1.0


def _draw_objective(canvas: Canvas, panel: Axes, x: list[float], series: list[Result]) -> None:
    """And in the strip, the share of targets met. A panel of several goals has the sum rate."""
    if goal := _common_goal(canvas.panels[panel]):
        samples = [result.compared for result in series]
    else:
        goal = Goal()
        samples = [
            y.by_draw("sum_rate") if y.goal.shows("sum_rate") else np.empty(0) for y in series
        ]
    canvas.draw_means(panel, series[0], x, samples, goal)
    panel.set_ylabel(for_figure(goal_title(canvas.study, goal)))
    if strip := canvas.strips.get(panel):
        canvas.draw(strip, series[0], x, (100 * result.feasible.mean() for result in series))
        strip.set(ylabel=canvas.title("feasible", "Feasible (%)"), ylim=(-10, 110))
        strip.set_yticks([0, 50, 100])


def _against_sweep(
    study: Study, styles: Styles, measure: Callable[[Result], Any], title: tuple[str, str]
) -> Figure | None:
    if (axis := study.main_axis) is None:
        return None
    canvas = Canvas(study, styles, panels_by_point(study, study.finished, axis), share_y=True)
    for panel, results in canvas.panels.items():
        for x, series in series_along(axis, canvas.sweep_axis(panel, axis), results):
            canvas.draw(panel, series[0], x, map(measure, series))
        panel.set_ylabel(canvas.title(*title))
    return canvas.finish()


def _curves(study: Study, styles: Styles, *, log: bool) -> Figure | None:
    if not (drawn := [result for result in study.results if len(result.curve)]):
        return None
    if raw := [result for result in drawn if result.is_curve_raw]:
        study.notices.append(
            f"The curves of {labels_of(raw)} are from an earlier release, and may show each "
            "iterate in place of the best so far. recompute=true runs them again."
        )
    canvas = Canvas(study, styles, panels_by_point(study, drawn), height=2.6)
    for panel, results in canvas.panels.items():
        longest = max(len(result.curve) for result in results)
        for number, result in enumerate(results):
            steps = np.arange(int(log), len(result.curve))
            marks = {"markevery": (0.025 * (number % 6), 0.15)} if len(steps) > 3 else {}
            canvas.draw(panel, result, steps, on_axis(result.goal, result.curve[steps]), **marks)
            study.notices.extend(curve_notices(result, longest))
        panel.set_xlabel(canvas.title("iteration", "Layer or iteration"))
        title = goal_title(study, results[0].goal, "" if raw else ", best so far")
        panel.set_ylabel(for_figure(wrapped(title)))
        if log:
            logarithmic(panel, "x")
        else:
            _whole_ticks(panel)
    return canvas.finish("multi_start")


def _settings(study: Study, styles: Styles, results: list[Result]) -> Figure | None:
    """A panel for each depth and setting, of each network at its first point."""
    networks = [series[0] for series in by_method(results)]
    names = list(dict.fromkeys(name for x in networks for layer in x.steps for name in layer))
    if not (names := [name for name in names if _having(name, networks)][:_MOST_SETTINGS]):
        return None
    columns = min(4, len(names))
    panels: Panels = []
    shown: list[str] = []
    for _, group in sorted(grouped(networks, lambda network: len(network.steps)).items()):
        of_group = [name for name in names if _having(name, group)]
        shown += of_group
        panels += [(setting_title(name), _having(name, group)) for name in of_group]
        panels += [("", [])] * (-len(panels) % columns)  # the next depth begins a new row
    canvas = Canvas(study, styles, panels, columns, height=1.6)
    for (panel, group), name in zip(canvas.panels.items(), shown, strict=True):
        depth = len(group[0].steps)
        thin = {"markersize": 2.5 if depth <= 40 else 1.2, "linewidth": 0.7}
        for network in group:
            values = [layer.get(name, np.nan) for layer in network.steps]
            canvas.draw(panel, network, range(1, depth + 1), values, **thin)
        # All depths have the same scale.
        values = [y[name] for x in _having(name, networks) for y in x.steps if name in y]
        panel.update_datalim([(1, min(values)), (1, max(values))])
        if 0 < 5 * min(values) < max(values):
            logarithmic(panel, "y")
        _whole_ticks(panel)
        panel.set(xlabel=canvas.title("layer", "Layer"), xlim=(0, 1.04 * depth))
        panel.minorticks_off()  # too small to read, and slow to draw
    return canvas.finish()


def _having(setting: str, networks: list[Result]) -> list[Result]:
    """Not those where it is 0 throughout, as the extra noise of the paper's layers is."""
    return [x for x in networks if any(layer.get(setting) for layer in x.steps)]


def _whole_ticks(panel: Axes) -> None:
    panel.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
