"""What a solver returns."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfold_irs.core.algebra import abs2
from unfold_irs.core.problem import Point

_DERIVED: Any = None


@dataclass(frozen=True)
class Solution:
    """The answer to each instance of a `Problem`. Rates are in bit/s/Hz.

    Attributes:
        beamformers: complex [B, N, G], in sqrt(watt).
        reflection: complex [B, M], of unit modulus; zeros for ``no_irs``. The states of a draw
            have the same row.
        sum_rate: [B], sum_g weight_g group_rates_g.
        group_rates: [B, G], each group's worst rate, unweighted. The best sum often leaves a
            group without power, and its rate is then 0.
        user_rates: [B, K].
        iterations: int64 [B], iterations or layers on the way to the answer.
        converged: bool [B], whether the stopping rule was met. An unrolled network has none,
            and reports False.
        history: [B, T + 1], the objective at the start and after each iteration, if asked for.
            An instance that stopped early repeats its last value. While a target is missed, a
            rate shows as 0, and a power as the cap. With ``states`` that share phases which are
            being optimised, each row shows its draw's mean.
        method: the solver's name.
        start: ``"informed"``, ``"random"`` or ``"given"``.
        backend: what the method's loop ran on: ``"numba"``, ``"torch"`` or ``"cvxpy"``. A loop in
            torch still calls the compiled layers and tools, unless ``"torch"`` was asked for.
        objective: [B], the value of the problem's objective: bit/s/Hz, or watts for ``min_power``.
        power: [B], |F|^2 in watts.
        feasible: bool [B], whether every group has its ``min_rate``, to 1e-3 bit/s/Hz. Where it
            is false, the point is the one found that comes nearest, in proportion to the targets.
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
    objective: Tensor = _DERIVED
    power: Tensor = _DERIVED
    feasible: Tensor = _DERIVED

    def __post_init__(self) -> None:
        # What is left out is that of the sum objective without targets.
        if self.objective is None:
            object.__setattr__(self, "objective", self.sum_rate)
        if self.power is None:
            object.__setattr__(self, "power", abs2(self.beamformers).sum((1, 2)))
        if self.feasible is None:
            object.__setattr__(self, "feasible", torch.ones_like(self.sum_rate, dtype=torch.bool))

    @property
    def point(self) -> Point:
        """The beams and the reflection together."""
        return Point(self.beamformers, self.reflection)
