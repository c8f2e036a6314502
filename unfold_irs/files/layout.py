"""Which axis of each link is B, K, M or N. Shapes decide, or the user does; nothing is guessed.

A `Layout` gives a letter to every axis of every link. `possible_layouts` lists all on which the
shapes agree, and these narrow them down:

1. the number of users in the groups, and the number of powers (`fitting_layouts`);
2. the order in which the user stated the axes, or named the variables (`preferred`);
3. for a cascade, whether it then factors (`the_only_one`).

If one is left, it is used. Otherwise the error lists the ``axes`` of each, ready to paste.
"""

import math
from collections.abc import Callable, Mapping
from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np

from unfold_irs.core.problem_arguments import CHANNELS, TENSORS
from unfold_irs.files.cascade import factors
from unfold_irs.files.suggestions import option
from unfold_irs.files.variables import Refused, Variable, as_complex

#: The order of the axes in a `Problem`, and in a cascade.
ORDERS = {link: TENSORS[link] for link in CHANNELS} | {"cascade": "BKMN"}
#: The axes that a file may split each of these into, the slower first.
PARTS = {"B": "BF", "K": "K", "M": "SM", "N": "AN"}
_LETTERS = {link: "".join(PARTS[letter] for letter in order) for link, order in ORDERS.items()}
LEGEND = (
    "B draws, K users, M tiles, N antennas, C real and imaginary part, S surfaces, "
    "A access points, F subcarriers, 1 an axis of length one"
)
_MOST_CHOICES_SHOWN = 6

Links = Mapping[str, Variable]


class Layout(NamedTuple):
    """One reading of the shapes."""

    axes: dict[str, str]  #: the option that states it; every axis of length one is a 1
    lengths: dict[str, int]  #: M and N count all surfaces and access points; B does not count F

    @property
    def sizes(self) -> dict[str, int]:
        """B, K, M and N of the problem, in which each subcarrier of a draw is an instance."""
        sizes = {letter: self.lengths.get(letter, 1) for letter in PARTS}
        return sizes | {"B": self.draws * self.subcarriers}

    @property
    def draws(self) -> int:
        """B of the file."""
        return self.lengths.get("B", 1)

    @property
    def subcarriers(self) -> int:
        """F."""
        return self.lengths.get("F", 1)

    def arrange(self, link: str, array: np.ndarray) -> np.ndarray:
        """``array`` with the axes and sizes of a `Problem`."""
        axes, target = self.axes[link].replace("1", ""), _LETTERS[link]
        array = array.squeeze()
        if "C" in axes:
            array = as_complex(*map(np.asarray, np.moveaxis(array, axes.index("C"), 0)))
            axes = axes.replace("C", "")
        array = array.transpose([axes.index(letter) for letter in target if letter in axes])
        array = np.expand_dims(array, [i for i, letter in enumerate(target) if letter not in axes])
        array = np.broadcast_to(array, (self.draws, self.subcarriers, *array.shape[2:]))
        return array.reshape([self.sizes[letter] for letter in ORDERS[link]])

    def __str__(self) -> str:
        sizes = self.sizes | {"B": self.draws}
        if self.subcarriers > 1:
            sizes["F"] = self.subcarriers
        return ", ".join(f"{letter} {size}" for letter, size in sizes.items())


def checked_axes(link: str, letters: object) -> str:
    """The user's ``axes`` entry in capitals."""
    text = letters.upper() if isinstance(letters, str) else ""
    named, allowed = text.replace("1", ""), {*_LETTERS[link], "C"}
    if not text or len(set(named)) < len(named) or not set(named) <= allowed:
        others = sorted(allowed - set(ORDERS[link]))
        raise ValueError(
            f"axes.{link}: expected the letters {ORDERS[link]}, and perhaps {', '.join(others)}, "
            f"once each in the file's order, got {letters!r} ({LEGEND})"
        )
    return text


def stated_letters(links: Links) -> set[str]:
    """The letters in the user's ``axes``."""
    return {letter for variable in links.values() for letter in variable.axes}


def possible_layouts(links: Links, also: str = "") -> list[Layout]:
    """Every reading on which the links agree.

    The letters F, S, A and C are tried only if some link states them, or they are in ``also``.
    """
    in_use = stated_letters(links) | set(also)
    layouts = [Layout({}, {})]
    for link, variable in links.items():
        readings = {x: _lengths(link, x, variable.shape) for x in _readings(link, variable, in_use)}
        layouts = [
            Layout(layout.axes | {link: axes}, layout.lengths | lengths)
            for layout in layouts
            for axes, lengths in readings.items()
            if all(layout.lengths.get(letter, size) == size for letter, size in lengths.items())
        ]
    return layouts


