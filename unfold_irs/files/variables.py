"""A file's contents as named arrays, whatever the format, within a size limit."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

MAX_DEPTH = 8  # of structs and cells; references in a file can form a loop


class Variable(NamedTuple):
    """An array, or the reason that a variable is none. Stacked cells come first in the shape."""

    array: np.ndarray | None
    cell_axes: int = 0
    obstacle: str = ""
    text: str | None = None

    def __str__(self) -> str:
        if self.array is None:
            return self.obstacle
        return f"{list(self.array.shape)}" + (" with the cells first" if self.cell_axes else "")


class Cells(NamedTuple):
    """A cell array, a struct array or a list: ``items`` in C order."""

    shape: tuple[int, ...]
    items: list[Any]


class Refused(ValueError):
    """A message for the user, as opposed to a reader's own complaint."""


class Budget:
    """The bytes that may still be allocated. Readers spend before they read."""

    def __init__(self, limit: float) -> None:
        self.limit, self.spent = limit, 0

    def spend(self, shape: Any, item_size: int = 1) -> None:
        """Account for an array of ``shape``."""
        self.spent += math.prod(int(size) for size in shape) * item_size
        if self.spent > self.limit:
            raise Refused(
                f"needs {self.spent:,} bytes or more in memory, past the size limit of "
                f"{int(self.limit):,}; raise max_bytes, or save fewer draws"
            )


def flatten(tree: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Variable]]:
    """Name the fields of structs ``outer.inner``, and stack cells.

    A tree holds dicts, `Cells`, arrays, and strings that say why something was not read.
    """
    for name, node in tree.items():
        node = _fields_outermost(node)
        if isinstance(node, dict):
            yield from flatten(node, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", _variable(node)


def _fields_outermost(node: Any) -> Any:
    """Turn cells of like structs into a struct of cells."""
    if not isinstance(node, Cells) or not node.items:
        return node
    items = [_fields_outermost(item) for item in node.items]
    if all(isinstance(item, dict) and item.keys() == items[0].keys() for item in items):
        return {key: Cells(node.shape, [item[key] for item in items]) for key in items[0]}
    return node


def _variable(node: Any) -> Variable:
    if isinstance(node, np.ndarray) and node.dtype.kind in "biufc":
        return Variable(node)
    if isinstance(node, np.ndarray) and node.dtype.kind == "U" and node.size <= 1:
        return Variable(None, obstacle="text", text="".join(node.flat))
    if not isinstance(node, Cells):
        return Variable(None, obstacle=node if isinstance(node, str) else "not numbers")
    parts = [_variable(item) for item in node.items]
    arrays = [part.array for part in parts if part.array is not None]
    if not parts or len(arrays) < len(parts):
        return Variable(None, obstacle="cells that do not all hold numbers")
    if len({array.shape for array in arrays}) > 1:
        shapes = sorted({array.shape for array in arrays})
        return Variable(None, obstacle=f"cells of unequal shapes, {shapes[0]} and {shapes[1]}")
    outer = tuple(size for size in node.shape if size != 1)
    stacked = np.stack(arrays).reshape(outer + arrays[0].shape)
    return Variable(stacked, len(outer) + parts[0].cell_axes)
