"""Rates that hold for all but a share of the channel errors."""

from torch import Tensor

from unfold_irs.core.problem import Problem


def outage_nats(problem: Problem, amplitudes: Tensor, beamformers: Tensor) -> Tensor:
    """Each user's rate [B, K] at its ``outage`` quantile, from the mean Y [B, K, G] and F."""
    raise ValueError("outage: not supported")
