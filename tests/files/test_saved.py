import numpy as np
import pytest
import torch

from tests.files import writers
from tests.helpers import FIXTURES, GOALS, assert_close, gaussian_problem
from unfold_irs import load_problem, load_solution, save_problem, save_solution, solve, sum_rate
from unfold_irs.core.projections import FeasibleSet
from unfold_irs.dataset import configured_problem

each_suffix = pytest.mark.parametrize("suffix", ["npz", "mat"])
QUICKLY = {"method": "apg", "backend": "torch", "max_iterations": 2, "history": True}


def first_tile(problem, point):
    return point.reflection[:, 0].real


class Mine(FeasibleSet):
    pass


@each_suffix
@pytest.mark.parametrize(
    ("sizes", "goal"),
    [
        ((4, 4, 4, (1, 0, 1, 0)), {}),
        ((1, 1, 1, (0,)), {"min_rate": 0.1}),
        ((2, 3, 1, (0, 0)), {"objective": "min_power", "min_rate": [[0.1], [50.0]]}),
        ((2, 3, 2, (0, 1)), {"min_rate": [[0.1, 0.2], [0.3, 50.0]]}),
        *(((1, 3, 2), goal) for goal in GOALS.values()),
    ],
)
def test_saved_files_read_back_and_are_not_overwritten(suffix, sizes, goal, tmp_path):
    problem, path = gaussian_problem(*sizes, **goal), tmp_path / f"answer.{suffix}"
    solution = solve(problem, **QUICKLY)
    save_solution(path, solution, problem)
    with pytest.raises(ValueError, match="exists"):
        save_problem(path, problem)
    writers.assert_same(load_problem(path), problem)
    for name, value in vars(load_solution(path)).items():
        expected = getattr(solution, name)
        assert value == expected if isinstance(value, str) else torch.equal(value, expected)
        assert isinstance(value, str) or value.dtype == expected.dtype


@each_suffix
def test_format_1_opens_as_the_sum(suffix):
    path = FIXTURES / "format1" / f"solution.{suffix}"
    problem, solution = load_problem(path), load_solution(path)
    assert_close(sum_rate(problem, solution.point), solution.sum_rate, 1e-5)
    assert (problem.objective, problem.min_rate) == ("sum", None)
    assert torch.equal(solution.objective, solution.sum_rate) and solution.feasible.all()
    assert_close(solution.power, solution.beamformers.abs().square().sum((1, 2)), 1e-5)


@each_suffix
def test_format_2_opens(suffix):
    path = FIXTURES / "format2" / f"solution.{suffix}"
    problem, solution = load_problem(path), load_solution(path)
    assert_close(sum_rate(problem, solution.point), solution.sum_rate, 1e-5)
    assert problem.objective == "min_power" and problem.min_rate.tolist() == [[0.5, 0.25], [50, 1]]
    assert solution.feasible.tolist() == [True, False] and solution.power[0] < problem.power[0]
    assert_close(solution.objective[0], solution.power[0], 1e-6)


def extended(batch=4, antennas=2, groups=(1, 0, 1), states=2):
    """With states, channel error, and extras of the shapes, types and names that MATLAB lacks."""
    problem = gaussian_problem(batch, antennas, 3, groups)
    rows = problem.direct[:, :, None]
    extras = {
        "circuit": problem.power / 7,
        "column": problem.power[:, None],
        "é 1/2": problem.tx_irs,
        "2": problem.irs_user.real > 0,
        "count": torch.arange(batch),
    }
    covariance = 0.01 * rows.mH @ rows
    return problem.replace(states=states, error_covariance=covariance, outage=0.05, extras=extras)


@each_suffix
@pytest.mark.parametrize("sizes", [(4, 2, (1, 0, 1), 2), (1, 1, (0,), 1), (2, 2, (0, 1), 1)])
def test_states_errors_and_extras_are_saved(suffix, sizes, tmp_path):
    problem, path = extended(*sizes), tmp_path / f"problem.{suffix}"
    save_problem(path, problem)
    writers.assert_same(load_problem(path), problem)
    assert load_problem(path, states=1).states == 1
    assert load_problem(path, names={"error_covariance": None}).outage is None


