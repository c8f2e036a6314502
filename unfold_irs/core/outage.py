"""Rates that hold for all but a share of the channel errors.

A user of group g receives the beams with Gaussian amplitudes x, of mean Z F and covariance
Q = F^H C F. Its SINR is below gamma when

    D = gamma (noise + sum_{l != g} |x_l|^2) - |x_g|^2

is positive. Its outage rate is ln(1 + gamma) for the gamma with P(D > 0) = ``outage``.

1. The probability. Let K(s) = ln E exp(s D), and let s be the saddlepoint, where K'(s) = 0. The
   saddlepoint approximation, in Barndorff-Nielsen's form, is

       P(D > 0) = Phi(-r)     r = w + ln(u / w) / w     w^2 = -2 K(s)     u^2 = s^2 K''(s)

   where w and u have the sign of s.

2. The derivatives of K. Multiply the density of x by exp(s D), and normalise it. Under this
   "tilted" density x is Gaussian again (`_tilted`), and k_n = s^n K^(n)(s) is the n-th cumulant of
   s D, which has a closed form (`_cumulants`).

3. The root. Newton's method (`_newton_step`) solves two equations for s and gamma:

       k_1 = 0        r = -Phi^-1(outage)

4. The gradient. The search runs outside the autograd graph. A Newton step from the root has the
   root's first derivatives, and a second step has its second derivatives too (`_quantile`).

All tensors are [B, K] unless another shape is given.
"""

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from unfold_irs.core.algebra import abs2, adjoint, conj, negligible
from unfold_irs.core.checks import is_hidden
from unfold_irs.core.torch_internals import unwrap

if TYPE_CHECKING:  # the kernels import this file, and would be compiled anew with that one
    from unfold_irs.core.problem import Problem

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


def outage_nats(problem: "Problem", amplitudes: Tensor, beamformers: Tensor) -> Tensor:
    """Each user's rate [B, K] at its ``outage`` quantile, from the mean Y [B, K, G] and F."""
    assert problem.outage is not None and problem.error_covariance is not None
    dtype = amplitudes.dtype if amplitudes.device.type == "mps" else torch.complex128
    covariance = beam_covariance(problem.error_covariance.to(dtype), beamformers.to(dtype))
    # Q is E[conj(x) x^T], so it goes with the conjugate mean. No modulus changes by that.
    x, mean_sinr = _normalised(conj(amplitudes.to(dtype)), covariance, problem.membership)
    outage = torch.tensor(problem.outage, dtype=x.noise.dtype, device="cpu")
    gamma = _quantile(x, -torch.special.ndtri(outage))
    return torch.log1p(gamma * mean_sinr).to(problem.power.dtype)


def beam_covariance(error_covariance: Tensor, beamformers: Tensor) -> Tensor:
    """Q = F^H C F, [B, K, G, G].

    Rounding can leave a singular C with an eigenvalue just below 0. The diagonal is then raised by
    as much, in proportion to each beam's power.
    """
    beams = beamformers[:, None]
    covariance = adjoint(beams) @ error_covariance @ beams
    covariance = (covariance + adjoint(covariance)) / 2
    powers = abs2(beams.detach()).sum(-2)
    of_unit_beams = _scaled(covariance.detach(), powers.where(powers > 0, 1).rsqrt())
    of_unit_beams = of_unit_beams.where(of_unit_beams.isfinite(), 0)
    if covariance.device.type == "mps":  # which has no eigenvalues
        of_unit_beams = of_unit_beams.cpu()
    least = torch.linalg.eigvalsh(of_unit_beams)[..., :1].to(powers)
    return covariance + torch.diag_embed((-least).clamp_min(0) * powers)


class Amplitudes(NamedTuple):
    """The distribution of x, and the rest of what D depends on."""

    mean: Tensor  #: complex [B, K, G]
    covariance: Tensor  #: complex [B, K, G, G]
    noise: Tensor
    own: Tensor  #: [K, G], true for the user's own beam

    def coefficients(self, s: Tensor, gamma: Tensor) -> Tensor:
        """The a [B, K, G] with s D = s gamma noise + sum_l a_l |x_l|^2."""
        return torch.where(self.own, -s[..., None], (s * gamma)[..., None])


class Cumulants(NamedTuple):
    """Those of s D = I - S under the tilted density, with its signal S = s |x_g|^2."""

    k1: Tensor
    k2: Tensor
    k3: Tensor
    i1: Tensor  #: the mean of I
    i2: Tensor  #: its covariance with s D
    i3: Tensor  #: its joint cumulant with s D and s D
    signal_variance: Tensor  #: of S


