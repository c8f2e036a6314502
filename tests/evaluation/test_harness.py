import json
import re
import signal
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
import yaml

from tests.evaluation import own_methods
from tests.evaluation.commands import OWN, PROBLEM, evaluate, rates, refusal
from tests.helpers import (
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
    UnfoldedAPG,
    initial_point,
    load_problem,
    load_solution,
    save_network,
    shipped_network,
    solve,
    sum_rate,
    user_rates,
    with_estimation_error,
)
from unfold_irs.evaluation.baselines import numpy_apg, pymanopt_cg
from unfold_irs.reporting.figures import FIGURES
from unfold_irs.results.folder import load_studies

pytestmark = pytest.mark.usefixtures("here")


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
    evaluate(*options, "chunk_size=3", "presets.refined.chunk_size=1", folder="cut")
    assert len(list(Path("cut/chunks").iterdir())) == 2 + 2 + 4
    for method in ("apg_random", "random_irs", "refined"):
        np.testing.assert_allclose(rates(method, "whole"), rates(method, "cut"), rtol=1e-9)


def test_estimates_are_solved_and_the_truth_is_scored():
    evaluate("estimation_error=0.1")
    answer = solve(with_estimation_error(PROBLEM, 0.1, seed=0), "apg")
    np.testing.assert_allclose(rates("apg"), sum_rate(PROBLEM, answer.point), rtol=1e-4)


def test_a_sweep_from_a_file_and_the_command_line():
    Path("mine.yaml").write_text(
        "sweep:\n  power_dbm: [0, 20]\n  group_sizes: [[1], [2, 1]]\nseed: 4\n"
    )
    options = ("config=mine.yaml", "sweep.power_dbm=[10,30]", "methods=[apg]", "output_dir=out")
    call("evaluate", *TINY_EVALUATION, *options)
    rows = read_csv("out/summary.csv")
    assert [(row["power_dbm"], row["group_sizes"]) for row in rows] == [
        (p, g) for p in ("10", "30") for g in ("[1]", "[2, 1]")
    ]
    expected = solve(
        Scenario(num_tiles=9, group_sizes=(2, 1)).sample(4, seed=4), "apg"
    ).sum_rate.mean()
    assert float(rows[-1]["sum_rate"]) == pytest.approx(float(expected), rel=1e-5)


def test_cases_set_several_fields_and_are_set_against_the_baseline(capsys):
    cases = {"small": {"num_antennas": 2, "power_dbm": 10}, "crowd": {"group_sizes": [3, 3]}}
    rows = evaluate(f"cases={cases}", "shares=true", "methods=[apg,no_irs]")
    assert [row["case"] for row in rows] == ["small", "small", "crowd", "crowd"]
    problem = Scenario(num_tiles=9, **cases["small"]).sample(4)
    best, plain = (solve(problem, name).sum_rate.numpy() for name in ("apg", "no_irs"))
    shares = [float(rows[1][f"{x}share_of_baseline"]) for x in ("", "worst_")]
    assert shares == pytest.approx([plain.mean() / best.mean(), (plain / best).min()], rel=1e-4)
    assert "No surface reaches at least" in capsys.readouterr().out


