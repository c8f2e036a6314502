"""Recognising a file by its first bytes, and reading the NumPy and PyTorch formats."""

import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from unfold_irs.files.variables import MAX_DEPTH, Budget, Cells, Refused, Variable, flatten

SUFFIXES = (".mat", ".npz", ".npy", ".h5", ".hdf5", ".pt", ".pth")
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_PICKLED = "Python objects, which are never unpickled"


def read_variables(path: Path, budget: Budget) -> dict[str, Variable]:
    """Every variable of the file. A file that holds one bare array names it after itself."""
    if not path.is_file():
        raise ValueError(f"{path}: no such file")
    try:
        return dict(flatten(_read_tree(path, budget)))
    except Refused as error:
        raise ValueError(f"{path}: {error}") from None
    except Exception as error:  # the readers raise a dozen kinds for a damaged file
        reason = (str(error).splitlines() or [type(error).__name__])[0]
        raise ValueError(f"{path}: unreadable, truncated or damaged ({reason})") from error


def _read_tree(path: Path, budget: Budget) -> dict[str, Any]:
    with path.open("rb") as file:
        head = file.read(520)
        if head.startswith(b"\x93NUMPY"):
            return {path.stem: _read_npy(file, path.stat().st_size, budget)}
    if _HDF5_SIGNATURE in (head[:8], head[512:]):
        from unfold_irs.files.hdf5 import read_hdf5

        return read_hdf5(path, budget, matlab=head.startswith(b"MATLAB"))
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        from unfold_irs.files.matlab import read_mat5

        return read_mat5(path, budget)
    if head.startswith(b"PK"):
        return _read_archive(path, budget)
    hint = ""
    if head.startswith(b"# Created by Octave"):
        hint = "; it is Octave text, so save it with -v7"
    elif head.startswith(b"\x80"):
        hint = f"; it holds {_PICKLED}"
    raise Refused(
        "empty, truncated, or not a MATLAB (v5 to v7.3), .npz, .npy, HDF5 or .pt file" + hint
    )


def _read_npy(file: IO[bytes], length: int, budget: Budget) -> Any:
    file.seek(0)
    old = np.lib.format.read_magic(file) == (1, 0)
    header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = header(file)
    if dtype.hasobject:
        return _PICKLED
    before = budget.spent
    budget.spend(shape, dtype.itemsize)
    if budget.spent - before > length - file.tell():
        raise Refused(f"truncated: an array of shape {list(shape)} does not fit in {length} bytes")
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def _read_archive(path: Path, budget: Budget) -> dict[str, Any]:
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
        Budget(budget.limit).spend([budget.spent + sum(member.file_size for member in members)])
        if any(member.filename.endswith("data.pkl") for member in members):
            return _read_torch(path, budget)
        tree = {}
        for member in members:
            if member.filename.endswith(".npy"):
                with archive.open(member) as file:
                    tree[member.filename[:-4]] = _read_npy(file, member.file_size, budget)
    if not tree:
        raise Refused("a zip archive, but not an .npz or .pt file")
    return tree


def _read_torch(path: Path, budget: Budget) -> dict[str, Any]:
    def convert(node: Any, depth: int) -> Any:
        budget.spend([64])  # a few nested lists can stand for billions of items
        if depth > MAX_DEPTH:
            return "nested too deeply"
        if isinstance(node, dict):
            return {str(key): convert(value, depth + 1) for key, value in node.items()}
        if isinstance(node, list | tuple):
            return Cells((len(node),), [convert(item, depth + 1) for item in node])
        if isinstance(node, torch.Tensor):
            budget.spend(node.shape, node.element_size())
            return (node.float() if node.dtype == torch.bfloat16 else node).numpy(force=True)
        return np.asarray(node) if isinstance(node, int | float | complex) else "not numbers"

    if foreign := torch.serialization.get_unsafe_globals_in_checkpoint(path):
        raise Refused(f"holds {_PICKLED} ({foreign[0]}); save a dict of tensors")
    with path.open("rb") as file:
        tree = convert(torch.load(file, map_location="cpu", weights_only=True), 0)
    return tree if isinstance(tree, dict) else {path.stem: tree}
