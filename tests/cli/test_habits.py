"""The command line as people type it."""

import contextlib
import re
import shlex
import sys
from pathlib import Path

import pytest

from tests.cli.parsing import settings_of
from tests.helpers import ROOT, TINY_TRAINING, call, read_csv
from unfold_irs import __version__
from unfold_irs.cli import app
from unfold_irs.cli.arguments import for_hydra, value_of
from unfold_irs.cli.keys import keys_of
from unfold_irs.cli.user_config import read_user_config
from unfold_irs.cli.values import expanded, normalised
from unfold_irs.files.suggestions import in_hydra
from unfold_irs.results.runs import dotted

pytestmark = pytest.mark.usefixtures("here")
KEYS = {"evaluate": keys_of("evaluate"), "train": keys_of("train")}


@pytest.mark.parametrize(
    ("typed", "key", "expected"),
    [
        ("evaluate power_dbm=20", "scenario.power_dbm", 20),
        ("evaluate power_dbm=20 path=a.mat", "data.power_dbm", 20),
        ("evaluate --num-tiles 64", "scenario.num_tiles", 64),
        ("evaluate --power_dbm -10", "scenario.power_dbm", -10),
        ("evaluate --Draws=5", "draws", 5),
        ("evaluate draws = 5", "draws", 5),
        ("evaluate methods=[apg, mm] draws=5", "methods", ["apg", "mm"]),
        ("evaluate \"'methods=[apg]'\"", "methods", ["apg"]),
        ("evaluate group_sizes=(2, 3)", "scenario.group_sizes", [2, 3]),
        ("evaluate phase_bits=None", "phase_bits", None),
        ("evaluate experiment=Paper-Quick", "experiment", "paper_quick"),
        ("evaluate sweep.power_dbm=0:10:30", "sweep.power_dbm", [0, 10, 20, 30]),
        ("evaluate sweep.power_dbm=range(0, 40, 10)", "sweep.power_dbm", [0, 10, 20, 30]),
        ("evaluate scenario.power_dbm=0:10:20", "sweep.power_dbm", [0, 10, 20]),
        ("evaluate num_tiles=[4,9]", "sweep.num_tiles", [4, 9]),
        ("evaluate min_rate=1:2", "sweep.min_rate", [1, 2]),
        ("evaluate min_rate=[1,2]", "min_rate", [1, 2]),
        ("evaluate title=1:2", "title", "1:2"),
        ("evaluate custom.mine.mode=None", "custom.mine.mode", "None"),
        ("evaluate data.names.direct=A{2,1}", "data.names.direct", "A{2,1}"),
        ("evaluate data.names.direct=[S(1).h,S(2).h]", "data.names.direct", ["S(1).h", "S(2).h"]),
        ("evaluate data.names={a:A{1},b:None}", "data.names", {"a": "A{1}", "b": None}),
        ('evaluate path=a \'axes={"direct": "KN"}\'', "data.axes", {"direct": "KN"}),
        ('evaluate path=a axes={"direct": "KN"}', "data.axes", {"direct": "KN"}),
        ("evaluate \"data.names={'direct': None}\"", "data.names", {"direct": None}),
        ("evaluate 'data.path.direct=a=1 (2).csv'", "data.path.direct", "a=1 (2).csv"),
        ("evaluate channels=mine.draw", "channels._target_", "mine.draw"),
        ("evaluate pilots.length=[8,16]", "sweep.pilots.length", [8, 16]),
        ("evaluate channels.sizes=[8,16]", "channels.sizes", [8, 16]),
        ("train epochs=3", "training.epochs", 3),
        ("train layer=mine.Gate", "model.layer", "mine.Gate"),
        ("train trainer.max_time=00:01:00:00", "trainer.max_time", "00:01:00:00"),
    ],
)  # fmt: skip
def test_spellings_that_have_one_meaning(typed, key, expected):
    name, *words = shlex.split(typed)
    arguments, _ = for_hydra(words, KEYS[name])
    assert key in [argument.lstrip("+").partition("=")[0] for argument in arguments]
    assert value_of(key, arguments) == expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1:3", [1, 2, 3]),
        ("[30 : -10 : 5]", [30, 20, 10]),
        ("0:0.1:0.3", [0, 0.1, 0.2, 0.3]),
        ("1e2:1e2:2e2", [100, 200]),
        ("[-5 0:10:10, 25]", [-5, 0, 10, 25]),
        ("range(3)", [0, 1, 2]),
        ("np.arange(-1, 0, 0.5)", [-1, -0.5]),
        ("linspace(0,30,4)", [0, 10, 20, 30]),
        ("[1, 2]", None),
        ("random", None),
    ],
)
def test_ranges(text, expected):
    assert repr(expanded("key", text)) == repr(expected)