def _readings(link: str, variable: Variable, in_use: set[str]) -> list[str]:
    """The axes that one link may have."""
    shape, stated, count = variable.shape, variable.axes, len(variable.long_axes)
    pool = ORDERS[link] + "".join(x for x in "FSA" if x in in_use and x in _LETTERS[link])
    pool += "C" * ("C" in in_use and not variable.is_complex)
    if not stated:
        orders = list(permutations(pool, count))
    elif len(stated) == len(shape):
        orders = [tuple(letter for letter, size in zip(stated, shape, strict=True) if size != 1)]
    else:
        # Axes of length one may be missing from the file, and a cell's axes from the statement.
        orders = [
            cells + rest
            for cells in permutations(pool, variable.cell_axes)
            for rest in combinations(stated, count - len(cells))
            if _keeps_order([x for x in cells + rest if x in stated], stated)
        ]

    def is_possible(order: tuple[str, ...]) -> bool:
        if "C" in order:
            return "C" in pool and variable.long_axes[order.index("C")] == 2
        return "C" not in stated

    blanks = "".join("1" if size == 1 else "{}" for size in shape)
    return [blanks.format(*order) for order in orders if "1" not in order and is_possible(order)]


def _keeps_order(letters: list[str], order: str) -> bool:
    return letters == [letter for letter in order if letter in letters]


def _lengths(link: str, axes: str, shape: tuple[int, ...]) -> dict[str, int]:
    """What a reading says of the sizes. Any link may serve all F, and ``tx_irs`` all B."""
    lengths = {letter: size for letter, size in zip(axes, shape, strict=True) if size != 1}
    for letter in ORDERS[link][1:]:
        lengths[letter] = math.prod(lengths.get(part, 1) for part in PARTS[letter])
    return lengths if link == "tx_irs" else {"B": 1} | lengths


def simulators_layout(links: Links) -> Layout | None:
    """The reading with subcarriers, if the links are shaped as Sionna's and DeepMIMO's are.

    Those have more axes than they need: the receivers first, then the transmitters, and F last.
    There is no such reading once the user has stated B or F.
    """
    has_spare_axes = any(len(x.shape) > len(ORDERS[link]) for link, x in links.items())
    if not has_spare_axes or stated_letters(links) & {"B", "F"}:
        return None
    has_cells = any(variable.cell_axes for variable in links.values())
    order = "KSMANF" if has_cells else "KSMANBF"  # QuaDRiGa's cells would have B after F
    for layout in (*possible_layouts(links, "F"), *possible_layouts(links, "FSA")):
        axes = layout.axes.values()
        if all(x.endswith("F") and _keeps_order([*x.replace("1", "")], order) for x in axes):
            return layout
    return None


def with_parts_for_draws(layout: Layout, links: Links) -> Layout | None:
    """``layout`` with its two real draws read as real and imaginary parts, if they may be that."""
    if layout.draws != 2 or "C" in layout.lengths:
        return None
    if any(x.is_complex or "B" in x.axes for link, x in links.items() if "B" in layout.axes[link]):
        return None
    axes = {link: axes.replace("B", "C") for link, axes in layout.axes.items()}
    return Layout(axes, layout.lengths | {"B": 1})


def fitting_layouts(
    links: Links, labellings: list[np.ndarray], num_powers: int
) -> tuple[list[Layout], np.ndarray]:
    """The layouts that suit the groups and the powers, and each user's group.

    Args:
        labellings: what the user's groups can mean as a label for each user, the likelier first.
    """

    def first_fit(layouts: list[Layout]) -> tuple[list[Layout], np.ndarray] | None:
        layouts = [x for x in layouts if num_powers in (1, x.draws, x.sizes["B"])]
        for labels in labellings:
            if fitting := preferred(links, [x for x in layouts if x.sizes["K"] == len(labels)]):
                return sorted(fitting, key=lambda layout: -layout.sizes["M"]), labels
        return None

    layouts = possible_layouts(links)
    if found := first_fit(layouts):
        return found
    if layouts:
        users = len(labellings[0]) if labellings else "too many"
        fault = (
            f"groups are given for {users} users and power for {num_powers} draw(s), "
            f"but the channels have {' or '.join(dict.fromkeys(map(str, layouts)))}"
        )
    else:
        shapes = (f"{link} {x} as {x.axes or ORDERS[link]}" for link, x in links.items())
        advice = "; check axes" if stated_letters(links) else ", in any order"
        fault = f"the sizes B, K, M and N disagree between {', '.join(shapes)}{advice}"

    real = [link for link, variable in links.items() if not variable.is_complex]
    with_parts = [x for x in possible_layouts(links, "C") if all("C" in x.axes[k] for k in real)]
    wideband = [*filter(None, [simulators_layout(links)])]
    for what, others in (("real and imaginary parts", with_parts), ("subcarriers", wideband)):
        if found := first_fit(others):
            raise _question(f"{fault}. They fit with {what}", found[0])
    raise Refused(fault if layouts else f"{fault} ({LEGEND})")


