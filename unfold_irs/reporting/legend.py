"""What a method is called beside others: its label, and what sets it apart from them."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from unfold_irs.reporting.labels import label_of
from unfold_irs.results.study import Cell

#: Words for the labels of those methods whose cells differ in some respect from the others'.
Detail = Callable[[list[Cell]], dict[str, str]]


class Legend(NamedTuple):
    """A label for each method, and a note on the start of those whose labels name none."""

    labels: dict[str, str]
    note: str


def legend_of(cells: list[Cell], details: Sequence[Detail] = ()) -> Legend:
    """Labels that name a start, and the ``details``, only where ``cells`` differ in them."""
    labels = {cell.method: label_of(cell) for cell in cells}
    # The method's name stands in for a label that changes along the sweep.
    labels |= {x.method: x.method for x in cells if x.facts["label"] != labels[x.method]}
    starts, usual = _starts(cells)
    unsaid = {method for method, words in starts.items() if words not in labels[method].lower()}
    has_note = any(starts[method] == usual for method in unsaid)
    unusual = {method: words for method, words in starts.items() if words != usual}
    for additions in (unusual, *(detail(cells) for detail in details)):
        for method, words in additions.items():
            if words not in (label := labels[method]).lower():
                labels[method] = type(label)(f"{label}, {words}")
    return Legend(labels, f"Unless stated: {usual}" * has_note)


def backends(cells: list[Cell]) -> dict[str, str]:
    """For figures of time. The backend of a user's method may be unknown."""
    known = _by_method([cell for cell in cells if cell.facts["backend"] != "own"], "backend")
    return known if len(set(known.values())) > 1 else {}


def multi_starts(cells: list[Cell]) -> dict[str, str]:
    """For curves by iteration, on which the best of several starts begins higher than one."""
    several = [cell for cell in cells if cell.facts["multi_start"]]
    return {cell.method: "multi-start" for cell in several} if len(several) < len(cells) else {}


def _starts(cells: list[Cell]) -> tuple[dict[str, str], str | None]:
    """Each method's start, if they differ; and the commonest, if that can go without saying."""
    if len({cell.facts["start"] for cell in cells}) == 1:
        return {}, None
    # A swept start is on an axis or in a title already.
    unswept = [cell for cell in cells if cell.facts["start"] != cell.point.get("start")]
    starts = {method: f"{x} start" for method, x in _by_method(unswept, "start").items()}
    is_swept = any("start" in cell.point for cell in cells)
    return starts, None if is_swept else Counter(starts.values()).most_common(1)[0][0]


def _by_method(cells: list[Cell], fact: str) -> dict[str, str]:
    found: dict[str, set[str]] = {}
    for cell in cells:
        found.setdefault(cell.method, set()).add(cell.facts[fact])
    return {method: " or ".join(sorted(values)) for method, values in found.items()}
