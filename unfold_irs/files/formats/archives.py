"""The formats of NumPy, SciPy's sparse matrices and PyTorch. Nothing is unpickled."""

import math
import pickle
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
import torch

from unfold_irs.files.variables import (
    MAX_DEPTH,
    Cells,
    Node,
    Refused,
    Tally,
    Variable,
    attempt,
    from_sparse,
    held,
    require_room,
    stored,
    text,
)

PICKLED = "Python objects, which are never unpickled"


def read_npy(opened: Callable[[], IO[bytes]], length: int) -> Variable:
    """The array in the ``length`` bytes of the file that ``opened()`` gives."""
    formats = np.lib.format
    with opened() as file:
        old = formats.read_magic(file) == (1, 0)
        header = formats.read_array_header_1_0 if old else formats.read_array_header_2_0
        shape, _, dtype = header(file)
        room = length - file.tell()
    if dtype.hasobject:
        return Variable(obstacle=PICKLED)

    def read() -> np.ndarray:
        if math.prod(shape) * dtype.itemsize > room:
            raise Refused(f"truncated: the shape {list(shape)} does not fit in {length} bytes")
        with opened() as file:
            return formats.read_array(file, allow_pickle=False)

    return stored(shape, dtype, read)


def read_archive(path: Path, max_bytes: float, open_files: ExitStack) -> dict[str, Node]:
    """The variables of an .npz or .pt file."""
    archive = open_files.enter_context(zipfile.ZipFile(path))
    members = archive.infolist()
    unpacked = sum(member.file_size for member in members)
    names = {member.filename for member in members}
    if any(name.endswith("data.pkl") for name in names):
        require_room(unpacked, max_bytes)
        return _read_torch(path)
    if {"format.npy", "shape.npy", "data.npy"} <= names:
        from scipy.sparse import load_npz

        require_room(unpacked, max_bytes)
        return {path.stem: attempt(lambda: from_sparse(load_npz(path)))}
    tree = {
        member.filename[:-4]: attempt(read_npy, partial(archive.open, member), member.file_size)
        for member in members
        if member.filename.endswith(".npy")
    }
    if "xl/workbook.xml" in names:
        raise Refused("an Excel workbook; save each link as a CSV file")
    if not tree:
        raise Refused("a zip archive, but not an .npz or .pt file")
    return tree


class _Skipped:
    """Stands in for every class and function that a .pt file names, so that none is imported."""

    def __init__(self, *_: object) -> None:
        pass

    def __setstate__(self, _: object) -> None:
        pass


def _read_torch(path: Path) -> dict[str, Node]:
    foreign = torch.serialization.get_unsafe_globals_in_checkpoint(path)
    with torch.serialization.safe_globals([(_Skipped, name) for name in foreign]):
        try:
            with path.open("rb") as file:
                contents = torch.load(file, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError:
            if not foreign:
                raise
            raise Refused(f"holds {PICKLED} ({foreign[0]}); save a dict of tensors") from None
    named = contents if isinstance(contents, dict) else {path.stem: contents}
    return {str(name): attempt(_convert, node, 0, Tally()) for name, node in named.items()}


def _convert(node: object, depth: int, tally: Tally) -> Node:
    tally.add()
    if depth > MAX_DEPTH:
        return Variable(obstacle="nested too deeply")
    if isinstance(node, dict):
        return {str(key): _convert(value, depth + 1, tally) for key, value in node.items()}
    if isinstance(node, list | tuple):
        return Cells((len(node),), [_convert(item, depth + 1, tally) for item in node])
    if isinstance(node, torch.Tensor):
        return attempt(_from_tensor, node.detach())
    if isinstance(node, int | float | complex):
        return held(np.asarray(node))
    if isinstance(node, str):
        return text(node)
    if node is None:
        return Variable()
    return Variable(obstacle=f"{PICKLED}; save tensors")


def _from_tensor(tensor: torch.Tensor) -> Variable:
    widened = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}
    dtype = widened.get(tensor.dtype, tensor.dtype)
    return stored(
        tuple(tensor.shape),
        torch.empty(0, dtype=dtype).numpy().dtype,
        lambda: tensor.to_dense().to(dtype).numpy(force=True),
    )
