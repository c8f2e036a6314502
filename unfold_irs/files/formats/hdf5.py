"""HDF5 files, MATLAB's version 7.3 among them, through h5py."""

from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path

import h5py
import numpy as np

from unfold_irs.files.variables import (
    MAX_DEPTH,
    Cells,
    Node,
    Refused,
    Tally,
    Variable,
    attempt,
    held,
    stored,
    struct_array,
    text,
)

_LONGEST_TEXT = 2**10


def read_hdf5(path: Path, open_files: ExitStack, *, matlab: bool) -> dict[str, Node]:
    """The tree of the file's datasets. MATLAB stores axes in reverse; they are put back."""
    file = open_files.enter_context(h5py.File(path, "r"))
    # A number is often kept as an attribute.
    tree = {key: attempt(lambda x: held(np.asarray(file.attrs[x])), key) for key in file.attrs}
    for name in file:
        if not name.startswith("#"):
            tree[name] = attempt(_Reader(file, matlab, (file.id,)).member, file, name)
    return tree


@dataclass(frozen=True)
class _Reader:
    """Converts one variable. ``above`` has the groups and cells on the way to the node."""

    file: h5py.File
    matlab: bool
    above: tuple[object, ...]
    tally: Tally = field(default_factory=Tally)

    def member(self, group: h5py.Group, name: str) -> Node:
        link = group.get(name, getlink=True)
        if isinstance(link, h5py.ExternalLink):
            return Variable(obstacle=f"a link to another file, {link.filename}")
        if isinstance(link, h5py.SoftLink) and group.get(name) is None:
            return Variable(obstacle=f"a dangling link to {link.path}")
        return self.convert(group[name])

    def convert(self, node: h5py.HLObject) -> Node:
        self.tally.add()
        if len(self.above) > MAX_DEPTH or node.id in self.above:
            return Variable(obstacle="nested too deeply")
        inner = replace(self, above=(*self.above, node.id))
        kind = node.attrs.get("MATLAB_class", b"")
        kind = kind.decode(errors="replace") if isinstance(kind, bytes) else str(kind)
        if "MATLAB_object_decode" in node.attrs or kind in ("string", "table", "function_handle"):
            return Variable(obstacle=f"a MATLAB {kind} object")  # its numbers are only addresses
        if isinstance(node, h5py.Group):
            return _sparse(node) if "MATLAB_sparse" in node.attrs else inner.struct(node, kind)
        if not isinstance(node, h5py.Dataset) or node.shape is None:
            return Variable(obstacle="not numbers")
        if node.attrs.get("MATLAB_empty"):
            return text("") if kind == "char" else Variable()
        if h5py.check_ref_dtype(node.dtype) is not None:
            return inner.cells(node)
        if kind == "char" or h5py.check_string_dtype(node.dtype):
            return _text(node)
        return _dataset(node, self.matlab)

    def struct(self, group: h5py.Group, kind: str) -> Node:
        fields = {name: attempt(self.member, group, name) for name in group}
        # A struct array keeps each field as bare references.
        shapes = [x.shape for x in fields.values() if isinstance(x, Cells)]
        if kind != "struct" or len(shapes) < len(fields) or len(set(shapes)) != 1:
            return fields
        are_bare = not any("MATLAB_class" in group[name].attrs for name in fields)
        return struct_array(fields) if are_bare else fields

    def cells(self, node: h5py.Dataset) -> Cells:
        self.tally.add(node.size)
        references = _read(node).T if self.matlab else _read(node)
        items = [attempt(lambda x: self.convert(self.file[x]), x) for x in references.ravel("F")]
        self.tally.add(0)  # an item's own refusal was caught
        return Cells(references.shape, items)


def _dataset(node: h5py.Dataset, transposed: bool) -> Variable:
    if transposed:
        return stored(node.shape[::-1], node.dtype, lambda: _read(node).T)
    return stored(node.shape, node.dtype, lambda: _read(node))


def _read(node: h5py.Dataset) -> np.ndarray:
    if node.external or node.is_virtual:
        raise Refused("stored in another file")
    try:
        return np.asarray(node[()])
    except OSError:
        plist = node.id.get_create_plist()
        for code, *_ in map(plist.get_filter, range(plist.get_nfilters())):
            if not h5py.h5z.filter_avail(code):
                raise Refused(
                    f"compressed with the HDF5 filter {code}, which is not installed; import "
                    "hdf5plugin first, or save it with gzip"
                ) from None
        raise


def _text(node: h5py.Dataset) -> Variable:
    if node.dtype.kind == "u" and node.size <= _LONGEST_TEXT:
        return text("".join(map(chr, _read(node).flat)))
    if node.size == 1 and node.dtype.itemsize <= _LONGEST_TEXT:
        return held(_read(node).astype(bytes))
    return Variable(obstacle="text")


def _sparse(group: h5py.Group) -> Variable:
    """MATLAB's compressed columns; one that is all zeros has neither ``data`` nor ``ir``."""
    shape = (int(group.attrs["MATLAB_sparse"]), group["jc"].size - 1)
    values = _dataset(group["data"], False) if "data" in group else held(np.empty(0))

    def read() -> np.ndarray:
        dense = np.zeros(shape, values.dtype)
        if "data" in group and max(values.size, group["ir"].size) > max(2 * dense.size, 2**20):
            raise ValueError("more entries than the matrix has room for")
        starts = _read(group["jc"]).ravel().astype(np.int64)
        counts = starts[1:] - starts[:-1]
        if counts.sum() > values.size:
            raise ValueError("fewer entries than its columns promise")
        if count := counts.sum():
            rows = _read(group["ir"]).ravel()[:count]
            dense[rows, np.repeat(np.arange(shape[1]), counts)] = values.read().ravel()[:count]
        return dense

    return stored(shape, values.dtype, read)
