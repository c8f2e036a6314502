"""Complex helpers whose gradients stay finite at and near zero."""

import torch
from torch import Tensor


def abs2(x: Tensor) -> Tensor:
    """|x|^2 as re^2 + im^2: the gradient of ``abs`` turns NaN at tiny values."""
    return x.real.square() + x.imag.square()


def conj(x: Tensor) -> Tensor:
    """The complex conjugate, materialised: ``torch.compile`` mishandles the lazy ``.conj()``."""
    if torch.compiler.is_compiling():
        return torch.complex(x.real, -x.imag)
    return x.conj().resolve_conj()


def adjoint(x: Tensor) -> Tensor:
    """The conjugate transpose of the last two axes."""
    return conj(x).mT if torch.compiler.is_compiling() else x.mH


def inner(x: Tensor, y: Tensor) -> Tensor:
    """Re<x, y> over every axis but the first: [B, ...] -> [B]."""
    return (x.real * y.real + x.imag * y.imag).flatten(1).sum(1)


def negligible(x: Tensor) -> float:
    """A power that counts as zero in the precision of ``x``; its inverse square is finite."""
    return 1e-15 if x.dtype in (torch.float32, torch.complex64) else 1e-100


def normalise(x: Tensor, dim: int | tuple[int, ...]) -> Tensor:
    """x / |x| along ``dim``. Zero stays zero."""
    return x * (abs2(x).sum(dim, keepdim=True) + negligible(x)).rsqrt()


def regularised_inverse(gram: Tensor, ridge: Tensor | float) -> Tensor:
    """(gram + ridge I)^-1 for positive semi-definite [..., K, K]; ``ridge`` broadcasts to [..., K].

    The diagonal also grows by a few rounding errors, so that a singular ``gram`` that dwarfs the
    ridge stays invertible.
    """
    diagonal = gram.diagonal(dim1=-2, dim2=-1).real
    rounding = 16 * torch.finfo(diagonal.dtype).eps
    return torch.linalg.inv_ex(gram + torch.diag_embed(ridge + rounding * diagonal)).inverse
