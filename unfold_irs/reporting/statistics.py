"""Means with 95% intervals, ranks, and the rows of the summary.

The unit of every statistic is the draw, with all its states. One that misses a target is counted,
and enters no mean of the objective.
"""

import math
from typing import Any

import numpy as np
from scipy.special import stdtrit

from unfold_irs.results.study import Cell, Study, counted

#: A group whose rate is below this, in bit/s/Hz, is unserved.
UNSERVED = 0.01
_MOST_MISSES_NAMED = 8


def mean_and_interval(values: np.ndarray) -> tuple[float | None, float | None]:
    """The mean, and the half-width t s / sqrt(n) of its 95% interval; None if there are too few."""
    if len(values) < 2:
        return (float(values[0]) if len(values) else None), None
    spread = stdtrit(len(values) - 1, 0.975) * values.std(ddof=1) / np.sqrt(len(values))
    return float(values.mean()), float(spread)


def dbm(watts: float | None) -> float | None:
    """A positive power in dBm; else None."""
    return 30 + 10 * math.log10(watts) if watts and watts > 0 else None


def feasible_share(cell: Cell) -> float:
    """The share of draws that meet all their targets."""
    return float(cell.feasible.mean())


def missed_share(cell: Cell) -> float | None:
    """Of the users who were promised a rate, the share that get less on the true channels."""
    if not (promises := int(np.sum(cell.values.get("promises", 0)))):
        return None
    return int(cell.values["missed_promises"].sum()) / promises


def paired(cell: Cell, baseline: Cell) -> tuple[np.ndarray, np.ndarray]:
    """The objectives of both, on the draws where both meet the targets."""
    met = (x.numbers[x.feasible] for x in (cell, baseline))
    _, ours, theirs = np.intersect1d(next(met), next(met), True, return_indices=True)
    return cell.achieved[ours], baseline.achieved[theirs]


def shares_of_baseline(cell: Cell, baseline: Cell) -> tuple[float | None, float | None]:
    """How much of the baseline's objective ``cell`` reaches: of its mean, and at worst.

    For an objective that is minimised, the ratio is turned over. It needs positive values.
    """
    ours, theirs = paired(cell, baseline)
    above, below = (ours, theirs) if cell.goal.maximised else (theirs, ours)
    if not len(ours) or below.min() <= 0:
        return None, None
    return float(above.mean() / below.mean()), float((above / below).min())


def rank(study: Study, cell: Cell) -> int | None:
    """1 for the best method at a point: by the share of targets met, then by the objective."""
    if cell.facts["timing_only"]:
        return None
    own = _standing(cell)
    return 1 + sum(_standing(x) > own for x in study.peers_of(cell) if not x.facts["timing_only"])


def missed_targets(cell: Cell) -> str:
    """How many draws miss a target, and which."""
    missed = cell.numbers[~cell.feasible]
    noun = "instances" if cell.facts["states"] == 1 else "draws"
    named = ", ".join(map(str, missed[:_MOST_MISSES_NAMED]))
    more = " and more" * (len(missed) > _MOST_MISSES_NAMED)
    return f"{len(missed)} of {cell.draws} {noun}: {named}{more}"


def compared_draws(cells: list[Cell]) -> str:
    """How many draws the means of ``cells`` are over, in words."""
    counts = sorted({len(cell.compared) for cell in cells} - {0}) or [0]
    noun = "draw" if all(cell.common is None for cell in cells) else "common draw"
    return f"{counts[0]:,} to " * (len(counts) > 1) + counted(counts[-1], noun)


def summary_row(study: Study, cell: Cell) -> dict[str, Any]:
    """The figures of one row of ``summary.csv``. Times are per draw."""
    baseline, facts, values = study.baseline_of(cell), cell.facts, cell.values
    ours, theirs = paired(cell, baseline)
    power = float(values["power"].mean()) if "power" in values else None
    row: dict[str, Any] = {}
    row["sum_rate"], row["ci95"] = mean_and_interval(cell.by_draw("sum_rate"))
    row |= {
        "draws": cell.draws,
        "iterations": cell.iterations,
        "converged_share": float(values["converged"].mean()) if "converged" in values else None,
        "time_ms": 1e3 * cell.seconds,
        "time_per_iteration_ms": 1e3 * cell.seconds / cell.iterations if cell.iterations else None,
        "baseline": baseline.method,
    }
    row["difference"], row["difference_ci95"] = mean_and_interval(ours - theirs)
    row["speed_up"] = baseline.seconds / cell.seconds
    row |= {key: facts[key] for key in ("start", "backend", "precision", "threads", "weights")}
    row |= {"objective": cell.goal.name, "objective_unit": cell.goal.unit}
    row["objective_value"], row["objective_ci95"] = mean_and_interval(cell.achieved)
    row |= {
        "rank": rank(study, cell),
        "feasible_share": feasible_share(cell),
        "worst_rate": float(values["group_rates"].min(1).mean()),
        "unserved_share": float((values["group_rates"] < UNSERVED).mean()),
        "used_power_w": power,
        "used_power_dbm": dbm(power),
    }
    row["share_of_baseline"], row["worst_share_of_baseline"] = shares_of_baseline(cell, baseline)
    if cell.common is not None:
        row["common_value"], row["common_ci95"] = mean_and_interval(cell.compared)
        row["common_draws"] = len(cell.compared)
    if facts["states"] > 1:
        row["states"] = facts["states"]
    if facts["outage"] is not None:
        row["outage"] = facts["outage"]
    if "promises" in values:
        row |= {name: float(values[name].mean()) for name in ("promised_rate", "true_rate")}
        row["missed_share"] = missed_share(cell)
    row |= facts.get("profile", {})
    if "profile" in facts and "profile" in baseline.facts:
        ratio = baseline.facts["profile"]["latency_ms"] / facts["profile"]["latency_ms"]
        row["latency_speed_up"] = ratio
    return {name: value for name, value in row.items() if cell.goal.shows(name)}


def scored_method(study: Study, tuned: list[str]) -> str:
    """The key ``score``, or else the first of the ``tuned``, the user's, and all methods."""
    methods = [cell.method for cell in study.cells]
    wanted = [study.config["score"], *tuned, *(study.config["custom"] or ()), *methods]
    return next(name for name in wanted if name in methods)


def score(cells: list[Cell]) -> float:
    """The mean objective of ``cells`` over all draws, so that missing a target never pays.

    A draw that misses one counts as 0 at most. If the objective is minimised, it counts as the cap
    on the power, and for an own objective as infinite.
    """
    means = []
    for cell in cells:
        values, goal = cell.by_draw("objective"), cell.goal
        cap = cell.facts["power_cap"] if goal.name == "min_power" else None
        penalised = np.minimum(values, 0) if goal.maximised else cap or math.inf
        means.append(np.where(cell.feasible, values, penalised).mean())
    return float(np.mean(means))


def _standing(cell: Cell) -> tuple[float, float]:
    """Where no draw meets its targets, the worst group's rate decides."""
    if not len(cell.achieved):
        return 0.0, float(cell.values["group_rates"].min(1).mean())
    return feasible_share(cell), float(cell.achieved.mean()) * (1 if cell.goal.maximised else -1)
