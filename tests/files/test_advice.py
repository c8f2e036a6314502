"""What an error suggests works when it is pasted, and so does the config that is printed."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import yaml

from tests.cli.parsing import settings_of
from tests.files import writers
from tests.files.writers import AXES, CLEAN, NAMES, assert_same, links_of, tree_of
from tests.helpers import call, gaussian_problem
from unfold_irs import load_problem, save_problem
from unfold_irs.dataset import configured_problem

pytestmark = pytest.mark.usefixtures("here")
DIRECT, TX_IRS, IRS_USER = links_of()
SQUARE = gaussian_problem(batch=7, antennas=5, power=2.0, weights=None)
USERS = {f"h{k}": IRS_USER[:, k] for k in range(5)}
BARE = {"groups": None, "power": None}


def with_parts(array):
    return np.stack([array[0].real, array[0].imag], -1)


#: A file, and the problem in it; None where the first suggestion is one of several readings.
FILES = {
    "other names": (tree_of(names=NAMES), CLEAN),
    "odd names": (
        tree_of(names={"direct": "Hd, 'é\"", "tx_irs": "null", "irs_user": "1e3"}),
        CLEAN,
    ),
    "direct unnamed": (tree_of(names={"direct": "Hd"}), CLEAN),
    "equal sizes": (tree_of(SQUARE, np.transpose, NAMES), None),
    "one cell": (tree_of(**dict.fromkeys(AXES), A=[DIRECT, TX_IRS, IRS_USER]), CLEAN),
    "parts on an axis": (tree_of(form=with_parts, names=NAMES), CLEAN[0]),
    "parts apart": (tree_of(direct=None, Hd_re=DIRECT.real, Hd_im=DIRECT.imag), CLEAN),
    "each user": (tree_of(irs_user=None, **USERS), CLEAN),
    "no surface": (tree_of(tx_irs=None, irs_user=None), None),
    "no groups or power": (tree_of(**BARE), None),
    "two powers": (tree_of(power_dbm=0.0), CLEAN),
    "two structs": (tree_of(direct=None, a={"direct": DIRECT}, b={"direct": 0 * DIRECT}), CLEAN),
    "weights as text": (tree_of(weights="equal"), CLEAN),
}


def first_suggestion(message, start):
    found = re.search(rf"(?m) ('?{start}.*)$", message.split("Variables:")[0])
    assert found, message
    return found[1]


def load_by_pasting(path, **options):
    for _ in range(4):
        try:
            return load_problem(path, **options), options
        except ValueError as error:
            options |= eval(f"dict({first_suggestion(str(error), '[a-z_]+=')})")
    pytest.fail(f"still refused with {options}")


@pytest.mark.parametrize("case", FILES)
def test_suggestions_work_in_python_and_on_the_command_line(case):
    tree, expected = FILES[case]
    writers.write_pt("mine.pt", tree)
    problem, options = load_by_pasting("mine.pt")
    assert options
    if expected is not None:
        assert_same(problem, expected)

    arguments, settings = ["data.path=mine.pt"], {"data": {"path": "mine.pt"}, "scenario": {}}
    for _ in range(4):
        try:
            return assert_same(configured_problem(settings), problem)
        except ValueError as error:
            arguments += shlex.split(first_suggestion(str(error), r"data\."))
        settings = settings_of("evaluate", *arguments)
    pytest.fail(f"still refused with {arguments}")


def test_suggestions_for_files_and_sizes():
    Path("all").mkdir()
    writers.write_npz("all/a.npz", tree_of())
    writers.write_npz("all/b.npz", {"direct": 0 * DIRECT})
    problem, options = load_by_pasting("all", max_bytes=1000)
    assert_same(problem)
    assert options["names"] == {"direct": "a.npz:direct"}


@pytest.mark.parametrize(
    "names", [{"tx_irs": "A{2}", "irs_user": "A{3}"}, {"tx_irs": "G{1}", "irs_user": "Hr{1}"}]
)
def test_a_direct_link_in_a_cell_is_not_dropped(names):
    cells = tree_of(form=list, names=NAMES) if "G" in names["tx_irs"] else FILES["one cell"][0]
    writers.write_mat5("mine.mat", cells)
    problem, _ = load_by_pasting("mine.mat", names=names)
    assert_same(problem, CLEAN[: len(problem)])


def test_the_listing_has_every_variable_and_element(capsys):
    many = {f"x{i}": float(i) for i in range(40)}
    writers.write_mat5("my file.mat", many | {"A": [DIRECT, DIRECT], "s": {"B": ["a", TX_IRS]}})
    with pytest.raises(ValueError, match="more; to list them all") as caught:
        load_problem("my file.mat")
    command, file = str(caught.value).split("python -m unfold_irs.cli.")[1].split(" ", 1)
    call(command, *shlex.split(file))
    output = capsys.readouterr().out
    for line in ("x0: ", "x39: ", "A{2}: [7, 5, 3] complex", "s.B{1}: text", "s.B{2}: [7, 10, 3]"):
        assert line in output


@pytest.mark.parametrize(
    "case", ["other names", "odd names", "one cell", "parts on an axis", "parts apart", "each user"]
)
def test_the_printed_config_loads_the_file(case, capsys):
    tree, expected = FILES[case]
    writers.write_pt("mine.pt", tree | {"line\nbreak: [": 1.0})
    call("inspect", "mine.pt")
    assert_same(load_problem(**yaml.safe_load(capsys.readouterr().out)["data"]), expected)


def test_the_commands_take_the_printed_config(capsys):
    writers.write_mat5("bare.mat", tree_of(names=NAMES, **BARE))
    save_problem("ours.mat", SQUARE)
    for name in ("bare", "ours"):
        capsys.readouterr()
        call("inspect", f"{name}.mat")
        Path("mine.yaml").write_text(capsys.readouterr().out)
        assert len(configured_problem(settings_of("evaluate", "config=mine.yaml"))) == 7


def test_listing_a_missing_file_gives_one_line(capsys):
    with pytest.raises(SystemExit, match="1"):
        call("inspect", "absent.mat")
    assert capsys.readouterr().err == "error: absent.mat: no such file\n"


PHASES = np.exp(1j * TX_IRS[:, :, 0].real)
BEAMS = DIRECT / np.linalg.norm(DIRECT, axis=(1, 2), keepdims=True)


@pytest.mark.parametrize(
    "tree",
    [
        {"theta_all": PHASES, "w_all": DIRECT},
        {"v": PHASES.T, "X": IRS_USER},
        {"Phi": PHASES[:, None] * np.eye(10), "H1": TX_IRS},
        {"F": BEAMS, "H1": TX_IRS},
        {"F": BEAMS.T, "H1": TX_IRS.T},
    ],
    ids=" ".join,
)
def test_stored_phases_and_beams_are_not_offered_as_links(tree, capsys):
    writers.write_mat5("results.mat", tree)
    call("inspect", "results.mat")
    assert "No variables fit" in capsys.readouterr().out
    with pytest.raises(ValueError) as caught:
        load_problem("results.mat")
    assert "perhaps" not in str(caught.value)


@pytest.mark.parametrize("fixed", [1e-3 * np.exp(1j * TX_IRS.real), TX_IRS[[0] * 7]])
def test_links_of_one_power_are_still_found_among_results(fixed, capsys):
    writers.write_mat5("all.mat", {"F": BEAMS, "v": PHASES, "A": DIRECT, "B": fixed, "E": IRS_USER})
    call("inspect", "all.mat")
    names = yaml.safe_load(capsys.readouterr().out)["data"]["names"]
    assert names == {"direct": "A", "tx_irs": "B", "irs_user": "E"}


def test_a_swept_power_serves_a_file_without_one():
    writers.write_npz("mine.npz", tree_of(power=None))
    settings = settings_of("evaluate", "data.path=mine.npz", "data.power_dbm=0:10:20")
    assert settings["sweep"] == {"power_dbm": [0, 10, 20]}
    assert configured_problem(settings).power.tolist() == pytest.approx([1e-3] * 7)
