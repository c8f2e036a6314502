import copy

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import (
    assert_close,
    assert_feasible,
    gaussian_problem,
    hard_problems,
    needs_new_torch,
)
from unfold_irs import (
    APGLayer,
    Point,
    PreconditionedLayer,
    Problem,
    ScaledAPGLayer,
    UnfoldedAPG,
    initial_point,
    sum_rate,
    use_backend,
)
from unfold_irs.core.apg import algorithm_1
from unfold_irs.core.objectives import smoothed_objective
from unfold_irs.core.rates import reception_at

LAYERS = {
    "apg": lambda: APGLayer(0.05, 0.3, 2.0, learn_steps=True, learn_tau=True),
    "scaled": lambda: ScaledAPGLayer(
        extra_noise=0.2, learn_steps=True, learn_tau=True, learn_noise=True
    ),
    "preconditioned": PreconditionedLayer,
}
each_type = pytest.mark.parametrize("kind", LAYERS)


def by_autograd(problem, point, step_beam, step_irs, tau):
    """One iteration as the paper states it, with gradients from autograd."""

    def gradient(beams, tiles, which):
        trial = Point(beams.clone().requires_grad_(), tiles.clone().requires_grad_())
        value = smoothed_objective(problem, reception_at(problem, trial), tau).sum()
        return torch.autograd.grad(value, trial[which])[0] / 2

    beams = point.beamformers + step_beam * gradient(*point, 0)
    radius = problem.power.sqrt()[:, None, None]
    beams = radius * beams / torch.maximum(beams.norm(dim=(1, 2), keepdim=True), radius)
    tiles = point.reflection + step_irs * gradient(beams, point.reflection, 1)
    return Point(beams, tiles / tiles.abs())


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("scale", [1.0, 0.1])
def test_the_untrained_network_is_the_papers_algorithm(scale, backend):
    problem = gaussian_problem()
    beams, tiles = initial_point(problem, "random")
    expected = start = Point(scale * beams, tiles)
    network = UnfoldedAPG(5, step_beam=0.02, step_irs=0.4, tau=50.0)
    with use_backend(backend):
        for count, point in enumerate(network.trajectory(problem, start), 1):
            expected = by_autograd(problem, expected, 0.02, 0.4, 50.0)
            assert_close(point, expected)
            assert_close(algorithm_1(problem, start, 0.02, 0.4, 50.0, count), expected)
        assert_close(network(problem, start), expected)
        once = algorithm_1(problem, start, 0.02, 0.4, 50.0, 1)
        assert_close(APGLayer(0.02, 0.4)(problem, start), once)


def test_settings_can_be_given_for_each_instance():
    problem = gaussian_problem()
    steps = torch.tensor([0.01, 0.1, 1.0], dtype=torch.float64, requires_grad=True)

    def stepped(steps):
        return APGLayer()(
            problem, initial_point(problem), step_beam=steps, step_irs=2 * steps, tau=9 * steps
        )

    for b, step in enumerate(steps.tolist()):
        alone = APGLayer(step, 2 * step, 9 * step)(problem[b], initial_point(problem[b]))
        assert_close(alone.reflection[0], stepped(steps).reflection[b])
    assert torch.autograd.gradcheck(stepped, steps)
    with pytest.raises(ValueError, match="step_beam: expected"):
        stepped(-steps)


@each_type
def test_first_and_second_derivatives(kind):
    problem, layer = gaussian_problem(1, 2, 3, (1, 0, 1)), LAYERS[kind]().double()
    parameters = dict(layer.named_parameters())

    def step(direct, tx_irs, irs_user, power, beams, tiles, *values):
        changed = Problem(direct, tx_irs, irs_user, problem.groups, power)
        own = dict(zip(parameters, values, strict=True))
        return torch.func.functional_call(layer, own, (changed, Point(beams, tiles)))

    inputs = (
        problem.direct,
        problem.tx_irs,
        problem.irs_user,
        problem.power,
        *initial_point(problem, "random"),
    )
    inputs = [x.detach().clone().requires_grad_() for x in (*inputs, *parameters.values())]
    assert torch.autograd.gradcheck(step, inputs)
    assert torch.autograd.gradgradcheck(step, inputs, fast_mode=True)


