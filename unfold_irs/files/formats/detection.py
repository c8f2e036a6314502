"""Recognising a file by its first bytes."""

from contextlib import ExitStack
from pathlib import Path

from unfold_irs.files.formats.archives import PICKLED, read_archive, read_npy
from unfold_irs.files.formats.delimited import read_delimited
from unfold_irs.files.variables import Node, Refused, attempt, require_room

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
SUFFIXES = (".mat", ".npz", ".npy", ".h5", ".hdf5", ".pt", ".pth", *TEXT_SUFFIXES)
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_HINTS = {
    b"Octave-1-": "it is in Octave's binary format, so save it with -v7",
    b"\x1f\x8b": "it is compressed with gzip, so unpack it",
    b"\x80": f"it holds {PICKLED}",
    b"version https://git-lfs": "it is a Git LFS pointer, so run git lfs pull",
}


def read_tree(path: Path, max_bytes: float, open_files: ExitStack) -> dict[str, Node]:
    """The file's variables, which can be read until ``open_files`` closes.

    A file that holds one bare array names it after itself.
    """
    with path.open("rb") as file:
        head = file.read(520)
    if head.startswith(b"\x93NUMPY"):
        return {path.stem: attempt(read_npy, lambda: path.open("rb"), path.stat().st_size)}
    if _HDF5_SIGNATURE in (head[:8], head[512:]):
        from unfold_irs.files.formats.hdf5 import read_hdf5

        return read_hdf5(path, open_files, matlab=head.startswith(b"MATLAB"))
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        from unfold_irs.files.formats.matlab import read_mat5

        return read_mat5(path, max_bytes)
    if head.startswith(b"PK"):
        return read_archive(path, max_bytes, open_files)
    hint = next((f"; {hint}" for start, hint in _HINTS.items() if head.startswith(start)), "")
    if head and not hint:
        require_room(path.stat().st_size, max_bytes)
        if head.removeprefix(b"\xef\xbb\xbf").startswith((b"# Created by Octave", b"# name: ")):
            from unfold_irs.files.formats.octave import read_octave

            return read_octave(path)
        if path.suffix.lower() in TEXT_SUFFIXES:
            return {path.stem: attempt(read_delimited, path)}
        if head.lstrip(b" +-")[:1].isdigit():  # MATLAB's save -ascii takes any name
            return {path.stem: read_delimited(path)}
    raise Refused(
        "empty, truncated, or not a MATLAB (v5 to v7.3), Octave, .npz, .npy, HDF5, .pt or CSV file"
        + hint
    )
