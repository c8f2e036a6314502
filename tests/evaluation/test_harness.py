import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
import yaml

from tests.helpers import (
    FIXTURES,
    TINY_EVALUATION,
    assert_close,
    call,
    gaussian_problem,
    read_csv,
    run,
    spawn,
)
from unfold_irs import (
    APGLayer,
    Point,
    Scenario,
    initial_point,
    load_problem,
    load_solution,
    solve,
    sum_rate,
    with_estimation_error,
)
from unfold_irs.evaluation.baselines import numpy_apg, pymanopt_cg

OWN = "tests.evaluation.own_methods"
PROBLEM = Scenario(num_tiles=9).sample(4)
pytestmark = pytest.mark.usefixtures("here")


def evaluate(*arguments, folder="out"):
    call("evaluate", *TINY_EVALUATION, "methods=[apg]", *arguments, f"output_dir={folder}")
    return read_csv(f"{folder}/summary.csv")


def rates(method, folder="out"):
    rows = read_csv(f"{folder}/instances.csv")
    return np.array([float(row["sum_rate"]) for row in rows if row["method"] == method])


def test_the_summary_is_paired_on_the_same_draws():
    _, row = evaluate("methods=[apg,unfolded]")
    expected = solve(PROBLEM, "unfolded").sum_rate.double().numpy()
    np.testing.assert_allclose(rates("unfolded"), expected, rtol=1e-5)
    paired = scipy.stats.ttest_rel(rates("unfolded"), rates("apg")).confidence_interval()
    difference, interval = float(row["difference"]), float(row["difference_ci95"])
    assert (difference - interval, difference + interval) == pytest.approx(tuple(paired))
    assert float(row["sum_rate"]) == pytest.approx(expected.mean(), rel=1e-5)
    assert [row[x] for x in ("start", "backend", "precision", "threads")] == [
        "informed",
        "numba",
        "complex64",
        "1",
    ]
    record = yaml.safe_load(Path("out/config.yaml").read_text())
    assert record["config"]["seed"] == 0 and "torch" in record["versions"]


def test_chunks_change_no_rate():
    options = ("methods=[apg_random,random_irs,refined]", "estimation_error=0.01")
    evaluate(*options, folder="whole")
    evaluate(*options, "chunk_size=3", folder="cut")
    for method in ("apg_random", "random_irs", "refined"):
        np.testing.assert_allclose(rates(method, "whole"), rates(method, "cut"), rtol=1e-9)


def test_estimates_are_solved_and_the_truth_is_scored():
    evaluate("estimation_error=0.1")
    answer = solve(with_estimation_error(PROBLEM, 0.1), "apg")
    np.testing.assert_allclose(rates("apg"), sum_rate(PROBLEM, answer.point), rtol=1e-4)


def test_a_sweep_from_a_file_and_the_command_line():
    Path("mine.yaml").write_text(
        "sweep:\n  power_dbm: [0, 20]\n  group_sizes: [[1], [2, 1]]\nseed: 4\n"
    )
    rows = evaluate("config=mine.yaml", "sweep.power_dbm=[10,30]")
    assert [(row["power_dbm"], row["group_sizes"]) for row in rows] == [
        (p, g) for p in ("10", "30") for g in ("[1]", "[2, 1]")
    ]
    expected = solve(
        Scenario(num_tiles=9, group_sizes=(2, 1)).sample(4, seed=4), "apg"
    ).sum_rate.mean()
    assert float(rows[-1]["sum_rate"]) == pytest.approx(float(expected), rel=1e-5)


def test_own_functions_and_modules_are_scored_by_the_harness():
    evaluate(
        f"custom.boast._target_={OWN}.boastful",
        "custom.layer._target_=unfold_irs.APGLayer",
        "custom.layer.tau=3",
    )
    start = initial_point(PROBLEM)
    np.testing.assert_allclose(rates("boast"), sum_rate(PROBLEM, start), rtol=1e-5)
    np.testing.assert_allclose(
        rates("layer"), sum_rate(PROBLEM, APGLayer(tau=3)(PROBLEM, start)), rtol=1e-5
    )


@pytest.mark.parametrize(
    ("target", "option", "message"),
    [
        ("scaled", "custom.mine.beams=1.01", "power used over the budget"),
        ("scaled", "custom.mine.tiles=0.9", "modulus"),
        ("scaled", "custom.mine.tiles=nan", "finite"),
        ("off_grid", "phase_bits=2", "2-bit grid"),
        ("shapeless", "seed=0", "expected Point"),
        ("absent", "seed=0", "cannot build"),
        ("scaled", "custom.mine.bems=1", "bems"),
    ],
)
def test_bad_answers_are_refused(target, option, message, capsys):
    with pytest.raises(SystemExit, match="1"):
        evaluate(f"custom.mine._target_={OWN}.{target}", option)
    last = capsys.readouterr().err.splitlines()[-1]
    assert "mine" in last and message in last


