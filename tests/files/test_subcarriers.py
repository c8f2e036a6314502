"""A file's F axis as the states of a draw."""

import warnings

import pytest

from tests.cli.parsing import settings_of
from tests.files.writers import AXES, assert_same, tree_of, write_mat5
from tests.helpers import gaussian_problem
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
