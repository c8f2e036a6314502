"""What a solver returns."""

from dataclasses import dataclass

from torch import Tensor

from unfold_irs.core.problem import Point


@dataclass(frozen=True)
class Solution:
    """The answer to each instance of a `Problem`. Rates are in bit/s/Hz.

    Attributes:
        beamformers: complex [B, N, G], in sqrt(watt).
        reflection: complex [B, M], of unit modulus; zeros for ``no_irs``.
        sum_rate: [B], sum_g weight_g group_rates_g.
        group_rates: [B, G], each group's worst rate, unweighted. The best sum often leaves a
            group without power, and its rate is then 0.
        user_rates: [B, K].
        iterations: int64 [B], iterations or layers on the way to the answer.
        converged: bool [B], whether the stopping rule was met. An unrolled network has none,
            and reports False.
        history: [B, T + 1], the sum rate at the start and after each iteration, if asked for.
            An instance that stopped early repeats its last value.
        method: the solver's name.
        start: ``"informed"``, ``"random"`` or ``"given"``.
        backend: ``"torch"`` or ``"numba"``, whichever ran.
    """

    beamformers: Tensor
    reflection: Tensor
    sum_rate: Tensor
    group_rates: Tensor
    user_rates: Tensor
    iterations: Tensor
    converged: Tensor
    history: Tensor | None
    method: str
    start: str
    backend: str

    @property
    def point(self) -> Point:
        """The beams and the reflection together."""
        return Point(self.beamformers, self.reflection)
