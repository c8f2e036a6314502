"""A variable that cannot be read stops a load if it is needed, and only then."""

import argparse
import struct

import h5py
import numpy as np
import pytest
import torch

from tests.files import writers
from tests.files.writers import CLEAN, NAMES, assert_same, tree_of
from unfold_irs import load_problem


def appended_to_mat5(path, *parts):
    """Add a variable that consists of these (type, bytes) elements."""
    body = b"".join(struct.pack("<II", k, len(x)) + x + bytes(-len(x) % 8) for k, x in parts)
    path.write_bytes(path.read_bytes() + struct.pack("<II", 14, len(body)) + body)


def matlab_object(path, tree, name):
    writers.write_mat7(path, tree)
    texts = ((1, text.encode()) for text in (name, "MCOS", "table"))
    appended_to_mat5(path, (6, struct.pack("<II", 17, 0)), *texts, (14, b""))


def damaged_matrix(path, tree, name):
    writers.write_mat5(path, tree)
    shape = (5, struct.pack("<II", 1, 3))
    appended_to_mat5(path, (6, struct.pack("<II", 6, 0)), shape, (1, name.encode()), (9, bytes(8)))


def in_hdf5(add):
    def write(path, tree, name):
        writers.write_mat73(path, tree)
        with h5py.File(path, "r+") as file:
            add(file, name)

    write.__name__ = add.__name__
    return write


@in_hdf5
def dangling_link(file, name):
    file[name] = h5py.SoftLink("/gone")


@in_hdf5
def external_link(file, name):
    file[name] = h5py.ExternalLink("gone.h5", "/x")


@in_hdf5
def unknown_filter(file, name):
    dataset = file.create_dataset(name, (3,), "f8", compression=32001, allow_unknown_filter=True)
    dataset.id.write_direct_chunk((0,), bytes(24))


@in_hdf5
def null_references(file, name):
    file.create_dataset(name, (3,), h5py.ref_dtype)


@in_hdf5
def string_object(file, name):
    file[name] = np.ones((3, 1), "u4")
    file[name].attrs.update(MATLAB_class=np.bytes_("string"), MATLAB_object_decode=3)


def a_struct(path, tree, name):
    writers.write_mat5(path, tree | {name: {"value": np.ones(3)}})


def some_text(path, tree, name):
    writers.write_octave(path, {name: "a\n# name: power\n# type: scalar\n9"} | tree)


def function_handle(path, tree, name):
    writers.write_octave(path, tree)
    captured = "@<anonymous>\n@(x) x + power\n# length: 1\n# name: power\n# type: scalar\n9\n"
    path.write_text(f"{path.read_text()}# name: {name}\n# type: function handle\n{captured}")


def pickled_array(path, tree, name):
    writers.write_npz(path, tree | {name: np.array([{}], object)})


def pickled_object(path, tree, name):
    tensors = {key: torch.tensor(np.array(value)) for key, value in tree.items()}
    torch.save(tensors | {name: argparse.Namespace(rate=np.ones(3))}, path)


each_flaw = pytest.mark.parametrize(
    "write",
    [
        *(matlab_object, damaged_matrix, dangling_link, external_link, unknown_filter, a_struct),
        *(
            null_references,
            string_object,
            some_text,
            function_handle,
            pickled_array,
            pickled_object,
        ),
    ],
)


@each_flaw
@pytest.mark.filterwarnings("error")
def test_one_that_is_not_needed_does_not_matter(write, path):
    write(path, tree_of(), "notes")
    assert_same(load_problem(path))
    write(path, tree_of(), "weights")
    assert_same(load_problem(path, weights=[1, 1, 1]))


@each_flaw
@pytest.mark.parametrize("role", ["direct", "weights", "noise_power"])
def test_one_that_is_needed_is_never_absent(write, role, path):
    write(path, tree_of(**{role: None}), role)
    with pytest.raises(ValueError) as caught:
        load_problem(path)
    assert role in str(caught.value).split("Variables:")[0].removeprefix(str(path))
    assert len(load_problem(path, names={role: None})) == len(CLEAN)


def test_a_direct_link_may_be_behind_its_usual_name(path):
    dangling_link(path, tree_of(direct=None), "Hd")
    with pytest.raises(ValueError, match="Hd is a dangling link"):
        load_problem(path)


@pytest.mark.parametrize("write", [writers.write_mat7, writers.write_hdf5, writers.write_npz])
def test_a_large_variable_that_is_not_needed_does_not_count(write, path):
    write(path, {"log": np.zeros(10**5)} | tree_of())
    assert_same(load_problem(path, max_bytes=10**5))


def test_a_struct_that_was_not_read_may_hold_the_direct_link(path):
    inner = {"direct": CLEAN.direct.numpy(), "log": np.zeros(10**5)}
    writers.write_mat7(path, tree_of(direct=None, setup=inner))
    with pytest.raises(ValueError, match=r"setup is .*size limit"):
        load_problem(path, max_bytes=10**5)


def test_other_files_of_a_folder_do_not_matter(tmp_path):
    writers.write_mat5(tmp_path / "channels.mat", tree_of(names=NAMES))
    (tmp_path / "README.txt").write_text("Channels, 3 of them; see the paper.")
    (tmp_path / "old.npz").write_bytes(b"PK")
    with pytest.warns(UserWarning, match="old is unreadable"):
        assert_same(load_problem(tmp_path, names=NAMES))