def _normalised(mean: Tensor, covariance: Tensor, own: Tensor) -> tuple[Amplitudes, Tensor]:
    """The amplitudes, scaled to a mean signal of 1 and a mean noise and interference of 1.

    gamma then counts in units of the second result, the ratio of those two means.
    """
    variances = _diagonal(covariance).clamp_min(0)
    powers = abs2(mean) + variances
    signal, interference = (powers * own).sum(-1), 1 + (powers * ~own).sum(-1)
    tiny, eps = negligible(mean), torch.finfo(powers.dtype).eps
    units = torch.where(own, signal[..., None] + tiny, interference[..., None])
    # With a trace of variance, parallel or silent beams and a known channel need no special case.
    ridge = eps ** (2 / 3) * variances + own * (tiny + eps**2 * units)
    scale = units.rsqrt()
    covariance = _scaled(covariance + torch.diag_embed(ridge), scale)
    return Amplitudes(mean * scale, covariance, 1 / interference, own), signal / interference


def _quantile(x: Amplitudes, target: Tensor) -> Tensor:
    """The gamma with r = ``target``, twice differentiable in ``x``."""
    search = torch.ops.unfold_irs.saddlepoint if torch.compiler.is_compiling() else _search
    s, gamma = search([part.detach() for part in x], target)
    for _ in range(2):
        s, gamma, _ = _newton_step(x, s, gamma, target)
    return gamma


def _search(parts: list[Tensor], target: Tensor) -> tuple[Tensor, Tensor]:
    """The root s and gamma, for the `Amplitudes` with these ``parts``.

    It starts at gamma = 1, where D has the mean 0. For a small s, w is about s times the standard
    deviation of D, and r is about w plus a sixth of its skewness. That gives the first s.
    """
    x = Amplitudes(*parts)
    gamma = torch.ones_like(x.noise)
    untilted = _cumulants(x, torch.ones_like(gamma), gamma)
    w = target - untilted.k3 / (6 * untilted.k2**1.5)
    s = w.abs().clamp(LEAST_STRIDE, MAX_STRIDE).copysign(w) * untilted.k2.rsqrt()
    for _ in range(MAX_STEPS):
        next_s, next_gamma, error = _newton_step(x, s, gamma, target)
        is_far = error > TOLERANCE
        s, gamma = next_s.where(is_far, s), next_gamma.where(is_far, gamma)
        if is_hidden(is_far) or not unwrap(is_far).any():
            break
    return s, gamma


# A compiler sees the search as one operator, since its length depends on the values.
_SEARCH = "unfold_irs::saddlepoint"
torch.library.define(_SEARCH, "(Tensor[] parts, Tensor target) -> (Tensor, Tensor)")
torch.library.impl(_SEARCH, "default", _search)
torch.library.register_fake(_SEARCH, lambda x, _: (torch.empty_like(x[2]), torch.empty_like(x[2])))


