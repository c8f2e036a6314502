"""Where no kernel serves, the definition gives the right values; where one does, it runs."""

import weakref
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest
import torch
from torch.autograd import forward_ad
from torch.utils._pytree import tree_map
from torch.utils.checkpoint import checkpoint
from torch.utils.flop_counter import FlopCounterMode

from tests.helpers import assert_close, gaussian_problem
from tests.nn.own_layers import Gate, Halved
from unfold_irs import (
    APGLayer,
    Point,
    ScaledAPGLayer,
    UnfoldedAPG,
    gradients,
    initial_point,
    project,
    step_scale,
    sum_rate,
    use_backend,
)
from unfold_irs.nn.operations import arrays, iteration

PROBLEM = gaussian_problem(2, 2, 5, (1, 0, 1))
GAINS = torch.tensor([0.7, 1.3], dtype=torch.float64)
NETWORK = UnfoldedAPG(2, step_beam=0.05, step_irs=0.3, tau=2.0)


def rates(gains):
    """Through every kind of operation, with inputs that were computed from each other."""
    problem = PROBLEM.replace(direct=PROBLEM.direct * gains[:, None, None], power=gains.square())
    beams, tiles = NETWORK(problem, Point(0.3 * problem.direct[:, :2], PROBLEM.irs_user[:, 0]))
    slope, scales = (
        gradients(problem, (beams, tiles), 2.0),
        step_scale(problem, (beams, tiles), 2.0),
    )
    point = project(problem, Point(beams + slope[0], tiles + scales[1][:, None] * slope[1]))
    return sum_rate(problem, ScaledAPGLayer()(problem, point, step_irs=gains))


def by_dual_numbers(gains):
    with forward_ad.dual_level():
        duals = [forward_ad.make_dual(gains, row) for row in torch.eye(2).double()]
        return torch.stack([forward_ad.unpack_dual(rates(x)).tangent for x in duals], 1)


def under_autocast(gains):
    with torch.autocast("cpu", torch.bfloat16):
        return torch.autograd.functional.jacobian(rates, gains)


def checkpointed(gains):
    return checkpoint(rates, gains, use_reentrant=False)


JACOBIANS = {
    "compiled": lambda x: torch.autograd.functional.jacobian(rates, x),
    "vectorised": lambda x: torch.autograd.functional.jacobian(rates, x, vectorize=True),
    "checkpoint": lambda x: torch.autograd.functional.jacobian(checkpointed, x),
    "jacrev": torch.func.jacrev(rates),
    "jacfwd": torch.func.jacfwd(rates),
    "dual numbers": by_dual_numbers,
    "autocast": under_autocast,
}


@pytest.mark.parametrize("way", JACOBIANS)
def test_every_way_to_a_jacobian_agrees(way):
    with use_backend("torch"):
        expected = torch.autograd.functional.jacobian(rates, GAINS)
    assert expected.diagonal().abs().min() > 0.1
    assert_close(JACOBIANS[way](GAINS), expected, 1e-7)


def test_a_double_backward_gives_the_hessian():
    def total(gains):
        return rates(gains).sum()

    assert_close(
        torch.autograd.functional.hessian(total, GAINS), torch.func.hessian(total)(GAINS), 1e-7
    )


def test_a_trace_records_the_work_and_not_its_result():
    def layer(beams):
        return sum_rate(PROBLEM, APGLayer()(PROBLEM, Point(beams, PROBLEM.irs_user[:, 0])))

    class Model(torch.nn.Module):
        def forward(self, beams):
            return layer(beams)

    first, second = PROBLEM.direct[:, :2].contiguous(), PROBLEM.direct[:, 1:].contiguous()
    with pytest.warns((torch.jit.TracerWarning, DeprecationWarning)):
        traced = torch.jit.trace(layer, first)
    for program in (traced, torch.export.export(Model(), (first,), strict=False).module()):
        assert_close(program(second), layer(second))


