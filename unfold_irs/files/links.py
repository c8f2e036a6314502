"""From a file's variables to the three links of a `Problem`."""

import re
from collections.abc import Collection, Iterator, Mapping

import numpy as np

from unfold_irs.core.limits import instance_entries
from unfold_irs.files.cascade import factor, split_off_direct
from unfold_irs.files.catalogue import Catalogue
from unfold_irs.files.layout import LINKS, ORDERS, Layout, Links, Stored, arrange, possible_layouts
from unfold_irs.files.link_guesses import Candidate, candidates, guess_links
from unfold_irs.files.suggestions import option
from unfold_irs.files.variables import Refused, Variable, as_variable, element, require_room

_NAMED_LIKE_DIRECT = re.compile(r"(\w+\.)*(h_?d|direct) is ", re.IGNORECASE)
_SURFACE = ("tx_irs", "irs_user")


def find_links(
    catalogue: Catalogue, stated: Mapping[str, str], direct_row: str | None = None
) -> dict[str, Stored]:
    """The links that the file has, or its cascade in place of those of the surface."""
    if catalogue.has_draws_last:
        stated = {link: axes[1:] + "B" for link, axes in LINKS.items()} | dict(stated)
    named = {*(x for x, name in catalogue.names.items() if name is not None), *catalogue.file_of}
    if "cascade" in named and named & set(_SURFACE):
        raise ValueError("names: expected a cascade, or tx_irs and irs_user; got both")
    wanted = ["direct", "cascade"] if "cascade" in named else list(ORDERS)
    if direct_row:
        if others := named & set(LINKS):
            raise ValueError(
                f"direct_row: takes all links from the cascade, but {min(others)} is named too"
            )
        wanted = ["cascade"]
    links: dict[str, Stored] = {}
    for link in wanted:
        if link == "cascade" and (
            links.keys() & set(_SURFACE) or _has_no_surface(catalogue, named)
        ):
            continue
        if (variable := catalogue.locate(link)) is None:
            continue
        stored = _joined(Stored(variable, stated.get(link)))
        variable = catalogue.require_numbers(link, stored.variable)
        if link == "direct" and variable.size <= 1 and not catalogue.read(link, variable).any():
            continue
        if variable.size == 0:
            raise catalogue.error(f"{link} is empty")
        links[link] = stored
    if direct_row and not links:
        raise catalogue.error("direct_row: is a row of the cascade; say in names which that is.")
    if direct_row and "S" in stated.get("cascade", ""):
        raise ValueError("direct_row: expected a cascade with one axis of tiles, got S in its axes")
    return links


def is_complete(catalogue: Catalogue, links: Links) -> bool:
    """Whether ``links`` make a problem."""
    if "cascade" in links or links.keys() >= set(_SURFACE):
        return True
    return "direct" in links and _has_no_surface(catalogue, ())


def incomplete(
    catalogue: Catalogue, links: Links, stated: Mapping[str, str], users: int | None
) -> ValueError:
    """The error for links that make no problem."""
    wanted = ["direct"] if _has_no_surface(catalogue, ()) else _SURFACE
    link = next(link for link in wanted if link not in links)
    if link in catalogue.names:
        return catalogue.error(
            f"names.{link}: expected a variable. Without a surface, leave out both tx_irs and "
            "irs_user, and name the direct link"
        )
    message = f"no variable {link!r}; say in names which it is."
    if guess := guess_links(catalogue, links, stated, users):
        message += f"\nGoing by the shapes, perhaps {catalogue.with_names(**guess.names)}"
        if guess.direct_row:
            message += f" with {option(direct_row=guess.direct_row)}"
    elif "direct" in links:
        nothing = catalogue.with_names(tx_irs=None, irs_user=None)
        message += f"\nIf there is no surface, say {nothing}"
    return catalogue.error(message)


def require_memory(
    catalogue: Catalogue, links: Links, layouts: list[Layout], *, covariance: bool = False
) -> None:
    """Refuse links that, as stored or under the smallest of ``layouts``, pass the size limit."""

    def entries(layout: Layout) -> int:
        batch, users, tiles, antennas = layout.shape("cascade")
        cascade = users * tiles * antennas if "cascade" in links else 0
        return batch * (instance_entries(antennas, tiles, users, covariance=covariance) + cascade)

    variables = [stored.variable for stored in links.values()]
    item_size = np.result_type(np.complex64, *(x.dtype for x in variables)).itemsize
    in_file = sum(x.size * x.dtype.itemsize for x in variables)
    arranged = item_size * min(map(entries, layouts), default=0)
    try:
        require_room(max(in_file, arranged), catalogue.max_bytes)
    except Refused as error:
        raise ValueError(f"{catalogue.title}: {error}") from None


