"""The notes under a study's tables."""

from operator import itemgetter

from unfold_irs.reporting.labels import three_digits, value_text
from unfold_irs.reporting.statistics import missed_targets, shares_of_baseline
from unfold_irs.results.study import Cell, Study

_MOST_MISSES_NOTED = 12
_MOST_DEPARTURES_NAMED = 4


def study_notices(study: Study) -> list[str]:
    """What a reader should know: the study's own notices, and what stands out in its results."""
    missing = [cell for cell in study.cells if not cell.feasible.all()]
    notices = [
        f"{cell.facts['label']}{_where(study, cell)} misses a target on {missed_targets(cell)}."
        for cell in missing[:_MOST_MISSES_NOTED]
    ]
    if len(missing) > _MOST_MISSES_NOTED:
        notices = [f"{len(missing)} rows miss targets; instances.csv says on which instances."]
    if study.config["shares"]:
        notices += _largest_gaps(study)
    profiles = (cell.facts.get("profile", {}) for cell in study.cells)
    if rates := next((x for x in profiles if "layer_gflops" in x), None):
        layer, peak = rates["layer_gflops"], rates["peak_gflops"]
        notices.append(
            f"On one thread, a compiled preconditioned layer does {three_digits(layer)} GFLOP/s, "
            f"{layer / peak:.0%} of this machine's measured peak of {three_digits(peak)} GFLOP/s."
        )
    return study.notices + _outside_training(study) + notices


def _outside_training(study: Study) -> list[str]:
    """One notice for each set of weights, however many points and methods it serves."""
    found: dict[str, list[list[str]]] = {}
    for cell in study.cells:
        if study.config["beyond_training"] and cell.facts["weights"] == "shipped":
            continue
        found.setdefault(cell.facts["label"], []).append(cell.facts["untrained_for"])
    labels: dict[str, list[str]] = {}
    for label, points in found.items():
        if reasons := list(dict.fromkeys(reason for point in points for reason in point)):
            where = f" at {sum(map(bool, points))} of {len(points)} points" * (len(points) > 1)
            more = "; and more" * (len(reasons) > _MOST_DEPARTURES_NAMED)
            text = f"{where}: {'; '.join(reasons[:_MOST_DEPARTURES_NAMED])}{more}"
            labels.setdefault(text, []).append(label)
    return [
        f"{' and '.join(x)} {'run outside their' if x[1:] else 'runs outside its'} training "
        f"scenario{text}."
        for text, x in labels.items()
    ]


def _largest_gaps(study: Study) -> list[str]:
    by_method: dict[str, list[tuple[float, float, Cell]]] = {}
    for cell in study.cells:
        baseline = study.baseline_of(cell)
        of_mean, at_worst = shares_of_baseline(cell, baseline)
        if baseline is not cell and of_mean is not None and at_worst is not None:
            by_method.setdefault(cell.facts["label"], []).append((of_mean, at_worst, cell))
    notices = []
    for label, shares in by_method.items():
        mean, worst = (min(shares, key=itemgetter(index)) for index in (0, 1))
        notices.append(
            f"{label} reaches at least {mean[0]:.1%} of the baseline's mean"
            f"{_where(study, mean[2])}, and {worst[1]:.1%} on its worst instance"
            f"{_where(study, worst[2])}."
        )
    return notices


def _where(study: Study, cell: Cell) -> str:
    names = (name for name in cell.point if len(study.axes[name]) > 1)
    words = ", ".join(f"{name}={value_text(name, cell.point[name])}" for name in names)
    return f" ({words})" * bool(words)
