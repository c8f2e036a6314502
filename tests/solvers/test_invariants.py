"""What an answer does not depend on, for every method and goal; and what `solve` leaves alone."""

from types import MethodType

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from tests.helpers import GOALS, assert_close, gaussian_problem
from unfold_irs import (
    APGLayer,
    UnfoldedAPG,
    load_network,
    save_network,
    shipped_network,
    solve,
    sum_rate,
    use_backend,
)
from unfold_irs.nn.backend import current_backend

METHODS = ("refined", "preconditioned", "unfolded", "apg", "random_irs", "no_irs")
CASES = [*((method, goal) for method in METHODS for goal in GOALS), ("mm", "sum")]
each_case = pytest.mark.parametrize(("method", "goal"), CASES)
seeds, starts = st.integers(0, 999), st.sampled_from(["informed", "random"])
FIELDS = ("beamformers", "reflection", "user_rates", "iterations", "converged", "feasible")


def options_of(method):
    return {"max_iterations": 20, "history": True} if method != "unfolded" else {"history": True}


def assert_same(solution, rows, other, tolerance=1e-9):
    for name in FIELDS:
        assert_close(getattr(solution, name)[rows], getattr(other, name), tolerance)


@each_case
@settings(max_examples=3)
@given(seeds, starts, st.sampled_from([None, 1]))
def test_batch_chunks_and_threads_do_not_matter(method, goal, seed, start, bits):
    problem = gaussian_problem(5, seed=seed, **GOALS[goal])
    if problem.min_rate is not None:  # some are 0, some are hard and some are out of reach
        scales = torch.tensor([[1, 1, 1], [0, 3, 0], [9, 9, 9], [0, 3, 0], [2.5, 2.5, 2.5]])
        problem = problem.replace(min_rate=problem.min_rate * scales)
    options = options_of(method) | {"seed": seed, "phase_bits": bits}
    whole = solve(problem, method, start, threads=3, **options)
    for first, last in ((0, 2), (2, 3), (3, 5)):
        chunk = solve(problem[first:last], method, start, offset=first, threads=1, **options)
        assert_same(whole, slice(first, last), chunk)
        assert_close(whole.history[first:last, : chunk.history.shape[1]], chunk.history)


@each_case
@settings(max_examples=3)
@given(seeds, starts, st.sampled_from([2.0**-10, 2.0**12]))
def test_the_scale_of_the_weights_does_not_matter(method, goal, seed, start, scale):
    problem = gaussian_problem(seed=seed, **GOALS[goal])
    scaled = problem.replace(weights=scale * problem.weights)
    usual, other = (solve(x, method, start, **options_of(method)) for x in (problem, scaled))
    assert_same(usual, slice(None), other)
    factor = {"sum": scale, "max_min": 1 / scale, "min_power": 1}[problem.objective]
    assert_close(other.sum_rate / scale, usual.sum_rate)
    assert_close(other.objective / factor, usual.objective)
    assert_close(other.history / factor, usual.history)


def test_raw_steps_get_the_weights_that_they_were_trained_on():
    problem, network = gaussian_problem(weights=[3.0, 1.0, 2.0]), UnfoldedAPG(3)
    assert_close(solve(problem, "unfolded", weights=network).point, network(problem))


@pytest.mark.parametrize("objective", ["sum", "max_min"])
@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=3)
@given(seeds, starts)
def test_a_floor_of_zero_is_no_floor(method, objective, seed, start):
    problem = gaussian_problem(4, 2, seed=seed, objective=objective)
    floors = torch.tensor([0, 0.5, 0, 0])[:, None].expand(-1, 3)
    free, zero, mixed = (
        solve(problem.replace(min_rate=x), method, start, **options_of(method))
        for x in (None, 0, floors)
    )
    assert_same(free, slice(None), zero)
    assert_close(mixed.user_rates[[0, 2, 3]], free.user_rates[[0, 2, 3]])
    assert mixed.group_rates[1].min() > 0.1


@pytest.mark.parametrize(("method", "objective"), [("mm", "sum"), ("apg", sum_rate)])
def test_a_floor_of_zero_is_no_floor_where_floors_change_the_route(method, objective):
    problem = gaussian_problem(objective=objective)
    free, zero = (solve(problem.replace(min_rate=x), method, max_iterations=5) for x in (None, 0))
    assert_same(free, slice(None), zero)


