"""The chain rule from D, the gradient in Y = Z F, back to the beams and the tiles; and autograd.

Gradients are d/d(conj x), as in the paper. PyTorch's ``.grad`` is twice that.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from unfold_irs.core.algebra import adjoint
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.torch_internals import in_forward_mode, in_func_transform


def beam_gradient(channel: Tensor, in_amplitudes: Tensor) -> Tensor:
    """Z^H D, complex [B, N, G], from Z [B, K, N] and D [B, K, G]."""
    return torch.bmm(adjoint(channel), in_amplitudes)


def reflection_gradient(problem: Problem, illumination: Tensor, in_amplitudes: Tensor) -> Tensor:
    """Row sums of (irs_user^H D) * conj(U), complex [B, M], with U = tx_irs @ F [B, M, G]."""
    heard = torch.bmm(in_amplitudes.mT, adjoint(problem.irs_user).mT)  # tiles last, which is faster
    return (heard * adjoint(illumination)).sum(1)


def require_gradient(value: Tensor) -> None:
    """Refuse an objective's ``value`` that autograd cannot follow back to the point."""
    if not value.requires_grad:
        raise ValueError(
            "objective: expected a function that torch can differentiate, got a result with "
            "no gradient; avoid detach(), item() and NumPy"
        )


def autograd_gradient(
    function: Callable[[Point], Tensor], point: Point, compiled_twice: bool = False
) -> Point:
    """d ``function(point).sum()`` / d conj(x) by autograd; differentiable if gradients are on.

    Args:
        compiled_twice: whether the rates in ``function`` have compiled second derivatives. Without
            them, ``torch.func`` on the definition gives a differentiable result sooner.
    """
    differentiate = torch.func.grad(lambda *x: function(Point(*x)).sum(), (0, 1))
    is_traced = torch.compiler.is_compiling() or in_func_transform() or in_forward_mode()
    if not torch.compiler.is_compiling() and torch.is_inference_mode_enabled():
        with torch.inference_mode(False), torch.no_grad():  # within it, torch 2.6 gives zeros
            doubled = differentiate(*point)
    elif is_traced or (torch.is_grad_enabled() and not compiled_twice):
        doubled = differentiate(*point)
    else:
        doubled = _plain_gradient(function, point)
    return Point(*(x / 2 for x in doubled))


def _plain_gradient(function: Callable[[Point], Tensor], point: Point) -> tuple[Tensor, ...]:
    """By ``torch.autograd.grad``, under which the compiled operations run."""
    in_graph = torch.is_grad_enabled() and (
        any(x.requires_grad for x in point) or function(point).requires_grad
    )
    with torch.enable_grad():
        # Fresh views give partial derivatives, even where the function itself came from the point.
        inputs = [x.view_as(x) if x.requires_grad else x.detach().requires_grad_() for x in point]
        total = function(Point(*inputs)).sum()
    require_gradient(total)
    return torch.autograd.grad(total, inputs, create_graph=in_graph, materialize_grads=True)
