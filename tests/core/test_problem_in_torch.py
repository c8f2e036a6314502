"""A problem as a pytree, a dataset, a batch, and a part of a compiled model."""

import copy
import io
import pickle
import warnings

import numpy as np
import pytest
import torch
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.data import DataLoader

from tests.helpers import GOALS, assert_close, gaussian_problem, needs_new_torch
from unfold_irs import FeasibleSet, Point, Problem, UnfoldedAPG, initial_point, solve, sum_rate

TENSORS = ("direct", "tx_irs", "irs_user", "groups", "membership", "power", "weights", "min_rate")
GROUPS = [1, 0, 1, 2, 1]


def with_targets(batch=3, **changes):
    targets = torch.linspace(0.1, 1, 3 * batch).reshape(batch, 3)
    return gaussian_problem(batch, **{"objective": "min_power", "min_rate": targets} | changes)


def assert_same(actual, expected):
    assert type(actual) is Problem and actual.objective == expected.objective
    for name in TENSORS:
        assert_close(getattr(actual, name), getattr(expected, name), 0)


@pytest.mark.parametrize(
    "clone",
    [
        copy.copy,
        copy.deepcopy,
        lambda problem: pickle.loads(pickle.dumps(problem)),
        lambda problem: pytree.tree_map(torch.clone, problem),
        lambda problem: torch.cat(list(problem)),
        lambda problem: Problem.cat([problem[:2], problem[-1]]),
    ],
)
@pytest.mark.parametrize("make", [gaussian_problem, with_targets])
def test_a_problem_survives_being_taken_apart(make, clone):
    assert_same(clone(make()), make())


def test_grad_and_vmap_take_a_whole_problem():
    problem = gaussian_problem()
    point = initial_point(problem)
    gradient = torch.func.grad(lambda x: sum_rate(x, point).sum())(problem)
    stack = pytree.tree_map(lambda x: torch.stack([x, x]), problem)
    rates = torch.func.vmap(lambda x: sum_rate(x, point))(stack)
    assert_close(rates[1], sum_rate(problem, point))
    problem.direct.requires_grad_()
    sum_rate(problem, point).sum().backward()
    assert_close(gradient.direct, problem.direct.grad)


@pytest.mark.parametrize("workers", [0, 2])
def test_a_data_loader_shuffles_whole_instances(workers):
    problem, generator = with_targets(10), torch.Generator().manual_seed(0)
    batches = list(DataLoader(problem, 4, shuffle=True, num_workers=workers, generator=generator))
    assert [len(batch) for batch in batches] == [4, 4, 2]
    joined = torch.cat(batches)
    assert joined.power.tolist() != problem.power.tolist()
    assert_same(joined[joined.power.argsort()], problem)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("num_tiles", {"tiles": 9}),
        ("num_antennas", {"antennas": 2}),
        ("num_users", {"groups": (0, 1, 2)}),
        ("groups", {"groups": (0, 1, 1, 2, 1)}),
        ("weights", {"weights": [1, 1, 1]}),
        ("dtype", {"dtype": torch.complex64}),
        ("objective", {"objective": "max_min"}),
        ("min_rate", {"min_rate": 1.0}),
        ("feasible_set", {"feasible_set": FeasibleSet()}),
    ],
)
def test_unlike_problems_are_not_joined(name, changes):
    with pytest.raises(ValueError, match=f"^{name}: .*in problem 2"):
        torch.cat([gaussian_problem(), gaussian_problem(1), gaussian_problem(**changes)])


def test_only_problems_are_joined_and_only_along_the_batch():
    problem = gaussian_problem()
    for parts, dim, name in [([problem], 1, "dim"), ([problem, problem.power], 0, "problems")]:
        with pytest.raises(ValueError, match=f"^{name}: "):
            torch.cat(parts, dim)


def test_lightning_moves_a_problem_and_infers_its_batch_size():
    from lightning.pytorch.utilities import move_data_to_device
    from lightning.pytorch.utilities.data import extract_batch_size

    problem = with_targets(7)
    with warnings.catch_warnings(action="error"):
        assert extract_batch_size({"batch": problem}) == 7
    (moved,) = move_data_to_device([problem], "meta")
    assert all(getattr(moved, name).is_meta for name in TENSORS)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("power", torch.tensor(10.0)),
        ("direct", np.ones((3, 5, 3))),
        ("groups", [2, 2, 0, 1, 0]),
        ("min_rate", 0.5),
        ("objective", "max_min"),
    ],
)
def test_assigning_is_like_constructing(name, value):
    problem = gaussian_problem(dtype=torch.complex64)
    expected = problem.replace(**{name: value})
    setattr(problem, name, value)
    assert_same(problem, expected)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("irs_user", torch.ones(3, 5, 99)),
        ("direct", torch.full((3, 5, 3), torch.nan)),
        ("power", -1),
        ("weights", [1, 1]),
        ("groups", [0, 1, 2, 4, 4]),
        ("objective", "best"),
        ("membership", torch.ones(5, 3)),
        ("min_rates", 1.0),
    ],
)
def test_a_refused_assignment_changes_nothing(name, value):
    problem = gaussian_problem()
    with pytest.raises((ValueError, AttributeError), match=f"^{name}: "):
        setattr(problem, name, value)
    assert_same(problem, gaussian_problem())


