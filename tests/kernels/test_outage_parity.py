from unittest import mock

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.core.test_outage import with_error
from tests.helpers import assert_close, gaussian_problem, hard_problems
from unfold_irs import Point, initial_point, use_backend, user_rates
from unfold_irs.core import rates


def rates_and_gradients(problem, point):
    tensors = (problem.direct, problem.tx_irs, problem.irs_user, problem.error_covariance, *point)
    leaves = [x.requires_grad_() for x in tensors]
    values = user_rates(problem, point)
    weights = torch.linspace(-1, 2, values.numel()).view_as(values).to(values)
    return values, *torch.autograd.grad(values, leaves, weights)


@given(
    hard_problems(),
    st.sampled_from([1e-6, 0.01, 10]),
    st.sampled_from([0.01, 0.05, 0.2, 0.8]),
    st.booleans(),
)
def test_the_kernels_match_the_definition(known, size, outage, is_silent):
    known = known.to(torch.complex128).replace(power=known.power.clamp_max(1))
    problem, _ = with_error(known, size, known.num_antennas, outage)
    point = initial_point(known, "random")
    point.beamformers[..., 0] *= not is_silent
    with mock.patch.object(rates, "outage_nats", side_effect=AssertionError):
        compiled = rates_and_gradients(problem, point)
    with use_backend("torch"):
        defined = rates_and_gradients(problem, point)
    for ours, theirs in zip(compiled, defined, strict=True):
        assert (ours - theirs).abs().max() <= 1e-5 * theirs.abs().max() + 1e-9


@pytest.mark.parametrize("size", [0, 1e-20, 10])
def test_singular_covariances_in_single_precision(size):
    known = gaussian_problem(power=1e4, dtype=torch.complex64)
    (problem, _), point = with_error(known, size, 1), initial_point(known)
    compiled = rates_and_gradients(problem, point)
    with use_backend("torch"):
        assert_close(compiled[0], user_rates(problem, point), 1e-3)
    assert all(x.isfinite().all() for x in compiled)


def test_nan_is_refused_by_name():
    problem = gaussian_problem(error_covariance=0.1, outage=0.05)
    beams, tiles = initial_point(problem)
    with pytest.raises(ValueError, match=r"^point\.beamformers: expected finite"):
        user_rates(problem, Point(beams * torch.nan, tiles))
