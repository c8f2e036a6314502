"""Settling on one reading of the links' axes, or saying which options would."""

from collections.abc import Mapping
from typing import NoReturn

import numpy as np

from unfold_irs.files.advice import option
from unfold_irs.files.catalogue import Catalogue
from unfold_irs.files.layout import (
    LEGEND,
    ORDERS,
    Layout,
    Stored,
    follows,
    possible_layouts,
    to_the_letter,
)
from unfold_irs.files.links import require_no_direct

_SHOWN = 6


def likeliest(
    catalogue: Catalogue, links: Mapping[str, Stored], layouts: list[Layout]
) -> list[Layout]:
    """Those of ``layouts`` that follow the stated axes, our own order, and a list for each user."""
    layouts = to_the_letter(layouts, links, own=_has_own_names(catalogue, links))
    listed = [
        link
        for link, stored in links.items()
        if isinstance(catalogue.names.get(link), list | tuple)
        and stored.variable.cell_axes
        and "K" in ORDERS[link]
    ]
    return [x for x in layouts if all(x.letters[link][0] == "K" for link in listed)] or layouts


def settle(
    catalogue: Catalogue, links: Mapping[str, Stored], labellings: list[np.ndarray], powers: int
) -> tuple[Layout, np.ndarray]:
    """The one layout that fits the number of ``powers`` and one of ``labellings``, and that one."""

    def fitting(layouts: list[Layout], labels: np.ndarray) -> list[Layout]:
        fit = [x for x in layouts if x.sizes["K"] == len(labels) and powers in (1, x.sizes["B"])]
        return sorted(likeliest(catalogue, links, fit), key=lambda x: -x.sizes["M"])

    layouts = possible_layouts(links)
    for labels in labellings:
        if not (found := fitting(layouts, labels)):
            continue
        require_no_direct(catalogue, found)
        rivals = [rival for x in found if powers == 1 for rival in rivals_of(x, links)]
        if len(found) > 1:
            _ask("the shapes leave the axes ambiguous", catalogue, links, [*rivals[:2], *found])
        if rivals:
            doubt = "an axis of length 2 is ambiguous: real and imaginary parts, or two real draws"
            if not (_has_own_names(catalogue, links) and follows(found[0], links, own=True)):
                _ask(doubt, catalogue, links, [*rivals, *found])
            catalogue.warn(f"{doubt}. It is read as draws.\n{_choices(links, [*rivals, *found])}")
        return found[0], labels

    if layouts:
        users = len(labellings[0]) if labellings else "too many"
        sizes = " or ".join(dict.fromkeys(map(str, layouts)))
        message = (
            f"groups are given for {users} users and power for {powers} draw(s), but the channels "
            f"have {sizes}"
        )
    else:
        message = _disagreement(links)
    with_parts = [x for x in possible_layouts(links, "C") if _all_have_parts(x, links)]
    for labels in labellings:
        if found := fitting(with_parts, labels):
            _ask(f"{message}. They fit with real and imaginary parts", catalogue, links, found)
    raise catalogue.error(message if layouts else f"{message} ({LEGEND})")


def rivals_of(layout: Layout, links: Mapping[str, Stored]) -> list[Layout]:
    """The reading with C for B, if there are two real draws that the user has not called so."""
    if layout.lengths.get("B") != 2 or "C" in layout.lengths:
        return []
    batched = [stored for link, stored in links.items() if "B" in layout.letters[link]]
    if any(x.variable.is_complex or "B" in (x.stated or "") for x in batched):
        return []
    letters = {link: letters.replace("B", "C") for link, letters in layout.letters.items()}
    return [Layout(letters, layout.lengths | {"B": 1})]


def _has_own_names(catalogue: Catalogue, links: Mapping[str, Stored]) -> bool:
    return all(
        [key[1].split(".")[-1] for key in catalogue.taken.get(link, [])] == [link]
        and not stored.stated
        and not stored.variable.cell_axes
        for link, stored in links.items()
    )


def _all_have_parts(layout: Layout, links: Mapping[str, Stored]) -> bool:
    real = [link for link, stored in links.items() if not stored.variable.is_complex]
    return bool(real) and all("C" in layout.letters[link] for link in real)


def _disagreement(links: Mapping[str, Stored]) -> str:
    shapes = ", ".join(f"{k} {v.variable} as {v.stated or ORDERS[k]}" for k, v in links.items())
    advice = "; check axes" if any(v.stated for v in links.values()) else ", in any order"
    return f"the sizes B, K, M and N disagree between {shapes}{advice}"


def _choices(links: Mapping[str, Stored], layouts: list[Layout]) -> str:
    return "\n".join(f"  for {x}: {option(axes=x.axes(links))}" for x in layouts[:_SHOWN])


def _ask(
    reason: str, catalogue: Catalogue, links: Mapping[str, Stored], layouts: list[Layout]
) -> NoReturn:
    raise catalogue.error(
        f"{reason}. Settle it with one of ({LEGEND}):\n{_choices(links, layouts)}"
    )
