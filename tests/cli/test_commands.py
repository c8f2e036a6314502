import codecs
import io
from dataclasses import fields
from pathlib import Path
from unittest import mock

import pytest
import yaml

from tests.files.writers import write_mat5
from tests.helpers import ROOT, TINY_EVALUATION, call, read_csv
from unfold_irs import Scenario, save_problem, solve
from unfold_irs.cli.user_config import read_user_config

pytestmark = pytest.mark.usefixtures("here")
CONF = ROOT / "conf"


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("evaluate drwas=3", "drwas: no such setting. Did you mean draws?"),
        ("evaluate +drwas=3", "Did you mean draws?"),
        ("evaluate scenario.num_tile=3", "Did you mean num_tiles?"),
        ("evaluate sweep.num_tile=[3]", "Did you mean num_tiles?"),
        ("evaluate sweep.num_tiles=[3,0]", "num_tiles: expected a whole number"),
        ("evaluate sweep.num_tiles=3,4", "list"),
        ("evaluate draws=many", "draws: expected a whole number"),
        ("evaluate draws", "draws"),
        ("evaluate draws=[1", "draws=[1"),
        ("evaluate seed=${nothing}", "nothing"),
        ("evaluate scenario=3", "scenario"),
        ("evaluate data=a.mat", "data.path=a.mat"),
        ("evaluate ~data", "needs data"),
        ("evaluate scenario={num_tile:3}", "num_tile"),
        ("evaluate feasible_set=collections.UserString", "without arguments"),
        ("train model=3", "expected one of"),
        ("evaluate presets=3", "presets"),
        ("evaluate profile=3", "profile"),
        ("evaluate parts=3", "parts"),
        ("evaluate experiment=papr", "paper"),
        ("evaluate methods=[agp]", "no preset 'agp'"),
        ("evaluate presets.apg.tua=1", "unknown key 'tua'"),
        ("evaluate presets.agp.tau=1", "presets.agp"),
        ("evaluate figures=[pie]", "figures: expected one of"),
        ("evaluate data.path=absent.mat", "absent.mat: no such file"),
        ("evaluate data.power=1", "data.path is not set"),
        ("evaluate data.path=a.mat scenario.power_dbm=1", "no effect"),
        ("evaluate weights=absent", "no such file: absent"),
        ("evaluate config=absent.yaml", "no such file: absent.yaml"),
        ("evaluate redraw=absent", "no such folder"),
        ("train trainng.epochs=1", "Did you mean training?"),
        ("train training.epochs=0", "training.epochs: expected"),
        ("train model.stp_irs=1", "Did you mean step_irs?"),
        ("train model=precondition", "preconditioned"),
        ("train model=preconditioned scenario.num_tiles=9", "mix=null"),
        ("train trainer.accelerator=abacus", "abacus"),
        ("train data.path=absent.mat", "no such file"),
    ],
)
def test_mistakes_get_a_short_message_and_leave_nothing(command, message, capsys, here):
    with pytest.raises(SystemExit, match="1"):
        call(*command.split())
    error = capsys.readouterr().err
    assert message in error and "Traceback" not in error and len(error.splitlines()) < 25
    assert not list(here.iterdir())


@pytest.mark.parametrize("path", sorted(CONF.glob("experiment/*.yaml")), ids=lambda path: path.stem)
def test_every_experiment_runs(path):
    config = yaml.safe_load(path.read_text())
    if path.stem in ("paper", "speed"):  # their parts run by themselves, and two others as wholes
        assert all(path.with_stem(part).exists() for part in config["parts"])
        return
    shrink = [
        "draws=2",
        "max_iterations=2",
        "figures=[]",
        "profile.draws=0",
        "profile.training=false",
        "threads=1",
        "history=2",
        "presets.search.num_starts=4",
    ]
    shrink += [
        "sweep.num_tiles=[4]",
        "sweep.num_antennas=[2]",
        "sweep.power_dbm=[0]",
        "sweep.max_iterations=[2]",
    ]
    shrink += ["pilots.prior_draws=50"] * ("pilots" in config)
    call("evaluate", f"experiment={path.stem}", *shrink, "output_dir=out")
    rows = read_csv("out/summary.csv")
    assert {row["experiment"] for row in rows} == set(config.get("parts", [path.stem]))
    optional = {name for name, x in config.get("presets", {}).items() if x.get("optional")}
    assert {row["method"] for row in rows} >= set(config.get("methods", [])) - optional