@each_suffix
def test_format_3_opens(suffix):
    path = FIXTURES / "format3" / f"solution.{suffix}"
    problem, solution = load_problem(path), load_solution(path)
    assert (problem.states, problem.outage) == (2, 0.05)
    assert problem.extras["count"].tolist() == [0, 1, 2, 3]
    rows = problem.direct[:, :, None]
    assert_close(problem.error_covariance, 0.01 * rows.mH @ rows)
    assert torch.equal(solution.reflection[0], solution.reflection[1])


def test_a_users_file_gives_states_and_errors_only_if_they_are_meant(path):
    clean = writers.CLEAN
    writers.write_mat5(path, writers.tree_of(states=7.0, error_covariance=0.4, outage=0.1))
    expected = clean.replace(direct=clean.direct / 2, irs_user=clean.irs_user / 2, states=7)
    expected = expected.replace(error_covariance=0.1, outage=0.1)
    writers.assert_same(load_problem(path, noise_power=4), expected)
    writers.write_mat5(path, writers.tree_of(names=writers.NAMES, states=7.0, outage=0.1))
    writers.assert_same(load_problem(path, names=writers.NAMES))
    writers.write_mat5(path, writers.tree_of(error_covariance=0.4))
    with pytest.warns(UserWarning, match="error_covariance is not used"):
        writers.assert_same(load_problem(path))


def test_arguments_win_over_the_saved_goal(tmp_path):
    path = tmp_path / "problem.npz"
    save_problem(path, gaussian_problem(**GOALS["min_power"]))
    problem = load_problem(path, objective="max_min", min_rate=2)
    assert problem.objective == "max_min" and (problem.min_rate == 2).all()
    assert load_problem(path, objective="sum", names={"min_rate": None}).min_rate is None


@each_suffix
@pytest.mark.parametrize(
    ("key", "code", "name"),
    [("objective", first_tile, "first_tile"), ("feasible_set", Mine(), "Mine")],
)
def test_own_code_is_asked_for_again(suffix, key, code, name, tmp_path):
    path = tmp_path / f"problem.{suffix}"
    save_problem(path, gaussian_problem(**{key: code}))
    config = {"data": {"path": path}, "scenario": {}}
    for load in (lambda: load_problem(path), lambda: configured_problem(config)):
        with pytest.raises(ValueError, match=f"{key}: .*your own, .*{name}"):
            load()
    assert getattr(load_problem(path, **{key: code}), key) is code
    found = getattr(configured_problem(config | {key: f"{__name__}.{name}"}), key)
    assert found is code or isinstance(found, Mine)


def test_the_goal_is_no_key_of_data():
    with pytest.raises(ValueError, match="objective"):
        configured_problem({"data": {"path": "a.npz", "objective": "max_min"}, "scenario": {}})


def test_a_workspace_gives_a_goal_only_if_it_is_meant(tmp_path):
    path, rates = tmp_path / "workspace.mat", np.array([0.5, 1.0, 0.7])
    writers.write_mat5(path, writers.tree_of(objective=np.arange(9.0), min_rate=rates))
    with pytest.warns(UserWarning, match="min_rate is not used"):
        writers.assert_same(load_problem(path))
    floors = writers.CLEAN.replace(min_rate=rates)
    writers.assert_same(load_problem(path, names={"min_rate": "min_rate"}), floors)
    writers.write_mat5(path, writers.tree_of(objective="max_min", min_rate=rates))
    writers.assert_same(load_problem(path), floors.replace(objective="max_min"))


def test_a_goal_that_is_no_longer_text_does_not_become_the_sum(path):
    saved = {"unfold_irs_format_version": 2, "objective": {"value": "max_min"}}
    writers.write_npz(path, writers.tree_of(**saved))
    with pytest.raises(ValueError, match="objective: expected text"):
        load_problem(path)


def test_the_covariance_counts_towards_max_bytes(path):
    wide = gaussian_problem(antennas=100)  # links of 70 kB, and covariances of 2.4 MB
    writers.write_npz(path, writers.tree_of(wide, error_covariance=0.1, outage=0.1))
    assert load_problem(path, max_bytes=1e6, names={"error_covariance": None}).outage is None
    with pytest.raises(ValueError, match="past the size limit"):
        load_problem(path, max_bytes=1e6)
