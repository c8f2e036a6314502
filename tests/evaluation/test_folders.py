import importlib
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.evaluation.commands import OWN, PROBLEM, contents, evaluate, rates, refusal
from tests.helpers import FIXTURES, call, read_csv
from unfold_irs import UnfoldedAPG, save_network, save_problem
from unfold_irs.evaluation import code_hashes
from unfold_irs.results.chunks import read_chunk, write_chunk
from unfold_irs.results.folder import load_studies, read_evaluation
from unfold_irs.results.runs import claimed, locked, read_record

pytestmark = pytest.mark.usefixtures("here")
USERS_CODE = {
    "mine.py": """
import torch
from unfold_irs import initial_point, sum_rate

def method(problem):
    from kit import tools
    beams, tiles = initial_point(problem)
    return 1.0 * tools.scale() * beams, tiles

def utility(problem, point):
    return 1.0 * sum_rate(problem, point)

class Layer(torch.nn.Module):
    def __init__(self, share):
        super().__init__()
        self.share = torch.nn.Parameter(torch.tensor(float(share)))

    def forward(self, problem, point):
        return 1.0 * self.share * point.beamformers, point.reflection
""",
    "kit/__init__.py": "",
    "kit/tools.py": "from .deep.constants import SCALE\n\ndef scale():\n    return SCALE\n",
    "kit/deep/constants.py": "SCALE = 1.0\n",
    "unrelated.py": "SCALE = 1.0\n",
}


def forget_modules():
    for name in [x for x in sys.modules if x.split(".")[0] in ("mine", "kit")]:
        del sys.modules[name]
    importlib.invalidate_caches()


@pytest.fixture
def edit(here, monkeypatch):
    """Writes `USERS_CODE`, and gives a function that changes a file as between two commands."""
    for name, text in USERS_CODE.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(text)
    monkeypatch.syspath_prepend(here)

    def change(name):
        Path(name).write_text(USERS_CODE[name].replace("1.0", "0.25"))
        forget_modules()

    forget_modules()
    yield change
    forget_modules()


@pytest.mark.parametrize("name", ["mine.py", "kit/deep/constants.py", "unrelated.py"])
def test_an_edited_method_runs_again_and_the_rest_is_reused(name, edit, capsys):
    option = "custom.own._target_=mine.method"
    evaluate(option)
    before, old = contents("out/chunks"), rates("own")
    edit(name)
    evaluate(option)
    printed = capsys.readouterr().out
    if name == "unrelated.py":
        assert contents("out/chunks") == before and "4 answers of each of apg, own" in printed
        return
    assert (rates("own") < old).all()
    module = name.removesuffix(".py").replace("/", ".")
    assert f"Run again: own ({module} changed)" in printed and "4 answers of apg" in printed
    call("evaluate", "redraw=out/superseded/1")
    assert rates("own", "out/superseded/1").tolist() == old.tolist()


def test_an_edited_objective_runs_again(edit, capsys):
    options = ("objective=mine.utility", "max_iterations=1")
    evaluate(*options, "methods=[apg,apg_random]")
    edit("mine.py")
    evaluate(*options)
    np.testing.assert_allclose(rates("apg", column="objective_value"), rates("apg") / 4)
    assert "those of apg_random has changed" in capsys.readouterr().out


def test_an_edit_of_the_package_runs_again_and_an_upgrade_does_not(monkeypatch, capsys):
    Path("package/core").mkdir(parents=True)
    monkeypatch.setattr(code_hashes, "_ROOT", Path("package"))
    evaluate()
    Path("package/core/rates.py").write_text("edited")
    evaluate()
    assert "Run again: apg (unfold_irs changed)" in capsys.readouterr().out
    Path("package/core/rates.py").write_text("upgraded")
    monkeypatch.setattr("unfold_irs.__version__", "99")
    before = contents("out/chunks")
    evaluate()
    assert contents("out/chunks") == before and "another release" in capsys.readouterr().out
    evaluate("recompute=[apg]")
    assert contents("out/chunks").keys() == before.keys() and contents("out/chunks") != before


def test_a_file_with_another_power_runs_again():
    options, results = ("data.path=mine.npz", "scenario.num_tiles=null"), []
    for power in (1, 0.1):
        save_problem("mine.npz", PROBLEM.replace(power=power), overwrite=True)
        results.append(float(evaluate(*options)[0]["sum_rate"]))
    assert results[1] < results[0] - 1