def test_the_default_evaluation_has_every_method():
    call("evaluate", *TINY_EVALUATION, "max_iterations=20", "output_dir=out")
    assert {row["method"] for row in read_csv("out/summary.csv")} >= {
        *("refined", "preconditioned", "unfolded", "unfolded_untrained", "apg", "apg_20", "mm"),
        *("random_irs", "no_irs"),
    }


def test_the_slurm_config_composes(capsys):
    call(
        "evaluate",
        "hydra/launcher=slurm",
        "hydra.launcher.partition=short",
        "--cfg",
        "hydra",
        "-p",
        "hydra.launcher",
    )
    launcher = yaml.safe_load(capsys.readouterr().out)
    assert launcher["_target_"].endswith("SlurmLauncher") and launcher["cpus_per_task"] == 2


def test_configs_agree_with_the_code():
    common, presets, model = (
        yaml.safe_load((CONF / f"{x}.yaml").read_text())
        for x in ("common", "presets", "recipe/evolution")
    )
    assert Scenario(**common["scenario"]) == Scenario()
    assert list(common["scenario"]) == [field.name for field in fields(Scenario)]
    assert (
        presets["presets"]["unfolded_untrained"]["untrained"].get("layer", "apg")
        == model["model"]["layer"]
    )


def test_a_matlab_file_from_the_command_line():
    problem = Scenario(num_tiles=9).sample(3)
    stored = {"Hd": problem.direct.conj() / 1e3, "G": problem.tx_irs, "Hr": problem.irs_user / 1e3}
    write_mat5("my données, v2.mat", {name: x.numpy(force=True).T for name, x in stored.items()})
    call(
        "evaluate",
        *(
            "data.path=my données, v2.mat",
            "data.names={direct:Hd,tx_irs:G}",
            "data.names.irs_user=Hr",
        ),
        *(
            "data.axes.direct=NKB",
            "data.conjugate=[direct]",
            "data.noise_power=1e-6",
            "data.power_dbm=30",
        ),
        *("data.groups=[1,1,2,2]", "methods=[refined]", "figures=[]", "output_dir=2026"),
    )
    (row,) = read_csv("2026/summary.csv")
    assert float(row["sum_rate"]) == pytest.approx(float(solve(problem).sum_rate.mean()), rel=1e-3)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_yaml_as_editors_save_it(encoding, newline):
    Path("c.yaml").write_bytes(
        newline.join(["title: é", "data:", "  noise_power: 1e-9", ""]).encode(encoding)
    )
    assert read_user_config("c.yaml")[0] == {"title": "é", "data": {"noise_power": 1e-9}}


def test_yaml_pasted_from_a_web_page():
    Path("c.yaml").write_text("sweep:\n  num_tiles: [1, 2]\n".replace(" ", "\xa0"), "utf-8")
    assert read_user_config("c.yaml")[0] == {"sweep": {"num_tiles": [1, 2]}}


def test_a_terminal_without_unicode_still_gets_the_table():
    with mock.patch("sys.stdout", io.TextIOWrapper(io.BytesIO(), "ascii")) as terminal:
        call("evaluate", *TINY_EVALUATION, "methods=[apg]", "title=Café")
        terminal.flush()
    assert b"Caf?" in terminal.buffer.getvalue()


def test_forgotten_noise_is_noted_beside_the_results(capsys):
    save_problem("raw.npz", Scenario(num_tiles=4, noise_dbm_per_hz=-40).sample(2))
    call("evaluate", "data.path=raw.npz", "methods=[apg]", "figures=[]", "output_dir=out")
    assert "noise_power" in capsys.readouterr().err
    assert "noise_power" in Path("out/report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ("title: é".encode("cp1252"), "save the file as UTF-8"),
        ("draws: 1".encode("utf-16-le"), "save the file as UTF-8"),
        (b"sweep:\n\tnum_tiles: [1]", "line 2.*tabs"),
        (b"draws: 1\ndraws: 2", "line 2.*duplicate"),
        (b"sweep: &a {scenario: *a}", "not valid YAML"),
        (b"title: ${oops", "not valid YAML"),
        (b"- 1", "expected YAML keys"),
        (b"draws=3", "expected YAML keys"),
        (codecs.BOM_UTF8, "expected YAML keys"),
        (b"a: !!python/object/apply:os.getcwd []", "line 1"),
    ],
)
def test_unusable_yaml_is_explained(contents, message):
    Path("c.yaml").write_bytes(contents)
    with pytest.raises(ValueError, match=message):
        read_user_config("c.yaml")