@each_type
def test_copies_casts_and_modes_give_the_same_point(kind):
    problem, layer = gaussian_problem(dtype=torch.complex64), LAYERS[kind]()
    start = initial_point(problem)
    with torch.no_grad():
        for parameter in layer.parameters():
            parameter += 0.1
    expected, restored = layer(problem, start), LAYERS[kind]()
    restored.load_state_dict(layer.state_dict())
    casts = (copy.deepcopy(layer).double(), copy.deepcopy(layer).to("cpu", torch.float32))
    for other in (restored, *casts):
        assert_close(other(problem, start), expected, 1e-5)
    for mode in (torch.inference_mode(), torch.autocast("cpu", torch.bfloat16)):
        with mode:
            assert_close(layer(problem, start), expected, 1e-5)


@each_type
def test_vmap_and_grad_over_channels(kind):
    problem, layer = gaussian_problem(), LAYERS[kind]()

    def rate(direct):
        changed = problem.replace(direct=direct)
        return sum_rate(changed, layer(changed, initial_point(changed))).sum()

    stack = torch.stack([problem.direct, 2 * problem.direct.flip(0)]).requires_grad_()
    expected = torch.autograd.grad(rate(stack[0]) + rate(stack[1]), stack)[0]
    assert_close(torch.func.vmap(torch.func.grad(rate))(stack.detach()), expected)


@each_type
@needs_new_torch
def test_compiles_as_one_graph(kind):
    problem, layer = gaussian_problem(), LAYERS[kind]()
    start, results = initial_point(problem), []
    for module in (layer, torch.compile(layer, backend="aot_eager", fullgraph=True)):
        rate = sum_rate(problem, module(problem, start))
        results.append((rate, torch.autograd.grad(rate.sum(), list(layer.parameters()))))
    assert_close(*results, 1e-6)


@each_type
def test_checkpointing_keeps_the_gradient_and_saves_less(kind):
    problem, gradients, saved = gaussian_problem(), [], []
    for checkpoint in (False, True):
        network, sizes = UnfoldedAPG(4, layer=kind, checkpoint=checkpoint), []
        with (
            use_backend("torch"),
            torch.autograd.graph.saved_tensors_hooks(
                lambda x, to=sizes: to.append(x.numel()) or x, lambda x: x
            ),
        ):
            rate = sum_rate(problem, network(problem)).sum()
        gradients.append(torch.autograd.grad(rate, list(network.parameters())))
        saved.append(sum(sizes))
    assert_close(*gradients)
    assert gradients[0][0].any() and saved[1] < saved[0] / 4


@each_type
@settings(max_examples=60)
@given(
    hard_problems(),
    st.sampled_from([0.1, 50.0, 1e4]),
    st.sampled_from([1.0, 0.0, 1e-12, 1e-25, 1e-42]),
    st.sampled_from(["informed", "random"]),
)
def test_outputs_and_gradients_stay_finite(kind, problem, tau, first_tile, start):
    (layer,) = UnfoldedAPG(1, layer=kind, tau=tau).layers
    point = Point(*(x.clone() for x in initial_point(problem, start)))
    point.reflection[:, 0] *= first_tile
    leaves = [
        x.requires_grad_() for x in (*point, problem.direct, problem.tx_irs, problem.irs_user)
    ]
    result = layer(problem, point)
    assert_feasible(problem.detach(), result)
    gradients = torch.autograd.grad(sum_rate(problem, result).sum(), [*leaves, *layer.parameters()])
    assert all(gradient.isfinite().all() for gradient in gradients)


@each_type
@settings(max_examples=30)
@given(hard_problems())
def test_a_stack_from_its_own_start_stays_finite(kind, problem):
    network = UnfoldedAPG(3, layer=kind)
    leaves = [x.requires_grad_() for x in (problem.direct, problem.tx_irs, problem.irs_user)]
    gradients = torch.autograd.grad(
        sum_rate(problem, network(problem)).sum(), [*leaves, *network.parameters()]
    )
    assert all(gradient.isfinite().all() for gradient in gradients)


@pytest.mark.parametrize("kind", ["scaled", "preconditioned"])
@given(hard_problems())
def test_a_stack_that_keeps_its_best_never_loses_rate(kind, problem):
    points = [initial_point(problem), *UnfoldedAPG(6, layer=kind).trajectory(problem)]
    rates = torch.stack([sum_rate(problem, point) for point in points])
    assert (rates.diff(dim=0) >= -1e-4 * rates[1:]).all()
