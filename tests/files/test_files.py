import io
import pickle
import tracemalloc
import zipfile

import h5py
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.files import writers
from tests.files.writers import AXES, CLEAN, NAMES, assert_same, tree_of
from tests.helpers import gaussian_problem
from unfold_irs import load_problem

each_format = pytest.mark.parametrize("write", writers.ALL)


def batch_last(array):
    return np.moveaxis(array, 0, -1)


@each_format
def test_every_format_in_both_orders(write, path):
    write(path, tree_of())
    assert_same(load_problem(path))
    write(path, tree_of(form=batch_last, names=NAMES))
    assert_same(load_problem(path, names=NAMES))


@given(st.data())
def test_any_sizes_in_any_order_load_right_or_ask_for_axes(tmp_path_factory, data):
    batch, antennas, tiles, users = data.draw(st.tuples(*[st.integers(1, 3)] * 4))
    problem = gaussian_problem(batch, antennas, tiles, [0] * users, power=9.0, weights=None)
    axes = {link: "".join(data.draw(st.permutations(order))) for link, order in AXES.items()}
    tree = tree_of(problem, names=NAMES)
    for link, name in NAMES.items():
        tree[name] = np.einsum(f"{AXES[link]}->{axes[link]}", tree[name])
    path = tmp_path_factory.mktemp("orders") / "channels"
    data.draw(st.sampled_from(writers.ALL))(path, tree)
    assert_same(load_problem(path, names=NAMES, axes=axes), problem)
    try:
        assert_same(load_problem(path, names=NAMES), problem)
    except ValueError as error:
        assert "ambiguous" in str(error)


@pytest.mark.parametrize("names", [NAMES, None])
def test_equal_k_and_n_are_never_guessed(path, names):
    square = gaussian_problem(batch=7, antennas=5, power=2.0, weights=None)
    writers.write_mat5(path, tree_of(square, batch_last, names))
    with pytest.raises(ValueError, match=r'(?s)ambiguous.*"direct": "KNB".*: \[5, 5, 7\]'):
        load_problem(path, names=names)
    assert_same(load_problem(path, names=names, axes={"direct": "KNB"}), square)


def test_our_own_names_in_our_own_order_need_no_axes(path):
    square = gaussian_problem(batch=5, antennas=5, tiles=5, power=2.0, weights=None)
    writers.write_npz(path, tree_of(square))
    assert_same(load_problem(path), square)


@pytest.mark.parametrize("write", writers.NESTING)
@pytest.mark.parametrize("form", ["struct", "cell per draw", "cell per user", "struct per draw"])
def test_structs_and_cells(write, form, path):
    tree = tree_of()
    if form == "struct":
        tree = {"setup": {"inner": tree}}
    elif form == "cell per draw":
        tree = tree_of(form=list)
    elif form == "cell per user":
        tree |= {link: list(tree[link].transpose(1, 2, 0)) for link in ("direct", "irs_user")}
    else:
        tree = {"draws": [tree | {link: tree[link][b] for link in AXES} for b in range(7)]}
    write(path, tree)
    assert_same(load_problem(path))


def test_one_file_for_each_link(tmp_path):
    files = {link: tmp_path / f"{name}.npy" for link, name in NAMES.items()}
    for link, file in files.items():
        np.save(file, getattr(CLEAN, link).numpy().T)
    rest = {"groups": CLEAN.groups, "power": 2}
    assert_same(load_problem(files, **rest))
    assert_same(load_problem(tmp_path, names=NAMES, **rest))
    assert_same(load_problem(list(files.values()), names=NAMES, **rest))


@each_format
def test_single_instance_shared_feed_and_real_arrays(write, path):
    write(path, tree_of(form=lambda x: x[0]))
    assert_same(load_problem(path), CLEAN[0])
    write(path, tree_of(tx_irs=CLEAN.tx_irs[0].numpy()))
    assert_same(load_problem(path), CLEAN.replace(tx_irs=CLEAN.tx_irs[:1].expand(7, -1, -1)))
    write(path, tree_of(form=np.real))
    assert_same(load_problem(path), CLEAN.replace(**{x: getattr(CLEAN, x).real for x in AXES}))


@pytest.mark.parametrize("direct", [None, np.empty((0, 0)), 0.0])
def test_no_direct_link(direct, path):
    writers.write_mat5(path, tree_of(direct=direct))
    assert_same(load_problem(path), CLEAN.replace(direct=0 * CLEAN.direct))


