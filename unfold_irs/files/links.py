"""From a file's variables to the three links of a `Problem`."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from unfold_irs.core.limits import instance_entries
from unfold_irs.core.problem_arguments import CHANNELS
from unfold_irs.files.cascade import factor, split_off_direct
from unfold_irs.files.catalogue import Catalogue
from unfold_irs.files.layout import ORDERS, Layout, Links
from unfold_irs.files.link_guesses import guess_links
from unfold_irs.files.suggestions import option
from unfold_irs.files.variables import Refused, Variable, as_variable, require_room

_SURFACE = ("tx_irs", "irs_user")


def find_links(catalogue: Catalogue, stated: Mapping[str, str], direct_row: str | None) -> Links:
    """The links that the file has, or its cascade in place of those of the surface."""
    if catalogue.has_draws_last:
        stated = {link: ORDERS[link][1:] + "B" for link in CHANNELS} | dict(stated)
    named = {*(x for x, name in catalogue.names.items() if name is not None), *catalogue.file_of}
    if "cascade" in named and named & set(_SURFACE):
        raise ValueError("names: expected a cascade, or tx_irs and irs_user; got both")
    if direct_row and (others := named & set(CHANNELS)):
        raise ValueError(
            f"direct_row: takes all links from the cascade, but {min(others)} is named too"
        )

    def find(*wanted: str) -> dict[str, Variable]:
        return {
            link: catalogue.require_numbers(link, _with_axes(variable, stated.get(link, "")))
            for link in wanted
            if (variable := catalogue.locate(link))
        }

    if direct_row:
        links = find("cascade")
    elif "cascade" in named:
        links = find("direct", "cascade")
    else:
        links = find(*CHANNELS)
        if not links.keys() & set(_SURFACE) and not _has_no_surface(catalogue):
            links |= find("cascade")
    if "direct" in links and links["direct"].size <= 1 and not links["direct"].array().any():
        del links["direct"]
    if empty := [link for link, variable in links.items() if variable.size == 0]:
        raise Refused(f"{empty[0]} is empty")
    if direct_row and not links:
        raise Refused("direct_row: is a row of the cascade; say in names which that is.")
    require_room(sum(variable.nbytes for variable in links.values()), catalogue.max_bytes)
    return links


def _has_no_surface(catalogue: Catalogue) -> bool:
    return all(catalogue.names.get(link, link) is None for link in _SURFACE)


def _with_axes(variable: Variable, axes: str) -> Variable:
    """Surfaces or access points of unequal sizes, one in each cell, become a single one."""
    variable = replace(variable, axes=axes)
    if not (variable.obstacle and variable.cells and axes.startswith(("S", "A"))):
        return variable
    parts = [as_variable(item) for item in variable.cells.items]
    axis = axes[1:].find("M" if axes[0] == "S" else "N")
    # MATLAB drops the last axes if they are of length one.
    shapes = [part.shape + (1,) * (len(axes) - 1 - len(part.shape)) for part in parts]
    others = {shape[:axis] + shape[axis + 1 :] for shape in shapes}
    if axis < 0 or len(others) > 1 or any(part.obstacle for part in parts):
        return variable

    def read() -> np.ndarray:
        arrays = [part.read().reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
        return np.concatenate(arrays, axis)

    shape = (*shapes[0][:axis], sum(x[axis] for x in shapes), *shapes[0][axis + 1 :])
    dtype = np.result_type(*(part.dtype for part in parts))
    return Variable(shape, dtype, read, name=variable.name, axes=axes[1:])


def require_complete(
    catalogue: Catalogue, links: Links, stated: Mapping[str, str], users: int | None
) -> None:
    """Refuse ``links`` that make no problem, and suggest variables for the others."""
    wanted = ["direct"] if _has_no_surface(catalogue) else _SURFACE
    absent = [link for link in wanted if link not in links]
    if "cascade" in links or not absent:
        return
    if absent[0] in catalogue.names:
        raise Refused(
            f"names.{absent[0]}: expected a variable. Without a surface, leave out both tx_irs and "
            "irs_user, and name the direct link"
        )
    message = f"no variable {absent[0]!r}; say in names which it is."
    if guess := guess_links(catalogue, links, stated, users):
        message += f"\nGoing by the shapes, perhaps {catalogue.with_names(**guess.names)}"
        if guess.direct_row:
            message += f" with {option(direct_row=guess.direct_row)}"
    elif "direct" in links:
        nothing = catalogue.with_names(tx_irs=None, irs_user=None)
        message += f"\nIf there is no surface, say {nothing}"
    raise Refused(message)


def bytes_needed(links: Links, layout: Layout, *, covariance: bool) -> int:
    """The memory that the problem takes, with the cascade that it comes from."""
    batch, users, tiles, antennas = layout.sizes.values()
    entries = instance_entries(antennas, tiles, users, covariance=covariance)
    entries += users * tiles * antennas * ("cascade" in links)
    dtype = np.result_type(np.complex64, *(variable.dtype for variable in links.values()))
    return batch * entries * dtype.itemsize


def read_links(
    links: Links, layout: Layout, conjugated: Collection[str], direct_row: str | None
) -> list[np.ndarray]:
    """``direct``, ``tx_irs`` and ``irs_user``: complex, writable, in the order of a `Problem`."""
    channels = {}
    for link, variable in links.items():
        channel = layout.arrange(link, variable.array())
        channel = channel.astype(np.result_type(channel, np.complex64))
        channels[link] = channel.conj() if link in conjugated else channel
    if direct_row:
        if layout.sizes["M"] < 2:
            raise Refused(f"direct_row: leaves no tile, since the cascade has {layout}")
        direct, channels["cascade"] = split_off_direct(channels["cascade"], direct_row)
        is_still_conjugated = "direct" in conjugated and "cascade" not in conjugated
        channels["direct"] = direct.conj() if is_still_conjugated else direct
    if "cascade" in channels:
        channels["tx_irs"], channels["irs_user"] = factor(channels["cascade"])
    for link in set(CHANNELS) - set(channels):
        channels[link] = np.zeros([layout.sizes[letter] for letter in ORDERS[link]], np.complex64)
    return [channels[link] for link in CHANNELS]
