"""The text format that Octave's ``save`` writes by default."""

import math
import re
from pathlib import Path

import numpy as np
from scipy.sparse import coo_array

from unfold_irs.files.variables import (
    MAX_DEPTH,
    Cells,
    Node,
    Refused,
    Variable,
    attempt,
    from_sparse,
    held,
    stored,
    struct_array,
    text,
)

_START = re.compile(r"^# name: (.*?)[ \t]*\n# type: (?:global )?(.*?)[ \t]*\n", re.MULTILINE)
_KEYWORD = re.compile(r"^# (\w+): (.*?)[ \t]*$", re.MULTILINE)
_LENGTH = re.compile(r"# length: (\d+)[ \t]*\n")
_NUMERIC = re.compile(r".*(scalar|matrix|bool|range)")
_ELEMENT = "<cell-element>"
_PUNCTUATION = str.maketrans("(,)", "   ")


def read_octave(path: Path) -> dict[str, Node]:
    """The tree of the file's variables."""
    # One character a byte, as the strings' lengths are counted.
    source = path.read_bytes().removeprefix(b"\xef\xbb\xbf").decode("latin-1")
    if source.partition("\n")[0].endswith("\r"):  # otherwise a CR belongs to some string
        source = source.replace("\r\n", "\n")
    if not source.endswith("\n"):
        raise Refused("truncated: its last line is incomplete")
    parser, tree = _Parser(source), {}
    while _START.search(source, parser.position):
        name, tree[name] = parser.variable(depth=0)
    return tree


class _Parser:
    """Each variable is a name, a type, keywords and numbers, and then the variables inside it."""

    def __init__(self, source: str) -> None:
        self.source, self.position = source, 0

    def variable(self, depth: int, in_cell: bool = False) -> tuple[str, Node]:
        start = _START.search(self.source, self.position)
        if start is None:
            raise Refused("truncated: a cell or a struct lacks some of its items")
        if depth > 8 * MAX_DEPTH:
            raise Refused("nested too deeply")
        name, kind = start.groups()
        # Nothing marks where a variable ends, so a miscount would move all that follows.
        if in_cell != (name == _ELEMENT):
            line = self.source.count("\n", 0, start.start()) + 1
            raise Refused(f"damaged, or nested in an unknown way, at line {line}; save it with -v7")
        self.position = start.end()
        return name, self._string() if kind.endswith("string") else self._value(kind, depth + 1)

    def _value(self, kind: str, depth: int) -> Node:
        body = self._body()
        keywords = dict(_KEYWORD.findall(body))
        if kind == "lazy_index":  # what find and sort return: a matrix inside a wrapper
            return self.variable(depth)[1]
        if kind == "cell":
            return self._cells(_shape(keywords, _words(body)), depth)
        if kind == "function handle" and "rows" in keywords:  # of a subfunction, with its parents
            self._cells(_shape(keywords, []), depth)
        # The fields of a struct or an object, or what an anonymous function has captured.
        fields = dict(self.variable(depth) for _ in range(int(keywords.get("length", 0))))
        if kind == "scalar struct":
            return fields
        if kind == "struct":  # an array of them, with a cell for each field
            return struct_array(fields) if fields else {}
        if kind == "permutation matrix":
            return attempt(_permutation, keywords, body)
        if _NUMERIC.fullmatch(kind):
            return attempt(_numeric, kind, keywords, body)
        return Variable(obstacle=f"an Octave {kind}")

    def _cells(self, shape: tuple[int, ...], depth: int) -> Cells:
        count = math.prod(shape)
        return Cells(shape, [self.variable(depth, in_cell=True)[1] for _ in range(count)])

    def _body(self) -> str:
        following = _START.search(self.source, self.position)
        start, self.position = self.position, following.start() if following else len(self.source)
        return self.source[start : self.position]

    def _string(self) -> Variable:
        """Step over the rows by their lengths, since they may look like anything."""
        rows = []
        self.position = self.source.index("\n", self.position) + 1
        while length := _LENGTH.match(self.source, self.position):
            self.position = length.end() + int(length[1]) + 1
            rows.append(self.source[length.end() : self.position - 1])
        if len(rows) > 1:
            return Variable(obstacle="text")
        return text("".join(rows).encode("latin-1").decode(errors="replace"))


def _words(body: str) -> list[str]:
    return re.sub(r"(?m)^#.*", "", body).translate(_PUNCTUATION).split()


def _shape(keywords: dict[str, str], words: list[str]) -> tuple[int, ...]:
    if "ndims" in keywords:
        return tuple(map(int, words[: int(keywords["ndims"])]))
    return int(keywords.get("rows", 1)), int(keywords.get("columns", 1))


def _numeric(kind: str, keywords: dict[str, str], body: str) -> Variable:
    words = _words(body)
    shape = _shape(keywords, words)
    parts = 2 if "complex" in kind else 1
    dtype = np.dtype(f"{'c' if parts == 2 else 'f'}{parts * (4 if 'float' in kind else 8)}")
    numbers = np.array(
        ["nan" if x == "NA" else x for x in words[int(keywords.get("ndims", 0)) :]], np.float64
    )

    def table(rows: int, indices: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The ``indices`` at the start of each row, from 0, and the values after them."""
        if len(numbers) != rows * (indices + parts):
            raise Refused(f"truncated or damaged: {len(numbers)} numbers for {rows} entries")
        columns = numbers.reshape(rows, indices + parts)
        values = columns[:, indices:].copy().view(f"{dtype.kind}{8 * parts}")[:, 0]
        return columns[:, :indices].T.astype(np.int64) - 1, values.astype(dtype)

    if kind.endswith("range"):
        first, last, step = numbers[:3]
        count = max(0, math.floor((last - first) / step + 1e-10) + 1)
        return stored((1, count), dtype, lambda: first + step * np.arange(count))
    if kind.startswith("sparse"):
        indices, values = table(int(keywords["nnz"]), indices=2)
        return from_sparse(coo_array((values, indices), shape))
    if "diagonal" in kind:
        values = table(min(shape))[1]
        return from_sparse(coo_array((values, np.diag_indices(len(values))), shape))
    values = table(math.prod(shape))[1]
    return held(values.reshape(shape, order="F" if "ndims" in keywords else "C"))


def _permutation(keywords: dict[str, str], body: str) -> Variable:
    """The file lists where the one is in each column (``orient: c``), or in each row."""
    size, places = int(keywords["size"]), np.array(_words(body), np.int64) - 1
    if len(places) != size:
        raise Refused(f"truncated or damaged: {len(places)} numbers for {size} entries")
    matrix = coo_array((np.ones(size), (places, np.arange(size))), (size, size))
    return from_sparse(matrix if keywords["orient"] == "c" else matrix.T)
