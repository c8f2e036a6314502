"""Any module is a layer, and `solve` runs the very layers of a network."""

import contextlib
import warnings
from unittest import mock

import pytest
import torch
from torch import nn
from torch.nn.modules.module import register_module_forward_hook
from torch.nn.utils.parametrize import register_parametrization

from tests.helpers import FIXTURES, assert_close, gaussian_problem, needs_new_torch
from tests.nn.own_layers import Gate, Greedy, Halved, Heavy
from unfold_irs import (
    APGLayer,
    OutsideTrainingWarning,
    Point,
    PreconditionedLayer,
    Scenario,
    UnfoldedAPG,
    initial_point,
    solve,
    sum_rate,
)

PROBLEM = gaussian_problem()


def halved(_module, _inputs, point):
    return Point(point[0] / 2, point[1]) if isinstance(point, Point) else point


class HalvedNetwork(UnfoldedAPG):
    def forward(self, problem, point=None):
        return halved(self, None, super().forward(problem, point))


def test_mixed_and_shared_layers_run_in_order_with_one_memory():
    heavy, start = Heavy(), initial_point(PROBLEM)
    layers = [heavy, Gate(), heavy, APGLayer(), heavy]
    network, point, memory, expected = UnfoldedAPG(layer=layers), start, {}, []
    for layer in layers:
        point = layer(PROBLEM, point, memory) if layer is heavy else layer(PROBLEM, point)
        expected.append(point)
    assert_close(network.trajectory(PROBLEM, start), expected)
    assert_close(network(PROBLEM, start), point)  # the memory does not outlive a call
    solution = solve(PROBLEM, "unfolded", start, weights=network, history=True)
    assert_close(solution.point, point)
    assert_close(
        solution.history, torch.stack([sum_rate(PROBLEM, x) for x in (start, *expected)], 1)
    )
    assert_close(solve(PROBLEM, "unfolded", weights=network, max_iterations=2).point, expected[1])
    assert network.layer_type == "mixed" and network.num_layers == 5


def test_a_class_or_factory_gets_its_options():
    for layer in (Gate, lambda width: Gate(width)):
        first, second = UnfoldedAPG(2, layer=layer, width=6).layers
        assert first is not second and first.net[0].out_features == 6
    for shared in (UnfoldedAPG(3, layer=Heavy()), UnfoldedAPG(3, layer=Heavy, share_weights=True)):
        assert shared.num_layers == 3 and len(list(shared.parameters())) == 1
    assert len(list(UnfoldedAPG(2, layer=Halved).parameters())) == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"layer": Gate, "widht": 3}, "widht: .*Did you mean width"),
        ({"layer": "mine.Gate"}, "layer: expected one of"),
        ({"layer": lambda: 3}, "layer: expected"),
        ({"layer": [Gate]}, "layer: expected a list of torch modules"),
        ({"layer": [Gate()], "num_layers": 2}, "num_layers: expected 1"),
        ({"layer": Gate(), "width": 2}, "width: has no effect"),
        ({"backward_layers": 0}, "backward_layers"),
        ({"num_layers": 10**9}, "num_layers: expected at most"),
    ],
)
def test_bad_stacks_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        UnfoldedAPG(**options)


