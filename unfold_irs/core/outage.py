"""Rates that hold for all but a share of the channel errors.

A user receives the beams with Gaussian amplitudes x of mean y = Z F and covariance Q = F^H C F.
Its SINR is below gamma when the quadratic form

    D = gamma (1 + sum_{l != g} |x_l|^2) - |x_g|^2

is positive. The saddlepoint approximation (Barndorff-Nielsen's form) of that probability is

    P(D > 0) = Phi(-r)      r = w + ln(u / w) / w      w^2 = -2 K(s)      u^2 = s^2 K''(s)

where K(s) = ln E exp(s D), at the s with K'(s) = 0. Newton's method solves K' = 0 and
Phi(-r) = ``outage`` for s and gamma. All that it needs are cumulants of the |x_l|^2 when the
density of x is tilted by exp(s D), under which x is Gaussian again.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfold_irs.core.algebra import abs2, adjoint, conj, negligible
from unfold_irs.core.checks import is_hidden
from unfold_irs.core.problem import Problem
from unfold_irs.core.torch_internals import unwrap

#: A step lowers the probability by up to a factor of e, so these reach any that matters.
MAX_STEPS = 80
#: The search ends once r and ln(gamma) are this near; one more step then squares the error.
TOLERANCE = 1e-5
#: The most that a step changes s D, in its standard deviations. Below 1, K stays finite.
MAX_STRIDE = 0.9
#: The first s is at least this over the standard deviation of D, since r is 0 / 0 at s = 0.
LEAST_STRIDE = 1e-3
#: Further than this from its target, r is taken to move as w does.
NEAR = 0.2


class Amplitudes(NamedTuple):
    """The distribution of conj(x), in units of the mean signal and the mean interference."""

    mean: Tensor  #: complex [B, K, G]
    covariance: Tensor  #: complex [B, K, G, G]
    noise: Tensor  #: [B, K]
    own: Tensor  #: [K, G], true for the user's own beam

    def coefficients(self, s: Tensor, gamma: Tensor) -> Tensor:
        """Those of the |x_l|^2 in s D, [B, K, G]."""
        return torch.where(self.own, -s[..., None], (s * gamma)[..., None])


class Step(NamedTuple):
    """Where Newton's method goes from some s and gamma. All are [B, K]."""

    s: Tensor
    gamma: Tensor
    error: Tensor  #: of the point that it left


def outage_nats(problem: Problem, amplitudes: Tensor, beamformers: Tensor) -> Tensor:
    """Each user's rate [B, K] at its ``outage`` quantile, from the mean Y [B, K, G] and F."""
    assert problem.outage is not None and problem.error_covariance is not None
    dtype = amplitudes.dtype if amplitudes.device.type == "mps" else torch.complex128
    covariance = beam_covariance(problem.error_covariance.to(dtype), beamformers.to(dtype))
    x, mean_sinr = _normalised(conj(amplitudes.to(dtype)), covariance, problem.membership)
    outage = torch.tensor(problem.outage, dtype=x.noise.dtype, device="cpu")
    gamma = _quantile(x, -torch.special.ndtri(outage))
    return torch.log1p(gamma * mean_sinr).to(problem.power.dtype)


def beam_covariance(error_covariance: Tensor, beamformers: Tensor) -> Tensor:
    """Q [B, K, G, G], lifted if rounding has left a singular C indefinite."""
    beams = beamformers[:, None]
    covariance = adjoint(beams) @ error_covariance @ beams
    covariance = (covariance + adjoint(covariance)) / 2
    powers = abs2(beams.detach()).sum(-2)
    scale = powers.where(powers > 0, 1).rsqrt()
    of_directions = covariance.detach() * (scale[..., None] * scale[..., None, :])
    of_directions = of_directions.where(of_directions.isfinite(), 0)
    if covariance.device.type == "mps":  # which has no eigenvalues
        of_directions = of_directions.cpu()
    least = torch.linalg.eigvalsh(of_directions)[..., :1].to(powers)
    return covariance + torch.diag_embed((-least).clamp_min(0) * powers)


def _normalised(mean: Tensor, covariance: Tensor, own: Tensor) -> tuple[Amplitudes, Tensor]:
    """The `Amplitudes`, and the mean signal over the mean interference [B, K]."""
    variances = covariance.diagonal(dim1=-2, dim2=-1).real.clamp_min(0)
    powers = abs2(mean) + variances
    signal, interference = (powers * own).sum(-1), 1 + (powers * ~own).sum(-1)
    # With a trace of variance, parallel or silent beams and a known channel need no special case.
    tiny, eps = negligible(mean), torch.finfo(powers.dtype).eps
    units = torch.where(own, signal[..., None] + tiny, interference[..., None])
    ridge = eps ** (2 / 3) * variances + own * (tiny + eps**2 * units)
    scale = units.rsqrt()
    covariance = (covariance + torch.diag_embed(ridge)) * (scale[..., None] * scale[..., None, :])
    return Amplitudes(mean * scale, covariance, 1 / interference, own), signal / interference


def _quantile(x: Amplitudes, target: Tensor) -> Tensor:
    """The gamma [B, K] with r = ``target``. Two more Newton steps carry its derivatives."""
    search = torch.ops.unfold_irs.saddlepoint if torch.compiler.is_compiling() else _search
    s, gamma = search([part.detach() for part in x], target)
    for _ in range(2):
        s, gamma, _ = _newton_step(x, s, gamma, target)
    return gamma


