"""The figures of a study. Each is one function, and is left out if it draws no panel."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from unfold_irs.plotting.solution import plot_solution
from unfold_irs.reporting.canvas import Canvas, Panels, logarithmic, on_axis, wrapped
from unfold_irs.reporting.labels import for_figure, goal_title, label_of, setting_title, value_text
from unfold_irs.reporting.notices import curve_notices
from unfold_irs.reporting.statistics import missed_share, scored_method, shares_of_baseline
from unfold_irs.reporting.style import PUBLISHED, Styles
from unfold_irs.results.chunks import Goal
from unfold_irs.results.study import Result, Study, by_method, grouped, point_key

FIGURES: dict[str, Callable[[Study, Styles], Figure | None]] = {}
#: What ``axis_labels`` can name beside the settings.
QUANTITIES = (
    *("objective", "feasible", "promised", "missed", "time", "iteration_time", "memory"),
    *("iteration", "layer", "cdf", "share"),
)
_MISSED_TICKS = (0, 5, 10, 20, 50, 100)
_MOST_QUANTILES, _MOST_SETTINGS, _MOST_POINTS = 400, 24, 100


def figure(draw: Callable[[Study, Canvas], Figure | None]) -> None:
    """Offer ``draw`` under its name in the key ``figures``. It fills a canvas, or returns a figure.

    Its docstring is the caption; a second paragraph is shown only where there are targets.
    """

    @functools.wraps(draw)
    def drawn(study: Study, styles: Styles) -> Figure | None:
        canvas = Canvas(study, styles)
        own = draw(study, canvas)
        if not canvas.figure.axes:
            return own
        canvas.add_legend()
        return canvas.figure

    FIGURES[draw.__name__] = drawn


@figure
def rate_vs_sweep(study: Study, canvas: Canvas) -> None:
    """The mean objective against the swept setting, with 95% intervals.

    Where some draws miss a target, the lower panel has the share that meet all. The means are then
    over the same feasible draws, and leave out a point with too few of them.
    """
    panels, quoted, published = canvas.for_sweep(study.finished), study.config["quoted"] or {}, {}
    if len(panels) == 1 and quoted.get("axis") == study.main_axis:
        values = {label: result["value"] for label, result in quoted["results"].items()}
        published = {label: x for label, x in values.items() if isinstance(x, dict)}
    also, share_y = list(itertools.chain(*published.values())), bool(_common_goal(study.results))
    for panel, results in canvas.grid(panels, 2.7, strip=_feasible_strip(study), share_y=share_y):
        for x, series in canvas.along_sweep(panel, results, also=also):
            _draw_objective(canvas, panel, x, series, _common_goal(results))
        for (label, curve), marker in zip(published.items(), itertools.cycle("osD^v")):
            points = np.array(sorted((canvas.places[point_key(x)], y) for x, y in curve.items()))
            panel.plot(*points.T, marker=marker, label=f"{label} (published)", **PUBLISHED)


@figure
def promises_vs_sweep(study: Study, canvas: Canvas) -> None:
    """The promised sum rate; below, the share of users who get less, beside the dotted outage."""
    shown = [x for x in study.finished if "promises" in x.values and x.goal.shows("missed_share")]
    for panel, results in canvas.grid(canvas.for_sweep(shown), 2.0, strip=1.5, share_y=True):
        strip = canvas.strips[panel]
        for x, series in canvas.along_sweep(panel, results):
            promised = [result.by_draw("promised_rate") for result in series]
            canvas.draw_means(panel, series[0], x, promised, Goal())
            canvas.draw(strip, series[0], x, 100 * np.array([*map(missed_share, series)], float))
        allowed = 100 * np.array([result.outage for result in series])
        strip.plot(x, allowed, ":", color="0.4", linewidth=0.8, zorder=1)
        panel.set_ylabel(canvas.title("promised", "Promised rate (bit/s/Hz)"))
        strip.set_yscale("symlog", linthresh=10, linscale=0.8)  # 5% and 90% are both to be read
        strip.set_yticks(_MISSED_TICKS, list(map(str, _MISSED_TICKS)))
        strip.set(ylabel=canvas.title("missed", "Promises missed (%)"), ylim=(0, 120))


@figure
def feasible_vs_sweep(study: Study, canvas: Canvas) -> None:
    """The share of draws that meet every target, against the swept setting."""
    if any(result.goal.has_targets for result in study.results):
        title = canvas.title("feasible", "Feasible (%)")
        _against_sweep(canvas, title, lambda result: 100 * result.feasible.mean())


@figure
def memory_vs_sweep(study: Study, canvas: Canvas) -> None:
    """The memory that solving the batch adds to a process, against the swept setting."""
    if all(result.profile.get("solve_mib") is not None for result in study.results):
        title = canvas.title("memory", "Memory of the solve (MiB)")
        _against_sweep(canvas, title, lambda result: result.profile["solve_mib"])


@figure
def time_vs_sweep(study: Study, canvas: Canvas) -> None:
    """Time per draw against the swept setting; below, if measured, time per iteration."""
    canvas.detail = "backend"
    whole = canvas.for_sweep(x for x in study.results if not x.timing_only)
    short = canvas.for_sweep(x for x in study.results if x.timing_only)
    is_size = study.main_axis in ("num_tiles", "num_antennas", "group_sizes")
    for panel, results in canvas.grid(whole + short, columns=min(3, len(whole)) if short else 0):
        is_short = results[0].timing_only
        for x, series in canvas.along_sweep(panel, results, log=is_size):
            times = (1e3 * y.seconds / ((is_short and y.mean("iterations")) or 1) for y in series)
            canvas.draw(panel, series[0], x, times)
        name, unit = ("iteration_time", "iteration") if is_short else ("time", "draw")
        panel.set_ylabel(canvas.title(name, f"Time per {unit} (ms)"))
        logarithmic(panel, "y")


@figure
def rate_vs_time(study: Study, canvas: Canvas) -> None:
    """The mean objective against wall time per draw, in a batch; bars are 95% intervals.

    Where some draws miss a target, the lower panel has the share that meet all. The means are then
    over the same feasible draws, and leave out a point with too few of them.
    """
    canvas.detail = "backend"
    panels = canvas.by_point(study.finished, without="max_iterations")
    for panel, results in canvas.grid(panels, 2.6, strip=_feasible_strip(study)):
        for series in by_method(results):
            # Caps beyond a method's own end all repeat one run.
            by_iterations = {result.mean("iterations") or 0: result for result in series}
            series = [by_iterations[count] for count in sorted(by_iterations)]
            times = [1e3 * result.seconds for result in series]
            _draw_objective(canvas, panel, times, series, _common_goal(results))
            panel.update_datalim([(time, 0) for time in times], updatey=False)
        lowest = canvas.strips.get(panel, panel)
        lowest.set_xlabel(canvas.title("time", "Wall time per draw (ms)"))
        logarithmic(lowest, "x")


@figure
def rate_vs_layers(study: Study, canvas: Canvas) -> None:
    """The best objective so far after each layer or iteration, averaged over the draws.

    Until a draw has met its targets, its rate counts as 0, and its power as the cap.
    """
    _curves(study, canvas, log=False)


@figure
def convergence(study: Study, canvas: Canvas) -> None:
    """The best objective so far after each iteration, averaged over the draws.

    Until a draw has met its targets, its rate counts as 0, and its power as the cap.
    """
    _curves(study, canvas, log=True)


@figure
def distribution(study: Study, canvas: Canvas) -> None:
    """The empirical distribution of the objective.

    A draw that misses a target counts as worse than any value.
    """
    for panel, results in canvas.grid(canvas.by_point(study.finished)):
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


@figure
def share_of_baseline(study: Study, canvas: Canvas) -> None:
    """The share of the baseline's objective that a method reaches on the same draws."""

    def name_of(result: Result) -> str:
        return ", ".join(value_text(name, result.point.get(name)) for name in study.axes)

    results = [result for result in study.finished if study.baseline_of(result) is not result]
    names = list(dict.fromkeys(map(name_of, results)))[:_MOST_POINTS]
    results = [result for result in results if name_of(result) in names]
    panels = [("Of the mean", results), ("On the worst draw", results)]
    for column, (panel, _) in enumerate(canvas.grid(panels, 0.9 + 0.15 * len(names))):
        for series in by_method(results):
            shares = np.array([shares_of_baseline(study, x)[column] for x in series], float)
            places = (names.index(name_of(result)) for result in series)
            canvas.draw(panel, series[0], shares, places, linestyle="none")
        title = f"Share of the baseline\n({study.baseline_of(results[0]).label})"
        panel.axvline(1, color="0.5", linewidth=0.6, zorder=1)
        panel.set_yticks(range(len(names)), ["" if column else for_figure(x) for x in names])
        panel.set(ylim=(len(names) - 0.5, -0.5), xlabel=canvas.title("share", title))
        panel.xaxis.set(major_locator=MaxNLocator(5), major_formatter=PercentFormatter(1))


