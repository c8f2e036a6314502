"""Writing a tree of arrays the way each program does. A list is a cell array, a dict a struct."""

import itertools

import h5py
import numpy as np
import scipy.io
import scipy.sparse
import torch

from tests.helpers import assert_close, gaussian_problem

AXES = {"direct": "BKN", "tx_irs": "BMN", "irs_user": "BKM"}
NAMES = {"direct": "Hd", "tx_irs": "G", "irs_user": "Hr"}
CLEAN = gaussian_problem(batch=7, power=2.0, weights=None)


def tree_of(problem=CLEAN, form=lambda x: x, names=None, **changes):
    links = {(names or {}).get(link, link): form(getattr(problem, link).numpy()) for link in AXES}
    tree = links | {"groups": problem.groups.numpy(), "power": float(problem.power[0])} | changes
    return {name: value for name, value in tree.items() if value is not None}


def links_of(problem=CLEAN):
    return (getattr(problem, link).numpy().copy() for link in AXES)


def assert_same(loaded, problem=CLEAN):
    assert loaded.objective == problem.objective
    assert (loaded.states, loaded.outage) == (problem.states, problem.outage)
    for name in (*AXES, "groups", "power", "weights", "min_rate", "error_covariance", "extras"):
        assert_close(getattr(loaded, name), getattr(problem, name))


def as_stored_by(tool, link, array):
    """``array`` [time, frequency, rx, tx] in the layout of ``tool``."""
    to_users = link != "tx_irs"
    if tool == "Sionna RT":
        return np.expand_dims(array.transpose(2, 3, 0, 1), (1, 2) if to_users else (0, 2))
    if tool == "QuaDRiGa":
        array = array.transpose(2, 3, 1, 0)
        return list(array[:, None]) if to_users else array
    array = array.reshape(-1, *array.shape[2:]).transpose(1, 2, 0)
    return array if tool == "SimRIS" else np.expand_dims(array, 1 if to_users else 0)


def _for_scipy(node):
    if isinstance(node, dict):
        return {name: _for_scipy(value) for name, value in node.items()}
    if isinstance(node, list):
        cells = np.empty(len(node), object)
        for index, item in enumerate(node):
            cells[index] = _for_scipy(item)
        return cells
    return node


def write_mat5(path, tree):
    scipy.io.savemat(path, _for_scipy(tree), appendmat=False)


def write_mat7(path, tree):
    scipy.io.savemat(path, _for_scipy(tree), appendmat=False, do_compression=True)


def _as_records(array):
    if not np.iscomplexobj(array):
        return array
    return np.rec.fromarrays([array.real, array.imag], names=("real", "imag"))


def write_mat73(path, tree):
    numbers = itertools.count()

    def store(group, name, node):
        if isinstance(node, dict):
            inner = group.create_group(name)
            for key, value in node.items():
                store(inner, key, value)
            return inner
        if isinstance(node, list):
            pool = group.file.require_group("#refs#")
            references = [[store(pool, str(next(numbers)), item).ref] for item in node]
            cells = group.create_dataset(name, data=np.array(references, h5py.ref_dtype))
            cells.attrs["MATLAB_class"] = np.bytes_("cell")
            return cells
        if isinstance(node, str):
            codes = group.create_dataset(name, data=np.array([[ord(x)] for x in node], "u2"))
            codes.attrs["MATLAB_class"] = np.bytes_("char")
            return codes
        if scipy.sparse.issparse(node):
            inner, matrix = group.create_group(name), scipy.sparse.csc_array(node)
            inner.attrs["MATLAB_sparse"], inner["jc"] = np.uint64(node.shape[0]), matrix.indptr
            if matrix.nnz:
                inner["data"], inner["ir"] = _as_records(matrix.data), matrix.indices
            return inner
        array = np.atleast_2d(node)
        while array.ndim > 2 and array.shape[-1] == 1:
            array = array[..., 0]
        return group.create_dataset(name, data=_as_records(array).T)

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, node in tree.items():
            store(file, name, node)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def write_octave(path, tree):
    def number(x):
        return f"({x.real:.17g},{x.imag:.17g})" if np.iscomplexobj(x) else f"{x:.17g}"

    def block(name, node):
        if isinstance(node, dict):
            kind = "scalar struct"
            lines = ["# ndims: 2", " 1 1", f"# length: {len(node)}"]
            lines += itertools.starmap(block, node.items())
        elif isinstance(node, list):
            kind, lines = "cell", ["# rows: 1", f"# columns: {len(node)}"]
            lines += [block("<cell-element>", item) for item in node]
        elif isinstance(node, str):
            kind, lines = "sq_string", ["# elements: 1", f"# length: {len(node)}", node]
        else:
            array = node.tocoo() if scipy.sparse.issparse(node) else np.asarray(node)
            kind = "complex " * np.iscomplexobj(array) + ("matrix" if array.ndim else "scalar")
            sizes = [f"# {x}: {n}" for x, n in zip(("rows", "columns"), array.shape, strict=False)]
            if scipy.sparse.issparse(array):
                entries = zip(array.row + 1, array.col + 1, map(number, array.data), strict=True)
                kind, lines = f"sparse {kind}", [f"# nnz: {array.nnz}", *sizes]
                lines += [" ".join(map(str, entry)) for entry in entries]
            elif array.ndim == 2:
                lines = sizes + ["".join(f" {number(x)}" for x in row) for row in array]
            else:
                lines = [f"# ndims: {array.ndim}", " ".join(map(str, array.shape))] * (
                    array.ndim > 0
                )
                lines += map(number, array.ravel("F"))
        return "\n".join([f"# name: {name}", f"# type: {kind}", *lines, "", ""])

    blocks = itertools.starmap(block, tree.items())
    path.write_text("\n".join(["# Created by Octave 9.2.0", *blocks]))


def write_hdf5(path, tree):
    with h5py.File(path, "w") as file:
        for name, array in tree.items():
            file[name] = array


def write_npz(path, tree):
    with open(path, "wb") as file:
        np.savez_compressed(file, **tree)


def write_pt(path, tree):
    def convert(node):
        if isinstance(node, dict):
            return {name: convert(value) for name, value in node.items()}
        if isinstance(node, str):
            return node
        if scipy.sparse.issparse(node):
            return torch.tensor(node.toarray()).to_sparse()
        return list(map(convert, node)) if isinstance(node, list) else torch.tensor(np.array(node))

    torch.save(convert(tree), path)


NESTING = (write_mat5, write_mat7, write_mat73, write_octave, write_pt)
ALL = (*NESTING, write_hdf5, write_npz)
