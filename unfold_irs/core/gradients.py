"""The chain rule from the rates, in nats, back to the beams and the tiles.

They are d/d(conj x), as in the paper. PyTorch's ``.grad`` is twice that.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from unfold_irs.core.algebra import adjoint, conj
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.rates import Reception
from unfold_irs.core.torch_internals import in_forward_mode, in_func_transform


def rate_slopes(problem: Problem, reception: Reception) -> Tensor:
    """dR_k / d|Y_kl|^2 = 1/T_k - [l != g(k)] / I_k, real [B, K, G]."""
    inverse_total = 1 / (reception.interference + reception.signal)
    harm = reception.signal * inverse_total / reception.interference
    return inverse_total[..., None].where(problem.membership, -harm[..., None])


def beam_gradient(channel: Tensor, in_amplitudes: Tensor) -> Tensor:
    """Z^H D, complex [B, N, G], from Z [B, K, N] and D [B, K, G]."""
    return adjoint(channel) @ in_amplitudes


def reflection_gradient(problem: Problem, illumination: Tensor, in_amplitudes: Tensor) -> Tensor:
    """Row sums of (irs_user^H D) * conj(U), complex [B, M], with U = tx_irs @ F [B, M, G]."""
    return conj((torch.bmm(problem.irs_user.mT, conj(in_amplitudes)) * illumination).sum(-1))


def require_gradient(value: Tensor) -> None:
    """Refuse an objective's ``value`` that autograd cannot follow back to the point."""
    if not value.requires_grad:
        raise ValueError(
            "objective: expected a function that torch can differentiate, got a result with "
            "no gradient; avoid detach(), item() and NumPy"
        )


def autograd_gradient(function: Callable[[Point], Tensor], point: Point) -> Point:
    """d ``function(point).sum()`` / d conj(x) by autograd; differentiable if gradients are on."""
    is_traced = torch.compiler.is_compiling() or in_func_transform() or in_forward_mode()
    differentiate = torch.func.grad(lambda *x: function(Point(*x)).sum(), (0, 1))
    if not torch.compiler.is_compiling() and torch.is_inference_mode_enabled():
        with torch.inference_mode(False), torch.no_grad():  # within it, torch 2.6 gives zeros
            slopes = differentiate(*point)
    elif is_traced or torch.is_grad_enabled():
        slopes = differentiate(*point)
    else:  # plain autograd, under which the compiled operations run
        leaves = Point(*(x.detach().requires_grad_() for x in point))
        with torch.enable_grad():
            total = function(leaves).sum()
        require_gradient(total)
        slopes = torch.autograd.grad(total, leaves, materialize_grads=True)
    return Point(*(x / 2 for x in slopes))