def test_other_devices_and_subclasses_take_the_definition():
    class Tagged(torch.Tensor):
        pass

    start = initial_point(PROBLEM)
    tagged = APGLayer()(PROBLEM, tree_map(lambda x: x.as_subclass(Tagged), start))
    assert type(tagged.reflection) is Tagged
    assert_close(tagged.reflection.as_subclass(torch.Tensor), APGLayer()(PROBLEM, start)[1])
    absent = PROBLEM.to("meta")
    assert sum_rate(absent, UnfoldedAPG(2, layer="scaled").to("meta")(absent)).shape == (2,)


@pytest.mark.parametrize(
    "change",
    [
        lambda problem: problem.irs_user.mul_(2),
        lambda problem: problem.tx_irs.numpy().__imul__(2),
        lambda problem: setattr(problem.direct, "data", problem.direct.flip(0)),
        lambda problem: setattr(problem.direct, "data", problem.direct.conj()),
        lambda problem: problem.direct.transpose_(1, 2),
        lambda problem: problem.power.mul_(2),
        lambda problem: setattr(problem.direct, "data", problem.direct.mT),
        lambda problem: setattr(problem, "power", 2 * problem.power),
        lambda problem: setattr(problem, "objective", "max_min"),
    ],
)
def test_a_change_in_place_is_seen(change):
    problem = gaussian_problem(2, 3, 5, (1, 0, 1))
    start = initial_point(problem, "random")
    before = NETWORK(problem, start)
    change(problem)
    with use_backend("torch"):
        expected = NETWORK(problem, start)
    assert not torch.allclose(expected[0], before[0])
    assert_close(NETWORK(problem, start), expected)


def test_a_strided_channel_is_read_anew_and_a_problem_is_not_kept_alive():
    problem = gaussian_problem(2, 3, 5, (1, 0, 1))
    problem.direct.transpose_(1, 2)
    start = initial_point(problem, "random")
    before = sum_rate(problem, start)
    problem.direct.numpy().__imul__(2)
    assert not torch.allclose(sum_rate(problem, start), before)
    problem = gaussian_problem(2, 3, 5, (1, 0, 1))
    sum_rate(problem, start)
    channel = weakref.ref(problem.irs_user)
    del problem
    assert channel() is None


def test_a_gradient_may_be_asked_of_a_problem_that_was_used_before():
    problem = gaussian_problem()
    start = initial_point(problem)
    assert not sum_rate(problem, start).requires_grad
    problem.direct.requires_grad_()
    sum_rate(problem, start).sum().backward()
    assert problem.direct.grad.abs().sum((1, 2)).min() > 0


def test_a_change_between_the_passes_is_refused_or_changes_nothing():
    problem, gains = (
        gaussian_problem(),
        torch.ones(3, 1, 1, dtype=torch.float64, requires_grad=True),
    )
    beams, tiles = initial_point(problem)
    losses = [sum_rate(problem, Point(gains * beams, tiles)).sum() for _ in range(4)]
    expected, direct = torch.autograd.grad(losses[0], gains), problem.direct
    problem.direct, problem.groups = 2 * direct, (0, 1, 2, 2, 2)
    assert_close(torch.autograd.grad(losses[1], gains), expected)
    assert_close(torch.autograd.grad(losses[2], gains, create_graph=True), expected)
    direct.mul_(2)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        losses[3].backward()


def test_kernels_never_read_past_an_array():
    beams, tiles = (x.clone().requires_grad_() for x in initial_point(PROBLEM))
    with pytest.raises(RuntimeError, match="size of tensor"):
        sum_rate(PROBLEM.snapshot(irs_user=PROBLEM.irs_user[..., :3]), Point(beams, tiles))
    loss = sum_rate(PROBLEM, Point(beams, tiles)).sum()
    tiles.data = tiles.data[:, :1]
    with pytest.raises(RuntimeError, match="size was modified"):
        loss.backward()


def test_a_dispatch_mode_sees_the_operators():
    start = initial_point(PROBLEM)
    with FlopCounterMode(display=False) as counter:
        APGLayer()(PROBLEM, start)
    assert counter.get_total_flops() > 0


