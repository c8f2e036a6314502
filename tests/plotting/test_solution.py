import io

import matplotlib as mpl
import numpy as np
import pytest
import torch

from tests.helpers import gaussian_problem
from unfold_irs import Point, Scenario, initial_point, plot_solution, user_rates
from unfold_irs.core.rates import reception_at
from unfold_irs.plotting.solution import DEGREES

pytestmark = pytest.mark.filterwarnings("error")
SMALL = Scenario(num_tiles=6)


def panels(figure):
    return {axes.get_title(): axes for axes in figure.axes}


def test_the_panels_show_the_chosen_instance_by_group_and_change_no_setting():
    problem = gaussian_problem(min_rate=[0.5, 1.0, 0.7], error_covariance=0.01, outage=0.05)
    point, order, before = initial_point(problem), [1, 0, 2, 4, 3], dict(mpl.rcParams)
    shown = panels(plot_solution(problem, Point(point[0].requires_grad_(), point[1]), -2))
    assert dict(mpl.rcParams) == before
    rates = shown["Rates at 5% outage"]
    heights = [bar.get_height() for bar in rates.patches]
    assert heights == pytest.approx(user_rates(problem, point)[1, order].tolist())
    assert [line[0, 1] for line in rates.collections[0].get_segments()] == [0.5, 1.0, 0.7]
    gains = 10 * reception_at(problem, point).gains[1, order].T.log10().detach()
    assert np.allclose(shown["From beams to users"].images[0].get_array(), gains)
    phases = shown["Phases of the tiles"].images[0].get_array().compressed()
    assert np.allclose(phases, point.reflection[1].angle().rad2deg())


def test_the_patterns_peak_where_matched_beams_point():
    clear = dict.fromkeys(("rician_tx_irs", "rician_irs_user"), 1e12)
    scenario = Scenario(
        8, 256, (1,), user_centre_m=(60, 50, 5), user_radius_m=1, direct_blocked=True, **clear
    )
    problem = scenario.sample(1)
    shown = panels(plot_solution(problem, initial_point(problem), scenario=scenario))
    for title, angle in (("Transmitter's beams", -33.3), ("Surface's beams", 31)):
        assert DEGREES[shown[title].lines[0].get_ydata().argmax()] == pytest.approx(angle, abs=1.5)
    assert shown["Surface's beams"].collections[0].get_offsets()[0, 0] == pytest.approx(31, abs=1.5)
    assert shown["Phases of the tiles"].images[0].get_array().shape == (16, 16)


@pytest.mark.parametrize(("seed", "given"), [(0, False), (1, True), (1, False)])
def test_users_stand_where_they_were_drawn_or_are_left_out(seed, given):
    problem, users = SMALL.sample(2, seed, states=2), SMALL.user_positions(2, seed, states=2)
    figure = plot_solution(
        problem, initial_point(problem), 3, SMALL, positions=users if given else None
    )
    dots = [x.get_offsets().tolist() for x in panels(figure)["From above"].collections]
    assert dots == ([users[3, :, :2].tolist()] if given or seed == 0 else [])


@pytest.mark.parametrize(
    ("scenario", "amplitude"), [(Scenario(1, 1, (1,)), 0), (Scenario(2, 1009, (9,) * 11), 3)]
)
def test_extreme_sizes_and_amplitudes_are_drawn(scenario, amplitude):
    problem = scenario.sample(1)
    beams, tiles = initial_point(problem)
    figure = plot_solution(problem, Point(beams, amplitude * tiles), scenario=scenario)
    figure.savefig(io.BytesIO(), dpi=20)
    shown = panels(figure)
    assert ("Amplitudes of the tiles" in shown) == bool(amplitude)
    assert [x.get_text() for x in shown["Phases of the tiles"].texts] == ["No surface"] * (
        not amplitude
    )


@pytest.mark.parametrize(
    "bad",
    [
        *({"index": x} for x in (2, -3, 0.5, True, "0")),
        {"scenario": Scenario()},
        {"scenario": "paper"},
        {"positions": np.zeros((4, 3))},
        {"positions": np.zeros((4, 2)), "scenario": SMALL},
        {"solution": Point(torch.ones(1, 4, 2), torch.ones(1, 6))},
        {"problem": SMALL},
    ],
)
def test_bad_arguments_are_named(bad):
    problem = SMALL.sample(2)
    with pytest.raises(ValueError, match=f"^{next(iter(bad))}.*: expected"):
        plot_solution(**{"problem": problem, "solution": initial_point(problem)} | bad)
