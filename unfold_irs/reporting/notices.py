"""What a reader is told beside the numbers: the conditions in every caption, and the notes."""

import re
from collections.abc import Callable, Iterator
from typing import Any

from unfold_irs.reporting.labels import plain_title, three_digits, value_text
from unfold_irs.reporting.statistics import shares_of_baseline
from unfold_irs.results.study import Result, Study, counted, distinct, grouped

#: How a method was run. Where the rows of a table differ in one, it also has a column.
CONDITIONS: dict[str, Callable[[Any], str]] = {
    "draws": lambda count: counted(count, "draw"),
    "start": "{} start".format,
    "backend": "{} backend".format,
    "precision": str,
    "threads": lambda count: counted(count, "thread"),
}
#: The settings that `Result.channels` puts in words.
_DESCRIBED = (
    *("num_antennas", "num_tiles", "group_sizes", "power_dbm", "min_rate", "states", "outage"),
    *("data.groups", "data.group_sizes", "data.power", "data.power_dbm"),
)
_NOTED_SHORTFALL = 0.002  # about the width of a line
_MOST_MISSES_NOTED = 12
_MOST_MISSES_NAMED = 8
_MOST_DEPARTURES_NAMED = 4


def conditions(study: Study) -> str:
    """A sentence on all that the numbers of ``study`` depend on, beside the axes and methods."""
    results = study.results
    # Such as "N 4, M 100, groups of 2, 2, 30 dBm", of which the parts that all share are kept.
    described = [re.split(r", (?!\d+,)", result.channels) for result in results]
    channels = [part for part in described[0] if all(part in parts for parts in described)]
    settings, varying, said = [], [], set(study.axes)
    capped = {result.method for result in results if "max_iterations" in result.settings}
    if capped != {result.method for result in results}:  # then by their presets, as labels say
        said.add("max_iterations")
    for name in dict.fromkeys(name for result in results for name in result.settings):
        title = plain_title(study, name)
        title = re.sub(r"^(?!Rician)[A-Z](?=[a-z])", lambda first: first[0].lower(), title)
        value, *others = distinct(result.settings.get(name) for result in results)
        if not others and name not in _DESCRIBED:
            settings.append(f"{title} = {value_text(name, value)}")
        elif others and name not in said:
            varying.append(title)
    if varying:
        settings.append(f"differing between rows: {', '.join(varying)}")
    how = [
        " or ".join(dict.fromkeys(in_words(getattr(result, name)) for result in results))
        for name, in_words in CONDITIONS.items()
    ]
    return "; ".join(", ".join(words) for words in (channels, settings, how) if words) + "."


def study_notices(study: Study) -> list[str]:
    """The notices of the runs, and what stands out in their results."""
    notices = [*study.notices, *_releases(study), *_outside_training(study), *_misses(study)]
    if study.config["shares"]:
        notices += _largest_gaps(study)
    if rates := next((x.profile for x in study.results if "layer_gflops" in x.profile), None):
        layer, peak = rates["layer_gflops"], rates["peak_gflops"]
        notices.append(
            f"On one thread, a compiled preconditioned layer does {three_digits(layer)} GFLOP/s, "
            f"{layer / peak:.0%} of this machine's measured peak of {three_digits(peak)} GFLOP/s."
        )
    return list(dict.fromkeys(notices))


def curve_notices(results: list[Result]) -> Iterator[str]:
    """Where the curves of one panel would mislead."""
    if raw := [result for result in results if result.is_curve_raw]:
        yield (
            f"The curves of {labels_of(raw)} are from an earlier release, and may show each "
            "iterate in place of the best so far. recompute=true runs them again."
        )
    longest = max(len(result.curve) for result in results)
    for result in results:
        curve, name = result.curve, f"The curve of {result.label}"
        if (result.mean("iterations") or 0) >= len(curve):
            if result.is_unrolled or len(curve) < longest:  # others are known to go on
                cut = f"{len(curve) - 1} layers or iterations"
                yield f"{name} is cut after {cut}, by the key history."
        elif result.is_unrolled and result.feasible.all():
            shortfall = (curve[-1] - result.achieved.mean()) * (1 if result.goal.maximised else -1)
            if shortfall > _NOTED_SHORTFALL * abs(curve[-1]):
                yield f"{name} is better than its answer, which is its last layer's."


def labels_of(results: list[Result]) -> str:
    """Each label once."""
    return "; ".join(dict.fromkeys(result.label for result in results))


def _releases(study: Study) -> Iterator[str]:
    latest = max(release for x in study.results for release in x.releases)
    if earlier := [x for x in study.results if x.releases != {latest}]:
        yield (
            f"Some or all draws of {labels_of(earlier)} come from another release of unfold_irs, "
            "whose methods and shipped weights may differ."
        )
    if mixed := [x for x in study.results if len(x.releases) > 1]:
        yield (
            f"A row of {labels_of(mixed)} averages the draws of two releases. "
            "Repeat the run's command to mend it."
        )


def _outside_training(study: Study) -> list[str]:
    """One notice for each set of weights, however many points and methods it serves."""
    is_meant = study.config["beyond_training"]
    results = [x for x in study.results if not (is_meant and x.weights == "shipped")]
    labels: dict[str, list[str]] = {}
    for label, series in grouped(results, lambda result: result.label).items():
        if reasons := list(dict.fromkeys(reason for x in series for reason in x.untrained_for)):
            count = sum(bool(x.untrained_for) for x in series)
            where = f" at {count} of {len(series)} points" * (len(series) > 1)
            more = "; and more" * (len(reasons) > _MOST_DEPARTURES_NAMED)
            text = f"{where}: {'; '.join(reasons[:_MOST_DEPARTURES_NAMED])}{more}"
            labels.setdefault(text, []).append(label)
    return [
        f"{' and '.join(x)} {'run outside their' if x[1:] else 'runs outside its'} training "
        f"scenario{text}."
        for text, x in labels.items()
    ]


def _misses(study: Study) -> Iterator[str]:
    results = [result for result in study.results if not result.feasible.all()]
    if len(results) > _MOST_MISSES_NOTED:
        yield f"{len(results)} rows miss targets; instances.csv says on which instances."
        return
    for result in results:
        missed = result.numbers[~result.feasible]
        of = f"{len(missed)} of {result.draws} {'instances' if result.states == 1 else 'draws'}"
        named = ", ".join(map(str, missed[:_MOST_MISSES_NAMED]))
        more = " and more" * (len(missed) > _MOST_MISSES_NAMED)
        yield f"{result.label}{_where(study, result)} misses a target on {of}: {named}{more}."


def _largest_gaps(study: Study) -> Iterator[str]:
    others = (x for x in study.results if study.baseline_of(x) is not x)
    for label, series in grouped(others, lambda result: result.label).items():
        shares = [(*shares_of_baseline(study, x), _where(study, x)) for x in series]
        if shares := [x for x in shares if x[0] is not None]:
            of_mean, _, where = min(shares, key=lambda x: x[0] or 0)
            _, at_worst, where_worst = min(shares, key=lambda x: x[1] or 0)
            yield (
                f"{label} reaches at least {of_mean:.1%} of the baseline's mean{where}, "
                f"and {at_worst:.1%} on its worst instance{where_worst}."
            )


def _where(study: Study, result: Result) -> str:
    pairs = [f"{k}={value_text(k, x)}" for k, x in result.point.items() if k in study.axes]
    return f" ({', '.join(pairs)})" * bool(pairs)
