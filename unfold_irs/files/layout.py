"""Which axis of each link is B, K, M or N. Shapes decide, or the user does; nothing is guessed."""

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from unfold_irs.core.problem_arguments import CHANNELS, TENSORS
from unfold_irs.files.variables import Variable, as_complex

#: The order of the axes in a `Problem`.
LINKS = {link: TENSORS[link] for link in CHANNELS}
#: And in what a file may have.
ORDERS = LINKS | {"cascade": "BKMN"}
#: The axes that a file may split each of these into, the slower first.
PARTS = {"B": "BF", "K": "K", "M": "SM", "N": "AN"}
LEGEND = (
    "B draws, K users, M tiles, N antennas, C real and imaginary part, S surfaces, "
    "A access points, F subcarriers, 1 an axis of length one"
)


class Stored(NamedTuple):
    """A link as the file has it."""

    variable: Variable
    stated: str | None = None  #: the user's ``axes``


Links = Mapping[str, Stored]


class Layout(NamedTuple):
    """One reading of the shapes."""

    letters: dict[str, str]  #: of each link's axes that are longer than one
    lengths: dict[str, int]  #: M and N count all surfaces and access points; B does not count F

    @property
    def sizes(self) -> dict[str, int]:
        """B, K, M and N of the problem."""
        sizes = {letter: self.lengths.get(letter, 1) for letter in PARTS}
        return sizes | {"B": sizes["B"] * self.subcarriers}

    @property
    def subcarriers(self) -> int:
        """F; each draw of the file becomes so many instances."""
        return self.lengths.get("F", 1)

    def shape(self, link: str) -> list[int]:
        """The shape of ``link`` in the problem."""
        return [self.sizes[letter] for letter in ORDERS[link]]

    def axes(self, links: Links) -> dict[str, str]:
        """The ``axes`` option that states this reading."""

        def spelled(link: str) -> str:
            letters = iter(self.letters[link])
            return "".join("1" if n == 1 else next(letters) for n in links[link].variable.shape)

        return {link: spelled(link) for link in links if self.letters[link]}

    def __str__(self) -> str:
        sizes = self.sizes
        if self.subcarriers > 1:
            sizes |= {"B": sizes["B"] // self.subcarriers, "F": self.subcarriers}
        return ", ".join(f"{letter} {size}" for letter, size in sizes.items())


def checked_axes(link: str, letters: object) -> str:
    """The user's ``axes`` entry in capitals."""
    text = letters.upper() if isinstance(letters, str) else ""
    named = text.replace("1", "")
    if not text or len(set(named)) < len(named) or not set(named) <= {*_letters_of(link), "C"}:
        others = sorted({*_letters_of(link), "C"} - set(ORDERS[link]))
        raise ValueError(
            f"axes.{link}: expected the letters {ORDERS[link]}, and perhaps {', '.join(others)}, "
            f"once each in the file's order, got {letters!r} ({LEGEND})"
        )
    return text


def possible_layouts(links: Links, also: str = "") -> list[Layout]:
    """Every reading on which the links agree.

    The letters F, S, A and C are tried only if some link states them, or they are in ``also``.
    """
    in_use = also + "".join(stored.stated or "" for stored in links.values())
    layouts = [Layout({}, {})]
    for link, stored in links.items():
        readings = {x: _lengths(link, x, stored.variable) for x in _readings(link, stored, in_use)}
        layouts = [
            Layout(layout.letters | {link: letters}, layout.lengths | lengths)
            for layout in layouts
            for letters, lengths in readings.items()
            if all(layout.lengths.get(letter, size) == size for letter, size in lengths.items())
        ]
    return layouts


def simulators_layout(links: Links) -> Layout | None:
    """The reading with subcarriers, if the links are shaped as Sionna's and DeepMIMO's are.

    Those have more axes than they need: the receivers first, then the transmitters, and F last.
    There is no such reading once the user has stated B or F.
    """
    if any({"B", "F"} & set(stored.stated or "") for stored in links.values()):
        return None
    if all(len(stored.variable.shape) <= len(ORDERS[link]) for link, stored in links.items()):
        return None
    has_cells = any(stored.variable.cell_axes for stored in links.values())
    order = "KSMANF" if has_cells else "KSMANBF"  # QuaDRiGa's cells would have B after F
    for also in ("F", "FSA"):
        for layout in possible_layouts(links, also):
            axes = [layout.axes(links).get(link, "") for link in links]
            if all(x.endswith("F") and _is_within(x.replace("1", ""), order) for x in axes):
                return layout
    return None


def to_the_letter(layouts: list[Layout], links: Links, *, own: bool) -> list[Layout]:
    """The layouts that follow the stated axes position by position, if any do.

    Links under their ``own`` names state the order of a `Problem`, with or without B. Of layouts
    that give the same problem, one is kept.
    """
    kept = [x for x in layouts if follows(x, links, own=own)] or layouts
    return list({_meaning(layout): layout for layout in kept}.values())


def follows(layout: Layout, links: Links, *, own: bool) -> bool:
    """Whether `to_the_letter` prefers ``layout``."""
    for link, (variable, stated) in links.items():
        stated = ORDERS[link][-len(variable.shape) :] if own else stated
        if stated is not None and layout.letters[link] != _of_long_axes(stated, variable.shape):
            return False
    return True


def arrange(link: str, array: np.ndarray, layout: Layout) -> np.ndarray:
    """``array`` with the axes and sizes of a `Problem`."""
    letters, array = layout.letters[link], array.squeeze()
    if "C" in letters:
        array = as_complex(*map(np.asarray, np.moveaxis(array, letters.index("C"), 0)))
        letters = letters.replace("C", "")
    target = _letters_of(link)
    array = array.transpose([letters.index(letter) for letter in target if letter in letters])
    array = np.expand_dims(array, [i for i, letter in enumerate(target) if letter not in letters])
    draws = [layout.lengths.get(letter, 1) for letter in PARTS["B"]]
    return np.broadcast_to(array, (*draws, *array.shape[2:])).reshape(layout.shape(link))


def _letters_of(link: str) -> str:
    return "".join(PARTS[letter] for letter in ORDERS[link])


def _lengths(link: str, letters: str, variable: Variable) -> dict[str, int]:
    """What a reading says of the sizes. Any link may serve all F, and ``tx_irs`` all B."""
    lengths = dict(zip(letters, variable.long_axes, strict=True))
    for letter in ORDERS[link][1:]:
        lengths[letter] = math.prod(lengths.get(part, 1) for part in PARTS[letter])
    return lengths if link == "tx_irs" else {"B": 1} | lengths


def _meaning(layout: Layout) -> tuple[str, ...]:
    """Equal for readings that give one problem: S without M, say, is the same as M."""

    def plain(letters: str) -> str:
        for whole, part in ("MS", "NA"):
            letters = letters if whole in letters else letters.replace(part, whole)
        return letters.replace("F", "B") if layout.lengths.get("B", 1) == 1 else letters

    return tuple(map(plain, layout.letters.values()))


def _of_long_axes(letters: str, shape: tuple[int, ...]) -> str:
    return "".join(letter for letter, size in zip(letters, shape, strict=False) if size != 1)


def _readings(link: str, stored: Stored, in_use: str) -> list[str]:
    variable, stated = stored
    pool = ORDERS[link] + "".join(x for x in "FSA" if x in in_use and x in _letters_of(link))
    pool += "C" * ("C" in in_use and not variable.is_complex)

    def possible(letters: str) -> bool:
        if "C" in letters:
            return "C" in pool and variable.long_axes[letters.index("C")] == 2
        return "C" not in (stated or "")

    count = len(variable.long_axes)
    if stated is None:
        every = list(map("".join, itertools.permutations(pool, count)))
    elif len(stated) == len(variable.shape):
        every = [_of_long_axes(stated, variable.shape)]
    else:
        # Axes of length one may be missing from the file, and a cell's axes from the statement.
        every = [
            letters
            for cells in itertools.permutations(pool, variable.cell_axes)
            for rest in itertools.combinations(stated, count - len(cells))
            if _in_order(letters := "".join(cells + rest), stated)
        ]
    return [letters for letters in every if "1" not in letters and possible(letters)]


def _is_within(letters: str, order: str) -> bool:
    return set(letters) <= set(order) and _in_order(letters, order)


def _in_order(letters: str, stated: str) -> bool:
    named = [letter for letter in letters if letter in stated]
    return named == [letter for letter in stated if letter in named]
