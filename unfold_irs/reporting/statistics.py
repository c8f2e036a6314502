"""Means with 95% intervals, ranks, and the summary row from which every table is written.

The unit of every statistic is the draw, with all its states. One that misses a target is counted,
and enters no mean of the objective.
"""

import math
from typing import Any

import numpy as np
from scipy.special import stdtrit

from unfold_irs.core.units import watts_to_dbm
from unfold_irs.results.settings import main_first
from unfold_irs.results.study import Result, Study

#: A group whose rate is below this, in bit/s/Hz, is unserved.
UNSERVED = 0.01


def summary_row(study: Study, result: Result) -> dict[str, Any]:
    """The figures of one row of ``summary.csv``. Times are per draw."""
    baseline, groups = study.baseline_of(result), result.values["group_rates"]
    ours, theirs = _paired(result, baseline)
    iterations, power = result.mean("iterations"), result.mean("power")
    row: dict[str, Any] = {}
    row["sum_rate"], row["ci95"] = mean_and_interval(result.by_draw("sum_rate"))
    row |= {
        "draws": result.draws,
        "iterations": iterations,
        "converged_share": result.mean("converged"),
        "time_ms": 1e3 * result.seconds,
        "time_per_iteration_ms": 1e3 * result.seconds / iterations if iterations else None,
        "baseline": baseline.method,
    }
    row["difference"], row["difference_ci95"] = mean_and_interval(ours - theirs)
    row["speed_up"] = baseline.seconds / result.seconds
    row |= {x: getattr(result, x) for x in ("start", "backend", "precision", "threads", "weights")}
    row |= {"objective": result.goal.name, "objective_unit": result.goal.unit}
    row["objective_value"], row["objective_ci95"] = mean_and_interval(result.achieved)
    row |= {
        "rank": rank(study, result),
        "feasible_share": float(result.feasible.mean()),
        "worst_rate": float(groups.min(1).mean()),
        "unserved_share": float((groups < UNSERVED).mean()),
        "used_power_w": power,
        "used_power_dbm": watts_to_dbm(power) if power else None,
    }
    row["share_of_baseline"], row["worst_share_of_baseline"] = shares_of_baseline(study, result)
    if result.common is not None:
        row["common_value"], row["common_ci95"] = mean_and_interval(result.compared)
        row["common_draws"] = len(result.compared)
    if "promises" in result.values:
        row |= {name: result.mean(name) for name in ("promised_rate", "true_rate")}
        row["missed_share"] = missed_share(result)
    row |= result.profile
    if result.profile and baseline.profile:
        row["latency_speed_up"] = baseline.profile["latency_ms"] / result.profile["latency_ms"]
    return {name: value for name, value in row.items() if result.goal.shows(name)}


def mean_and_interval(values: np.ndarray) -> tuple[float | None, float | None]:
    """The mean, and the half-width t s / sqrt(n) of its 95% interval; None if there are too few."""
    if len(values) < 2:
        return (float(values[0]) if len(values) else None), None
    spread = stdtrit(len(values) - 1, 0.975) * values.std(ddof=1) / np.sqrt(len(values))
    return float(values.mean()), float(spread)


def missed_share(result: Result) -> float | None:
    """Of the users who were promised a rate, the share that get less on the true channels."""
    promises = int(result.values["promises"].sum())
    return int(result.values["missed_promises"].sum()) / promises if promises else None


def shares_of_baseline(study: Study, result: Result) -> tuple[float | None, float | None]:
    """How much of the baseline's objective ``result`` reaches: of its mean, and at worst.

    For an objective that is minimised, the ratio is turned over. It needs positive values.
    """
    ours, theirs = _paired(result, study.baseline_of(result))
    above, below = (ours, theirs) if result.goal.maximised else (theirs, ours)
    if not len(ours) or below.min() <= 0:
        return None, None
    return float(above.mean() / below.mean()), float((above / below).min())


def scored_method(study: Study, tuned: list[str]) -> str:
    """The key ``score``, or else the first of the ``tuned``, the user's, and all methods."""
    methods = main_first(study.config, [result.method for result in study.results])
    wanted = [study.config["score"], *tuned, *(study.config["custom"] or ()), *methods]
    return next(name for name in wanted if name in methods)


def score(results: list[Result]) -> float:
    """The mean objective of ``results`` over all draws, so that missing a target never pays.

    A draw that misses one counts as 0 at most. If the objective is minimised, it counts as the cap
    on the power, and for an own objective as infinite.
    """
    means = []
    for result in results:
        values, goal = result.by_draw("objective"), result.goal
        cap = result.power_cap if goal.name == "min_power" else None
        penalised = np.minimum(values, 0) if goal.maximised else cap or math.inf
        means.append(np.where(result.feasible, values, penalised).mean())
    return float(np.mean(means))


def rank(study: Study, result: Result) -> int | None:
    """1 for the best method at a point: by the share of targets met, then by the objective."""

    def standing(each: Result) -> tuple[float, float]:
        if not len(each.achieved):  # no draw meets its targets, so the worst group's rate decides
            return 0, each.values["group_rates"].min(1).mean()
        return each.feasible.mean(), each.achieved.mean() * (1 if each.goal.maximised else -1)

    others = (standing(x) for x in study.peers_of(result) if not x.timing_only)
    own = standing(result)
    return None if result.timing_only else 1 + sum(bool(other > own) for other in others)


def _paired(result: Result, baseline: Result) -> tuple[np.ndarray, np.ndarray]:
    """The objectives of both, on the draws where both meet the targets."""
    met, met_by_baseline = (x.numbers[x.feasible] for x in (result, baseline))
    _, ours, theirs = np.intersect1d(met, met_by_baseline, True, return_indices=True)
    return result.achieved[ours], baseline.achieved[theirs]