@pytest.mark.parametrize(
    "text", ["0:0:3", "3:1", "range(0)", "0:1e-9:1", "linspace(0,1)", "0:30:10"]
)
def test_ranges_that_are_slips(text):
    with pytest.raises(ValueError, match=r"^key: "):
        expanded("key", text)


def test_ranges_in_a_file_are_not_read_in_base_60():
    lines = ["title: é", "sweep:", "  a: 10:10:30 # dBm", "  scenario: {b: [1:2]}", "  c: range(2)"]
    Path("c.yaml").write_text("\r\n".join(lines), "utf-8")
    expected = {"a": [10, 20, 30], "scenario": {"b": [1, 2]}, "c": [0, 1]}
    assert read_user_config("c.yaml")[0]["sweep"] == expected


@pytest.mark.parametrize(
    ("key", "text", "read_as", "expected"),
    [
        ("scenario.num_tiles", "10:10:50", "sweep.num_tiles", [10, 20, 30, 40, 50]),
        ("scenario.num_tiles", "[4, 9]", "sweep.num_tiles", [4, 9]),
        ("scenario.power_dbm", "-10:10:10", "sweep.power_dbm", [-10, 0, 10]),
        ("scenario.power_dbm", "1:0.5:2", "sweep.power_dbm", [1, 1.5, 2]),
        ("data.power_dbm", "10:10:20", "sweep.power_dbm", [10, 20]),
        ("data.power_dbm", "[10, 20]", "", [10, 20]),
        ("min_rate", "1:2", "sweep.min_rate", [1, 2]),
        ("min_rate", "[1 2]", "", [1, 2]),
        ("states", "[2 4:4:8]", "sweep.states", [2, 4, 8]),
        ("outage", "linspace(0.1, 0.2, 2)", "sweep.outage", [0.1, 0.2]),
        ("sweep.num_tiles", "[range(4,9,4)]", "", [4, 8]),
        ("sweep.group_sizes", "[(2, 2), (3, 1)]", "", [[2, 2], [3, 1]]),
        ("scenario.group_sizes", "(2, 3)", "", [2, 3]),
        ("data.groups", "1:3", "", [1, 2, 3]),
        ("cases.a.min_rate", "1:2", "", [1, 2]),
        ("pilots.length", "8:8:16", "sweep.pilots.length", [8, 16]),
        ("channels.spread", "1:2", "sweep.channels.spread", [1, 2]),
        ("channels", "mine.draw", "channels._target_", "mine.draw"),
        ("seed", "010", "", 10),
        ("phase_bits", "None", "", None),
        ("data.noise_power", "1e-9", "", 1e-9),
        ("title", "1:2", "", "1:2"),
        ("axis_labels.num_tiles", "Tiles, $M$ (1:2)", "", "Tiles, $M$ (1:2)"),
        ("data.path", "2026_01", "", "2026_01"),
        ("custom.mine.clock", "1:30", "", "1:30"),
        ("custom.mine.codes", "[010, 1:30]", "", ["010", "1:30"]),
    ],
)
def test_a_value_means_the_same_typed_and_in_a_file(key, text, read_as, expected):
    lines = ["  " * depth + f"{word}:" for depth, word in enumerate(key.split("."))]
    Path("c.yaml").write_text("\n".join(lines) + f" {text}")
    _, contents = for_hydra(["config=c.yaml"], KEYS["evaluate"])
    assert {k: v for k, v in dotted(contents).items() if v != {}} == {read_as or key: expected}
    arguments, _ = for_hydra([f"{key}={text}"], KEYS["evaluate"])
    assert value_of(read_as or key, arguments) == expected