def test_an_assignment_leaves_the_other_leaves_their_gradients():
    problem = with_targets()
    power, targets = problem.power.requires_grad_(), problem.min_rate.requires_grad_()
    problem.direct = 2 * problem.direct
    assert problem.power is power and problem.min_rate is targets


@pytest.mark.parametrize("method", ["apg", "mm", "preconditioned", "refined", "unfolded"])
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("irs_user", torch.ones(3, 5, 99, dtype=torch.complex128)),
        ("tx_irs", torch.ones(2, 10, 3, dtype=torch.complex128)),
        ("power", torch.tensor(10.0, dtype=torch.float64)),
        ("groups", torch.tensor([0, 1, 2, 7, 1])),
        ("min_rate", torch.ones(1, 3, dtype=torch.float64)),
    ],
)
def test_the_kernels_do_not_trust_a_problem(method, name, value):
    problem = gaussian_problem()
    vars(problem)[name] = value
    with pytest.raises(ValueError, match=f"^{name}: "):
        solve(problem, method, backend="numba")


class MetaLacksDoubles(TorchDispatchMode):
    """Makes the meta device stand in for Apple's MPS."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        tensors = [x for x in pytree.tree_leaves((args, result)) if isinstance(x, torch.Tensor)]
        if any(x.is_meta for x in tensors):
            assert not {x.dtype for x in tensors} & {torch.float64, torch.complex128}, function
        return result


def test_double_precision_never_reaches_a_device_that_lacks_it():
    problem = with_targets()
    start = initial_point(problem)
    with MetaLacksDoubles():
        moved = problem.to("meta", torch.complex64)
        changed = moved.replace(power=0.1, weights=[1.0, 2.0, 3.0], min_rate=np.ones(3))
        assert sum_rate(changed, start).dtype == torch.float32
        with pytest.raises(AssertionError):
            problem.to("meta")


class Idle(torch.nn.Module):
    def forward(self, problem, point):
        return point


class Model(torch.nn.Module):
    """Builds its problem in ``forward``. Tensors among the arguments become buffers."""

    def __init__(self, layer="apg", **arguments):
        super().__init__()
        self.network, self.plain = UnfoldedAPG(1, layer=layer), {}
        for name, value in ({"groups": GROUPS, "power": 0.1} | arguments).items():
            if isinstance(value, torch.Tensor):
                self.register_buffer(name, value)
            else:
                self.plain[name] = value

    def forward(self, direct, tx_irs, irs_user):
        buffers = {name: getattr(self, name) for name in self._buffers}
        problem = Problem(direct, tx_irs, irs_user, **self.plain, **buffers)
        start = Point(direct.mT @ problem.membership.to(direct), irs_user[:, 0])
        return sum_rate(problem, self.network(problem, start))


def channels(**options):
    problem = gaussian_problem(**options)
    return problem.direct, problem.tx_irs, problem.irs_user


MODELS = {
    "lists": {"weights": [1.0, 0.3, 0.7], **GOALS["min_power"]},
    "buffers": {
        "groups": torch.tensor(GROUPS),
        "power": torch.tensor(2.0),
        "layer": "preconditioned",
    },
    "arrays": {"groups": np.array(GROUPS), **GOALS["floor"], "layer": [Idle()]},
}


@pytest.mark.parametrize("name", MODELS)
def test_a_model_that_builds_a_problem_is_exported(name):
    model = Model(**MODELS[name])
    exported = torch.export.export(model, channels(), strict=False).module()
    assert_close(exported(*channels(seed=1)), model(*channels(seed=1)), 1e-6)


@pytest.mark.parametrize("name", MODELS)
@needs_new_torch
def test_a_model_that_builds_a_problem_compiles_as_one_graph(name):
    model = Model(**MODELS[name])
    compiled = torch.compile(model, backend="eager", fullgraph=True)
    assert_close(compiled(*channels()), model(*channels()), 1e-6)


@needs_new_torch
def test_an_exported_network_takes_a_problem_and_can_be_stored():
    network, file, start = UnfoldedAPG(1), io.BytesIO(), initial_point(gaussian_problem())
    exported = torch.export.export(network, (gaussian_problem(), start), strict=False)
    exported.example_inputs = None  # they would be pickled
    torch.export.save(exported, file)
    file.seek(0)
    loaded = torch.export.load(file).module()
    problem = gaussian_problem(seed=1)
    assert_close(loaded(problem, start), network(problem, start))
