"""MATLAB files of versions 5 to 7, through SciPy."""

import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from unfold_irs.files.variables import MAX_DEPTH, Budget, Cells, Refused

_HEADER_BYTES = 128
_COMPRESSED = 15


def read_mat5(path: Path, budget: Budget) -> dict[str, Any]:
    """The tree of the file's variables."""
    _spend_on_elements(path, budget)
    with path.open("rb") as file:
        for _, shape, kind in scipy.io.whosmat(file):
            if kind != "sparse":
                Budget(budget.limit).spend(shape, 8 if kind in ("cell", "struct", "double") else 1)
        contents = scipy.io.loadmat(file)
    return {name: _convert(value, 0) for name, value in contents.items() if name[:2] != "__"}


def _spend_on_elements(path: Path, budget: Budget) -> None:
    """Walk the tags, which give every variable's unpacked size; SciPy does not tell it."""
    length = path.stat().st_size
    with path.open("rb") as file:
        tag = struct.Struct("<II" if file.read(_HEADER_BYTES)[-2:] == b"IM" else ">II")
        while (position := file.tell()) < length:
            kind, stored = tag.unpack(file.read(tag.size))
            end = position + tag.size + stored
            if end > length:
                raise Refused(f"truncated: a variable ends at byte {end:,} of {length:,}")
            if kind == _COMPRESSED:
                inner = zlib.decompressobj().decompress(file.read(min(stored, 4096)), tag.size)
                stored = tag.unpack(inner)[1]
            budget.spend([stored])
            file.seek(end)


def _convert(node: Any, depth: int) -> Any:
    if depth > MAX_DEPTH:
        return "nested too deeply"
    if type(node) is not np.ndarray:
        return "sparse, or an object; save a full array"
    if node.dtype.names:
        fields = node.dtype.names
        items = [{name: _convert(item[name], depth + 1) for name in fields} for item in node.flat]
        return Cells(node.shape, items)
    if node.dtype.hasobject:
        return Cells(node.shape, [_convert(item, depth + 1) for item in node.flat])
    return node
