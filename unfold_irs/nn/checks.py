"""What can go wrong between a network and a problem without raising an error by itself."""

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
    dbm = [watts_to_dbm(watts) for watts in as_list(problem.power)]
    here = {
        "num_antennas": [problem.num_antennas],
        "num_tiles": [problem.num_tiles],
        "num_groups": [problem.num_groups],
        "group_size": problem.group_sizes,
        "power_dbm": dbm,
    }
    outside = []
    for name, (low, high) in _trained_ranges(network).items():
        slack = _POWER_SLACK_DB * (name == "power_dbm")
        if found := [x for x in here.get(name, ()) if not low - slack <= x <= high + slack]:
            trained = f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"
            outside.append(f"{name} {found[0]:.4g} (trained on {trained})")
    if outside:
        warn_caller(
            f"weights: raw steps run outside their training scenario, with {', '.join(outside)}, "
            "and may end below their start; the shipped weights serve any size",
            OutsideTrainingWarning,
        )


def _trained_ranges(network: UnfoldedAPG) -> dict[str, tuple[float, float]]:
    mix, scenario = (network.trained_on.get(key) or {} for key in ("mix", "scenario"))
    names = ("num_antennas", "num_tiles", "num_groups", "group_size", "power_dbm")
    if mix:
        return {name: (mix[name][0], mix[name][1]) for name in names if name in mix}
    values = {name: [scenario[name]] for name in names if scenario.get(name) is not None}
    if sizes := scenario.get("group_sizes"):
        values |= {"num_groups": [len(sizes)], "group_size": sizes}
    return {name: (min(each), max(each)) for name, each in values.items()}
