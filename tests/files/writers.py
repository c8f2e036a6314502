"""Writing a tree of arrays the way each program does. A list is a cell array, a dict a struct."""

import itertools

import h5py
import numpy as np
import scipy.io
import torch

from tests.helpers import assert_close, gaussian_problem

AXES = {"direct": "BKN", "tx_irs": "BMN", "irs_user": "BKM"}
NAMES = {"direct": "Hd", "tx_irs": "G", "irs_user": "Hr"}
CLEAN = gaussian_problem(batch=7, power=2.0, weights=None)


def tree_of(problem=CLEAN, form=lambda x: x, names=None, **changes):
    links = {(names or {}).get(link, link): form(getattr(problem, link).numpy()) for link in AXES}
    tree = links | {"groups": problem.groups.numpy(), "power": float(problem.power[0])} | changes
    return {name: value for name, value in tree.items() if value is not None}


def assert_same(loaded, problem=CLEAN):
    assert loaded.objective == problem.objective
    for name in (*AXES, "groups", "power", "weights", "min_rate"):
        assert_close(getattr(loaded, name), getattr(problem, name))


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
            return group.create_dataset(name, data=np.array(references, h5py.ref_dtype))
        array = np.atleast_2d(node)
        while array.ndim > 2 and array.shape[-1] == 1:
            array = array[..., 0]
        if np.iscomplexobj(array):
            array = np.rec.fromarrays([array.real, array.imag], names=("real", "imag"))
        return group.create_dataset(name, data=array.T)

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, node in tree.items():
            store(file, name, node)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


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
        return list(map(convert, node)) if isinstance(node, list) else torch.tensor(np.array(node))

    torch.save(convert(tree), path)


NESTING = (write_mat5, write_mat7, write_mat73, write_pt)
ALL = (*NESTING, write_hdf5, write_npz)