@figure
def unrolled_settings(study: Study, canvas: Canvas) -> None:
    """What each layer of the unrolled networks has learned, in a row for each depth."""
    _settings(canvas, [result for result in study.results if result.is_unrolled])


@figure
def learned_steps(study: Study, canvas: Canvas) -> None:
    """What each layer of all the networks has learned."""
    _settings(canvas, study.results)


@figure
def solution(study: Study, _: Canvas) -> Figure | None:
    """One answer: that of the method in the title, on the first draw of the first point."""
    results = [x for x in study.results if x.example and x.goal.shows("user_rates", "group_rates")]
    if not results:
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


def _draw_objective(
    canvas: Canvas, panel: Axes, x: list[float], series: list[Result], goal: Goal | None
) -> None:
    """And in the strip, the share of targets met. A panel of several goals has the sum rate."""
    rates = [y.by_draw("sum_rate") if y.goal.shows("sum_rate") else np.empty(0) for y in series]
    samples, goal = ([y.compared for y in series], goal) if goal else (rates, Goal())
    canvas.draw_means(panel, series[0], x, samples, goal)
    panel.set_ylabel(for_figure(goal_title(canvas.study, goal)))
    if strip := canvas.strips.get(panel):
        canvas.draw(strip, series[0], x, (100 * result.feasible.mean() for result in series))
        title = canvas.title("feasible", "Feasible (%)")
        strip.set(ylabel=title, ylim=(-10, 110), yticks=[0, 50, 100])


