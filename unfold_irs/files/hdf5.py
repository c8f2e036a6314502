"""HDF5 files, MATLAB's version 7.3 among them, through h5py."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from unfold_irs.files.variables import MAX_DEPTH, Budget, Cells

_COMPLEX_FIELDS = (("real", "imag"), ("re", "im"), ("r", "i"))
_NODE_BYTES = 1024  # charged for each, so that a loop of references runs out of budget


def read_hdf5(path: Path, budget: Budget, *, matlab: bool) -> dict[str, Any]:
    """The tree of the file's datasets. MATLAB stores axes in reverse; they are put back."""

    def convert(node: Any, above: tuple[Any, ...]) -> Any:
        budget.spend([_NODE_BYTES])
        if len(above) > MAX_DEPTH or node.id in above:
            return "nested too deeply"
        above = (*above, node.id)
        if isinstance(node, h5py.Group):
            return {
                name: "a link to another file"
                if isinstance(node.get(name, getlink=True), h5py.ExternalLink)
                else convert(node.get(name), above)
                for name in node
                if not name.startswith("#") and _resolves(node, name)
            }
        if not isinstance(node, h5py.Dataset) or node.shape is None:
            return "not numbers"
        if node.external or node.is_virtual:
            return "stored in another file"
        if node.attrs.get("MATLAB_empty"):
            return np.empty((0, 0))
        is_cell = h5py.check_ref_dtype(node.dtype) is not None
        if node.attrs.get("MATLAB_class") == b"char" or (node.dtype.hasobject and not is_cell):
            return "not numbers"
        budget.spend(node.shape, node.dtype.itemsize)
        array = np.asarray(node[()]).T if matlab else np.asarray(node[()])
        if is_cell:
            return Cells(array.shape, [convert(file[each], above) for each in array.flat])
        if array.dtype.names in _COMPLEX_FIELDS:
            real, imaginary = (array[name] for name in array.dtype.names)
            return real + np.complex64(1j) * imaginary
        return array

    with h5py.File(path, "r") as file:
        tree = convert(file, ())
        # A number is often kept as an attribute.
        scalars = {name: value for name, value in file.attrs.items() if name not in tree}
        return tree | {name: np.asarray(value) for name, value in scalars.items()}


def _resolves(group: h5py.Group, name: str) -> bool:
    is_soft = isinstance(group.get(name, getlink=True), h5py.SoftLink)
    return not is_soft or group.get(name) is not None
