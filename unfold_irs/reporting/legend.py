"""What a method is called beside others: its label, and what sets it apart from them."""

from collections import Counter
from typing import NamedTuple

from unfold_irs.reporting.labels import label_of
from unfold_irs.results.study import Cell


class Legend(NamedTuple):
    """A label for each method, and a note on the start of those whose labels name none."""

    labels: dict[str, str]
    note: str


def legend_of(cells: list[Cell], *, name_backends: bool = False) -> Legend:
    """Labels that name a start, and if asked a backend, only where those of ``cells`` differ."""
    series: dict[str, list[Cell]] = {}
    for cell in cells:
        series.setdefault(cell.method, []).append(cell)
    labels = {method: _label(each) for method, each in series.items()}
    # A swept start is on an axis or in a title already.
    unswept = [cell for cell in cells if cell.facts["start"] != cell.point.get("start")]
    starts, note = _by_method(unswept, "start"), ""
    if len({cell.facts["start"] for cell in cells}) > 1 and starts:
        usual = (
            Counter(starts.values()).most_common(1)[0][0] if starts.keys() == labels.keys() else ""
        )
        for method, start in starts.items():
            if f"{start} start" in labels[method].lower():
                continue
            if start == usual:
                note = f"Unless stated: {usual} start"
            else:
                labels[method] = _extended(labels[method], f"{start} start")
    backends = _by_method([cell for cell in cells if cell.facts["backend"] != "own"], "backend")
    if name_backends and len(set(backends.values())) > 1:
        for method, backend in backends.items():
            if backend not in labels[method].lower():
                labels[method] = _extended(labels[method], backend)
    return Legend(labels, note)


def _label(series: list[Cell]) -> str:
    """The method's name stands in for a label that changes along the sweep."""
    is_constant = len({cell.facts["label"] for cell in series}) == 1
    return label_of(series[0]) if is_constant else series[0].method


def _by_method(cells: list[Cell], fact: str) -> dict[str, str]:
    found: dict[str, set[str]] = {}
    for cell in cells:
        found.setdefault(cell.method, set()).add(cell.facts[fact])
    return {method: " or ".join(sorted(values)) for method, values in found.items()}


def _extended(label: str, words: str) -> str:
    return type(label)(f"{label}, {words}")