def test_a_nan_that_arises_inside_a_stack_is_refused():
    loud = gaussian_problem(dtype=torch.complex64)
    start = initial_point(loud)
    with pytest.raises(ValueError, match="expected finite"):
        UnfoldedAPG(3)(loud.replace(direct=1e30 * loud.direct), start)


def launches(call):
    with mock.patch.object(arrays, "spread", wraps=arrays.spread) as spread:
        call()
    return [x.args[0].__name__ for x in spread.call_args_list]


def test_a_stack_is_one_call_and_a_changed_one_keeps_its_operations():
    start, hooked = initial_point(PROBLEM), UnfoldedAPG(3)
    hooked.layers[1].register_forward_hook(lambda *_: None)

    def train(network):
        return lambda: network(PROBLEM, start).reflection.real.sum().backward()

    assert launches(train(UnfoldedAPG(3))) == ["iterate", "iterate_backward"]
    for network in (hooked, UnfoldedAPG(3, layer=Halved)):
        assert launches(train(network)) == ["iterate"] * 3 + ["iterate_backward"] * 3
    assert set(launches(train(UnfoldedAPG(2, layer=Gate)))) == {
        "evaluate",
        "project",
        "evaluate_backward",
        "project_backward",
    }
    with use_backend("torch"):
        assert not launches(train(UnfoldedAPG(3)))
        with ThreadPoolExecutor(1) as pool:  # the choice is this thread's alone
            assert pool.submit(launches, train(UnfoldedAPG(3))).result()
    with (
        pytest.raises(ValueError, match="backend: expected one of auto, torch"),
        use_backend("gpu"),
    ):
        pass


def test_a_checkpoint_is_recomputed_on_the_backend_that_it_ran_on():
    network = UnfoldedAPG(3, checkpoint=True)
    with use_backend("torch"):
        loss = sum_rate(PROBLEM, network(PROBLEM)).sum()
    assert not launches(loss.backward) and network.layers[0].log_step_irs.grad != 0


def test_a_subclass_may_still_put_its_step_in_advance():
    class Idle(APGLayer):
        @staticmethod
        def advance(problem, state, settings):
            return state

    start = initial_point(PROBLEM)
    assert_close(UnfoldedAPG(2, layer=Idle)(PROBLEM, start), start, 0)
    for layer in (APGLayer(), ScaledAPGLayer()):
        state = layer.advance(PROBLEM, layer.begin(PROBLEM, start), layer.settings())
        assert_close(layer.answer(PROBLEM, state), layer(PROBLEM, start), 1e-6)


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("call", [NETWORK, APGLayer(), sum_rate, gradients, project])
@pytest.mark.parametrize(("part", "bad"), [("beamformers", torch.nan), ("reflection", torch.inf)])
def test_nan_and_inf_are_refused_by_name(backend, call, part, bad):
    point = initial_point(PROBLEM)
    getattr(point, part)[1, -1] = bad
    with use_backend(backend), pytest.raises(ValueError, match=f"point.{part}: expected finite"):
        call(PROBLEM, point)


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_bad_settings_are_refused_by_name(backend):
    network, start = UnfoldedAPG(3), initial_point(PROBLEM)
    network.layers[1].log_step_irs.data.fill_(torch.nan)
    with use_backend(backend):
        with pytest.raises(ValueError, match="step_irs: expected finite"):
            network(PROBLEM, start)
        with pytest.raises(ValueError, match="tau: expected finite positive"):
            APGLayer()(PROBLEM, start, tau=[1.0, 0.0])


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_the_best_so_far_does_not_hide_a_nan(backend):
    start = initial_point(PROBLEM)
    with use_backend(backend):
        (best,) = iteration.best_so_far(PROBLEM, start, [Point(start[0] * torch.nan, start[1])])
    assert best.beamformers.isnan().all()


def test_threads_change_no_bit():
    problem, results = gaussian_problem(batch=40, tiles=64), []
    for threads in (1, 3):
        network = UnfoldedAPG(5, layer="scaled")
        with mock.patch.object(torch, "get_num_threads", return_value=threads):
            rate = sum_rate(problem, network(problem))
            results.append((rate, torch.autograd.grad(rate.sum(), list(network.parameters()))))
    assert_close(*results, 0)
