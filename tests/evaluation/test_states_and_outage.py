from pathlib import Path

import numpy as np
import pytest
import scipy.stats

from tests.evaluation.commands import OWN, PROBLEM, evaluate, rates, refusal
from tests.helpers import read_csv
from unfold_irs import (
    Scenario,
    load_problem,
    load_solution,
    save_problem,
    solve,
    sum_rate,
    user_rates,
    with_estimation_error,
)
from unfold_irs.results.chunks import read_chunk

pytestmark = pytest.mark.usefixtures("here")
STATES = Scenario(num_tiles=9).sample(4, states=3)
FILE = ("data.path=mine.npz", "scenario.num_tiles=null", "draws=null")
SHORT = "max_iterations=3"


def test_draws_and_intervals_count_draws_and_chunks_keep_them_whole():
    options = ("states=3", "methods=[apg_random]", "estimation_error=0.01", SHORT)
    evaluate(*options, "draws=3", "chunk_size=2")
    (row,) = evaluate(*options)
    answer = solve(with_estimation_error(STATES, 0.01, seed=0), "apg", "random", max_iterations=3)
    expected = sum_rate(STATES, answer.point).numpy()
    np.testing.assert_allclose(rates("apg_random"), expected, 1e-4)
    interval = scipy.stats.ttest_1samp(expected.reshape(4, 3).mean(1), 0).confidence_interval()
    for name in ("ci95", "objective_ci95"):
        assert float(row[name]) == pytest.approx((interval.high - interval.low) / 2, 1e-3)
    last = read_csv("out/instances.csv")[-1]
    assert (row["draws"], last["draw"], last["state"]) == ("4", "3", "2")
    seconds = sum(read_chunk(path)[0]["seconds"] for path in Path("out/chunks").iterdir())
    assert float(row["time_ms"]) == pytest.approx(1e3 * seconds / 4)


def test_a_draw_is_feasible_only_if_all_its_states_are():
    options = ("states=3", "methods=[]", f"custom.mine._target_={OWN}.scaled")
    evaluate(*options, folder="free")
    worst = rates("mine", "free", "worst_rate")
    target = np.sort(worst)[:2].mean()
    (row,) = evaluate(*options, f"min_rate={target}")
    assert float(row["feasible_share"]) == (worst.reshape(4, 3) > target).all(1).mean() == 0.75


def test_states_have_to_share_their_phases_unless_the_row_is_the_bound():
    assert "between a draw's 3 states" in refusal("states=3", f"custom.mine._target_={OWN}.apart")
    options = ("states=3", "methods=[phases_per_state,first_state]", "save_solutions=npz")
    evaluate(*options, "history=0", folder="rows")
    free = solve(STATES.replace(states=1))
    np.testing.assert_allclose(rates("phases_per_state", "rows"), free.sum_rate, 1e-4)
    held = load_solution("rows/solutions/first_state.npz").reflection
    np.testing.assert_allclose(held, free.reflection[::3].repeat_interleave(3, 0), atol=1e-4)


def test_a_file_is_split_by_draws_whatever_the_states():
    save_problem("mine.npz", STATES)
    split = ("data.split=test", "data.held_out=0.25", SHORT)
    assert [row["draws"] for row in evaluate(*FILE, *split, folder="own")] == ["1"]
    rows = evaluate(*FILE, *split, "sweep.states=[1,2]")
    assert [row["draws"] for row in rows] == ["3", "2"]
    assert rates("apg", column="instance").tolist() == [9, 10, 11, 8, 9, 10, 11]
    assert "states" in refusal(*FILE, "sweep.states=[5]")


@pytest.mark.parametrize("key", ["states=2", "outage=0.05"])
@pytest.mark.parametrize("method", ["mm", "numpy_apg"])
def test_a_method_that_cannot_take_a_key_is_refused_by_name(key, method):
    error = refusal(key, "estimation_error=0.01", f"methods=[apg,{method}]")
    assert f"{method} cannot solve" in error and key.partition("=")[0] in error


def test_promises_are_checked_on_the_true_channels_beside_the_blind_design(capsys):
    options = (
        "estimation_error=0.01",
        "outage=0.2",
        "draws=40",
        "chunk_size=30",
        "save_solutions=npz",
        SHORT,
    )
    robust, blind = evaluate(*options)
    truth = Scenario(num_tiles=9).sample(40)
    mean = Scenario(num_tiles=9).sample(40, realisation=None)
    seen = with_estimation_error(truth, 0.01, seed=0, outage=0.2, prior_mean=mean)
    exact = seen.replace(error_covariance=None, outage=None)
    saved = load_problem("out/solutions/apg.npz")
    assert saved.outage == 0.2 and saved.direct.allclose(seen.direct)
    for row, believed in ((robust, seen), (blind, exact)):
        point = solve(believed, "apg", max_iterations=3).point
        promised = user_rates(believed, point)
        missed = (user_rates(truth, point) < promised)[promised > 0].double().mean()
        assert float(row["missed_share"]) == pytest.approx(float(missed), abs=0.01)
        for name, on in (("promised_rate", believed), ("true_rate", truth), ("sum_rate", seen)):
            assert float(row[name]) == pytest.approx(float(sum_rate(on, point).mean()), 1e-3)
    assert 0.1 < float(robust["missed_share"]) < 0.3 < float(blind["missed_share"])
    assert {row["method"] for row in read_csv("out/curves.csv")} == {"apg"}
    assert "APG, ignoring the error" in capsys.readouterr().out
    assert "Missed" in Path("out/report.html").read_text("utf-8")


def test_an_unserved_user_has_no_promise_to_keep():
    options = ("estimation_error=0.1", "outage=0.2", "methods=[]")
    evaluate(*options, f"custom.mine._target_={OWN}.first_group_only")
    assert rates("mine", column="promises").tolist() == [2] * 4


@pytest.mark.parametrize("change", [{"states": 2}, {"extras": {"cost": np.ones(4)}}])
def test_a_file_that_differs_beside_its_channels_runs_again(change, capsys):
    for problem in (PROBLEM, PROBLEM.replace(**change)):
        save_problem("mine.npz", problem, overwrite=True)
        evaluate(*FILE, "methods=[no_irs]", SHORT)
    assert "the file in data.path changed" in capsys.readouterr().out


def test_a_file_of_estimates_has_no_true_channels():
    estimates = with_estimation_error(PROBLEM, 0.01, outage=0.05)
    save_problem("mine.npz", estimates)
    (row,) = evaluate(*FILE, "outage=0.2", "blind_row=false", SHORT)
    expected = solve(estimates.replace(outage=0.2), "apg", max_iterations=3).sum_rate
    np.testing.assert_allclose(rates("apg"), expected, 1e-3)
    assert "missed_share" not in row
    assert "expected true channels" in refusal(*FILE, "estimation_error=0.1")
