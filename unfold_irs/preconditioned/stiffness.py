"""The regularised least-squares problem of each beam, solved in the smaller of K and N."""

import torch
from torch import Tensor

from unfold_irs.core.algebra import adjoint, regularised_inverse
from unfold_irs.core.constants import SPARE_USERS


class Stiffness:
    """For beam l: minimise sum_k c_kl |x_kl - z_k f|^2 + damping |f|^2 over f.

    Args:
        channel: Z, [B, K, N].
        curvature: c, positive [B, K, G].
        damping: positive [B, 1, 1].
    """

    def __init__(self, channel: Tensor, curvature: Tensor, damping: Tensor) -> None:
        self.by_user = channel.shape[1] <= channel.shape[2] + SPARE_USERS
        if not self.by_user and channel.device.type != "mps":
            # At a high SNR `resist` is then a small difference, whose gradient needs the digits.
            channel, curvature = channel.to(torch.complex128), curvature.double()
            damping = damping.double()
        self.channel, self.back = channel, adjoint(channel)
        self.curvature, self.compliance = curvature, 1 / damping
        if self.by_user:
            root = curvature.sqrt().mT
            scale = root[..., :, None] * root[..., None, :]
            gram = channel @ self.back * self.compliance
            self.inverse = regularised_inverse(gram[:, None] * scale, 1.0) * scale
        else:  # Woodbury's identity, which makes the cost linear in K
            weighted = (curvature * self.compliance).mT[..., None] * channel[:, None]
            self.inverse = regularised_inverse(self.back[:, None] @ weighted, 1.0)

    def fit(self, wanted: Tensor) -> Tensor:
        """The best beams [B, N, G] for the amplitudes x = ``wanted`` [B, K, G]."""
        if self.by_user:
            return self.back @ self._solve(wanted) * self.compliance
        return self._fit_by_antenna(wanted.to(self.channel)).to(wanted)

    def resist(self, wanted: Tensor) -> Tensor:
        """W x = c (x - Z `fit`(x)), [B, K, G]: what the beams cannot absorb."""
        if self.by_user:
            return self._solve(wanted)
        precise = wanted.to(self.channel)
        missed = precise - self.channel @ self._fit_by_antenna(precise)
        return (self.curvature * missed).to(wanted)

    def _fit_by_antenna(self, wanted: Tensor) -> Tensor:
        return self._solve(self.back @ (self.curvature * wanted)) * self.compliance

    def _solve(self, columns: Tensor) -> Tensor:
        return (self.inverse * columns.mT[:, :, None, :]).sum(-1).mT
