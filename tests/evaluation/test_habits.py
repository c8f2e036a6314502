"""Keys with ${...}, sweepers, autograd, whole models and the times of training."""

import sys
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from hydra.core.hydra_config import HydraConfig
from omegaconf import flag_override

from tests.evaluation import own_methods
from tests.evaluation.commands import OWN, PROBLEM, evaluate, rates
from tests.helpers import TINY_EVALUATION, call, read_csv
from unfold_irs import Scenario, UnfoldedAPG, initial_point, save_network, sum_rate
from unfold_irs.cli import evaluate as command
from unfold_irs.reporting.figures import FIGURES
from unfold_irs.results.folder import load_studies

pytestmark = pytest.mark.usefixtures("here")
MINE = ("methods=[]", f"custom.mine._target_={OWN}.backed_off")


def column(name, folder="out"):
    return [row[name] for row in read_csv(f"{folder}/summary.csv")]


def run(*arguments):
    """The scores that the command's jobs return to Hydra."""
    scores, task = [], command._task
    with mock.patch.object(command, "_task", lambda config: scores.append(task(config))):
        call("evaluate", *TINY_EVALUATION, "output_dir=out", *arguments)
    return scores


@pytest.mark.parametrize(
    ("key", "points"),
    [
        ("estimation_error", "sweep.estimation_error=[0.25,0.5]"),
        ("scenario.rician_direct", "cases={a:{rician_direct:0.25},b:{rician_direct:0.5}}"),
        ("estimation_error", "-m estimation_error=0.25,0.5"),
    ],
)
def test_a_key_follows_the_sweep_and_is_no_axis(key, points):
    run(*MINE, f"custom.mine.by=${{{key}}}", *points.split())
    assert list(map(float, column("used_power_w"))) == pytest.approx([0.75**2, 0.5**2], 1e-5)
    assert "custom.mine.by" not in read_csv("out/summary.csv")[0]


def test_a_key_that_alone_tells_jobs_apart_is_an_axis():
    run(*MINE, "custom.mine.by=${hydra:job.num}", "-m", "title=a,b")
    assert column("custom.mine.by") == ["0", "1"]


def test_the_scenario_and_labels_follow_too_and_the_draws_cannot(capsys):
    swept = (*MINE, "custom.mine.by=0", "sweep.num_antennas=[2,3]")
    label = "custom.mine.label=N ${scenario.num_antennas}"
    run(*swept, "scenario.num_tiles=${scenario.num_antennas}", label)
    problem = Scenario(num_antennas=3, num_tiles=3).sample(4)
    np.testing.assert_allclose(rates("mine")[4:], sum_rate(problem, initial_point(problem)), 1e-5)
    assert column("label") == ["N 2", "N 3"]
    with pytest.raises(SystemExit):
        run(*swept, "draws=${scenario.num_antennas}")
    assert "draws: ${scenario.num_antennas} changes along the sweep" in capsys.readouterr().err


def test_a_folder_with_a_linked_key_grows_and_drops_what_the_key_did_not_reach(capsys):
    both = (*MINE, "methods=[start_only]")
    run(*both, "custom.mine.by=0.0", "sweep.estimation_error=[0.5]")  # as it used to be resolved
    linked = (*both, "custom.mine.by=${estimation_error}")
    run(*linked, "sweep.estimation_error=[0.5]")
    assert "Run again: mine (the value of custom.mine.by" in capsys.readouterr().out
    run(*linked, "sweep.estimation_error=[0.5,0.25]", "estimation_error=0.1")
    assert "4 answers of each of start_only, mine" in capsys.readouterr().out
    assert list(map(float, column("used_power_w")[1::2])) == pytest.approx([0.5**2, 0.75**2], 1e-5)


def test_a_job_returns_the_score_of_the_method_that_is_tuned(capsys):
    scores = run("methods=[no_irs,apg]", "-m", "presets.apg.max_iterations=1,50")
    assert scores == pytest.approx([float(x) for x in column("sum_rate")[1::2]])
    assert scores[0] < scores[1] and "Sum rate of apg; higher" in capsys.readouterr().out
    (chosen,) = run("redraw=out", "score=no_irs")
    assert chosen == pytest.approx(float(column("sum_rate")[0]))


