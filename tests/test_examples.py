import re
import runpy
import shlex

import pytest
import torch

from examples.lossy_tiles import LossyTiles, amplitude
from examples.per_antenna_power import PerAntenna
from examples.proportional_fairness import utility
from tests.helpers import ROOT, TINY_TRAINING, assert_close, call, gaussian_problem, read_csv
from tests.training.runs import trained
from unfold_irs import APGLayer, Point, UnfoldedAPG, initial_point, load_network, solve, sum_rate

OWN = {
    "objective": {"objective": utility},
    "antennas": {"feasible_set": PerAntenna()},
    "tiles": {"feasible_set": LossyTiles()},
    "both": {"objective": utility, "feasible_set": PerAntenna()},
}


@pytest.mark.parametrize(
    ("name", "arguments", "gain"),
    [
        ("learned_start", (100,), 0.5),
        ("denoiser", (50,), 0.3),
        ("noisy_estimates", (60,), 0.05),
        ("proportional_fairness", (3,), 0.3),
        ("per_antenna_power", (3,), 0.3),
        ("lossy_tiles", (3,), 0.3),
        ("energy_efficiency", (3,), 10.0),
        ("active_surface", (1,), 1.0),
    ],
)
def test_examples_show_a_gain(name, arguments, gain):
    before, after = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"](*arguments)
    assert after > before + gain


def test_the_tutorial_runs_and_shows_a_gain(here, monkeypatch):
    page = (ROOT / "docs" / "tutorial.md").read_text("utf-8")
    (code,) = re.findall(r"```py\n(.*?)```", page, re.DOTALL)
    assert (ROOT / "examples" / "momentum.py").read_text("utf-8").endswith(code)
    (here / "momentum.py").write_text(code)
    monkeypatch.syspath_prepend(here)
    commands = [shlex.split(x) for x in re.findall(r"```sh\n(.*?)```", page, re.DOTALL)]
    train, evaluate = (words[2:] for words in commands[::2])
    assert commands[1::2] == [["unfold-irs-train", *train], ["unfold-irs-evaluate", *evaluate]]
    shorter = ("training.epochs=1", "training.steps_per_epoch=40", "training.validation_batches=1")
    call("train", *train, *shorter)
    call("evaluate", *evaluate, "draws=200", "methods=[unfolded,unfolded_untrained]")
    rates = {x["method"]: float(x["sum_rate"]) for x in read_csv("outputs/compared/summary.csv")}
    assert rates["unfolded_local"] > rates["unfolded_untrained"] + 0.2  # which has no momentum
    assert (here / "outputs/compared/figures/rate_vs_layers.png").exists()


@pytest.mark.parametrize("own", OWN)
@pytest.mark.parametrize("method", ["apg", "unfolded"])
def test_own_problems_are_climbed_within_their_set(own, method):
    problem = gaussian_problem(**OWN[own])
    solution = solve(problem, method, max_iterations=20, history=True)
    beams, tiles = solution.point
    value = OWN[own].get("objective", sum_rate)(problem, solution.point)
    assert_close(solution.objective, value)
    assert_close(solution.history[:, -1], value)
    assert (value > solution.history[:, 0] + 0.1).all()
    limits = (beams.abs().square().sum(2) <= problem.power[:, None] / 3 + 1e-9).all()
    assert limits == (own in ("antennas", "both"))
    assert_close(tiles.abs(), amplitude(tiles.angle()) if own == "tiles" else tiles.abs() ** 0)


def test_a_layer_steps_along_the_gradient_of_an_own_objective():
    problem = gaussian_problem(objective=utility)
    start = initial_point(problem)
    beams = (start.beamformers / 2).requires_grad_()
    value = utility(problem.smoothed(50.0), Point(beams, start[1]))
    (gradient,) = torch.autograd.grad(value.sum(), beams)
    with torch.inference_mode():
        stepped = APGLayer(1e-3, 0.0)(problem, Point(beams.detach(), start[1]))
    assert_close(stepped.beamformers, beams + 1e-3 * gradient / 2)


@pytest.mark.parametrize("own", ["both", "tiles"])
def test_gradients_flow_through_own_problems(own):
    problem = gaussian_problem(1, 2, 3, (1, 0, 1), **OWN[own])
    layer, start = UnfoldedAPG(1, layer="scaled").double().layers[0], initial_point(problem)
    assert torch.autograd.gradcheck(
        lambda direct: layer(problem.replace(direct=direct), start),
        problem.direct.clone().requires_grad_(),
        fast_mode=True,
    )


@pytest.mark.parametrize("spread", ["null", "0.2"])
def test_training_takes_own_problems(spread, here):
    own = (
        "objective=examples.proportional_fairness.utility",
        "feasible_set=examples.per_antenna_power.PerAntenna",
    )
    common = (*TINY_TRAINING, "scenario.num_tiles=4", f"training.spread={spread}")
    learned = []
    for count in range(3):
        trained(str(count), *common, *own[:count])
        learned.append(load_network(f"{count}/weights.safetensors").settings())
    assert not torch.allclose(*learned[:2]) and not torch.allclose(*learned[1:])
