"""What training climbs, and the batches that it climbs it on."""

import numpy as np
import pytest
import torch
from torch import nn

from tests.helpers import assert_close, gaussian_problem
from unfold_irs import (
    Point,
    Scenario,
    UnfoldedAPG,
    group_rates,
    initial_point,
    solve,
    sum_rate,
    use_backend,
)
from unfold_irs.channels.mix import ScenarioMix
from unfold_irs.training.data import Synthetic, reachable_rates
from unfold_irs.training.evolution import evolution_loss
from unfold_irs.training.objective import (
    _clipped,
    backpropagation_loss,
    normalised,
    score,
    with_all_layers,
)


@pytest.mark.parametrize("objective", ["sum", "max_min", "min_power"])
def test_the_score_does_not_jump_where_a_target_is_just_missed(objective):
    problem = gaussian_problem()
    point = initial_point(problem)
    met, missed, far = (
        score(problem.replace(objective=objective, min_rate=x * group_rates(problem, point)), point)
        for x in (0.999, 1.001, 1.5)
    )
    assert (met > missed).all() and (missed > far).all()
    assert_close(met, missed, 0.05)


def test_scores_are_those_of_the_manual():
    problem = gaussian_problem(weights=[0.5, 2.0, 1.0])
    point = initial_point(problem)
    rates = group_rates(problem, point)
    floors = problem.replace(min_rate=rates + torch.tensor([0.25, -0.01, 0.5]))
    assert_close(score(floors, point), sum_rate(problem, point) - 5 * 2 * 0.75)
    fair = problem.replace(objective="max_min")
    assert_close(score(fair, point), (rates / problem.weights).amin(1))
    quarter = Point(point.beamformers / 2, point.reflection)
    least = problem.replace(objective="min_power", min_rate=group_rates(problem, quarter))
    assert_close(score(least, point), torch.full_like(problem.power, 2), 1e-2)


@pytest.mark.parametrize("objective", ["sum", "max_min", "min_power"])
@pytest.mark.parametrize("scale", [1e-3, 0.1, 40.0])
def test_the_scale_of_the_weights_does_not_change_the_loss(objective, scale):
    problem = gaussian_problem(weights=[1.0, 3.0, 0.0])
    point = initial_point(problem)
    floors = group_rates(problem, point) * torch.tensor([1.2, 0.5, 1.1])
    problem = problem.replace(objective=objective, min_rate=floors)
    scaled = problem.replace(weights=scale * problem.weights)
    assert_close(*(normalised(score(x, point)[:, None]) for x in (problem, scaled)))


@pytest.mark.parametrize("weights", [[0.1, 0.3], [0.01, 1.0], [30.0, 10.0]])
def test_max_min_scores_a_met_floor_above_a_missed_one(weights):
    problem = gaussian_problem(groups=(0, 1), weights=weights).replace(objective="max_min")
    best = solve(problem, "refined")
    floors = best.group_rates * torch.tensor([1.1, 0.0])
    problem = problem.replace(min_rate=floors)
    met = solve(problem, "refined")
    assert met.feasible.any()
    assert (score(problem, met.point) > score(problem, best.point))[met.feasible].all()


def test_the_loss_is_free_of_the_batchs_own_size():
    scores = torch.tensor([[1.0, 3.0], [2.0, 5.0]])
    assert_close(normalised(30 * scores), scores / 4, 1e-6)
    assert with_all_layers(scores, 0.5).tolist() == [4, 6.75]


def test_trials_estimate_the_gradient():
    torch.manual_seed(0)
    problem = gaussian_problem(1)[[0] * 2000]
    network = UnfoldedAPG(2, layer="scaled", factor_beam=0.2, factor_irs=0.3)
    exact, estimate = (
        torch.stack(torch.autograd.grad(result.loss, list(network.parameters())))
        for result in (
            backpropagation_loss(network, problem[0], problem[0], 0.5, None),
            evolution_loss(network, problem, problem, 0.5, None, 1e-2),
        )
    )
    assert (estimate - exact).norm() < 0.15 * exact.norm()


