"""A file's contents as named variables, whatever the format. Numbers are read when needed."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from unfold_irs.files.suggestions import option

MAX_DEPTH = 8  # of structs and cells; references in a file can form a loop
_MAX_ITEMS = 2**21  # in one variable; a few nested references can stand for billions
_COMPLEX_FIELDS = (("real", "imag"), ("re", "im"), ("r", "i"))
_DOUBLE = np.dtype(np.float64)


@dataclass(frozen=True)
class Variable:
    """An array that `read` gives (by default the empty one), or the `obstacle` to reading it."""

    shape: tuple[int, ...] = (0, 0)
    dtype: np.dtype = _DOUBLE
    read: Callable[[], np.ndarray] = lambda: np.empty((0, 0))
    obstacle: str = ""
    text: str | None = None
    cell_axes: int = 0  #: stacked cells come first in the shape
    cells: "Cells | None" = None
    is_struct: bool = False
    hides: bool = False  #: unread, and it may hold other variables
    name: Any = ""  #: the entry of ``names`` that gives it
    axes: str = ""  #: as the user has stated them

    @property
    def size(self) -> int:
        """The number of entries."""
        return math.prod(self.shape)

    @property
    def nbytes(self) -> int:
        """The memory that its numbers take."""
        return self.size * self.dtype.itemsize

    @property
    def long_axes(self) -> tuple[int, ...]:
        """The shape without its ones."""
        return tuple(size for size in self.shape if size != 1)

    @property
    def is_complex(self) -> bool:
        """Whether the numbers are stored as complex ones."""
        return self.dtype.kind == "c"

    def array(self) -> np.ndarray:
        """`read`, with an error that names the variable."""
        try:
            return self.read().reshape(self.shape)
        except Exception as error:
            raise Refused(f"{self.name}: {explained(error)}") from error

    def __str__(self) -> str:
        if self.obstacle:
            return self.obstacle
        kind = "complex" if self.is_complex else "real"
        return f"{list(self.shape)} {kind}" + (", with the cells first" if self.cell_axes else "")


class Cells(NamedTuple):
    """A cell array, a struct array or a list: ``items`` in MATLAB's order, first index fastest."""

    shape: tuple[int, ...]
    items: list["Node"]


#: What a reader returns for a variable; a dict is a struct.
Node: TypeAlias = Variable | Cells | dict[str, "Node"]


class Refused(ValueError):
    """What is wrong with a file, in words for the user. `Catalogue` adds what the file holds."""


class Tally:
    """Counts the cells and fields of one variable."""

    def __init__(self) -> None:
        self.count = 0

    def add(self, count: int = 1) -> None:
        """Refuse the variable once it has too many."""
        self.count += count
        if self.count > _MAX_ITEMS:
            raise Refused(f"past the size limit of {_MAX_ITEMS:,} cells and fields")


def require_room(needed: float, limit: float, prefix: str = "") -> None:
    """Refuse to allocate ``needed`` bytes if they are more than ``limit``."""
    if needed > limit:
        raise Refused(
            f"{prefix}needs {int(needed):,} bytes or more in memory, past the size limit of "
            f"{int(limit):,}; save fewer draws, or say {option(max_bytes=2 * int(needed))}"
        )


def explained(error: Exception) -> str:
    """Why reading failed. The libraries raise a dozen kinds of error for a damaged file."""
    if isinstance(error, Refused):
        return str(error)
    reason = (str(error).splitlines() or [type(error).__name__])[0]
    return f"unreadable, truncated or damaged ({reason})"


def attempt(read: Callable[..., Node], *arguments: object, hides: bool = False) -> Node:
    """``read(*arguments)``, or why it failed, so that one variable does not stop the others."""
    try:
        return read(*arguments)
    except Exception as error:
        return Variable(obstacle=explained(error), hides=hides)


def stored(shape: tuple[int, ...], dtype: np.dtype, read: Callable[[], np.ndarray]) -> Variable:
    """The variable for an array of any type that ``read`` gives."""
    if dtype.kind in "biufc":
        return Variable(tuple(map(int, shape)), dtype, read)
    if dtype.names in _COMPLEX_FIELDS and all(dtype[part].kind in "iuf" for part in dtype.names):
        real, imaginary = dtype.names
        joined = np.result_type(dtype[real], dtype[imaginary], np.complex64)
        return Variable(shape, joined, lambda: as_complex((x := read())[real], x[imaginary]))
    if dtype.kind in "US" and math.prod(shape) <= 1 and dtype.itemsize < 2**12:
        parts = (x.decode(errors="replace") if isinstance(x, bytes) else x for x in read().flat)
        return text("".join(parts))
    return Variable(obstacle="text" if dtype.kind in "US" else "not numbers")


def held(array: np.ndarray) -> Variable:
    """The variable for an array in memory."""
    return stored(array.shape, array.dtype, lambda: array)


def text(value: str) -> Variable:
    """The variable for a string."""
    return Variable(obstacle="text", text=value)