@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
def test_a_stopped_run_carries_on_to_the_same_rates(name):
    options = ("methods=[]", f"custom.mine._target_={OWN}.fragile", "chunk_size=1")
    Path("signal").write_text(name)
    allow_interrupt = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    with spawn(
        "evaluate", *TINY_EVALUATION, *options, "output_dir=out", **allow_interrupt
    ) as process:
        output = process.communicate()[0]
    assert process.returncode != 0 and "Traceback" not in output
    assert len(list(Path("out/chunks").iterdir())) == 2
    evaluate(*options)
    assert len(Path("calls").read_text()) == 5
    evaluate(*options, folder="whole")
    assert rates("mine").tolist() == rates("mine", "whole").tolist()


@pytest.mark.parametrize(
    "change",
    ["seed=1", "draws=5", "scenario.power_dbm=3", "presets.apg.tau=9", "experiment=paper_quick"],
)
def test_another_config_is_refused_and_nothing_changes(change, capsys):
    evaluate()
    before = {path: path.read_bytes() for path in Path("out").rglob("*") if path.is_file()}
    with pytest.raises(SystemExit):
        evaluate(change)
    assert "different config" in capsys.readouterr().err
    assert before == {path: path.read_bytes() for path in Path("out").rglob("*") if path.is_file()}


def test_a_strangers_results_are_not_overwritten():
    Path("out").mkdir()
    Path("out/summary.csv").write_text("mine")
    with pytest.raises(SystemExit):
        evaluate()
    assert Path("out/summary.csv").read_text() == "mine"


def test_results_of_format_1_redraw():
    shutil.copytree(FIXTURES / "format1" / "results", "old")
    expected = read_csv("old/summary.csv")
    Path("old/summary.csv").unlink()
    call("evaluate", "redraw=old")
    for old, new in zip(expected, read_csv("old/summary.csv"), strict=True):
        assert (new["method"], new["num_tiles"]) == (old["method"], old["num_tiles"])
        assert float(new["sum_rate"]) == pytest.approx(float(old["sum_rate"]))
    assert Path("old/figures/rate_vs_sweep.pdf").exists()


def test_a_redraw_can_change_the_presentation():
    evaluate("methods=[apg,no_irs]")
    call("evaluate", "redraw=out", "baseline=no_irs", "figures=[distribution]", "title=Anew")
    assert float(read_csv("out/summary.csv")[0]["difference"]) > 0
    assert Path("out/figures/distribution.png").exists()
    assert "<h1>Anew" in Path("out/report.html").read_text("utf-8")


def test_separate_runs_merge():
    evaluate("scenario.power_dbm=10", folder="a")
    evaluate("scenario.power_dbm=20", "methods=[apg,no_irs]", folder="b")
    call("evaluate", "redraw=[a,b]", "output_dir=both")
    rows = read_csv("both/summary.csv")
    assert [(row["power_dbm"], row["method"]) for row in rows] == [
        ("10", "apg"),
        ("20", "apg"),
        ("20", "no_irs"),
    ]


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_launchers_merge_into_one_report(launcher):
    Path("mine.yaml").write_text("methods: [preconditioned_torch]\n")
    run(
        "evaluate",
        "-m",
        f"hydra/launcher={launcher}",
        *TINY_EVALUATION,
        "config=mine.yaml",
        "scenario.power_dbm=10,30",
    )
    (folder,) = Path("outputs/evaluate").iterdir()
    rows = read_csv(folder / "summary.csv")
    assert [row["power_dbm"] for row in rows] == ["10", "30"] and (folder / "report.html").exists()
    expected = solve(PROBLEM, "preconditioned", backend="torch").sum_rate.mean()
    assert float(rows[1]["sum_rate"]) == pytest.approx(float(expected), rel=1e-4)


def test_saved_solutions_recompute():
    evaluate("save_solutions=mat", "chunk_size=3", "phase_bits=2")
    solution = load_solution("out/solutions/apg.mat")
    np.testing.assert_allclose(
        sum_rate(load_problem("out/solutions/apg.mat"), solution.point), rates("apg"), rtol=1e-4
    )


def test_the_profile_reports_latency_and_memory():
    (row,) = evaluate("methods=[unfolded_torch]", "profile.draws=1")
    assert {"latency_ms", "warm_up_s", "peak_mib", "solve_mib"} <= row.keys()
    assert float(row["latency_speed_up"]) == 1


def test_the_yardsticks_solve_the_same_problem():
    problem = gaussian_problem(antennas=5, groups=(1, 0, 1), power=10)
    start, expected = initial_point(problem), solve(problem, "apg")
    for yardstick, tolerance in ((numpy_apg, 1e-3), (pymanopt_cg, 1e-2)):
        assert_close(
            sum_rate(problem, Point(*yardstick(problem, start)[:2])), expected.sum_rate, tolerance
        )
