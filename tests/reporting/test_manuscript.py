"""Figures and tables of made-up results."""

import re
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import yaml

from tests.evaluation.commands import evaluate, refusal
from tests.helpers import ROOT
from unfold_irs.reporting.figures import FIGURES
from unfold_irs.reporting.latex import for_latex, latex
from unfold_irs.reporting.style import _FIXED, RC, styles
from unfold_irs.reporting.tables import compact_tables, study_tables
from unfold_irs.results.chunks import Goal
from unfold_irs.results.folder import load_studies
from unfold_irs.results.study import Result, Study, on_common_draws

RATES = np.arange(1.0, 9.0)


def result(method, point, rates=RATES, feasible=True, goal=None, **changes):
    usual = {"start": "informed", "backend": "numba", "precision": "complex64", "threads": 1}
    usual |= {"channels": "N 4", "curve": rates}
    values = {"instance": np.arange(8), "feasible": np.broadcast_to(feasible, 8)}
    values |= {"objective": rates, "sum_rate": rates, "group_rates": rates[:, None]}
    return Result(method, method, point, goal or Goal(), values, 0.001, **usual | changes)


def study_of(results, **changes):
    config = {"title": "T", "baseline": "a", "shares": False, "quoted": None, "axis_labels": {}}
    return on_common_draws(Study([{"config": config | changes}], results))


def drawn(name, study):
    return FIGURES[name](study, styles(result.method for result in study.results))


def lines_of(panel):
    return [line.get_ydata().tolist() for line in panel.lines if line.get_linestyle() != "None"]


def test_means_are_over_common_draws_and_the_share_has_its_own_panel():
    """A higher floor costs every draw rate, but leaves only the best ones feasible."""
    goal = Goal(has_targets=True)
    study = study_of(
        [
            result(method, {"min_rate": floor}, RATES - floor / 4, least * floor < RATES, goal)
            for floor in (0, 1)
            for method, least in (("a", 2), ("b", 3), ("weak", 7))
        ]
    )
    assert study.results[3].achieved.mean() > study.results[0].achieved.mean()
    means, shares = drawn("rate_vs_sweep", study).axes
    np.testing.assert_equal(lines_of(means), [[6, 5.75], [6, 5.75], [6, np.nan]])
    assert lines_of(shares) == [[100, 75], [100, 62.5], [100, 12.5]] and not means.texts
    (compact,), (full,) = compact_tables(study), study_tables(study)
    assert [row[2] for row in compact.rows] == [
        *("5.75 ± 1.96 (75%)", "5.75 ± 1.96 (62.5%)", "\N{EN DASH} (12.5%)")
    ]
    assert [row[2][:5] for row in full.rows] == [*["6.000"] * 3, "5.750", "5.750", "too f"]
    assert "5 common draws" in compact.caption


def test_panels_and_cases_have_common_draws_of_their_own():
    hard = RATES > 6
    cases = study_of([result("a", {"case": "easy"}), result("a", {"case": "hard"}, feasible=hard)])
    assert [len(x.compared) for x in cases.results] == [8, 2]
    points = [{"num_antennas": n, "min_rate": r} for n in (2, 8) for r in (1, 2, 3)]
    grid = study_of([result("a", x, feasible=hard | (x["num_antennas"] > 2)) for x in points])
    assert [len(x.compared) for x in grid.results] == [2, 2, 2, 8, 8, 8]


@pytest.mark.parametrize("name", ["rate_vs_sweep", "promises_vs_sweep"])
def test_markers_and_bars_sit_on_their_lines_and_their_x_values(name):
    results = [result(name, {"num_tiles": m}, outage=0.1) for name in "abc" for m in (4, 9)]
    for each in results:
        each.values.update(promised_rate=RATES, promises=RATES, missed_promises=0 * RATES)
    panel = drawn(name, study_of(results)).axes[0]
    curves = [line for line in panel.lines if line.get_linestyle() != "None"]
    assert [line.get_xydata().tolist() for line in curves] == [[[4, 4.5], [9, 4.5]]] * 3
    assert all(line.get_marker() not in ("none", "None") for line in curves)
    assert [bars.get_segments()[0][0, 0] for bars in panel.collections] == [4] * 3
    assert all(x.get_transform() == panel.transData for x in (*panel.lines, *panel.collections))