def preferred(links: Links, layouts: list[Layout]) -> list[Layout]:
    """Those of ``layouts`` that keep the order which the user gave, or all if none does.

    An order is given by ``axes``, by our own names for the links, or by a list of variables in
    ``names``, which is taken to have one for each user. Equivalent layouts count as one.
    """
    layouts = [layout for layout in layouts if _follows(layout, links)] or layouts
    layouts = list({_meaning(layout): layout for layout in layouts}.values())
    lists = [link for link, x in links.items() if isinstance(x.name, list) and x.cell_axes]
    lists = [link for link in lists if "K" in ORDERS[link]]
    return [x for x in layouts if all(x.axes[link][0] == "K" for link in lists)] or layouts


def has_our_names(links: Links) -> bool:
    """Whether each link is one variable that is called as in a `Problem`."""
    return all(f".{x.name}".endswith((f".{link}", f":{link}")) for link, x in links.items())


def _expects_our_order(links: Links) -> bool:
    return has_our_names(links) and not any(x.axes or x.cell_axes for x in links.values())


def _follows(layout: Layout, links: Links) -> bool:
    """Whether each axis is where it was stated, or else where a `Problem` has it."""
    is_ours = _expects_our_order(links)
    for link, axes in layout.axes.items():
        stated = ORDERS[link][-len(axes) :] if is_ours else links[link].axes
        if stated and any(x not in ("1", stated[i : i + 1]) for i, x in enumerate(axes)):
            return False
    return True


def _meaning(layout: Layout) -> tuple[str, ...]:
    """Equal for readings that give one problem: S without M, say, is the same as M."""

    def plain(axes: str) -> str:
        for whole, part in ("MS", "NA"):
            axes = axes if whole in axes else axes.replace(part, whole)
        return axes.replace("F", "B") if layout.draws == 1 else axes

    return tuple(map(plain, layout.axes.values()))


def the_only_one(
    links: Links,
    layouts: list[Layout],
    num_powers: int,
    direct_row: str | None,
    warn: Callable[[str], None],
) -> Layout:
    """The one of ``layouts`` that is left in the end. If there are more, the user is asked."""
    # With one user or one antenna any cascade factors, which proves nothing.
    can_tell = "cascade" in links and all(min(x.sizes["K"], x.sizes["N"]) > 1 for x in layouts)
    if can_tell and len(layouts) > 1:
        array = links["cascade"].array()
        that_factor = [x for x in layouts if factors(x.arrange("cascade", array), direct_row)]
        layouts = that_factor or layouts
    # Two powers show that there are two draws.
    as_parts = [with_parts_for_draws(x, links) for x in layouts if num_powers == 1]
    choices = [*filter(None, as_parts)][:2] + layouts
    if len(layouts) > 1:
        choices = [*filter(None, [simulators_layout(links)]), *choices]
        raise _question("the shapes leave the axes ambiguous", choices)
    if len(choices) > 1:
        doubt = "an axis of length 2 is ambiguous: real and imaginary parts, or two real draws"
        if not (_expects_our_order(links) and _follows(layouts[0], links)):
            raise _question(doubt, choices)
        warn(f"{doubt}. It is read as draws.\n{_as_options(choices)}")
    return layouts[0]


def _question(reason: str, choices: list[Layout]) -> Refused:
    message = f"{reason}. Settle it with one of ({LEGEND}):\n{_as_options(choices)}"
    if list(choices[0].axes) == ["cascade"]:
        message += "\nIf its first or last row is the direct link, direct_row says which."
    return Refused(message)


def _as_options(layouts: list[Layout]) -> str:
    return "\n".join(f"  for {x}: {option(axes=x.axes)}" for x in layouts[:_MOST_CHOICES_SHOWN])
