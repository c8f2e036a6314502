"""The curves by layer show one quantity, say which, and have every layer."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.evaluation.commands import PROBLEM, evaluate
from tests.helpers import FIXTURES
from unfold_irs import UnfoldedAPG, save_network, solve
from unfold_irs.reporting.figures import FIGURES
from unfold_irs.reporting.style import styles
from unfold_irs.results.chunks import Goal
from unfold_irs.results.folder import load_studies

pytestmark = pytest.mark.usefixtures("here")


def drawn(folder="out"):
    """The panel of rate_vs_layers, and the notices beside it."""
    (study,) = load_studies([Path(folder)])
    figure = FIGURES["rate_vs_layers"](study, styles(x.method for x in study.results))
    return figure.axes[0], " ".join(study.notices)


@pytest.fixture
def deep():
    """Its steps are too long, so that its rate goes up and down."""
    network = UnfoldedAPG(30, step_beam=0.03, step_irs=3.0)
    save_network(network, "deep.safetensors")
    return network


def test_every_layer_is_drawn_as_each_draws_best_so_far_beside_as_many_iterations(deep):
    evaluate("methods=[apg,mm]", "weights=deep.safetensors", "chunk_size=3")
    panel, notices = drawn()
    history = solve(PROBLEM, "unfolded", weights=deep, history=True).history
    expected = history.cummax(1).values.mean(0)
    assert expected[-1] > history.mean(0).max() + 0.01
    np.testing.assert_allclose(panel.lines[2].get_ydata(), expected, 1e-4)
    assert [line.get_xdata()[-1] for line in panel.lines] == [30] * 3
    assert panel.get_ylabel() == "Sum rate, best so far (bit/s/Hz)"
    assert notices.count("curve") == 1 and "local weights is better than its answer" in notices


def test_a_network_that_history_cuts_is_named(deep):
    evaluate("weights=deep.safetensors", "history=5")
    notices = drawn()[1]
    assert "local weights is cut after 5" in notices and "APG is cut" not in notices


def test_a_row_that_grew_beside_a_deeper_network_is_not_padded_in_silence(deep):
    evaluate("draws=2")
    evaluate("weights=deep.safetensors")
    panel, notices = drawn()
    assert [len(line.get_xdata()) for line in panel.lines] == [21, 31]
    assert "APG is cut after 20" in notices


def test_the_curves_of_an_earlier_release_are_not_called_the_best_so_far():
    panel, notices = drawn(shutil.copytree(FIXTURES / "format2" / "results", "old"))
    assert "best so far" not in panel.get_ylabel() and "earlier release" in notices


@pytest.mark.parametrize(
    ("goal", "history", "expected"),
    [
        (Goal(maximised=False), [3, 1, 2], [3, 1, 1]),
        (Goal(), [0, -2, -1], [0, 0, 0]),
        (Goal(has_targets=True), [0, -2, 0, -1], [0, -2, -2, -1]),
        (Goal(maximised=False, has_targets=True), [0, 2, 0, 1], [0, 2, 2, 1]),
    ],
)
def test_the_best_follows_the_goal_and_is_never_a_missed_target(goal, history, expected):
    assert goal.mean_best_so_far(np.array([history])).tolist() == expected