def test_published_figures_stand_beside_ours_on_their_channel_model(capsys):
    options = ("methods=[unfolded]", "draws=2", "figures=[]", "save_solutions=npz")
    call("evaluate", "experiment=published", *options, "output_dir=out")
    problem = load_problem("out/solutions/unfolded.npz")
    assert problem.direct.abs().square().sum((1, 2)).tolist() == pytest.approx([400, 400], 1e-5)
    assert problem.power.tolist() == pytest.approx([10**0.5] * 2)
    for text in (capsys.readouterr().out, Path("out/report.html").read_text("utf-8")):
        assert "46.95" in text and "draws and the machines differ" in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("draws=1000000000", "draws: expected at most"),
        ("draws=50000000 sweep.power_dbm=[1,2,3,4,5,6,7,8,9,10,11]", "draws, sweep and methods"),
        ("draws=50000000 chunk_size=1", "draws and chunk_size"),
        ("draws=50000000 chunk_size=50000000", "chunk_size: expected at most"),
        ("draws=50000000 save_solutions=npz", "save_solutions: expected at most"),
        ("sweep.num_tiles=[9,10000000]", "num_tiles: expected at most"),
        (
            " ".join(
                f"sweep.{x}_gain={list(range(1, 102))}".replace(" ", "") for x in ("tx", "rx")
            ),
            "points",
        ),
        ("history=1000000000", "history: expected at most"),
        ("threads=100000", "threads: expected at most"),
        ("max_iterations=1000000000", "max_iterations: expected at most"),
        ("methods=[refined] presets.refined.num_starts=1000000000", "refined.num_starts"),
        ("link_gains=[1,1,1] scenario.direct_blocked=true", "direct_blocked: has no effect"),
        ("recompute=[agp]", "recompute: expected one of"),
        ("figure_methods=[agp]", "figure_methods: expected one of"),
        ("layer=mine.Gate", "give weights=FILE"),
        ("methods=[apg,mm] objective=max_min", "mm cannot"),
        ("methods=[apg,numpy_apg] min_rate=1", "numpy_apg cannot"),
    ],
)
def test_what_cannot_be_done_is_refused_before_any_work(options, message, here):
    assert message in refusal(*options.split())
    assert not list(here.iterdir())


def test_millions_of_draws_are_allowed_and_get_an_estimate(capsys):
    with pytest.raises(KeyboardInterrupt):
        evaluate("methods=[]", f"custom.mine._target_={OWN}.impatient", "draws=40000000")
    assert re.search(r"40,000,000 answers.*estimated time about", capsys.readouterr().err, re.S)


@pytest.mark.parametrize("form", ["attribute", "triple", "pair", "points"])
def test_an_own_function_may_return_a_history(form):
    evaluate("methods=[]", f"custom.mine._target_={OWN}.with_history", f"custom.mine.form={form}")
    beams, tiles = initial_point(PROBLEM)
    expected = [float(sum_rate(PROBLEM, Point(x * beams, tiles)).mean()) for x in (0.1, 0.5, 1)]
    assert [float(x["sum_rate"]) for x in read_csv("out/curves.csv")] == pytest.approx(
        expected, 1e-5
    )


def test_users_networks_run_side_by_side_each_with_its_curve():
    networks = {
        "gate": UnfoldedAPG(3, layer=own_methods.Gate, share=0.9),
        "mixed": UnfoldedAPG(2, layer=own_methods.Turn),
        "stock": UnfoldedAPG(4),
    }
    for name, network in networks.items():
        save_network(network, f"{name}.safetensors")
    rows = evaluate(
        "weights=[gate.safetensors, mixed.safetensors, stock.safetensors]",
        f"layer=[{OWN}.Turn, {OWN}.Gate]",
        f"custom.again={{solver: unfolded, weights: gate.safetensors, layer: {OWN}.Gate}}",
        "methods=[]",
    )
    assert [x["label"] for x in rows] == ["again", "Gate, gate", "Turn, mixed", "Unfolded, stock"]
    for row, network in zip(rows, (networks["gate"], *networks.values()), strict=True):
        expected = sum_rate(PROBLEM, network(PROBLEM)).detach()
        np.testing.assert_allclose(rates(row["method"]), expected, 1e-4)
        curve = [x for x in read_csv("out/curves.csv") if x["method"] == row["method"]]
        assert len(curve) == network.num_layers + 1
    assert "layer" in refusal("weights=gate.safetensors")


def test_a_network_can_be_repeated_to_any_depth():
    evaluate("methods=[]", "custom.deep={solver: unfolded, repeat: 5}", "history=100")
    expected = solve(PROBLEM, "unfolded", weights=shipped_network("unfolded").repeated(5))
    np.testing.assert_allclose(rates("deep"), expected.sum_rate, 1e-4)
    assert len(read_csv("out/curves.csv")) == 101


def test_a_shipped_network_can_be_named_in_place_of_a_file():
    evaluate("methods=[]", "custom.named={solver: unfolded, weights: unfolded_deep}", "history=0")
    np.testing.assert_allclose(rates("named"), solve(PROBLEM, "unfolded_deep").sum_rate, 1e-4)