def test_a_folder_grows_to_what_one_run_gives_and_keeps_its_files():
    evaluate("draws=2", "methods=[apg_random]", "save_solutions=npz")
    kept = contents("out/chunks")
    whole = ("sweep.num_tiles=[4,9]", "methods=[no_irs,apg_random]", "save_solutions=npz")
    evaluate("draws=3", "sweep.num_tiles=[4]", *whole[1:], "chunk_size=2")
    rows = evaluate(*whole)
    assert kept.items() <= contents("out/chunks").items()
    expected = evaluate(*whole, folder="whole")
    for key in ("method", "num_tiles", "draws"):
        assert [row[key] for row in rows] == [row[key] for row in expected]
    np.testing.assert_allclose(rates("apg_random"), rates("apg_random", "whole"), 1e-6)
    assert len(list(Path("out/solutions").glob("*-point*"))) == 4


def test_a_method_added_alone_joins_the_others_on_its_own_draws(capsys):
    evaluate()
    apg, added = evaluate("methods=[no_irs]", "draws=2", "presets.no_irs.label=Bare")
    assert (apg["draws"], added["draws"], added["label"]) == ("4", "2", "Bare")
    assert float(added["difference"]) == pytest.approx((rates("no_irs") - rates("apg")[:2]).mean())
    assert "not asked for now: other results of apg" in capsys.readouterr().out


@pytest.mark.parametrize(
    "change",
    [
        *("seed=1", "draws=3", "scenario.power_dbm=3", "presets.apg.tau=9", "min_rate=1"),
        "sweep.start=null",
    ],
)
def test_another_config_is_refused_and_nothing_changes(change):
    evaluate("sweep.start=[random]")
    before = contents("out")
    assert "different config" in refusal("sweep.start=[random]", change)
    assert contents("out") == before


def test_an_experiment_of_several_parts_is_refused_in_a_runs_folder(capsys):
    evaluate()
    before = contents("out")
    with pytest.raises(SystemExit):
        call("evaluate", "experiment=fairness", "output_dir=out")
    assert "different config" in capsys.readouterr().err and contents("out") == before


def test_an_edited_layer_or_retrained_weights_run_again_and_other_weights_are_refused(edit, capsys):
    import mine

    options = ("methods=[]", "weights=a.safetensors", "layer=mine.Layer")
    for name, share in (("a", 1), ("b", 0.5), ("c", 0.7)):
        save_network(UnfoldedAPG(2, layer=mine.Layer, share=share), f"{name}.safetensors")
    (first,) = evaluate(*options)
    assert "weights=[a.safetensors,b.safetensors]" in refusal(*options, "weights=b.safetensors")
    Path("c.safetensors").replace("a.safetensors")
    (second,) = evaluate(*options)
    edit("mine.py")
    (third,) = evaluate(*options)
    assert float(first["sum_rate"]) > float(second["sum_rate"]) > float(third["sum_rate"])
    printed = capsys.readouterr().out
    assert "(the weights changed)" in printed and "(mine changed)" in printed


def test_a_folder_in_use_is_refused_until_it_is_free():
    with locked(Path("out")):
        assert "another run is using out" in refusal()
    assert len(evaluate()) == 1


def test_a_strangers_results_are_not_overwritten():
    Path("out").mkdir()
    Path("out/summary.csv").write_text("mine")
    assert "already has summary.csv" in refusal()
    assert Path("out/summary.csv").read_text() == "mine"


def test_runs_that_disagree_do_not_merge_in_silence(edit, capsys):
    evaluate("custom.own._target_=mine.method", folder="a")
    edit("mine.py")
    evaluate("custom.own._target_=mine.method", folder="b")
    call("evaluate", "redraw=[a,b]", "output_dir=both")
    printed = capsys.readouterr().out
    assert "own has other results" in printed and "APG has other" not in printed


@pytest.mark.parametrize("version", ["format1", "format2", "format3"])
def test_stored_results_redraw(version):
    shutil.copytree(FIXTURES / version / "results", "old")
    expected = read_csv("old/summary.csv")
    Path("old/summary.csv").unlink()
    call("evaluate", "redraw=old")
    for old, new in zip(expected, read_csv("old/summary.csv"), strict=True):
        for key, value in old.items():
            assert new[key] == value or float(new[key]) == pytest.approx(float(value))
    assert Path("old/figures/rate_vs_sweep.pdf").exists()
    assert Path("old/figures/solution.pdf").exists() == (version == "format3")


@pytest.mark.parametrize("more", ["draws=6", "sweep.power_dbm=[30,20]"])
def test_a_row_never_spans_releases(more, monkeypatch, capsys):
    evaluate("sweep.power_dbm=[30]")
    old = contents("out/chunks")
    monkeypatch.setattr("unfold_irs.__version__", "99")
    evaluate("sweep.power_dbm=[30]", more)
    (study,) = load_studies([Path("out")])
    releases = [result.releases for result in study.results]
    if more == "draws=6":
        assert releases == [{"99"}] and "never mixes releases" in capsys.readouterr().out
        assert [*contents("out/superseded/1/chunks").values()] == [*old.values()]
    else:
        assert releases[0] != releases[1] == {"99"}
        assert old.items() <= contents("out/chunks").items()


