from pathlib import Path

import numpy as np
import pytest

from tests.evaluation import own_methods
from tests.evaluation.commands import OWN, PROBLEM, evaluate, rates, refusal
from tests.helpers import TINY_EVALUATION, call, read_csv
from unfold_irs import Scenario, load_solution, save_problem, solve

pytestmark = pytest.mark.usefixtures("here")


@pytest.mark.parametrize(
    ("goal", "heading", "sign"),
    [
        ({"objective": "max_min"}, "Worst rate", 1),
        ({"min_rate": [1, 0.5]}, "Feasible", 1),
        ({"objective": "min_power", "min_rate": 1}, "Transmit power (W)", -1),
    ],
)
def test_methods_are_scored_and_ranked_by_the_objective(goal, heading, sign, capsys):
    typed = [f"{key}={value}".replace(" ", "") for key, value in goal.items()]
    worse, better = evaluate(*typed, "methods=[no_irs,apg]", "save_solutions=npz")
    expected = solve(PROBLEM.replace(**goal), "apg")
    assert expected.feasible.all()
    np.testing.assert_allclose(rates("apg", column="objective_value"), expected.objective, 1e-4)
    np.testing.assert_allclose(rates("apg", column="used_power_w"), expected.power, 1e-4)
    saved = load_solution("out/solutions/apg.npz")
    np.testing.assert_allclose(saved.objective, expected.objective, 1e-4)
    np.testing.assert_allclose(
        float(better["worst_rate"]), expected.group_rates.amin(1).mean(), 1e-4
    )
    assert (worse["rank"], better["rank"]) == ("2", "1") and sign * float(worse["difference"]) < 0
    table = capsys.readouterr().out
    assert heading in table and table.index("APG") < table.index("No surface")
    if sign < 0:
        assert f"{30 + 10 * np.log10(float(better['objective_value'])):.2f}" in table


def test_unserved_groups_show_in_every_kind_of_table(capsys):
    (row,) = evaluate("scenario.num_antennas=1", "scenario.group_sizes=[1,1,1]")
    problem = Scenario(num_tiles=9, num_antennas=1, group_sizes=(1, 1, 1)).sample(4)
    share = float((solve(problem, "apg").group_rates < 0.01).double().mean())
    assert float(row["unserved_share"]) == pytest.approx(share) and 0 < share < 1
    pages = (Path(f"out/{name}").read_text("utf-8") for name in ("report.html", "table.tex"))
    for text in (capsys.readouterr().out, *pages):
        assert "Worst group" in text and f"{100 * share:.3g}" in text and "Feasible" not in text


def test_missed_targets_are_named_and_stay_out_of_the_mean(capsys):
    target = float(solve(PROBLEM.replace(objective="max_min"), "apg").objective.mean())
    goal = ("objective=min_power", f"sweep.min_rate=[{target},40]")
    some, none = evaluate(*goal, "figures=[rate_vs_sweep,distribution,rate_vs_time]")
    expected = solve(PROBLEM.replace(objective="min_power", min_rate=target), "apg")
    met = expected.feasible
    assert 0 < met.sum() < 4 and float(some["feasible_share"]) == met.double().mean()
    assert float(some["objective_value"]) == pytest.approx(float(expected.power[met].mean()), 1e-4)
    assert (none["objective_value"], none["feasible_share"]) == ("", "0.0")
    assert [row["feasible"] for row in read_csv("out/instances.csv")[:4]] == list(
        map(str, met.tolist())
    )
    missed = ", ".join(str(index) for index in range(4) if not met[index])
    assert f"of 4 instances: {missed}." in capsys.readouterr().out


def test_a_default_method_that_cannot_is_left_out_by_name(capsys):
    options = ("sweep.objective=[sum,max_min]", "max_iterations=2", "output_dir=out")
    call("evaluate", *TINY_EVALUATION, *options)
    rows = read_csv("out/summary.csv")
    by_goal = [{x["method"] for x in rows if x["objective"] == y} for y in ("sum", "max_min")]
    assert by_goal[0] - by_goal[1] == {"mm", "mm_random"}
    assert "Left out at some points: mm" in capsys.readouterr().out


def test_a_file_keeps_its_goal_unless_another_is_given():
    save_problem("mine.npz", PROBLEM.replace(objective="max_min"))
    options = ("data.path=mine.npz", "scenario.num_tiles=null")
    assert evaluate(*options)[0]["objective"] == "max_min"
    assert evaluate(*options, "objective=sum", folder="other")[0]["objective"] == "sum"


def test_an_own_objective_runs_with_the_default_methods(capsys):
    options = (f"objective={OWN}.log_utility", "max_iterations=3", "output_dir=out")
    call("evaluate", *TINY_EVALUATION, *options)
    expected = solve(PROBLEM.replace(objective=own_methods.log_utility), "apg", max_iterations=3)
    np.testing.assert_allclose(rates("apg", column="objective_value"), expected.objective, 1e-4)
    printed = capsys.readouterr().out
    assert (
        "Utility in nat" in printed
        and "Left out: preconditioned" in printed
        and "Refined" in printed
    )


@pytest.mark.parametrize(("name", "part"), [("PerAntenna", "beams"), ("Lossy", "reflection")])
def test_answers_are_checked_against_an_own_feasible_set(name, part):
    options = (f"feasible_set={OWN}.{name}", "max_iterations=3")
    evaluate(*options, folder="good")
    problem = PROBLEM.replace(feasible_set=getattr(own_methods, name)())
    expected = solve(problem, "apg", max_iterations=3).sum_rate
    np.testing.assert_allclose(rates("apg", "good"), expected, 1e-4)
    error = refusal(*options, f"custom.mine._target_={OWN}.unconstrained")
    assert f"distance of the {part} from feasible_set" in error


def test_a_joint_projection_is_what_answers_are_checked_against():
    options = (f"feasible_set={OWN}.Amplifier", "max_iterations=3")
    evaluate(*options, "methods=[apg,no_irs,random_irs]", folder="good")
    error = refusal(*options, f"custom.mine._target_={OWN}.unconstrained")
    assert "distance of the reflection from feasible_set" in error


def test_an_own_objective_has_its_direction_and_leaves_out_what_it_contradicts(capsys, monkeypatch):
    options = (f"objective={OWN}.latency", "min_rate=0.01", "max_iterations=5")
    worse, better = evaluate(*options, "methods=[start_only,apg]", "figures=[solution]")
    assert not Path("out/figures").exists()
    assert (worse["rank"], better["rank"]) == ("2", "1") and float(worse["difference"]) > 0
    columns = {*better, *read_csv("out/instances.csv")[0], *read_csv("out/curves.csv")[0]}
    assert not columns & {"sum_rate", "ci95", "worst_rate", "unserved_share", "group_0_rate"}
    table = capsys.readouterr().out
    assert "Latency (ms)" in table and "lowest first" in table and "used_power_w" in columns
    assert not any(name in table for name in ("Sum of rates", "Worst group", "Unserved"))
    monkeypatch.setattr(own_methods.latency, "omit", ["sumrate"])
    assert "objective.omit: expected one of sum_rate" in refusal(*options)