@pytest.mark.parametrize(
    ("second", "labels", "note"),
    [
        ({}, ["a", "b", "c"], ""),
        ({"backend": "own"}, ["a", "b", "c"], ""),
        ({"backend": "torch"}, ["a, numba", "b, torch", "c, numba"], ""),
        ({"start": "random"}, ["a", "b, random start", "c"], "Unless stated: informed start"),
    ],
)
def test_a_legend_names_only_what_differs(second, labels, note):
    study = study_of([result("a", {}), result("b", {}, **second), result("c", {})])
    (legend,) = drawn("rate_vs_time", study).legends
    assert [text.get_text() for text in legend.texts] == labels
    assert legend.get_title().get_text() == note


def test_curves_say_which_are_the_best_of_several_starts(here):
    evaluate("methods=[preconditioned,preconditioned_single,apg_random]", "max_iterations=2")
    (study,) = load_studies([Path("out")])
    (legend,) = drawn("rate_vs_layers", study).legends
    assert [text.get_text() for text in legend.texts] == [
        *("Preconditioned, multi-start", "Preconditioned, one start", "APG, random start")
    ]


def test_published_curves_are_drawn_and_listed_only_along_their_own_axis():
    results = [result("a", {"pilots.length": length}) for length in (15, 30)]
    theirs = {"Theirs": {"value": {60: 3.0, 15: 2.0}}}
    study = study_of(results, quoted={"source": "X.", "axis": "pilots.length", "results": theirs})
    figure = drawn("rate_vs_sweep", study)
    assert figure.axes[0].lines[-1].get_xydata().tolist() == [[15, 2], [60, 3]]
    assert [text.get_text() for text in figure.legends[0].texts] == ["a", "Theirs (published)"]
    assert study_tables(study)[-1].rows[-1][:4] == ["15", "Theirs", "published", "2"]
    other = study_of(
        [result("a", {"num_tiles": m}) for m in (15, 30)], quoted=study.config["quoted"]
    )
    assert lines_of(drawn("rate_vs_sweep", other).axes[0]) == [[4.5, 4.5]]


def test_the_unrolled_networks_settings_have_a_row_for_each_depth_on_one_scale():
    def network(name, depth, noise, solver="unfolded"):
        steps = [{"tau": 1.0 + i, "extra_noise": noise * 0.9**i} for i in range(depth)]
        return result(name, {}, solver=solver, steps=steps)

    other = result("other", {}, solver="preconditioned", steps=[{"tau": 1.0, "push": 2.0}] * 20)
    study = study_of(
        [
            network("deep", 100, 0.5, "unfolded_deep"),
            network("a", 20, 0.1),
            network("old", 20, 0),
            other,
        ]
    )
    panels = drawn("unrolled_settings", study).axes
    assert [[len(y) for y in lines_of(x)] for x in panels] == [[20, 20], [20], [100], [100]]
    assert panels[1].get_title() == "Extra noise" and panels[1].get_yscale() == "log"
    assert panels[1].get_ylim() == panels[3].get_ylim() and panels[1].get_xlim()[1] < 25


def test_a_users_method_never_shares_a_colour():
    own = ["apg", "unfolded_local", *(f"mine_{number}" for number in range(40))]
    colours = [look["color"].lower() for look in styles([*own, *_FIXED], ["apg"]).values()]
    assert all(colours.count(colour) == 1 for colour in colours[: len(own)])


def test_an_entry_under_a_presets_name_has_a_colour_of_its_own(here, monkeypatch):
    looks = {}
    monkeypatch.setitem(FIGURES, "distribution", lambda _, styles: looks.update(styles))
    own = "custom.no_irs={solver: apg, max_iterations: 1}"
    evaluate("methods=[random_irs]", own, "figures=[distribution]")
    assert looks["no_irs"]["color"] != looks["random_irs"]["color"]


def test_axes_take_the_objectives_words_or_the_users(here):
    goal = Goal("drawn", "Consumed power", "W", maximised=False)
    results = [result("a", {"num_tiles": m}, goal=goal) for m in (4, 9)]
    (panel,) = drawn("rate_vs_sweep", study_of(results)).axes
    assert panel.get_ylabel() == "Consumed power (W)" and lines_of(panel) == [[4.5, 4.5]]
    study = study_of(results, axis_labels={"num_tiles": "Elements $L$", "objective": "Cost"})
    (panel,) = drawn("rate_vs_sweep", study).axes
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("Elements $L$", "Cost")
    assert drawn("distribution", study).axes[0].get_xlabel() == "Cost"
    assert "Did you mean num_tiles?" in refusal("axis_labels.num_tile=x")
    assert "cannot set the mathematics" in refusal("axis_labels.time=$x")