def _against_sweep(canvas: Canvas, title: str, measure: Callable[[Result], float]) -> None:
    for panel, results in canvas.grid(canvas.for_sweep(canvas.study.finished), share_y=True):
        for x, series in canvas.along_sweep(panel, results):
            canvas.draw(panel, series[0], x, map(measure, series))
        panel.set_ylabel(title)


def _curves(study: Study, canvas: Canvas, *, log: bool) -> None:
    canvas.detail = "multi_start"
    drawn = [result for result in study.results if len(result.curve)]
    remark = "" if any(result.is_curve_raw for result in drawn) else ", best so far"
    for panel, results in canvas.grid(canvas.by_point(drawn), 2.6):
        study.notices.extend(curve_notices(results))
        for number, result in enumerate(results):
            steps = np.arange(int(log), len(result.curve))
            marks = {"markevery": (0.025 * (number % 6), 0.15)} if len(steps) > 3 else {}
            canvas.draw(panel, result, steps, on_axis(result.goal, result.curve[steps]), **marks)
        panel.set_xlabel(canvas.title("iteration", "Layer or iteration"))
        panel.set_ylabel(for_figure(wrapped(goal_title(study, results[0].goal, remark))))
        panel.locator_params("x", nbins=6, integer=True, steps=[1, 2, 5, 10])
        if log:
            logarithmic(panel, "x")


def _settings(canvas: Canvas, results: list[Result]) -> None:
    """A panel for each depth and setting, of each network at its first point."""
    networks = [series[0] for series in by_method(results)]
    values: dict[str, list[float]] = {}  # over all depths, which get the same scale
    for network in networks:
        for name in _learned(network):
            values.setdefault(name, []).extend(x[name] for x in network.steps if name in x)
    names = list(values)[:_MOST_SETTINGS]
    columns, shown = min(4, len(names)), []
    panels: Panels = []
    for _, group in sorted(grouped(filter(_learned, networks), lambda x: len(x.steps)).items()):
        for name in names:
            if having := [network for network in group if name in _learned(network)]:
                panels.append((setting_title(name), having))
                shown.append(name)
        panels += [("", [])] * (-len(panels) % columns)  # the next depth begins a new row
    for (panel, group), name in zip(canvas.grid(panels, 1.6, columns), shown, strict=True):
        depth, low, high = len(group[0].steps), min(values[name]), max(values[name])
        thin = {"markersize": 2.5 if depth <= 40 else 1.2, "linewidth": 0.7}
        for network in group:
            curve = [layer.get(name, np.nan) for layer in network.steps]
            canvas.draw(panel, network, range(1, depth + 1), curve, **thin)
        panel.update_datalim([(1, low), (1, high)])
        if 0 < 5 * low < high:
            logarithmic(panel, "y")
        panel.locator_params("x", nbins=6, integer=True, steps=[1, 2, 5, 10])
        panel.set(xlabel=canvas.title("layer", "Layer"), xlim=(0, 1.04 * depth))
        panel.minorticks_off()  # too small to read, and slow to draw


def _learned(network: Result) -> list[str]:
    """Its settings but those that are 0 throughout, as the extra noise of the paper's layers is."""
    return list(dict.fromkeys(name for x in network.steps for name, value in x.items() if value))