def read_links(
    catalogue: Catalogue,
    links: Links,
    layout: Layout,
    conjugated: Collection[str],
    direct_row: str | None = None,
) -> dict[str, np.ndarray]:
    """``direct``, ``tx_irs`` and ``irs_user``: complex, writable, in the order of a `Problem`."""
    channels = {}
    for link, (variable, _) in links.items():
        channel = arrange(link, catalogue.read(link, variable), layout)
        channels[link] = channel.astype(np.result_type(channel, np.complex64))
    if direct_row:
        if layout.sizes["M"] < 2:
            raise catalogue.error(f"direct_row: leaves no tile, since the cascade has {layout}")
        channels["direct"], channels["cascade"] = split_off_direct(channels["cascade"], direct_row)
        if "cascade" in conjugated:
            conjugated = [*conjugated, "direct"]
    channels = {link: x.conj() if link in conjugated else x for link, x in channels.items()}
    if "cascade" in channels:
        try:
            channels["tx_irs"], channels["irs_user"] = factor(channels.pop("cascade"))
        except ValueError as error:
            raise ValueError(f"{catalogue.title}: {error}") from None
    return {
        link: channels[link] if link in channels else np.zeros(layout.shape(link), np.complex64)
        for link in LINKS
    }


def require_no_direct(catalogue: Catalogue, layouts: list[Layout]) -> None:
    """Refuse to take zeros if a variable that nobody named may be the direct link."""
    if "direct" in catalogue.names or "direct" in catalogue.taken:
        return
    without = f"If there is no direct link, say {catalogue.with_names(direct=None)}"
    if "cascade" in catalogue.taken:
        without += f"\nIf it is the cascade's last row (or first), say {option(direct_row='last')}"
    unread = (f"{name} is {x}" for name, x in catalogue.listing() if x.read is None)
    if hidden := [*filter(_NAMED_LIKE_DIRECT.match, unread), *catalogue.hidden()]:
        raise catalogue.error(f"no variable 'direct', but {hidden[0]}\n{without}")
    in_use = "".join(letters for layout in layouts for letters in layout.letters.values())
    for name, variable in _look_alikes(catalogue):
        fits = possible_layouts({"direct": Stored(variable)}, in_use)
        alike = any(_same_sizes(x, layout) for x in fits for layout in layouts)
        if alike and (variable.size > 1 or variable.is_complex):
            raise catalogue.error(
                f"no variable 'direct', but {name} has its shape.\n"
                f"If that is it, say {catalogue.with_names(direct=name)}\n{without}"
            )


def _has_no_surface(catalogue: Catalogue, named: Collection[str]) -> bool:
    return "cascade" not in named and all(catalogue.names.get(x, x) is None for x in _SURFACE)


def _joined(stored: Stored) -> Stored:
    """Surfaces or access points of unequal sizes, one in each cell, as a single one."""
    variable, stated = stored
    if variable.read is not None or variable.cells is None or not stated or stated[0] not in "SA":
        return stored
    parts = [as_variable(item) for item in variable.cells.items]
    axis = stated[1:].find("M" if stated[0] == "S" else "N")
    # MATLAB drops the last axes if they are of length one.
    shapes = [part.shape + (1,) * (len(stated) - 1 - len(part.shape)) for part in parts]
    others = {shape[:axis] + shape[axis + 1 :] for shape in shapes}
    if axis < 0 or len(others) > 1 or any(part.read is None for part in parts):
        return stored

    def read() -> np.ndarray:
        arrays = [part.array().reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
        return np.concatenate(arrays, axis)

    shape = (*shapes[0][:axis], sum(x[axis] for x in shapes), *shapes[0][axis + 1 :])
    return Stored(Variable(shape, np.result_type(*(x.dtype for x in parts)), read), stated[1:])


def _look_alikes(catalogue: Catalogue) -> Iterator[Candidate]:
    """The spare variables, and cells' elements or series only if ``names`` uses such too."""
    named = [catalogue.names.get(link) for link in ORDERS]
    indices = [x for name in named if isinstance(name, str) for x in re.findall(r"\{\d+\}", name)]
    uses_lists = any(isinstance(name, list | tuple) for name in named)
    for name, variable in candidates(catalogue):
        if isinstance(name, list):
            if uses_lists:
                yield Candidate(name, variable)
        elif indices or not (isinstance(name, str) and "{" in name):
            yield Candidate(name, variable)
        if indices and variable.cells and (item := element(variable.cells, indices[0][1:-1])):
            yield Candidate(f"{name}{indices[0]}", as_variable(item))


def _same_sizes(direct: Layout, layout: Layout) -> bool:
    draws = (layout.sizes["B"], layout.lengths.get("B", 1))
    return direct.sizes["B"] in draws and all(direct.sizes[x] == layout.sizes[x] for x in "KN")
