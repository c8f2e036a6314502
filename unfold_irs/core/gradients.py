"""Closed-form gradients of the smoothed objective, in nats.

They are d/d(conj x), as in the paper. PyTorch's ``.grad`` is twice that.
"""

import math

from torch import Tensor

from unfold_irs.core.algebra import adjoint, conj
from unfold_irs.core.problem import Problem
from unfold_irs.core.rates import Reception, by_group


def softmax_in_group(problem: Problem, scores: Tensor) -> Tensor:
    """w_k = weight_g(k) times the softmax of ``scores`` within the group: [B, K] -> [B, K]."""
    return (by_group(problem, scores, -math.inf).softmax(1) * problem.weights).sum(-1)


def rate_slopes(problem: Problem, reception: Reception) -> Tensor:
    """dR_k / d|Y_kl|^2 = 1/T_k - [l != g(k)] / I_k, real [B, K, G]."""
    inverse_total = 1 / (reception.interference + reception.signal)
    harm = reception.signal * inverse_total / reception.interference
    return inverse_total[..., None].where(problem.membership, -harm[..., None])


def amplitude_gradient(problem: Problem, reception: Reception, tau: Tensor | float) -> Tensor:
    """D_kl = w_k Y_kl (1/T_k - [l != g(k)] / I_k), the gradient in Y: complex [B, K, G]."""
    sharpness = tau[:, None] if isinstance(tau, Tensor) else tau
    attention = softmax_in_group(problem, -sharpness * reception.nats)
    return reception.amplitudes * (attention[..., None] * rate_slopes(problem, reception))


def beam_gradient(channel: Tensor, in_amplitudes: Tensor) -> Tensor:
    """Z^H D, complex [B, N, G], from Z [B, K, N] and D [B, K, G]."""
    return adjoint(channel) @ in_amplitudes


def reflection_gradient(problem: Problem, illumination: Tensor, in_amplitudes: Tensor) -> Tensor:
    """Row sums of (irs_user^H D) * conj(U), complex [B, M], with U = tx_irs @ F [B, M, G]."""
    return conj(((problem.irs_user.mT @ conj(in_amplitudes)) * illumination).sum(-1))