def test_the_command_line_wins_over_a_range_in_a_file():
    Path("c.yaml").write_text("scenario: {num_tiles: 10:10:50}")
    found = settings_of("evaluate", "config=c.yaml", "num_tiles=4")
    assert (found["scenario"]["num_tiles"], found["sweep"]) == (4, {})
    Path("c.yaml").write_text("scenario: {num_tiles: 10:10:50}\nsweep: {num_tiles: [4]}")
    with pytest.raises(ValueError, match="sweep sets num_tiles too"):
        for_hydra(["config=c.yaml"], KEYS["evaluate"])


def test_what_only_yaml_has_keeps_working():
    Path("c.yaml").write_text(
        "a: &a {x: 1:3, flag: yes}\nb: {<<: *a, y: '1:3'}\n"
        "sweep:\n  x: '1:2'\n  y:\n  - 1:2\n  - 5\n"
        "trainer: {max_time: 1:00:00:00}\ntitle:"
    )
    assert {k: v for k, v in read_user_config("c.yaml")[0].items() if k != "a"} == {
        "b": {"x": [1, 2, 3], "flag": True, "y": "1:3"},
        "sweep": {"x": [1, 2], "y": [1, 2, 5]},
        "trainer": {"max_time": "1:00:00:00"},
        "title": None,
    }


def test_ranges_make_the_jobs_of_a_multirun():
    arguments, _ = for_hydra(["power_dbm=0:10:20", "-m", "seed=range(2)"], KEYS["evaluate"])
    assert arguments == ["--multirun", "scenario.power_dbm=0,10,20", "seed=range(2)"]


def test_counts_and_names_reach_the_command_in_their_own_form():
    Path("c.yaml").write_text("draws: 1e1\ncustom: {Mine: {num_rounds: 2.0}}")
    typed = "config=c.yaml num_tiles=1e2 seed=1e3 sweep.num_antennas=[2.0,4e0] power_dbm=1e1"
    typed += " methods=[APG,No-IRS,mine] baseline=MM objective=Max-Min weights=None"
    found = settings_of("evaluate", *typed.split())
    numbers = [found["draws"], found["seed"], found["scenario"]["num_tiles"]]
    numbers += [found["sweep"]["num_antennas"], found["scenario"]["power_dbm"], found["custom"]]
    assert repr(numbers) == repr([10, 1000, 100, [2, 4], 10.0, {"Mine": {"num_rounds": 2.0}}])
    names = [found[key] for key in ("methods", "baseline", "objective", "weights")]
    assert names == [["apg", "no_irs", "Mine"], "mm", "max_min", None]


@pytest.mark.parametrize(
    ("name", "key", "meant"),
    [
        ("evaluate", "power", "scenario.power_dbm"),
        ("evaluate", "M", "scenario.num_tiles"),
        ("evaluate", "tiles", "scenario.num_tiles"),
        ("evaluate", "method", "methods"),
        ("evaluate", "scenario.draws", "draws"),
        ("evaluate", "data.objective", "objective"),
        ("evaluate", "axes", "data.axes"),
        ("evaluate", "experimnt", "experiment"),
        ("train", "training.lr", "training.learning_rate"),
        ("train", "training.num_layers", "model.num_layers"),
    ],
)
def test_an_unknown_key_gets_the_one_right_spelling(name, key, meant):
    assert KEYS[name].hint(key, has_file=False) == f" Did you mean {meant}?"


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("evaluate c.yaml", "config=c.yaml"),
        ("evaluate config=c.yaml", "scenario.power_dbm"),
        ("evaluate sweep.power_dbm=0:30:10", "sweep.power_dbm=0:10:30"),
        ("train model=mine.Gate", "model.layer=mine.Gate"),
    ],
)
def test_slips_get_the_one_right_spelling(typed, meant):
    Path("c.yaml").write_text("power_dbm: 3")
    name, *words = typed.split()
    with pytest.raises(ValueError, match=re.escape(f"Did you mean {meant}?")):
        for_hydra(words, KEYS[name])


