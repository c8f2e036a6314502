"""Starts that serve fewer groups than a design for known channels would.

Error leaks between beams in proportion to their power, which caps the rates. One group alone is
then often worth more than all together, and no gradient leads from the one design to the other.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from unfold_irs.core.algebra import abs2
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.rates import scaled_channel, worst_in_group

#: So many of the strongest groups are tried alone.
_CANDIDATES = 4


def single_group_answers(ordinary: Problem, solve: Callable[[Problem], Point]) -> list[Point]:
    """The answers to the sum on ``ordinary`` when only one of its strongest groups is there."""
    rates = abs2(scaled_channel(ordinary, torch.ones_like(ordinary.irs_user[:, 0]))).sum(2).log1p()
    strengths = worst_in_group(ordinary, rates) * ordinary.weights
    strongest = strengths.argsort(dim=1, descending=True, stable=True)[:, :_CANDIDATES]
    return [solve(_only(ordinary, group)) for group in strongest.unbind(1)]


def _only(problem: Problem, group: Tensor) -> Problem:
    """``problem`` with no links to the users outside each instance's ``group`` [B]."""
    is_linked = (problem.groups == group[:, None])[..., None]
    links = {name: getattr(problem, name) * is_linked for name in ("direct", "irs_user")}
    return problem.replace(**links, objective="sum", min_rate=None)
