"""What can go wrong between a network and a problem without raising an error by itself."""

from collections.abc import Collection
from typing import Any

import torch

from unfold_irs.core.algebra import abs2
from unfold_irs.core.caller import warn_caller
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.projections import project
from unfold_irs.core.torch_internals import as_list
from unfold_irs.core.units import watts_to_dbm
from unfold_irs.nn.unfolded import UnfoldedAPG

TOLERANCE = 1e-4
_POWER_SLACK_DB = 1.0


class OutsideTrainingWarning(UserWarning):
    """Weights with raw steps are used on another scenario than they were trained on."""


@torch.no_grad()
def require_feasible(network: UnfoldedAPG, problem: Problem, answer: Point) -> None:
    """Refuse an ``answer`` whose rate would be won by breaking the constraints."""
    nearest = project(problem, answer)
    gaps = {
        "beamformers": abs2(answer[0] - nearest[0]).sum((1, 2)) / problem.power,
        "reflection": abs2(answer[1] - nearest[1]).amax(1),
    }
    for (name, gap), part in zip(gaps.items(), answer, strict=True):
        is_finite = part.isfinite().flatten(1).all(1)
        if (wrong := ~is_finite | (gap > TOLERANCE**2)).any():
            index = int(wrong.nonzero()[0])
            fault = "infeasible" if is_finite[index] else "NaN or Inf in its"
            raise ValueError(
                f"layer: the {network.layer_type} network gave {fault} {name} on instance {index}"
                + "; end forward with unfold_irs.project(problem, point)" * bool(is_finite[index])
            )


def warn_outside_training(network: UnfoldedAPG, problem: Problem) -> None:
    """Warn if ``network`` has raw steps that were trained on other sizes or another power."""
    if not network.trained_on or not any(getattr(x, "raw_steps", False) for x in network.layers):
        return
    if outside := sizes_outside_training(network.trained_on, problem):
        warn_caller(
            f"weights: raw steps run outside their training scenario ({'; '.join(outside)}), "
            "and may end below their start; the shipped weights serve any size",
            OutsideTrainingWarning,
        )


def sizes_outside_training(trained_on: dict[str, Any], problem: Problem) -> list[str]:
    """A text such as "num_tiles 400, trained on 32 to 512" for each size or power outside."""
    here = {
        "num_antennas": [problem.num_antennas],
        "num_tiles": [problem.num_tiles],
        "power_dbm": [watts_to_dbm(watts) for watts in as_list(problem.power)],
        "num_groups": [problem.num_groups],
        "group_size": problem.group_sizes,
    }
    trained = trained_on.get("mix") or _as_ranges(trained_on.get("scenario") or {})
    outside = []
    for name, values in here.items():
        if not (known := trained.get(name)):
            continue
        slack = _POWER_SLACK_DB if name == "power_dbm" else 0
        if min(values) < min(known) - slack or max(values) > max(known) + slack:
            outside.append(f"{name} {_span(values)}, trained on {_span(known)}")
    return outside


def _as_ranges(scenario: dict[str, Any]) -> dict[str, Any]:
    """One scenario's values, in lists and under the names that a mix has."""
    ranges = {name: [value] for name, value in scenario.items() if value is not None}
    if sizes := scenario.get("group_sizes"):
        ranges |= {"num_groups": [len(sizes)], "group_size": sizes}
    return ranges


def _span(values: Collection[float]) -> str:
    low, high = (f"{round(x, 4) + 0:g}" for x in (min(values), max(values)))  # + 0 turns -0 into 0
    return low if low == high else f"{low} to {high}"