def _newton_step(
    x: Amplitudes, s: Tensor, gamma: Tensor, target: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The next s and gamma, and the error of the present ones.

    Let ds and dg be the relative changes of s and gamma, which change s D by ds s D + dg I. With
    v = ds + dg i2 / k2 and L = ln(u / w), and to first order near the root,

        d k1 = k2 v + i1 dg
        w dw = k2 v
        d k2 = (2 k2 + k3) v + (i3 - k3 i2 / k2) dg
        w dr = (1 - (1 + L) / w^2) w dw + d k2 / (2 k2)  =  slope_v v + slope_g dg

    The step solves the linear equations d k1 = -k1 and w dr = -w (r - target) for v and dg.
    """
    tilted, divergence = _tilted(x, x.coefficients(s, gamma))
    cumulants = k1, k2, k3, i1, i2, i3, _ = _cumulants(tilted, s, gamma)
    w = s.sign() * (2 * divergence).clamp_min(negligible(s)).sqrt()
    log_ratio = (k2 / w**2).log() / 2
    miss = w + log_ratio / w - target

    # w^2 / 2 has to fall by w miss to first order. Where w shrinks, the exact fall is used.
    excess = w * miss * (1 - (miss / w).clamp(0, 1) / 2)
    excess = excess.clamp_min(-1)  # a nearer aim keeps the steps away from the poles of K
    is_near = miss.abs() < NEAR
    slope_v = ((1 - (1 + log_ratio) / w**2) * k2 + 1 + k3 / (2 * k2)).where(is_near, k2)
    slope_g = ((i3 - k3 * i2 / k2) / (2 * k2)).where(is_near, 0)
    dg = (k2 * excess / slope_v - k1) / (i1 - k2 * slope_g / slope_v)
    v = -(excess + slope_g * dg) / slope_v
    ds = v - dg * i2 / k2

    # The step follows a line in s and t = s gamma, in which K is convex.
    damping = _damping(cumulants, ds, dg)
    growth = 1 + damping * ds
    return s * growth, gamma * (1 + damping * dg / growth), miss.abs() + dg.abs()


def _damping(c: Cumulants, ds: Tensor, dg: Tensor) -> Tensor:
    """The share of a step that keeps K finite, and s and t = s gamma on their side of 0.

    The whole step changes s D by dt s D + dg S. Neither the standard deviation of that, nor the
    share by which s or t shrinks, may pass `MAX_STRIDE`.
    """
    dt = ds + dg
    variance = dt**2 * c.k2 - 2 * dt * dg * (c.k2 - c.i2) + dg**2 * c.signal_variance
    stride = variance.clamp_min(MAX_STRIDE**2).sqrt().maximum(-ds.minimum(dt))
    return MAX_STRIDE / stride


def _tilted(x: Amplitudes, coefficients: Tensor) -> tuple[Amplitudes, Tensor]:
    """``x`` tilted by exp(sum_l a_l |x_l|^2), and the divergence s K' - K, w^2 / 2 at the root.

    One factor exp(a |x_l|^2) takes a from one diagonal entry of the inverse covariance. By the
    Sherman-Morrison formula, with the covariance's column q and the pivot p = 1 - a q_l,

        mean += q mean_l a / p        covariance += q q^H a / p

    After all of them, K = s gamma noise + sum_l (a_l Re(conj(old mean_l) mean_l) - ln |p_l|).
    """
    shift, covariance, products = torch.zeros_like(x.mean), x.covariance, []
    for beam, coefficient in enumerate(coefficients.unbind(-1)):
        column = covariance[..., beam]
        products.append(coefficient * column[..., beam].real)
        gain = column * (coefficient / (1 - products[-1]))[..., None]
        shift = shift + gain * (x.mean + shift)[..., beam, None]
        covariance = covariance + gain[..., None] * conj(column)[..., None, :]
    mean, product = x.mean + shift, torch.stack(products, -1)
    log_pivots = torch.log1p((product - 2).where(product > 1, -product))  # ln |1 - product|
    # s K' - K is taken through the shift, since its two terms cancel where the error is small.
    spread = _diagonal(covariance) + (conj(shift) * mean).real
    divergence = (coefficients * spread + log_pivots).sum(-1)
    return Amplitudes(mean, covariance, x.noise, x.own), divergence


def _cumulants(x: Amplitudes, s: Tensor, gamma: Tensor) -> Cumulants:
    """The cumulants of s D, where ``x`` has the mean m and the covariance Q.

    E |x_l|^2 is Q_ll + |m_l|^2. Its joint cumulants with s D are its derivatives under a further
    tilt, which with A = diag(a) moves m by Q A m and Q by Q A Q.
    """
    a = x.coefficients(s, gamma)
    qa = x.covariance * a[..., None, :]
    qam = (qa * x.mean[..., None, :]).sum(-1)
    qaqam = (qa * qam[..., None, :]).sum(-1)
    qaq = qa @ x.covariance
    variances = _diagonal(x.covariance)
    first = variances + abs2(x.mean)
    second = _diagonal(qaq) + 2 * (conj(x.mean) * qam).real
    third = 2 * (qa * qaq.mT).sum(-1).real + 2 * abs2(qam) + 4 * (conj(x.mean) * qaqam).real

    of_beams = a * torch.stack([first, second, third])
    (k1, k2, k3), (i1, i2, i3) = of_beams.sum(-1), (of_beams * ~x.own).sum(-1)
    noise = s * gamma * x.noise
    signal_variance = s**2 * (variances * (variances + 2 * abs2(x.mean)) * x.own).sum(-1)
    return Cumulants(k1 + noise, k2, k3, i1 + noise, i2, i3, signal_variance)


def _diagonal(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=-2, dim2=-1).real


def _scaled(covariance: Tensor, scale: Tensor) -> Tensor:
    """The covariance [..., G, G] of amplitudes that are multiplied by ``scale`` [..., G]."""
    return covariance * (scale[..., None] * scale[..., None, :])
