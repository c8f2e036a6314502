"""Estimates of the channels with an error of a stated size."""

import numpy as np
import torch
from torch import Tensor

from unfold_irs.channels.fading import complex_gaussian
from unfold_irs.channels.seeding import noise_generators
from unfold_irs.core.algebra import abs2, adjoint
from unfold_irs.core.checks import require_positive
from unfold_irs.core.limits import instance_entries, require_batch
from unfold_irs.core.problem import Problem

_STREAM = 0xE57
#: The axes over which the mean power of each link sets the size of its error.
_ERROR_AXES = {"direct": (2,), "tx_irs": (1, 2), "irs_user": (2,)}


def with_estimation_error(
    problem: Problem,
    error: float,
    *,
    seed: int | None = None,
    offset: int = 0,
    outage: float | None = None,
    prior_mean: Problem | None = None,
) -> Problem:
    """Noisy estimates of the channels: H + sqrt(error * mean |H|^2) * Gaussian.

    The mean runs over each user's row of ``direct`` and ``irs_user``, and over all of ``tx_irs``.
    Every state has its own error.

    Args:
        error: the normalised mean squared error of every link; 0.01 is -20 dB.
        seed: of the error. By default it follows from the channels, so that every batch of a
            training loop gets its own. One ``seed`` gives all batches at an ``offset`` the same.
        offset: the number of the first draw, so that chunks match one large batch.
        outage: with it, the estimates know their own error. They are the MMSE estimates for
            independent entries, the noisy ones over 1 + ``error``, with their ``error_covariance``.
        prior_mean: with ``outage``, the channels' known mean, around which the entries are then
            independent. A strong line of sight needs it: see ``Scenario.sample(realisation=None)``.
    """
    require_positive("estimation_error", error, allow_zero=True)
    if outage is not None:
        sizes = problem.num_antennas, problem.num_tiles, problem.num_users
        require_batch("outage", len(problem), instance_entries(*sizes, covariance=True))
    if outage is not None and problem.error_covariance is not None:
        raise ValueError("outage: expected true channels, but these have an error_covariance")
    if prior_mean is not None:
        _require_prior_of(problem, prior_mean, outage)
    if error == 0:
        return problem if outage is None else problem.replace(error_covariance=0.0, outage=outage)
    generators = noise_generators(problem, _STREAM, seed, offset)
    estimates, variances = {}, {}
    for name, axes in _ERROR_AXES.items():
        channel = getattr(problem, name)
        noise = np.stack([complex_gaussian(each, channel.shape[1:]) for each in generators])
        noise_power = error * abs2(channel.detach()).mean(axes, keepdim=True)
        estimates[name] = channel + noise_power.sqrt() * torch.from_numpy(noise).to(channel)
        if outage is not None:
            mean = 0 if prior_mean is None else getattr(prior_mean, name).to(channel)
            scattered = abs2((channel - mean).detach()).mean(axes, keepdim=True)
            trust = (scattered / (scattered + noise_power)).nan_to_num(0)  # 0 / 0 if blocked
            estimates[name] = mean + trust * (estimates[name] - mean)
            variances[name] = trust * noise_power
    if outage is None:
        return problem.replace(**estimates)
    covariance = _error_covariance(estimates, variances)
    return problem.replace(**estimates, error_covariance=covariance, outage=outage)


def _require_prior_of(problem: Problem, prior_mean: Problem, outage: float | None) -> None:
    if outage is None:
        raise ValueError("prior_mean: expected outage with it; plain estimates use no prior")
    if not isinstance(prior_mean, Problem) or any(
        getattr(prior_mean, name).shape != getattr(problem, name).shape for name in _ERROR_AXES
    ):
        raise ValueError(f"prior_mean: expected the sizes of {problem!r}, got {prior_mean!r}")


def _error_covariance(means: dict[str, Tensor], variances: dict[str, Tensor]) -> Tensor:
    """[B, K, N, N] of the effective channels, for independent errors and any |theta_m| = 1.

    C_k = (v_direct + v_tx (|irs_user_k|^2 + M v_user)) I + v_user tx_irs^H tx_irs
    """
    tx_irs, user_variance = means["tx_irs"], variances["irs_user"]
    user_power = (abs2(means["irs_user"]) + user_variance).sum(2, keepdim=True)
    white = variances["direct"] + variances["tx_irs"] * user_power
    coloured = user_variance[..., None] * (adjoint(tx_irs) @ tx_irs)[:, None]
    return coloured + torch.diag_embed(white.expand_as(means["direct"]))
