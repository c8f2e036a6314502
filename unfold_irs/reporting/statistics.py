"""Means with 95% intervals, and the rows of the summary."""

from typing import Any

import numpy as np
from scipy.special import stdtrit

from unfold_irs.files.results import Cell, Study


def mean_and_interval(values: np.ndarray) -> tuple[float, float | None]:
    """The mean, and the half-width t s / sqrt(n) of its 95% interval; None for one value."""
    if len(values) < 2:
        return float(values.mean()), None
    spread = stdtrit(len(values) - 1, 0.975) * values.std(ddof=1) / np.sqrt(len(values))
    return float(values.mean()), float(spread)


def paired_difference(cell: Cell, baseline: Cell) -> tuple[float | None, float | None]:
    """`mean_and_interval` of the rate less the baseline's, over the draws that both have."""
    instances = (cell.values["instance"], baseline.values["instance"])
    _, ours, theirs = np.intersect1d(*instances, return_indices=True)
    return (
        mean_and_interval(cell.rates[ours] - baseline.rates[theirs]) if len(ours) else (None, None)
    )


def summary_row(study: Study, cell: Cell) -> dict[str, Any]:
    """One row of ``summary.csv``. Rates are in bit/s/Hz, and times are per instance."""
    baseline, facts = study.baseline_of(cell), cell.facts
    mean, interval = mean_and_interval(cell.rates)
    difference, paired_interval = paired_difference(cell, baseline)
    converged = cell.values.get("converged")
    row = {"method": cell.method, "label": facts["label"], "experiment": study.name, **cell.point}
    row |= {
        "sum_rate": mean,
        "ci95": interval,
        "draws": len(cell.rates),
        "iterations": cell.iterations,
        "converged_share": None if converged is None else float(converged.mean()),
        "time_ms": 1e3 * cell.seconds,
        "time_per_iteration_ms": 1e3 * cell.seconds / cell.iterations if cell.iterations else None,
        "baseline": baseline.method,
        "difference": difference,
        "difference_ci95": paired_interval,
        "speed_up": baseline.seconds / cell.seconds,
    }
    row |= {key: facts[key] for key in ("start", "backend", "precision", "threads", "weights")}
    if "profile" in facts and "profile" in baseline.facts:
        ratio = baseline.facts["profile"]["latency_ms"] / facts["profile"]["latency_ms"]
        row |= facts["profile"] | {"latency_speed_up": ratio}
    return row