def test_weights_outside_their_training_get_one_notice(capsys):
    network = UnfoldedAPG(2)
    network.trained_on = {"scenario": json.loads(json.dumps(vars(Scenario(num_tiles=9))))}
    save_network(network, "mine.safetensors")
    evaluate("methods=[]", "weights=mine.safetensors", "sweep.power_dbm=[10,20,30]")
    (notice,) = re.findall("outside its training.*", capsys.readouterr().out)
    assert "at 2 of 3 points: power_dbm 10, trained on 30; power_dbm 20" in notice
    options = ("methods=[unfolded]", "weights=mine.safetensors", "beyond_training=true")
    evaluate(*options, "states=2", folder="meant")
    printed = capsys.readouterr().out
    (notice,) = re.findall("Note.*outside .* training.*", printed)
    assert "local weights runs" in notice and "2 states, trained on one" in notice
    assert "The shipped weights were not retrained" in printed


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
        ("scaled", "custom.mine.tiles=.nan", "finite"),
        ("off_grid", "phase_bits=2", "2-bit grid"),
        ("with_history", "custom.mine.form=flat", "history: expected"),
        ("shapeless", "seed=0", "expected Point"),
        ("absent", "seed=0", "cannot build"),
        ("scaled", "custom.mine.bems=1", "bems"),
    ],
)
def test_bad_answers_are_refused(target, option, message):
    error = refusal(f"custom.mine._target_={OWN}.{target}", option)
    assert "mine" in error and message in error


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


def test_a_redraw_can_change_the_presentation():
    evaluate("methods=[apg,no_irs]")
    call("evaluate", "redraw=out", "baseline=no_irs", "figures=[distribution]", "title=Anew")
    assert float(read_csv("out/summary.csv")[0]["difference"]) > 0
    assert Path("out/figures/distribution.png").exists()
    assert "<h1>Anew" in Path("out/report.html").read_text("utf-8")


def test_the_picture_is_of_the_first_answer_of_the_users_method():
    evaluate(
        "seed=3", "chunk_size=3", f"custom.mine._target_={OWN}.scaled", "custom.mine.beams=0.1"
    )
    (study,) = load_studies([Path("out")])
    scenario = Scenario(num_tiles=9)
    np.testing.assert_allclose(study.results[1].example.positions, scenario.user_positions(1, 3)[0])
    problem = scenario.sample(1, seed=3)
    expected = user_rates(problem, own_methods.scaled(problem, 0.1))[0]
    bars = FIGURES["solution"](study, {}).axes[0].patches
    np.testing.assert_allclose([bar.get_height() for bar in bars], expected, 1e-4)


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


def test_the_profile_reports_latency_memory_and_arithmetic(capsys):
    options = ("profile.draws=1", "profile.arithmetic=true")
    (row,) = evaluate("methods=[preconditioned]", *options)
    assert float(row["layer_gflops"]) > 0 and float(row["peak_gflops"]) > 0
    assert "of this machine's measured peak" in capsys.readouterr().out
    assert {"latency_ms", "warm_up_s", "peak_mib", "solve_mib"} <= row.keys()
    assert float(row["latency_speed_up"]) == 1


def test_the_yardsticks_solve_the_same_problem():
    problem = gaussian_problem(antennas=5, groups=(1, 0, 1), power=10)
    start, expected = initial_point(problem), solve(problem, "apg")
    for yardstick, tolerance in ((numpy_apg, 1e-3), (pymanopt_cg, 1e-2)):
        assert_close(
            sum_rate(problem, Point(*yardstick(problem, start)[:2])), expected.sum_rate, tolerance
        )


def test_only_a_failure_of_autograd_brings_a_second_call():
    evaluate("methods=[]", f"custom.mine._target_={OWN}.by_gradient")
    assert (rates("mine") > 0).all()
    with pytest.raises(RuntimeError, match="upgrade"):
        evaluate("methods=[]", f"custom.mine._target_={OWN}.fails_once", folder="other")