@pytest.mark.parametrize(
    ("methods", "main"), [((), "refined"), (("methods=[no_irs,refined]",), "no_irs")]
)
def test_the_main_method_is_refined_by_default_and_the_first_of_a_users_list(methods, main):
    imperfect = ("estimation_error=0.1", "outage=0.2", "max_iterations=1", "history=0")
    (score,) = run(*methods, *imperfect)
    rows = {row["method"]: row for row in read_csv("out/summary.csv")}
    assert [name for name in rows if name.endswith("_blind")] == [f"{main}_blind"]
    assert score == pytest.approx(float(rows[main]["objective_value"]))
    (study,) = load_studies([Path("out")])
    assert FIGURES["solution"](study, {}).get_suptitle().startswith(f"{rows[main]['label']}:")


@pytest.mark.parametrize(
    ("objective", "wanted", "wrong"),
    [("sum", "maximize", "minimize"), ("min_power", "minimize", "maximize")],
)
def test_a_sweeper_that_seeks_the_worst_is_refused(objective, wanted, wrong, monkeypatch, capsys):
    task = command._task

    def under_optuna(config):  # whose config has a direction; Hydra's own sweeper has none
        sweeper = HydraConfig.get().sweeper
        with flag_override(sweeper, ["struct", "readonly"], False):
            sweeper.direction = config.title
        return task(config)

    monkeypatch.setattr(command, "_task", under_optuna)
    options = (*MINE, "custom.mine.by=0", f"objective={objective}", "min_rate=0.01", "-m")
    assert len(run(*options, f"title={wanted}")) == 1
    with pytest.raises(SystemExit):
        run(*options, f"title={wrong}")
    assert f"add hydra.sweeper.direction={wanted}" in capsys.readouterr().err


@pytest.mark.parametrize(("objective", "worst"), [("sum", 0), ("min_power", 1)])
def test_a_missed_target_never_improves_the_score(objective, worst):
    assert run(*MINE, "custom.mine.by=0.9", f"objective={objective}", "min_rate=30") == [worst]


def test_only_a_method_that_needs_autograd_gets_it():
    evaluate(f"custom.adam._target_={OWN}.adam", f"custom.net._target_={OWN}.InNumpy", "methods=[]")
    expected, _ = own_methods.adam(PROBLEM, initial_point(PROBLEM))
    np.testing.assert_allclose(rates("adam"), sum_rate(PROBLEM, expected).detach(), 1e-4)
    assert rates("adam").mean() > rates("net").mean() and len(read_csv("out/curves.csv")) == 5


@pytest.mark.parametrize("depth", [10, None])
def test_a_whole_model_is_not_one_iteration(depth):
    network = UnfoldedAPG(1, layer=own_methods.Gate)
    network.trained_on = {"whole_model": {"iterations": depth}}
    save_network(network, "model.safetensors")
    (row,) = evaluate("methods=[]", "weights=model.safetensors", f"layer={OWN}.Gate")
    assert row["iterations"] == ("10.0" if depth else "") and not Path("out/curves.csv").exists()


def test_training_is_timed_once_and_shown_among_parts_and_on_a_redraw(monkeypatch, capsys):
    rows = [{"implementation": "<script>", "batch": 64, "ms": 12.3456, "MiB": None}]
    timer = SimpleNamespace(measure=mock.Mock(return_value=rows))
    monkeypatch.setitem(sys.modules, "unfold_irs.evaluation.training_speed", timer)
    monkeypatch.setattr("unfold_irs.evaluation.training_speed", timer, raising=False)
    for arguments in [["+parts.training_speed=[]"]] * 2 + [["redraw=out"]]:
        Path("out/training_speed.csv").unlink(missing_ok=True)
        run(*arguments)
        assert read_csv("out/training_speed.csv")[0]["ms"] == "12.3456"
        assert "<script>" in capsys.readouterr().out
        assert "&lt;script&gt;</td><td>64</td><td>12.3<" in Path("out/report.html").read_text()
    timer.measure.assert_called_once()
    monkeypatch.setattr("unfold_irs.evaluation.plan.package_digest", lambda: "edited")
    run("+parts.training_speed=[]")
    assert timer.measure.call_count == 2