def test_a_checkpoint_or_a_folder_leads_to_the_weights():
    def weights(name):
        return normalised({"weights": name}, KEYS["evaluate"])["weights"]

    run = Path("outputs/train/a")
    (run / "checkpoints").mkdir(parents=True)
    (run / "checkpoints/best.ckpt").touch()
    with pytest.raises(ValueError, match=r"weights\.safetensors that training writes"):
        weights("best.ckpt")
    (run / "weights.safetensors").touch()
    for name in ("best.ckpt", f"{run}/checkpoints/best.ckpt"):
        with pytest.raises(ValueError, match=rf"weights=\S*{run}/weights\.safetensors$"):
            weights(name)
    assert weights(str(run)) == f"{run}/weights.safetensors"


@pytest.mark.parametrize(
    "text", ["a b", "1e3", "null", "A{1}", 'a"b', "a\\", 'a\\"', "", "1K", "é"]
)
def test_suggested_text_stays_text(text):
    assert value_of("key", [f"key={in_hydra([text])}"]) == [text]


@pytest.mark.parametrize("name", ["evaluate", "train", "inspect"])
def test_the_version_is_ours(name, capsys):
    with contextlib.suppress(SystemExit):
        call(name, "--version")
    assert capsys.readouterr().out == f"unfold-irs {__version__}\n"


@pytest.mark.parametrize("name", KEYS)
def test_the_help_names_real_keys_only(name, capsys):
    call(name, "--help")
    text = capsys.readouterr().out
    shown = set(re.findall(r"([a-z][\w.]*)=\S", text)) - {"key", "power_dbm", "model.width"}
    assert {"objective", "min_rate", "layer" if name == "evaluate" else "model.layer"} <= shown
    known = {*KEYS[name].defaults, KEYS[name].group, "recipe"}
    assert {key.replace("sweep.", "scenario.") for key in shown} <= known
    assert all(choice in text for choice in KEYS[name].choices)


def test_the_hint_after_training_works_when_pasted(capsys, monkeypatch):
    Path("pasted.py").write_text(
        "import torch\n"
        "class Gate(torch.nn.Module):\n"
        "    def __init__(self, width):\n"
        "        super().__init__()\n"
        "        self.turn = torch.nn.Parameter(torch.zeros(width))\n"
        "    def forward(self, problem, point):\n"
        "        return point._replace(reflection=point.reflection * (1j * self.turn).exp())\n"
        "def utility(problem, point):\n"
        "    return 7 + point.reflection.imag.mean(1)\n"
    )
    monkeypatch.syspath_prepend(Path.cwd())
    own = ("layer=pasted.Gate", "model.width=4", "objective=pasted.utility")
    call("train", *TINY_TRAINING, *own, "mix=null", "num_tiles=4e0", "output_dir=a run, lr=1")
    python, script, *arguments = shlex.split(capsys.readouterr().out.splitlines()[-1])
    assert (python, script) == ("python", "evaluate.py")
    call("evaluate", *arguments, "methods=[]", "draws=2", "figures=[]", "output_dir=out")
    (row,) = read_csv("out/summary.csv")
    assert row["objective"] == "utility"


def test_the_hint_finds_the_other_script_from_any_folder(monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(ROOT / "train.py")])
    assert shlex.split(app.program("evaluate")) == ["python", str(ROOT / "evaluate.py")]
