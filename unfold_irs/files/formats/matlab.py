"""MATLAB files of versions 5 to 7. SciPy reads each variable on its own, so none stops another."""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.io
import scipy.sparse

from unfold_irs.files.variables import (
    MAX_DEPTH,
    Cells,
    Node,
    Refused,
    Variable,
    attempt,
    from_sparse,
    held,
    require_room,
)

_HEADER_BYTES = 128
_PEEKED_BYTES = 4096  # hold a variable's flags, shape and name
_COMPRESSED = 15
_CELL, _STRUCT, _CHAR, _SPARSE, _OPAQUE = 1, 2, 4, 5, 17
_NUMERIC = dict(enumerate(("f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"), start=6))
_COMPLEX_FLAG = 0x800


class _Entry(NamedTuple):
    """What the first bytes of a variable say."""

    name: str
    kind: int
    shape: tuple[int, ...]
    is_complex: bool
    unpacked_bytes: int
    place: range
    class_name: str = ""


def read_mat5(path: Path, max_bytes: float) -> dict[str, Node]:
    """The tree of the file's variables. Cells and structs are read at once, smallest first."""
    entries = [entry for entry in _entries(path) if entry.name]  # the nameless one serves objects
    tree: dict[str, Node] = dict.fromkeys((entry.name for entry in entries), Variable())
    spent = 0
    for entry in sorted(entries, key=lambda entry: entry.unpacked_bytes):
        if entry.kind in (_CELL, _STRUCT, _CHAR):
            spent += max(entry.unpacked_bytes, 8 * math.prod(entry.shape))
            hides = entry.kind != _CHAR
            tree[entry.name] = attempt(_whole, path, entry, spent, max_bytes, hides=hides)
        elif entry.kind in (_SPARSE, *_NUMERIC):
            dtype = np.dtype(_NUMERIC.get(entry.kind, "f8"))
            dtype = np.result_type(dtype, np.complex64) if entry.is_complex else dtype
            read = partial(_numbers, path, entry, max_bytes)
            tree[entry.name] = Variable(entry.shape, dtype, read)
        elif entry.kind:
            tree[entry.name] = Variable(obstacle=f"a MATLAB {entry.class_name or 'class'} object")
        else:
            tree[entry.name] = Variable(obstacle="damaged", hides=True)
    return tree


def _entries(path: Path) -> Iterator[_Entry]:
    """Walk the tags. SciPy does not tell sizes, and its listing fails on MATLAB's objects."""
    length = path.stat().st_size
    with path.open("rb") as file:
        order = "<" if file.read(_HEADER_BYTES)[-2:] == b"IM" else ">"
        while (start := file.tell()) < length:
            head = file.read(_PEEKED_BYTES)
            kind, size = struct.unpack_from(f"{order}II", head)
            place = range(start, start + 8 + size)
            if place.stop > length:
                raise Refused(f"truncated: a variable ends at byte {place.stop:,} of {length:,}")
            try:
                if kind == _COMPRESSED:
                    head = zlib.decompressobj().decompress(head[8 : 8 + size], _PEEKED_BYTES // 8)
                if size:
                    yield _entry(head, order, place)
            except (zlib.error, struct.error):
                yield _Entry(f"(byte {start})", 0, (), False, size, place)
            file.seek(place.stop)


def _entry(head: bytes, order: str, place: range) -> _Entry:
    parts: list[bytes] = []
    position = 8
    for _ in range(4):
        if len(parts) == 3 and struct.unpack_from(f"{order}I", parts[0])[0] & 0xFF != _OPAQUE:
            break
        word, size = struct.unpack_from(f"{order}II", head, position)
        if word >> 16:  # up to four bytes share the eight of their tag
            parts.append(head[position + 4 : position + 4 + (word >> 16)])
            position += 8
        else:
            parts.append(head[position + 8 : position + 8 + size])
            position += 8 + size + -size % 8
    (flags,) = struct.unpack_from(f"{order}I", parts[0])
    (unpacked,) = struct.unpack_from(f"{order}I", head, 4)
    texts = [part.decode("latin-1") for part in parts]
    if flags & 0xFF == _OPAQUE:  # it has no shape
        return _Entry(texts[1], _OPAQUE, (), False, unpacked, place, texts[3])
    shape = struct.unpack(f"{order}{len(parts[1]) // 4}I", parts[1])
    return _Entry(texts[2], flags & 0xFF, shape, bool(flags & _COMPLEX_FLAG), unpacked, place)


def _whole(path: Path, entry: _Entry, needed: int, max_bytes: float) -> Node:
    require_room(needed, max_bytes)
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        file.seek(entry.place.start)
        alone = io.BytesIO(header + file.read(len(entry.place)))
    return _convert(scipy.io.loadmat(alone)[entry.name], 0)


def _numbers(path: Path, entry: _Entry, max_bytes: float) -> np.ndarray:
    node = _whole(path, entry, entry.unpacked_bytes, max_bytes)
    if not isinstance(node, Variable) or node.obstacle:
        raise ValueError("its header promises numbers")
    return node.read().reshape(entry.shape)


def _convert(node: object, depth: int) -> Node:
    if depth > MAX_DEPTH:
        return Variable(obstacle="nested too deeply")
    if scipy.sparse.issparse(node):
        return attempt(from_sparse, node)
    if type(node) is not np.ndarray:
        return Variable(obstacle="a MATLAB object")
    items = node.ravel("F")
    if fields := node.dtype.names:
        return Cells(node.shape, [{x: _convert(i[x], depth + 1) for x in fields} for i in items])
    if node.dtype.hasobject:
        return Cells(node.shape, [_convert(item, depth + 1) for item in items])
    return held(node)
