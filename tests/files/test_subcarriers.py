"""A file's F axis as the states of a draw."""

import re
import warnings

import pytest
import yaml

from tests.cli.parsing import settings_of
from tests.files.writers import (
    AXES,
    NAMES,
    as_stored_by,
    assert_same,
    tree_of,
    write_mat5,
    write_npz,
)
from tests.helpers import call, gaussian_problem
from unfold_irs import load_problem
from unfold_irs.dataset import configured_problem

WIDE = gaussian_problem(batch=24, power=2.0, weights=None)  # 4 draws of 6 subcarriers
FILE_AXES = {link: f"{letters[1:]}FB" for link, letters in AXES.items()}


@pytest.fixture
def wide(path):
    write_mat5(path, tree_of(WIDE, lambda x: x.reshape(4, 6, *x.shape[1:]).transpose(2, 3, 1, 0)))
    return path


@pytest.mark.parametrize(("states", "expected"), [("F", 6), (6, 6), (3, 3), (12, 12), (1, 1)])
def test_the_subcarriers_of_a_draw_are_its_states(states, expected, wide):
    with warnings.catch_warnings(action="error"):
        problem = load_problem(wide, axes=FILE_AXES, states=states)
    assert_same(problem, WIDE.replace(states=expected))


def test_a_power_for_each_draw_serves_its_subcarriers(wide):
    problem = load_problem(wide, axes=FILE_AXES, states="F", power=[1, 2, 3, 4])
    assert problem.power.view(4, 6).tolist() == [[watts] * 6 for watts in (1, 2, 3, 4)]


def test_subcarriers_with_their_own_phases_are_pointed_out(wide):
    with pytest.warns(UserWarning, match='6 subcarriers gets its own phases.*states="F"') as caught:
        assert_same(load_problem(wide, axes=FILE_AXES), WIDE)
    assert caught[0].filename == __file__
    typed = [f"data.path={wide}", *(f"data.axes.{link}={x}" for link, x in FILE_AXES.items())]
    with pytest.warns(UserWarning, match="say states=F;"):
        configured_problem(settings_of("evaluate", *typed))
    assert configured_problem(settings_of("train", *typed, "states=F")).states == 6


@pytest.mark.parametrize(("states", "message"), [(4, "no draw is cut"), ("B", '"F"'), (0, "whole")])
def test_states_that_do_not_fit_are_refused(states, message, wide):
    with pytest.raises(ValueError, match=f"states: .*{message}"):
        load_problem(wide, axes=FILE_AXES, states=states)


def test_f_needs_an_axis_of_that_name(path):
    write_mat5(path, tree_of(WIDE))
    with pytest.raises(ValueError, match="no entry of axes has it"):
        load_problem(path, states="F")
    with pytest.raises(ValueError, match="divides the 24 instances"):
        load_problem(path, states=5)


def write_simulators(path, tool, problem):
    """The links of ``problem``, whose draws are ``states`` subcarriers each, in a tool's shape."""
    tree = tree_of(problem, lambda x: x.reshape(-1, problem.states, *x.shape[1:]), NAMES)
    for link, name in NAMES.items():
        tree[name] = as_stored_by(tool, link, tree[name])
    write_npz(path, tree)


@pytest.mark.parametrize(
    ("tool", "draws", "antennas"),
    [("Sionna RT", 1, 3), ("DeepMIMO 4", 1, 3), ("Sionna RT", 2, 3), ("DeepMIMO 4", 1, 5)],
)
def test_a_simulators_subcarriers_do_not_pass_for_draws(tool, draws, antennas, path, capsys):
    problem = gaussian_problem(6 * draws, antennas, power=2.0, weights=None, states=6)
    write_simulators(path, tool, problem)
    with warnings.catch_warnings(action="error"):
        with pytest.raises((UserWarning, ValueError)) as caught:
            load_problem(path, names=NAMES)
        offered = eval(f"dict({re.search('axes=.*', str(caught.value))[0]})")
        assert_same(load_problem(path, names=NAMES, **offered | {"states": "F"}), problem)
        call("inspect", str(path))
        printed = yaml.safe_load(capsys.readouterr().out)["data"]
        assert_same(load_problem(**printed, states="F"), problem)


@pytest.mark.filterwarnings("error")
def test_draws_that_are_stated_or_in_matlabs_usual_shape_raise_no_doubt(path):
    problem = WIDE[:6].replace(states=6)
    write_simulators(path, "DeepMIMO 4", problem)
    assert load_problem(path, names=NAMES, axes={"direct": "K1NB"}).num_draws == 6
    assert load_problem(path, names=NAMES, states=6).num_draws == 1
    write_simulators(path, "SimRIS", problem)
    assert load_problem(path, names=NAMES).num_draws == 6
