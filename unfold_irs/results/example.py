"""One instance with its answer, kept in a chunk so that a report can draw it again."""

from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
import torch

from unfold_irs.channels.scenario import Scenario
from unfold_irs.core.problem import Point, Problem

_PREFIX = "example."
_OF_PROBLEM = (
    *("direct", "tx_irs", "irs_user", "groups", "power"),
    *("weights", "min_rate", "error_covariance"),
)


class Example(NamedTuple):
    """A problem of one instance; and where it was drawn from a geometry, that and the users."""

    problem: Problem
    point: Point
    scenario: Scenario | None
    positions: np.ndarray | None  #: [K, 3], in metres

    def as_saved(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Facts and arrays for a chunk."""
        parts = {name: getattr(self.problem, name) for name in _OF_PROBLEM} | self.point._asdict()
        arrays = {name: x.numpy(force=True) for name, x in parts.items() if x is not None}
        if self.positions is not None:
            arrays["positions"] = self.positions
        facts = {"scenario": self.scenario and asdict(self.scenario)}
        return facts, {_PREFIX + name: x for name, x in arrays.items()}


def saved_example(facts: dict[str, Any], arrays: dict[str, np.ndarray]) -> Example | None:
    """The inverse of `Example.as_saved`; None if the chunk has no example."""
    parts = {k.removeprefix(_PREFIX): x for k, x in arrays.items() if k.startswith(_PREFIX)}
    if not parts:
        return None
    point = Point(*(torch.from_numpy(parts[name]) for name in Point._fields))
    arguments: dict[str, Any] = {name: parts.get(name) for name in _OF_PROBLEM}
    problem = Problem(**arguments, outage=facts["outage"])
    scenario = facts["scenario"] and Scenario(**facts["scenario"])
    return Example(problem, point, scenario, parts.get("positions"))
