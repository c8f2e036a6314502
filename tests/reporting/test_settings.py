"""What the numbers mean: the settings that a report names, a redraw's keys, and merged jobs."""

import html
import re
import shutil
from pathlib import Path

import pytest
import yaml

from tests.evaluation.commands import OWN, contents, evaluate
from tests.helpers import TINY_EVALUATION, call, read_csv
from unfold_irs import UnfoldedAPG, save_network

pytestmark = pytest.mark.usefixtures("here")
QUICK = ("methods=[start_only]", "history=0")


def captions(folder="out"):
    """Those of both LaTeX files, and of the page's tables and figures."""
    tex = (Path(folder, name).read_text("utf-8") for name in ("table.tex", "compact.tex"))
    found = [re.search(r"\\caption\{(.*)\}", text)[1].replace(r"\_", "_") for text in tex]
    page = html.unescape(Path(folder, "report.html").read_text("utf-8"))
    below = re.findall(r'</details>\s*<p class="quiet">(.*?)</p>', page, re.S)
    return found + below + re.findall("<figcaption>(.*?)<code>", page, re.S)


def column(name, folder="out"):
    return [row[name] for row in read_csv(f"{folder}/summary.csv")]


@pytest.mark.parametrize(
    ("keys", "words", "name", "value"),
    [
        ("estimation_error=0.1", "estimation error (NMSE) = 0.1", "estimation_error", "0.1"),
        ("sweep.estimation_error=[0.1]", "(NMSE) = 0.1", "estimation_error", "0.1"),
        ("cases.only.estimation_error=0.1", "(NMSE) = 0.1", "estimation_error", "0.1"),
        ("estimation_error=0.1 outage=0.2", "outage 0.2", "outage", "0.2"),
        ("states=2", "2 states", "states", "2"),
        ("min_rate=0.5", "targets of 0.5", "min_rate", "0.5"),
        ("phase_bits=2", "phase bits b = 2", "phase_bits", "2"),
        ("max_iterations=3", "iteration cap = 3", "max_iterations", "3"),
        ("objective=max_min", "objective = max_min", "objective", "max_min"),
        (f"feasible_set={OWN}.PerAntenna", "PerAntenna", "feasible_set", f"{OWN}.PerAntenna"),
        ("scenario.rician_direct=0", "Rician factor, direct link = 0", "rician_direct", "0"),
        ("scenario.power_dbm=20", "20 dBm", "power_dbm", "20"),
        ("link_gains=[1,2,3]", "link gains = ", "link_gains", "[1, 2, 3]"),
    ],
)
def test_every_caption_and_the_summary_name_a_setting(keys, words, name, value):
    evaluate(*QUICK, *keys.split())
    assert [words in caption for caption in captions()] == [True] * 3
    assert set(column(name)) == {value}


def test_a_key_that_the_report_has_never_heard_of_is_named_too():
    evaluate(*QUICK)
    assert not any("=" in caption for caption in captions())
    record = yaml.safe_load(Path("out/config.yaml").read_text())
    record["config"]["hardware"] = {"phase_noise": 0, "unset": None}
    Path("out/config.yaml").write_text(yaml.safe_dump(record))
    call("evaluate", "redraw=out", "figures=[distribution]")
    assert ["hardware: phase noise = 0;" in caption for caption in captions()] == [True] * 4
    assert column("hardware.phase_noise") == ["0"]


@pytest.mark.parametrize(
    ("keys", "name", "values"),
    [
        ("cases={a:{},b:{estimation_error:0.1}}", "estimation_error", ["", "0.1"]),
        ("sweep.tx_gain=[1,3] scenario.rx_gain=${scenario.tx_gain}", "rx_gain", ["1", "3"]),
        ("custom.own={solver:no_irs,phase_bits:null} phase_bits=1", "phase_bits", ["1", ""]),
        ("custom.own={solver:apg,max_iterations:2} max_iterations=1", "max_iterations", ["1", "2"]),
    ],
)
def test_a_setting_that_differs_between_rows_is_given_for_each(keys, name, values):
    call("evaluate", *TINY_EVALUATION, *QUICK, *keys.split(), "output_dir=out")
    assert column(name) == values
    assert all("differing between rows" in caption for caption in captions())


def test_a_caption_leaves_a_swept_setting_to_its_axis_and_a_presets_cap_to_its_label():
    evaluate(*QUICK, "sweep.power_dbm=[10,20]", "methods=[start_only,apg_20]")
    assert all("N 4, M 9, groups of 2, 2; 4 draws" in caption for caption in captions())


def test_a_redraw_applies_labels_also_to_trained_networks_and_twins(capsys):
    save_network(UnfoldedAPG(2), "mine.safetensors")
    options = ("weights=mine.safetensors", "estimation_error=0.1", "outage=0.2", "history=0")
    evaluate("methods=[]", f"custom.own._target_={OWN}.scaled", *options)
    Path("labels.yaml").write_text("custom: {own: {label: 'Own $x$', math: true}}")
    call("evaluate", "redraw=out", "config=labels.yaml", "presets.unfolded_local.label=Ours")
    assert column("label") == ["Own $x$", "Ours", "Own $x$, ignoring the error"]
    assert "Own $x$ &" in Path("out/compact.tex").read_text("utf-8")
    assert "Ours is mine.safetensors" in capsys.readouterr().out


def test_a_redraw_refuses_by_name_what_it_cannot_apply(capsys):
    evaluate(*QUICK, "seed=1")
    before = contents("out")
    Path("mine.yaml").write_text("estimation_error: 0.1")
    for argument, named in {
        "draws=9": "draws: redraw",
        "seed=0": "seed: redraw",  # the default, but not this run's
        "scenario.power_dbm=3": "scenario.power_dbm: redraw",
        "presets.apg.tau=3": "presets.apg.tau: redraw",
        "config=mine.yaml": "estimation_error: redraw",
        "experiment=phase_bits": "redraw computes nothing",
        "presets.mm.label=M": "presets.mm.label: expected",
    }.items():
        with pytest.raises(SystemExit):
            call("evaluate", "redraw=out", argument)
        assert named in capsys.readouterr().err
    assert contents("out") == before
    call("evaluate", *TINY_EVALUATION, *QUICK, "seed=1", "redraw=out")  # the run's own command


@pytest.mark.parametrize(
    ("output_dir", "report"), [("e/s${seed}", "e"), ("e/${seed}/x", "e"), ("s${seed}", "merged")]
)
def test_a_multirun_reports_all_its_jobs_wherever_they_are(output_dir, report):
    call("evaluate", "-m", *TINY_EVALUATION, *QUICK, "seed=1,2", f"output_dir={output_dir}")
    assert column("seed", report) == ["1", "2"] and not list(Path().rglob(".jobs*"))
    shutil.move(f"{report}/summary.csv", "first.csv")
    call("evaluate", f"redraw={report}")
    assert read_csv(f"{report}/summary.csv") == read_csv("first.csv")