def test_a_row_that_already_spans_releases_is_named_and_then_mended(capsys):
    evaluate("chunk_size=2")
    path = min(Path("out/chunks").iterdir())
    facts, arrays = read_chunk(path)
    write_chunk(path, facts | {"release": "0.0.1"}, arrays)
    call("evaluate", "redraw=out")
    assert "averages the draws of two releases" in capsys.readouterr().out
    evaluate("chunk_size=2")
    assert "two releases" not in capsys.readouterr().out
    assert read_chunk(path)[0]["release"] != "0.0.1"


def test_a_released_folder_grows_and_merges(capsys):
    shutil.copytree(FIXTURES / "format1" / "results", "old")
    kept = contents("old/chunks")
    more = ("draws=3", "methods=[apg,unfolded,no_irs]", "sweep.num_tiles=[4,9,16]", "figures=[]")
    call("evaluate", *more, "output_dir=old")
    assert kept.items() <= contents("old/chunks").items()
    assert [row["draws"] for row in read_csv("old/summary.csv")] == ["3"] * 9
    printed = capsys.readouterr().out
    assert "6 answers of each of apg, unfolded" in printed and "another release" in printed

    call("evaluate", *more, "objective=max_min", "output_dir=fair")
    call(
        "evaluate", f"redraw=[{FIXTURES / 'format1/results'},fair]", "figures=[]", "output_dir=all"
    )
    assert [row["objective"] for row in read_csv("all/summary.csv")] == ["sum"] * 4 + [
        "max_min"
    ] * 9


def test_a_preset_that_changed_since_the_release_is_no_other_config():
    shutil.copytree(FIXTURES / "format1" / "results", "out")
    text = Path("out/config.yaml").read_text()
    steps = "{step_beam: 0.01, step_irs: 6, tau: %d}"
    entry = f"unfolded_untrained: {{solver: unfolded, untrained: {steps}}}"
    options = ("methods=[unfolded_untrained]", "sweep.num_tiles=[4]", "threads=null")
    Path("out/config.yaml").write_text(text.replace("  presets:", f"  presets:\n    {entry % 7}"))
    assert "untrained" in refusal(*options)
    Path("out/config.yaml").write_text(text.replace("  presets:", f"  presets:\n    {entry % 1}"))
    assert "unfolded_untrained" in {row["method"] for row in evaluate(*options)}


def test_a_redefined_preset_runs_again_and_the_earlier_default_history_is_no_other_config(capsys):
    evaluate(
        "methods=[apg,unfolded_deep]",
        "presets.unfolded_deep={solver: unfolded, repeat: 5}",
        "history=20",
    )
    assert "history was 20" in refusal("history=30")
    evaluate("methods=[apg,unfolded_deep]", "presets.unfolded_deep={solver: unfolded}")
    printed = capsys.readouterr().out
    assert "unfolded_deep (its preset changed)" in printed and "4 answers of apg" in printed


@pytest.mark.parametrize("version", ["format1", "format2"])
def test_a_record_cut_anywhere_is_called_damaged(version):
    text = (FIXTURES / version / "results" / "config.yaml").read_text("utf-8").rstrip()
    line_ends = [i + 1 for i, character in enumerate(text) if character == "\n"]
    for length in sorted(
        {*range(0, 20), *range(0, len(text), 97), *line_ends[::6], *line_ends[-4:]}
    ):
        Path("config.yaml").write_text(text[:length], "utf-8")
        with pytest.raises(ValueError, match=r"^config\.yaml: damaged"):
            read_evaluation(Path("config.yaml"))


def test_commands_name_a_record_that_is_cut_short():
    evaluate(f"custom.mine._target_={OWN}.scaled")
    with claimed(Path("run/train_config.yaml"), {"seed": 0, "epochs": 2}, "", ()):
        assert read_record(Path("run/train_config.yaml"))["config"]["epochs"] == 2
    for path in (Path("out/config.yaml"), Path("run/train_config.yaml")):
        path.write_text("".join(path.read_text().splitlines(keepends=True)[:-2]))
    assert "config.yaml: damaged" in refusal()
    with pytest.raises(ValueError, match="damaged"), claimed(path, {"seed": 0}, "", ()):
        pass


def test_damaged_local_weights_stop_only_a_run_that_asks_for_them(capsys):
    path = Path("outputs/train/a/weights.safetensors")
    path.parent.mkdir(parents=True)
    path.write_bytes(b"half of a file")
    assert str(path) in refusal(f"weights={path}")
    assert [row["method"] for row in evaluate()] == ["apg"]
    assert f"left out: {path}" in capsys.readouterr().out