def _search(parts: list[Tensor], target: Tensor) -> tuple[Tensor, Tensor]:
    """The root s and gamma [B, K], from the mean SINR and the variance and skew of its D."""
    x = Amplitudes(*parts)
    gamma = torch.ones_like(x.noise)
    signs = x.coefficients(gamma, gamma)
    _, k2, k3 = ((signs * each).sum(-1) for each in _cumulants(x.mean, x.covariance, signs))
    w = target - k3 / (6 * k2**1.5)
    s = w.abs().clamp(LEAST_STRIDE, MAX_STRIDE).copysign(w) * k2.rsqrt()
    for _ in range(MAX_STEPS):
        step = _newton_step(x, s, gamma, target)
        is_far = step.error > TOLERANCE
        s, gamma = step.s.where(is_far, s), step.gamma.where(is_far, gamma)
        if is_hidden(is_far) or not unwrap(is_far).any():
            break
    return s, gamma


# A compiler sees the search as one operator, since its length depends on the values.
_SEARCH = "unfold_irs::saddlepoint"
torch.library.define(_SEARCH, "(Tensor[] parts, Tensor target) -> (Tensor, Tensor)")
torch.library.impl(_SEARCH, "default", _search)
torch.library.register_fake(_SEARCH, lambda x, _: (torch.empty_like(x[2]), torch.empty_like(x[2])))


def _newton_step(x: Amplitudes, s: Tensor, gamma: Tensor, target: Tensor) -> Step:
    """A damped step along a line in s and t = s gamma, in which K is convex."""
    coefficients = x.coefficients(s, gamma)
    mean, covariance, divergence = _tilted(x, coefficients)
    # k1, k2 and k3 are the cumulants of s D; i1, i2 and i3 are the interference's part in them.
    terms = coefficients * torch.stack(_cumulants(mean, covariance, coefficients))
    (k1, k2, k3), (i1, i2, i3) = terms.sum(-1), (terms * ~x.own).sum(-1)
    noise = s * gamma * x.noise
    k1, i1 = k1 + noise, i1 + noise

    w = s.sign() * (2 * divergence).clamp_min(negligible(s)).sqrt()
    log_ratio = (k2 / w**2).log() / 2
    miss = w + log_ratio / w - target
    excess = w * miss * (1 - (miss / w).clamp(0, 1) / 2)  # of w^2 / 2, if w is too large
    excess = excess.clamp_min(-1)  # a nearer aim keeps the steps away from the poles of K
    # The slopes of w r in ln(s), and in ln(gamma) when s moves with it by -i2 / k2.
    is_near = miss.abs() < NEAR
    slope_s = ((1 - (1 + log_ratio) / w**2) * k2 + 1 + k3 / (2 * k2)).where(is_near, k2)
    slope_gamma = ((i3 - k3 * i2 / k2) / (2 * k2)).where(is_near, 0)
    # Newton's changes, each as a share of its variable.
    in_gamma = (k2 * excess / slope_s - k1) / (i1 - k2 * slope_gamma / slope_s)
    in_s = -(excess + slope_gamma * in_gamma) / slope_s - in_gamma * i2 / k2
    in_t = in_s + in_gamma

    variances = covariance.diagonal(dim1=-2, dim2=-1).real
    of_signal = s**2 * (variances * (variances + 2 * abs2(mean)) * x.own).sum(-1)
    change = in_t**2 * k2 - 2 * in_t * in_gamma * (k2 - i2) + in_gamma**2 * of_signal
    stride = change.clamp_min(MAX_STRIDE**2).sqrt().maximum(-in_s.minimum(in_t))
    damping = MAX_STRIDE / stride
    growth = 1 + damping * in_s
    return Step(s * growth, gamma * (1 + damping * in_gamma / growth), miss.abs() + in_gamma.abs())


def _tilted(x: Amplitudes, coefficients: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The mean and covariance under exp(sum_l coefficients_l |x_l|^2), taken one beam at a time.

    The third result is the Kullback-Leibler divergence s K' - K, which is w^2 / 2 at the root.
    """
    shift, covariance, falls = torch.zeros_like(x.mean), x.covariance, []
    for beam, coefficient in enumerate(coefficients.unbind(-1)):
        column = covariance[..., beam]
        falls.append(coefficient * column[..., beam].real)
        gain = column * (coefficient / (1 - falls[-1]))[..., None]
        shift = shift + gain * (x.mean + shift)[..., beam, None]
        covariance = covariance + gain[..., None] * conj(column)[..., None, :]
    mean, fall = x.mean + shift, torch.stack(falls, -1)
    log_pivots = torch.log1p((fall - 2).where(fall > 1, -fall))  # ln |1 - fall|
    spread = covariance.diagonal(dim1=-2, dim2=-1).real + (conj(shift) * mean).real
    divergence = (coefficients * spread + log_pivots).sum(-1)
    return mean, covariance, divergence


def _cumulants(mean: Tensor, covariance: Tensor, coefficients: Tensor) -> tuple[Tensor, ...]:
    """The mean of each |x_l|^2, and its joint cumulants with D and with D twice: [B, K, G] each.

    Here D is sum_l coefficients_l |x_l|^2.
    """
    weighted = covariance * coefficients[..., None, :]
    mean_1 = (weighted * mean[..., None, :]).sum(-1)
    mean_2 = (weighted * mean_1[..., None, :]).sum(-1)
    covariance_1 = weighted @ covariance
    variance = covariance.diagonal(dim1=-2, dim2=-1).real
    variance_1 = covariance_1.diagonal(dim1=-2, dim2=-1).real
    variance_2 = (weighted * covariance_1.mT).sum(-1).real
    return (
        variance + abs2(mean),
        variance_1 + 2 * (conj(mean) * mean_1).real,
        2 * variance_2 + 2 * abs2(mean_1) + 4 * (conj(mean) * mean_2).real,
    )