@pytest.mark.parametrize(
    "values", [(0.001, 0.003, 0.01, 0.03), (0.01, 0, 0.001, 0.1), (1, 2, 4, 8, 16, 32), (-10, 0, 9)]
)
def test_the_ticks_of_a_sweep_are_in_order_and_apart(values):
    (panel,) = drawn("rate_vs_sweep", study_of([result("a", {"tx_gain": x}) for x in values])).axes
    panel.autoscale_view()
    places = panel.get_xaxis_transform().transform([(x, 0) for x in panel.get_xticks()])[:, 0]
    shown = [float(label.get_text()) for label in panel.get_xticklabels()]
    assert np.diff(places[np.argsort(shown)]).min() > 0.1 * panel.bbox.width


def test_the_compact_table_has_methods_by_sweep():
    powers = range(-10, 80, 10)
    results = [result(name, {"power_dbm": p}, RATES + p) for p in powers for name in ("a", "b_1")]
    first, rest = map(latex, compact_tables(study_of(results)))
    assert r"\caption{Sum rate (bit/s/Hz) $\pm$ 95\% interval. N 4; 8 draws, " in first
    assert r"& \multicolumn{8}{c}{Transmit power $P$ (dBm)} \\" in first
    assert r"Method & $-$10 & 0 & 10 &" in first and r"b\_1 & $-$5.50 $\pm$ 2.05 & 4.50" in first
    assert r"Method & 70 \\" in rest and r"a & 74.50 $\pm$ 2.05 \\" in rest


def test_the_best_comes_first_unless_the_methods_are_the_default_ones():
    results = [result("b", {}), result("c", {}, 2 * RATES)]
    default = yaml.safe_load((ROOT / "conf/evaluate.yaml").read_text())["methods"]
    for methods, order in ((["b", "c"], "cb"), (default, "bc")):
        (table,) = study_tables(study_of(results, methods=methods))
        assert "".join(row[0] for row in table.rows) == order
        assert table.rows[order.index("b")][2] == "baseline"


def test_the_compact_table_names_starts_and_precisions_that_differ():
    other = result("b", {}, start="random", precision="complex128")
    (table,) = compact_tables(study_of([result("a", {}), other, result("c", {})]))
    assert [row[0] for row in table.rows] == ["a", "b, random start", "c"]
    assert "complex64 or complex128" in table.caption
    assert table.caption.endswith("Unless stated: informed start.")


def test_times_that_are_all_cut_short_are_drawn_once():
    results = [result("a", {"num_tiles": m}, timing_only=True) for m in (4, 9)]
    (panel,) = drawn("time_vs_sweep", study_of(results)).axes
    assert panel.get_ylabel() == "Time per iteration (ms)"


@matplotlib.rc_context(RC | {"font.family": "STIXGeneral"})
def test_a_legend_of_unequal_labels_takes_the_columns_that_fit():
    names = ["a", "b", "c", "a label that is rather long too", "d", "e"]
    figure = drawn("distribution", study_of([result(name, {}) for name in names]))
    figure.draw_without_rendering()
    (legend,) = figure.legends
    assert len({text.get_window_extent().x0 for text in legend.texts}) > 1
    assert legend.get_window_extent().width < figure.bbox.width


def test_the_full_table_repeats_no_column_and_has_real_minus_signs():
    goal = Goal("max_min", "Worst rate")
    (table,) = study_tables(
        study_of([result("a", {}, goal=goal), result("b", {}, RATES / 2, goal=goal)])
    )
    assert table.header == ["Method", "Worst rate", "Difference", "Rank", "Unserved", "Time (ms)"]
    assert "8 draws, informed start, numba backend, complex64, 1 thread." in table.caption
    assert not re.search(r"\(s\)|[ &]-\d", latex(table)) and "$-$2.250" in latex(table)
    assert for_latex("max-min, 2-3, 1e-05 at [-1,-.5]") == "max-min, 2-3, 1e$-$05 at {[}$-$1,$-$.5]"