def test_a_direct_link_under_another_name_is_not_dropped(path):
    writers.write_mat5(path, tree_of(names={"direct": "Hd"}))
    with pytest.raises(ValueError, match="Hd has its shape"):
        load_problem(path)
    assert not load_problem(path, names={"direct": None}).direct.any()


@pytest.mark.parametrize(
    "grouping",
    [
        {"groups": [0, 0, 1, 1, 1]},
        {"groups": [[1.0], [1], [2], [2], [2]]},
        {"groups": [2, 3]},
        {"group_sizes": [2.0, 3]},
    ],
)
def test_ways_to_give_groups(grouping, path):
    writers.write_mat5(path, tree_of(groups=None) | {k: np.array(v) for k, v in grouping.items()})
    assert load_problem(path).groups.tolist() == [0, 0, 1, 1, 1]
    writers.write_mat5(path, tree_of())
    assert load_problem(path, **grouping).groups.tolist() == [0, 0, 1, 1, 1]


def test_raw_conjugated_channels_with_their_units(path):
    raw = {link: 1e-5 * getattr(CLEAN, link).numpy().conj() for link in ("direct", "irs_user")}
    writers.write_mat5(path, tree_of(power=None, sigma2=1e-10, **raw))
    common = {"conjugate": ["direct", "irs_user"], "power_dbm": 30 + 10 * np.log10(2)}
    for noise in (
        {"noise_power": 1e-10},
        {"noise_dbm": [-70] * 5},
        {"names": {"noise_power": "sigma2"}},
    ):
        assert_same(load_problem(path, **common, **noise))
    with pytest.warns(UserWarning, match="noise_power"):
        load_problem(path, **common)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"tx_irs": None}, {}, r"(?s)no variable 'tx_irs'.*names=.*direct: \[7, 5, 3\]"),
        ({}, {"names": {"direct": "Hd"}}, "no variable 'Hd'"),
        ({}, {"names": {"dirct": "Hd"}}, "Did you mean direct"),
        ({}, {"axes": {"direct": "BKM"}}, "axes.direct: expected the letters BKN"),
        ({}, {"axes": {"direct": "BNK"}}, "disagree"),
        ({}, {"conjugate": ["G"]}, "conjugate: expected one of"),
        ({"power": None}, {}, "no transmit power"),
        ({"groups": None}, {}, "no groups"),
        ({}, {"groups": [0, 1]}, "given for 2 users"),
        ({}, {"power": 1, "power_dbm": 30}, "got both"),
        ({}, {"noise_power": -80}, "noise_power: expected positive watts"),
        ({}, {"noise_power": [1, 2]}, "noise_power: expected 1 or K"),
        ({"direct": np.full((7, 5, 3), np.nan)}, {}, "direct: expected finite"),
        ({"direct": [np.ones((2, 3)), np.ones((3, 3))]}, {}, "unequal shapes"),
        ({"unfold_irs_format_version": 4}, {}, "version '4'.*upgrade"),
    ],
)
def test_mistakes_are_explained(changes, options, message, path):
    writers.write_mat5(path, tree_of(**changes))
    with pytest.raises(ValueError, match=message):
        load_problem(path, **options)


@each_format
@pytest.mark.parametrize("kept", [0, 0.01, 0.5, 0.98])
def test_truncated_files_are_refused(write, kept, path):
    write(path, dict(reversed(tree_of().items())))
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match=r"channels\.mat: .*truncated"):
        load_problem(path)


@each_format
def test_large_files_are_refused_before_allocating(write, path):
    write(path, tree_of(tx_irs=np.zeros((7, 10_000, 3))))
    with pytest.raises(ValueError):
        load_problem(path, max_bytes=10)  # so that importing the reader is not counted
    tracemalloc.start()
    with pytest.raises(ValueError, match="size limit"):
        load_problem(path, max_bytes=1e5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 7 * 10_000 * 3 * 8


def test_headers_that_promise_terabytes(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("direct", (10**6, 10**6), "f8", chunks=(10, 10))
    with pytest.raises(ValueError, match="size limit"):
        load_problem(path)
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    )
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("direct.npy", header.getvalue())
    with pytest.raises(ValueError, match="size limit"):
        load_problem(path)


class Touch:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


@pytest.mark.parametrize(
    "write",
    [
        lambda path, tree: path.write_bytes(pickle.dumps(tree)),
        lambda path, tree: torch.save(tree, path),
        writers.write_npz,
    ],
)
def test_nothing_is_unpickled(write, path):
    marker = path.with_name("marker")
    write(path, {"direct": Touch(marker)})
    with pytest.raises(ValueError, match="never unpickled"):
        load_problem(path)
    assert not marker.exists()