def test_the_states_of_a_draw_stay_together_whatever_their_floors():
    floors = torch.tensor([0, 0, 0, 9, 0.2, 0.2])[:, None].expand(-1, 3)
    problem = gaussian_problem(6, states=2, min_rate=floors)
    whole = solve(problem, "apg", "random", max_iterations=4)
    assert torch.equal(whole.reflection[::2], whole.reflection[1::2]) and not whole.feasible[3]
    for first in (0, 2, 4):
        draw = solve(problem[first : first + 2], "apg", "random", offset=first, max_iterations=4)
        assert_same(whole, slice(first, first + 2), draw)


@pytest.mark.parametrize("goal", GOALS)
@pytest.mark.parametrize("method", ["unfolded", "preconditioned"])
def test_a_hook_or_subclass_that_changes_nothing_does_not_matter(method, goal):
    problem = gaussian_problem(2, 2, weights=[0.02, 0.01, 0.01], **GOALS[goal])
    network = shipped_network(method, "sum" if goal == "sum" else "max_min")
    network.layers[0].register_forward_hook(lambda *_: None)
    network.layers[1].__class__ = type("Same", (type(network.layers[1]),), {})
    usual, changed = (solve(problem, method, weights=x, max_iterations=4) for x in (None, network))
    assert (usual.backend, changed.backend) == ("numba", "torch")
    assert_close(changed.user_rates, usual.user_rates, 1e-4)


class Noisy(APGLayer):
    """Draws first weights in several ways, and counts its calls."""

    def __init__(self):
        super().__init__(learn_steps=True)
        self.inner, self.calls = nn.Sequential(nn.Linear(2, 2), nn.Embedding(2, 2)), 0
        self.noise = nn.Parameter(torch.randn(2) + torch.rand_like(torch.ones(2)))

    def forward(self, problem, point):
        self.calls += 1
        assert not self.inner.training and not self.noise.requires_grad
        return super().forward(problem, point)


def test_the_callers_network_is_never_switched():
    network = UnfoldedAPG(2, layer=Noisy())

    def as_another_thread_sees_it(*_):
        assert all(x.training for x in network.modules())
        assert all(x.requires_grad for x in network.parameters())

    network.layers[0].register_forward_hook(as_another_thread_sees_it)
    solution = solve(gaussian_problem(), "unfolded", weights=network)
    assert network.layers[0].calls == 2 and not solution.sum_rate.requires_grad
    as_another_thread_sees_it()


@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")
def test_scripted_compiled_and_patched_parts_run_in_evaluation_mode():
    def forward(self, problem, point):
        assert not self.training and self.scripted(torch.ones(99)).all()
        return point

    layer = APGLayer()
    layer.scripted, layer.forward = torch.jit.script(nn.Dropout()), MethodType(forward, layer)
    network = UnfoldedAPG(1, layer=torch.compile(layer, backend="eager"))
    solve(gaussian_problem(), "unfolded", weights=network)
    assert layer.training and layer.scripted.training


def test_the_global_generator_is_neither_used_nor_rewound(here):
    save_network(UnfoldedAPG(1, layer=Noisy), "noisy.safetensors")
    others = []

    def made_while_another_thread_draws():
        layer = Noisy()
        torch.default_generator.manual_seed(5)
        others.append(torch.get_rng_state())
        return layer

    before = torch.get_rng_state()
    network = load_network("noisy.safetensors", layer=Noisy)
    solve(gaussian_problem(), "unfolded", "random", weights=network, phase_bits=1)
    assert torch.equal(torch.get_rng_state(), before)
    load_network("noisy.safetensors", layer=made_while_another_thread_draws)
    assert torch.equal(torch.get_rng_state(), others[0])


def test_the_backend_reaches_all_that_runs_inside():
    seen = set()

    def own(problem, point):
        seen.add(current_backend())
        return sum_rate(problem, point)

    problem = gaussian_problem()
    for backend in ("auto", "torch"):
        seen.clear()
        solution = solve(problem.replace(objective=own), "apg", backend=backend, max_iterations=1)
        assert seen == {backend} and solution.backend == "torch"
    with use_backend("torch"):
        assert solve(problem, "unfolded").backend == "torch"
        assert solve(problem, "unfolded", backend="numba").backend == "numba"