@pytest.mark.parametrize("options", [{}, {"learn_tau": False}, {"share_weights": True}])
def test_compiled_trials_give_the_loss_of_those_on_torch(options):
    problem, results = gaussian_problem(), []
    network = UnfoldedAPG(3, layer="scaled", **options)
    for backend in ("torch", "auto"):
        torch.manual_seed(0)
        with use_backend(backend):
            results.append(evolution_loss(network, problem, problem, 0.0, 2.0, 0.3))
    assert_close(*results, 1e-4)


def test_a_layer_chooses_its_start_and_adds_its_loss():
    class Own(nn.Module):
        def forward(self, problem, point, memory):
            memory["count"] = memory["count"] + 1
            return point

        def training_start(self, network, problem):
            return initial_point(problem, "random"), {"count": torch.full((len(problem),), 10)}

        def training_loss(self, network, problem, memories):
            return sum(memory["count"][0] for memory in memories)

    problem = gaussian_problem()
    result = backpropagation_loss(UnfoldedAPG(2, layer=Own), problem, problem, 0.0, None)
    assert_close(result.score, sum_rate(problem, initial_point(problem, "random")))
    assert result.loss.item() == pytest.approx(11 + 12 - 1)


def test_one_chaotic_instance_does_not_decide_the_gradient():
    class Shrink(nn.Module):
        def __init__(self):
            super().__init__()
            self.size = nn.Parameter(torch.ones(3))

        def forward(self, problem, point):
            return Point(point[0] * self.size[:, None, None], point[1])

    class Chaos(nn.Module):
        def forward(self, problem, point):
            gain = torch.tensor([0, 0, 1e6])[:, None, None]
            return Point(point[0] + gain * (point[0] - point[0].detach()), point[1])

    problem, network = gaussian_problem(), UnfoldedAPG(layer=[Shrink(), Chaos()])
    for clip, is_tame in ((None, False), (2.0, True)):
        loss = backpropagation_loss(network, problem, problem, 0.0, clip).loss
        (gradient,) = torch.autograd.grad(loss, network.layers[0].size)
        assert (gradient[2] < 0) and (gradient[2] / gradient[:2].mean() < 20) == is_tame


def test_clipping_passes_over_instances_without_a_gradient_and_drops_infinite_ones():
    gradient = torch.tensor([0, 0, 0, 0, 0, 1j, 1, 1, -8, torch.inf, torch.nan])[:, None]
    assert _clipped(gradient, 2.0)[:, 0].tolist() == [0, 0, 0, 0, 0, 1j, 1, 1, -2, 0, 0]


def test_validation_has_scenarios_of_its_own():
    source = Synthetic(Scenario(), ScenarioMix(num_tiles=(4, 16)))
    train, validation = (source.batch(split, 0, 1, 0).power for split in ("train", "validation"))
    assert train != validation


def test_reachable_rates_stand_as_the_weights_do():
    rates = reachable_rates(gaussian_problem(weights=[1.0, 2.0, 0.5]))
    assert_close(rates / rates[:, :1], rates.new_tensor([1, 2, 0.5]).expand(3, 3))


def test_drawn_targets_bind_and_are_mostly_within_reach():
    mix = ScenarioMix(num_tiles=(16, 64), num_groups=(3, 4), goals=("min_rate",))
    reached, unasked = [], []
    for number in range(6):
        problem = Synthetic(Scenario(), mix).batch("train", number, 6, 0)
        reached.append(solve(problem, "apg").feasible)
        rates = solve(problem.replace(min_rate=None), "apg").group_rates
        unasked.append((rates >= problem.min_rate).all(1))
    assert torch.cat(reached).float().mean() > 0.75 and torch.cat(unasked).float().mean() < 0.5


def test_a_capped_mix_has_a_few_crowds():
    mix, generator = ScenarioMix(group_size=(1, 64), max_users=64), np.random.default_rng(0)
    drawn = [mix.draw(Scenario(), generator).group_sizes for _ in range(200)]
    users = [sum(sizes) for sizes in drawn]
    assert max(users) <= 64 and np.median(users) < 16 and max(map(max, drawn)) > 40
