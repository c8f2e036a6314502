"""Which axis of each link is B, K, M or N. Shapes decide, or the user does; nothing is guessed."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

#: The order of the axes in a `Problem`.
LINKS = {"direct": "BKN", "tx_irs": "BMN", "irs_user": "BKM"}


class Stored(NamedTuple):
    """A link as the file has it."""

    array: np.ndarray
    cell_axes: int
    stated: str | None  #: the user's ``axes``


class Layout(NamedTuple):
    """One reading of the shapes."""

    letters: dict[str, str]  #: of each link's axes that are longer than one
    sizes: dict[str, int]


def checked_axes(link: str, letters: object) -> str:
    """The user's ``axes`` entry in capitals."""
    text = letters.upper() if isinstance(letters, str) else ""
    if not text or len(set(text)) < len(text) or not set(text) <= set(LINKS[link]):
        raise ValueError(
            f"axes.{link}: expected the letters {LINKS[link]} in the file's order, got {letters!r}"
        )
    return text


def possible_layouts(links: Mapping[str, Stored]) -> list[Layout]:
    """Every reading on which the links agree. One ``tx_irs`` may serve all draws."""
    layouts = []
    for choice in itertools.product(*(_readings(link, stored) for link, stored in links.items())):
        letters = dict(zip(links, choice, strict=True))
        seen: dict[str, set[int]] = {letter: set() for letter in "BKMN"}
        for link, stored in links.items():
            sizes = dict(zip(letters[link], stored.array.squeeze().shape, strict=True))
            for letter in LINKS[link]:
                if letter in sizes or (link, letter) != ("tx_irs", "B"):
                    seen[letter].add(sizes.get(letter, 1))
        if all(len(sizes) == 1 for sizes in seen.values()):
            layouts.append(Layout(letters, {letter: min(seen[letter]) for letter in seen}))
    return layouts


def to_the_letter(layouts: list[Layout], links: Mapping[str, Stored], *, own: bool) -> list[Layout]:
    """The layouts that follow the stated axes position by position, if any do.

    Links under their ``own`` names state the order of a `Problem`, with or without B.
    """

    def follows(layout: Layout, link: str) -> bool:
        shape, stated = links[link].array.shape, links[link].stated
        if own:
            stated = LINKS[link][-len(shape) :]
        return stated is None or layout.letters[link] == _of_long_axes(stated, shape)

    return [layout for layout in layouts if all(follows(layout, link) for link in links)] or layouts


def arrange(link: str, array: np.ndarray, layout: Layout) -> np.ndarray:
    """A view of ``array`` with the axes and sizes of a `Problem`."""
    letters = layout.letters[link]
    order = [letters.index(letter) for letter in LINKS[link] if letter in letters]
    absent = [i for i, letter in enumerate(LINKS[link]) if letter not in letters]
    sizes = [layout.sizes[letter] for letter in LINKS[link]]
    return np.broadcast_to(np.expand_dims(array.squeeze().transpose(order), absent), sizes)


def _of_long_axes(letters: str, shape: tuple[int, ...]) -> str:
    return "".join(letter for letter, size in zip(letters, shape, strict=False) if size != 1)


def _readings(link: str, stored: Stored) -> list[str]:
    shape, stated = stored.array.shape, stored.stated
    every = ["".join(p) for p in itertools.permutations(LINKS[link], stored.array.squeeze().ndim)]
    if stated is None:
        return every
    if len(stated) == len(shape):
        return [_of_long_axes(stated, shape)]

    def allowed(letters: str) -> bool:
        # Axes of length one may be missing from the file, and a cell's axes from the statement.
        named = [x for i, x in enumerate(letters) if x in stated or i >= stored.cell_axes]
        return named == [x for x in stated if x in named]

    return list(filter(allowed, every))