def as_complex(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """The complex array with these parts, in their precision."""
    joined = real.astype(np.result_type(real, imaginary, np.complex64))
    joined.imag = imaginary
    return joined


def from_sparse(matrix: Any) -> Variable:
    """The variable for one of SciPy's sparse matrices."""
    if hasattr(matrix, "check_format"):  # or a bad index would write outside the array
        matrix.check_format(full_check=True)
    return stored(matrix.shape, matrix.dtype, matrix.toarray)


def from_parts(real: Variable, imaginary: Variable) -> Variable:
    """The complex variable with these parts."""
    joined = Variable(
        real.shape,
        np.result_type(real.dtype, imaginary.dtype, np.complex64),
        lambda: as_complex(real.read(), imaginary.read()),
        cell_axes=real.cell_axes,
        name={"real": real.name, "imag": imaginary.name},
    )
    if obstacle := real.obstacle or imaginary.obstacle:
        return replace(joined, obstacle=f"in two parts, of which one is {obstacle}")
    if real.is_complex or imaginary.is_complex or real.shape != imaginary.shape:
        obstacle = f"not two real parts of one shape, but {real} and {imaginary}"
    return replace(joined, obstacle=obstacle)


def from_series(items: list[Variable]) -> Variable:
    """The variable for a list of them, such as one for each user. It is read like a cell."""
    return replace(as_variable(Cells((len(items),), [*items])), name=[x.name for x in items])


def struct_array(columns: dict[str, Any]) -> Cells:
    """The struct array that has these `Cells` for its fields."""
    rows = zip(*(cells.items for cells in columns.values()), strict=True)
    shape = next(iter(columns.values())).shape
    return Cells(shape, [dict(zip(columns, row, strict=True)) for row in rows])


def flatten(name: str, node: Node) -> Iterator[Variable]:
    """The variable ``name``, its fields as ``name.field``, and cells that do not stack."""
    yield (variable := replace(as_variable(node), name=name))
    if isinstance(fields := _fields_outermost(node), dict):
        for field, inner in fields.items():
            yield from flatten(f"{name}.{field}", inner)
    elif variable.obstacle and variable.cells:
        for number, item in enumerate(variable.cells.items, 1):
            yield from flatten(f"{name}{{{number}}}", item)


def as_variable(node: Node) -> Variable:
    """``node`` as one array, if it can be: cells are stacked, and real and imag are joined."""
    if isinstance(node, Variable):
        return node
    cells = node if isinstance(node, Cells) else None
    if isinstance(fields := _fields_outermost(node), dict):
        for pair in _COMPLEX_FIELDS:
            if fields.keys() == set(pair):
                joined = from_parts(*(as_variable(fields[part]) for part in pair))
                return replace(joined, cells=cells)
        return Variable(obstacle="a struct", cells=cells, is_struct=True)
    return replace(_stacked(fields), cells=cells) if isinstance(fields, Cells) else fields


def element(variable: Variable, index: str) -> list[Variable]:
    """The cell at MATLAB's ``index``, such as ``"3"`` or ``"2,1"``, as `flatten` gives it."""
    if not variable.cells or not re.fullmatch(r" *\d{1,9} *(, *\d{1,9} *)*", index):
        return []
    place = [int(number) - 1 for number in index.split(",")]
    shape = (len(variable.cells.items),) if len(place) == 1 else variable.cells.shape
    try:
        item = variable.cells.items[int(np.ravel_multi_index(place, shape, order="F"))]
    except ValueError:
        return []
    return list(flatten(f"{variable.name}{{{index}}}", item))


def _fields_outermost(node: Node) -> Node:
    """Turn cells of like structs into a struct of cells."""
    if not isinstance(node, Cells) or not node.items:
        return node
    structs = [item for item in map(_fields_outermost, node.items) if isinstance(item, dict)]
    if len(structs) < len(node.items) or any(x.keys() != structs[0].keys() for x in structs):
        return node
    if len(structs) == 1:
        return structs[0]
    return {key: Cells(node.shape, [struct[key] for struct in structs]) for key in structs[0]}


def _stacked(cells: Cells) -> Variable:
    parts = [as_variable(item) for item in cells.items]
    if not parts:
        return Variable()
    if unread := next((part for part in parts if part.obstacle), None):
        return Variable(obstacle=f"cells of which one is {unread}")
    first = parts[0]
    if other := next((part for part in parts if part.long_axes != first.long_axes), None):
        return Variable(obstacle=f"cells of unequal shapes, {first.shape} and {other.shape}")
    outer = tuple(size for size in cells.shape if size != 1)
    shape = outer + first.shape

    def read() -> np.ndarray:
        order = np.arange(len(parts)).reshape(outer, order="F").ravel()
        return np.stack([parts[i].read().reshape(first.shape) for i in order]).reshape(shape)

    dtype = np.result_type(*{part.dtype for part in parts})
    return Variable(shape, dtype, read, cell_axes=len(outer) + first.cell_axes)
