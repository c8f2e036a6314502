"""Deciding which axis of each link is which, or telling the user how to say it.

A `Layout` gives a letter to every axis of every link. `possible_layouts` lists all on which the
shapes agree, and `choose_layout` narrows them down by what else is known:

1. the number of users in the groups, and the number of powers;
2. the order in which the user stated the axes, or named the variables;
3. for a cascade, whether it then factors.

If one is left, it is used. Otherwise the error lists the ``axes`` of each, ready to paste.
"""

import numpy as np

from unfold_irs.files.cascade import factors
from unfold_irs.files.catalogue import Catalogue
from unfold_irs.files.layout import (
    LEGEND,
    ORDERS,
    Layout,
    Links,
    arrange,
    follows,
    possible_layouts,
    simulators_layout,
    to_the_letter,
)
from unfold_irs.files.links import require_no_direct
from unfold_irs.files.suggestions import option

_MOST_CHOICES_SHOWN = 6
_TWO_DRAWS_OR_PARTS = (
    "an axis of length 2 is ambiguous: real and imaginary parts, or two real draws"
)


def choose_layout(
    catalogue: Catalogue,
    links: Links,
    labellings: list[np.ndarray],
    num_powers: int,
    direct_row: str | None = None,
) -> tuple[Layout, np.ndarray]:
    """The one layout that fits, and each user's group.

    Args:
        labellings: what the user's groups can mean as a label for each user, the likelier first.
    """
    layouts = possible_layouts(links)
    for labels in labellings:
        if fitting := _fitting(catalogue, links, layouts, len(labels), num_powers):
            if direct_row is None:
                require_no_direct(catalogue, fitting)
            fitting = _that_factor(catalogue, links, fitting, direct_row)
            return _the_only_one(catalogue, links, fitting, num_powers), labels
    raise _nothing_fits(catalogue, links, labellings, num_powers)


def preferred(catalogue: Catalogue, links: Links, layouts: list[Layout]) -> list[Layout]:
    """Those of ``layouts`` that keep the order which the user gave, or all if none does.

    An order is given by ``axes``, by our own names for the links, or by a list of variables in
    ``names``, which is taken to have one for each user.
    """
    layouts = to_the_letter(layouts, links, own=_in_our_order(catalogue, links))
    listed = [
        link
        for link, stored in links.items()
        if isinstance(catalogue.names.get(link), list | tuple)
        and stored.variable.cell_axes
        and "K" in ORDERS[link]
    ]
    users_first = [x for x in layouts if all(x.letters[link][0] == "K" for link in listed)]
    return users_first or layouts


def with_parts_for_draws(layout: Layout, links: Links) -> Layout | None:
    """``layout`` with its two real draws read as real and imaginary parts, if they may be that."""
    if layout.lengths.get("B") != 2 or "C" in layout.lengths:
        return None
    with_draws = [stored for link, stored in links.items() if "B" in layout.letters[link]]
    if any(x.variable.is_complex or "B" in (x.stated or "") for x in with_draws):
        return None
    letters = {link: letters.replace("B", "C") for link, letters in layout.letters.items()}
    return Layout(letters, layout.lengths | {"B": 1})


def _in_our_order(catalogue: Catalogue, links: Links) -> bool:
    """Plain arrays under our names are expected to have the axes of a `Problem`."""
    are_plain = not any(x.stated or x.variable.cell_axes for x in links.values())
    return are_plain and catalogue.has_own_names(links)


def _fitting(
    catalogue: Catalogue, links: Links, layouts: list[Layout], num_users: int, num_powers: int
) -> list[Layout]:
    """The preferred layouts with so many users and powers, those with the most tiles first."""

    def fits(layout: Layout) -> bool:
        instances = layout.sizes["B"]
        draws = instances // layout.subcarriers
        return layout.sizes["K"] == num_users and num_powers in (1, draws, instances)

    fitting = preferred(catalogue, links, [layout for layout in layouts if fits(layout)])
    return sorted(fitting, key=lambda layout: -layout.sizes["M"])


def _that_factor(
    catalogue: Catalogue, links: Links, layouts: list[Layout], direct_row: str | None
) -> list[Layout]:
    """The layouts under which the cascade factors, if that tells them apart."""
    # With one user or one antenna anything factors, which proves nothing.
    can_tell = all(min(x.sizes["K"], x.sizes["N"]) > 1 for x in layouts)
    if "cascade" not in links or len(layouts) == 1 or not can_tell:
        return layouts
    array = catalogue.read("cascade", links["cascade"].variable)
    return [x for x in layouts if factors(arrange("cascade", array, x), direct_row)] or layouts


def _the_only_one(
    catalogue: Catalogue, links: Links, layouts: list[Layout], num_powers: int
) -> Layout:
    # Two powers show that there are two draws.
    as_parts = [with_parts_for_draws(x, links) for x in layouts if num_powers == 1]
    choices = [*filter(None, as_parts)][:2] + layouts
    if len(layouts) > 1:
        choices = [*filter(None, [simulators_layout(links)]), *choices]
        raise _question("the shapes leave the axes ambiguous", catalogue, links, choices)
    (layout,) = layouts
    if len(choices) > 1:
        if not (_in_our_order(catalogue, links) and follows(layout, links, own=True)):
            raise _question(_TWO_DRAWS_OR_PARTS, catalogue, links, choices)
        catalogue.warn(
            f"{_TWO_DRAWS_OR_PARTS}. It is read as draws.\n{_as_options(links, choices)}"
        )
    return layout


def _nothing_fits(
    catalogue: Catalogue, links: Links, labellings: list[np.ndarray], num_powers: int
) -> ValueError:
    """Say what disagrees, and whether an axis of subcarriers or of parts would mend it."""
    if layouts := possible_layouts(links):
        users = len(labellings[0]) if labellings else "too many"
        sizes = " or ".join(dict.fromkeys(map(str, layouts)))
        message = (
            f"groups are given for {users} users and power for {num_powers} draw(s), "
            f"but the channels have {sizes}"
        )
    else:
        shapes = (f"{link} {x.variable} as {x.stated or ORDERS[link]}" for link, x in links.items())
        advice = "; check axes" if any(x.stated for x in links.values()) else ", in any order"
        message = f"the sizes B, K, M and N disagree between {', '.join(shapes)}{advice}"

    real_links = [link for link, stored in links.items() if not stored.variable.is_complex]
    with_parts = [
        layout
        for layout in possible_layouts(links, also="C")
        if real_links and all("C" in layout.letters[link] for link in real_links)
    ]
    wideband = [*filter(None, [simulators_layout(links)])]
    for what, others in (("real and imaginary parts", with_parts), ("subcarriers", wideband)):
        for labels in labellings:
            if fitting := _fitting(catalogue, links, others, len(labels), num_powers):
                return _question(f"{message}. They fit with {what}", catalogue, links, fitting)
    return catalogue.error(message if layouts else f"{message} ({LEGEND})")


def _question(reason: str, catalogue: Catalogue, links: Links, choices: list[Layout]) -> ValueError:
    options = _as_options(links, choices)
    if list(links) == ["cascade"]:
        options += "\nIf its first or last row is the direct link, direct_row says which."
    return catalogue.error(f"{reason}. Settle it with one of ({LEGEND}):\n{options}")


def _as_options(links: Links, layouts: list[Layout]) -> str:
    shown = layouts[:_MOST_CHOICES_SHOWN]
    return "\n".join(f"  for {x}: {option(axes=x.axes(links))}" for x in shown)
