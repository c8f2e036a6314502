"""What is changed behind a problem's or a network's back is followed, or refused by name."""

import copy

import pytest
import torch

from tests.helpers import assert_close, gaussian_problem
from unfold_irs import UnfoldedAPG, initial_point, solve, sum_rate, use_backend

BACKENDS = pytest.mark.parametrize("backend", ["auto", "torch"])
LEARNED = [
    ("power", ()),
    ("power", (1,)),
    ("power", (3,)),
    ("min_rate", ()),
    ("min_rate", (3,)),
    ("min_rate", (3, 3)),
    ("weights", (3,)),
    ("error_covariance", ()),
    ("error_covariance", (3, 5)),
    ("direct", (3, 5, 3)),
    ("extras", (3,)),
]


def with_value(name, value):
    others = {"error_covariance": {"outage": 0.1}, "min_rate": {"objective": "min_power"}}
    given = {"tag": value} if name == "extras" else value
    return gaussian_problem(**{name: given}, **others.get(name, {}))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("name", "shape"), LEARNED)
def test_a_learned_tensor_is_followed_in_every_shape_and_dtype(name, shape, dtype):
    value = torch.nn.Parameter(torch.full(shape, 0.25, dtype=dtype))
    problem = with_value(name, value)
    assigned = with_value(name, value.detach().clone())
    setattr(assigned, name, {"tag": value} if name == "extras" else value)
    derived = [problem.replace(states=1), problem.to("cpu"), problem.smoothed(None), assigned]
    frozen = copy.deepcopy(problem)
    value.data += 0.25
    expected = getattr(with_value(name, value.detach().clone()), name)
    for each in (problem, *derived, problem[[0, 1, 2]]):
        assert_close(getattr(each, name), expected, 0)
        assert each.requires_grad and not each.detach().requires_grad
    assert_close(getattr(frozen, name), getattr(with_value(name, value.detach() / 2), name), 0)


@BACKENDS
@pytest.mark.parametrize("name", ["power", "min_rate", "weights"])
def test_one_problem_serves_every_step_of_an_optimiser(name, backend):
    value = torch.nn.Parameter(torch.full((3,) if name == "weights" else (), 0.001))
    problem, network = with_value(name, value), UnfoldedAPG(2)
    for _ in range(2):
        with use_backend(backend):
            fresh = with_value(name, value)
            rates = [sum_rate(x, network(x)).sum() for x in (fresh, problem, problem)]
            assert_close(rates[2], rates[0], 0)
            assert_close(*(torch.autograd.grad(rates[i], value) for i in (2, 0)), 0)
            sum_rate(problem, network(problem))  # so that the last view is of this problem
            value.data += 0.25
            assert sum_rate(problem, network(problem)).sum() != rates[0]


@BACKENDS
@pytest.mark.parametrize("writable", [lambda x: x, torch.Tensor.numpy])
def test_an_edit_of_groups_is_followed_or_refused(writable, backend):
    problem, expected = gaussian_problem(), gaussian_problem(groups=(1, 0, 0, 2, 1))
    point = initial_point(problem)
    with use_backend(backend):
        sum_rate(problem, point)
        writable(problem.groups)[2] = 0
        assert_close(sum_rate(problem, point), sum_rate(expected, point), 0)
        assert_close(*(solve(x, "unfolded").sum_rate for x in (problem, expected)), 0)
        assert torch.cat([problem, expected]).group_sizes == (2, 2, 1)
        for label in (0, 3, -1):
            writable(problem.groups)[3] = label
            with pytest.raises(ValueError, match=r"^groups: "):
                sum_rate(problem, point)
            with pytest.raises(ValueError, match=r"^groups: "):
                solve(problem, "unfolded")


@pytest.mark.parametrize("extension", [{}, {"error_covariance": 0.01, "outage": 0.1}])
@pytest.mark.parametrize("name", ["direct", "tx_irs", "irs_user", "groups", "power", "weights"])
def test_memory_that_moves_between_the_passes_is_not_read(name, extension):
    problem, network = gaussian_problem(**extension).to(copy=True), UnfoldedAPG(1, tau=1.0)
    loss, step = sum_rate(problem, network(problem)).sum(), network.layers[0].log_step_irs
    expected = torch.autograd.grad(loss, step, retain_graph=True)
    # Like share_memory_(), but what is left behind is sure to be overwritten.
    tensor = getattr(problem, name)
    old, tensor.data = tensor.data, tensor.data.clone()
    old.numpy()[...] = 0
    assert_close(torch.autograd.grad(loss, step, retain_graph=True), expected, 1e-5)
    tensor.share_memory_()
    assert_close(torch.autograd.grad(loss, step), expected, 1e-5)


@pytest.mark.parametrize("way", ["own", "inherited", "decorated"])
def test_a_layer_may_gain_memory_under_autoreload(way):
    def before(self, problem, point):
        return point

    def after(self, problem, point, memory):
        memory["seen"] = problem.power
        return point

    forward = torch.no_grad()(before) if way == "decorated" else before
    kind = base = type("Layer", (torch.nn.Module,), {"forward": forward})
    if way == "inherited":
        kind = type("Child", (base,), {"forward": lambda *x, **y: base.forward(*x, **y)})
    network, problem = UnfoldedAPG(1, layer=kind()), gaussian_problem()
    expected = network(problem)
    before.__code__ = after.__code__  # as IPython does
    assert_close(network(problem), expected, 0)
