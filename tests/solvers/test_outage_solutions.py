import pytest
import torch

from tests.core.test_outage import share_below, with_error
from tests.helpers import GOALS, assert_feasible, gaussian_problem
from unfold_irs import APGLayer, Scenario, initial_point, solve, sum_rate
from unfold_irs.core.constants import NATS_PER_BIT
from unfold_irs.nn.tools import objective_of


@pytest.mark.parametrize(
    ("method", "goal"),
    [("refined", "sum"), ("refined", "min_power"), ("apg", "max_min"), ("unfolded", "floor")],
)
@pytest.mark.filterwarnings("ignore::unfold_irs.OutsideTrainingWarning")
def test_answers_keep_their_promises_and_beat_a_blind_design(method, goal):
    known = gaussian_problem(2, 6, power=30, dtype=torch.complex64, **GOALS[goal])
    problem, factor = with_error(known, 0.02, 6)
    limit = {} if method == "unfolded" else {"max_iterations": 20}
    answer, blind = solve(problem, method, **limit), solve(known, method, **limit)
    assert_feasible(problem, answer.point)
    assert answer.feasible.all()
    promised = answer.user_rates * NATS_PER_BIT
    assert 0.04 < share_below(problem, factor, answer.point, promised).max() < 0.06
    merit = objective_of(problem).merit
    assert merit(problem, answer.point).mean() > merit(problem, blind.point).mean()


def test_a_layer_learns_through_the_rates_that_hold():
    problem, _ = with_error(gaussian_problem(batch=1), 0.01, 3)
    start, step = initial_point(problem), 0.02

    def rate(layer):
        return sum_rate(problem, layer(problem, start)).sum()

    layer = APGLayer(step, 0.1, learn_steps=True).double()
    slope = torch.autograd.grad(rate(layer), next(layer.parameters()))[0].flatten()[0]
    with torch.no_grad():
        higher, lower = (rate(APGLayer(step * x, 0.1).double()) for x in (1.001, 1 / 1.001))
    assert float(slope) == pytest.approx(float(higher - lower) / 0.002, rel=0.01)


def test_one_group_is_served_alone_where_error_caps_the_rates_of_two():
    known = Scenario(num_tiles=4).sample(3)
    answer = solve(known.replace(power=1e3, error_covariance=5.0, outage=0.05), max_iterations=10)
    assert ((answer.group_rates > 0.1).sum(1) == 1).all()