CHANGES = {
    "subclass": lambda net: net.layers.__setitem__(1, Halved()),
    "hook": lambda net: net.layers[1].register_forward_hook(halved),
    "pre-hook": lambda net: net.layers[1].register_forward_pre_hook(
        lambda _, given: (given[0], halved(_, None, given[1]))
    ),
    "global hook": lambda net: register_module_forward_hook(halved),
    "network hook": lambda net: net.register_forward_hook(halved),
    "network subclass": lambda net: setattr(net, "__class__", HalvedNetwork),
    "parametrization": lambda net: register_parametrization(net.layers[1], "log_tau", nn.Tanh()),
    "patched instance": lambda net: setattr(net.layers[1], "forward", lambda _, point: point),
    "patched class": lambda net: mock.patch.object(APGLayer, "forward", lambda *given: given[2]),
    "patched helper": lambda net: mock.patch.object(APGLayer, "advance", lambda *given: given[2]),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_kernel_never_stands_in_for_a_changed_network(change):
    network = UnfoldedAPG(3)
    before = network(PROBLEM)
    made = CHANGES[change](network)
    with made if hasattr(made, "__exit__") else contextlib.nullcontext():
        expected = network(PROBLEM)
        for history in (False, True):
            solution = solve(PROBLEM, "unfolded", weights=network, history=history)
            assert_close(solution.point, expected)
        assert_close(solution.history[:, -1], solution.sum_rate)
        with pytest.raises(ValueError, match="backend: expected auto or torch"):
            solve(PROBLEM, "unfolded", weights=network, backend="numba")
    assert solution.backend == "torch" and not torch.allclose(before[0], expected[0])


def test_wrapped_layers_keep_their_memory():
    class Passing(PreconditionedLayer):
        def forward(self, *args, **kwargs):
            return super().forward(*args, **kwargs)

    expected = UnfoldedAPG(3, layer="preconditioned")(PROBLEM)
    assert_close(UnfoldedAPG(3, layer=Passing)(PROBLEM), expected)
    heavy = Heavy()
    compiled = UnfoldedAPG(2, layer=torch.compile(heavy, backend="eager"))
    assert_close(compiled(PROBLEM), UnfoldedAPG(2, layer=heavy)(PROBLEM))


@needs_new_torch
def test_a_network_compiles_as_one_graph():
    network, start = UnfoldedAPG(layer=[Heavy(), APGLayer(), Heavy()]), initial_point(PROBLEM)
    compiled = torch.compile(network, backend="eager", fullgraph=True)
    assert_close(compiled(PROBLEM, start), network(PROBLEM, start))


def test_solve_neither_trains_nor_differentiates_the_weights():
    network = UnfoldedAPG(3, layer=Heavy, dropout=0.5)
    solution = solve(PROBLEM, "unfolded", weights=network)
    assert network.training and all(x.requires_grad for x in network.parameters())
    assert not solution.sum_rate.requires_grad
    assert_close(solution.point, network.eval()(PROBLEM))


def test_a_wrong_or_infeasible_answer_is_refused_by_the_layers_name():
    with pytest.raises(ValueError, match="Greedy network gave infeasible beamformers"):
        solve(PROBLEM, "unfolded", weights=UnfoldedAPG(1, layer=Greedy))
    layer = Greedy()
    layer.forward = lambda problem, point: point.reflection
    with pytest.raises(ValueError, match=r"expected Greedy to return Point\(beamformers \[3, 3, 3"):
        UnfoldedAPG(1, layer=layer)(PROBLEM)


def test_a_stack_of_stock_layers_honours_what_its_network_says():
    class Stubborn(UnfoldedAPG):
        def answers(self, problem, point=None, memory=None):
            yield point

    start, network = initial_point(PROBLEM), UnfoldedAPG(3, backward_layers=1)
    assert_close(Stubborn(2)(PROBLEM, start), start, 0)
    sum_rate(PROBLEM, network(PROBLEM)).sum().backward()
    assert [x.log_step_irs.grad is None for x in network.layers] == [True, True, False]


def test_a_whole_model_gets_the_problem_alone():
    class Whole(nn.Module):
        def forward(self, problem):
            return initial_point(problem, "random")

    assert_close(UnfoldedAPG(layer=[Whole()])(PROBLEM), initial_point(PROBLEM, "random"))


@pytest.mark.parametrize("checkpoint", [False, True])
def test_backward_through_the_last_layers_only(checkpoint):
    network = UnfoldedAPG(5, layer=Heavy, backward_layers=2, checkpoint=checkpoint)
    sum_rate(PROBLEM, network(PROBLEM)).sum().backward()
    whole = UnfoldedAPG(5, layer=Heavy)
    sum_rate(PROBLEM, whole(PROBLEM)).sum().backward()
    cut, full = ([x.grad for x in each.parameters()] for each in (network, whole))
    assert cut[:3] == [None] * 3 and full[2] is not None
    assert_close(cut[3:], full[3:])


@pytest.mark.parametrize(
    ("kind", "options"),
    [("apg", {}), ("preconditioned", {}), ("preconditioned", {"adaptive": True})],
)
def test_states_stand_for_the_trajectory(kind, options):
    network = UnfoldedAPG(3, layer=kind, **options)
    points = [network.layers[0].answer(PROBLEM, state) for state in network.states(PROBLEM)]
    assert_close(points, network.trajectory(PROBLEM), 1e-6)
    assert network.layer_type == kind and len(network.settings()) == 3


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({}, None),
        ({"num_tiles": 16}, "num_tiles 16"),
        ({"num_antennas": 2}, "num_antennas 2"),
        ({"power_dbm": 10}, "power_dbm 10"),
        ({"group_sizes": (2, 2, 2)}, "num_groups 3"),
    ],
)
def test_raw_steps_warn_outside_their_scenario(changes, named):
    problem = Scenario(**{"num_tiles": 9} | changes).sample(2)
    weights = FIXTURES / "format1" / "unfolded" / "weights.safetensors"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solve(problem, "unfolded", weights=weights, backend="torch")
    texts = [str(x.message) for x in caught if x.category is OutsideTrainingWarning]
    assert [named in text for text in texts] == ([True] if named else [])
