"""The ways in which files arrange their links."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from tests.files import writers
from tests.files.writers import AXES, CLEAN, NAMES, assert_same, links_of, tree_of
from tests.helpers import ROOT, assert_close, gaussian_problem
from unfold_irs import load_problem, solve

each_nesting = pytest.mark.parametrize("write", writers.NESTING)
REST = {"groups": CLEAN.groups, "power": 2.0}


def parts_on(axis):
    return lambda array: np.stack([array.real, array.imag], axis)


def cascade_of(problem):
    return np.einsum("bkm,bmn->bkmn", problem.irs_user.numpy(), problem.tx_irs.numpy())


@each_nesting
def test_elements_of_cells_and_struct_arrays(write, path):
    direct, tx_irs, irs_user = links_of()
    write(path, {"A": ["note", direct, [0.0, tx_irs]], "S": [{"h": 0 * irs_user}, {"h": irs_user}]})
    for element in ("S(2).h", "S{2}.h", "S.h{2}"):
        names = {"direct": "A{2}", "tx_irs": "A{3}{2}", "irs_user": element}
        assert_same(load_problem(path, names=names, **REST))
    for wrong, message in (("A{0}", "from 1"), ("A{4}", "no element 4"), ("A{2}{1}", "not a cell")):
        with pytest.raises(ValueError, match=message):
            load_problem(path, names=names | {"direct": wrong}, **REST)


def test_a_matrix_of_cells_is_counted_as_in_matlab(path):
    cells = np.empty((7, 5), object)
    for index in np.ndindex(7, 5):
        cells[index] = CLEAN.direct[index].numpy()
    scipy.io.savemat(path, tree_of(direct=cells))
    assert_same(load_problem(path))
    names = {"direct": ["direct{2}", "direct{2,3}"], "tx_irs": None, "irs_user": None}
    problem = load_problem(path, names=names, groups=[0, 1], axes={"direct": "N"})
    assert_close(problem.direct[0], CLEAN.direct[1, [0, 2]])


@pytest.mark.parametrize("draws", [1, 5, 7])
def test_a_variable_for_each_user(draws, path):
    problem = CLEAN[:draws]  # with five, only the list tells users from draws
    tree = tree_of(problem)
    tree |= {f"h{k}": user.T for k, user in enumerate(tree.pop("irs_user").swapaxes(0, 1))}
    writers.write_mat5(path, tree)
    names = {"irs_user": [f"h{k}" for k in range(5)]}
    assert_same(load_problem(path, names=names, axes={"direct": "BKN"}), problem)
    with pytest.raises(ValueError, match="unequal shapes"):
        load_problem(path, names={"irs_user": ["h0", "groups"]})


@pytest.mark.parametrize("write", writers.ALL)
def test_real_and_imaginary_parts_apart(write, path):
    direct = CLEAN.direct.numpy()
    write(path, tree_of(direct=None, a=direct.real.copy(), b=direct.imag.copy()))
    assert_same(load_problem(path, names={"direct": {"real": "a", "imag": "b"}}))
    for name in ({"real": "a", "imag": "tx_irs"}, {"real": "a"}, []):
        with pytest.raises(ValueError, match=r"direct: expected"):
            load_problem(path, names={"direct": name})


def test_parts_as_the_fields_of_a_struct(path):
    writers.write_mat73(path, tree_of(form=lambda x: {"re": x.real, "im": x.imag}))
    assert_same(load_problem(path))


@given(st.data())
def test_split_axes_in_any_order(tmp_path_factory, data):
    size = {letter: data.draw(st.integers(1, 3)) for letter in "BFSMANK"} | {"C": 2}
    batch, antennas, tiles = (size[a] * size[b] for a, b in ("BF", "AN", "SM"))
    problem = gaussian_problem(batch, antennas, tiles, [0] * size["K"], power=9.0, weights=None)
    tree, axes = tree_of(problem), {}
    for link, letters in {"direct": "BFKAN", "tx_irs": "BFSMAN", "irs_user": "BFKSM"}.items():
        array = tree[link].reshape([size[letter] for letter in letters])
        if data.draw(st.booleans()):
            array, letters = parts_on(-1)(array), f"{letters}C"
        axes[link] = "".join(data.draw(st.permutations(letters)))
        tree[link] = np.einsum(f"{letters}->{axes[link]}", array)
    path = tmp_path_factory.mktemp("split") / "channels"
    data.draw(st.sampled_from([writers.write_npz, writers.write_mat73]))(path, tree)
    assert_same(load_problem(path, axes=axes, states=1), problem)


def test_links_have_to_agree_on_the_surfaces(path):
    direct, tx_irs, irs_user = links_of()
    split = {"tx_irs": tx_irs.reshape(7, 2, 5, 3), "irs_user": irs_user.reshape(7, 5, 5, 2)}
    writers.write_npz(path, tree_of(**split))
    with pytest.raises(ValueError, match="disagree"):
        load_problem(path, axes={"tx_irs": "BSMN", "irs_user": "BKSM"})
    writers.write_npz(path, tree_of(tx_irs=split["tx_irs"], direct=direct[:, :, None]))
    assert_same(load_problem(path, axes={"tx_irs": "BSMN", "direct": "BK1N"}))


def test_surfaces_of_unequal_sizes(path):
    _, tx_irs, irs_user = links_of()
    tree = tree_of(tx_irs=np.split(tx_irs, [4], 1), a=irs_user[..., :4], b=irs_user[..., 4:])
    writers.write_mat5(path, tree)
    axes = {"tx_irs": "SBMN", "irs_user": "SBKM"}
    assert_same(load_problem(path, names={"irs_user": ["a", "b"]}, axes=axes))


def test_one_feed_serves_all_subcarriers_of_its_draw(path):
    problem = CLEAN[:6].replace(tx_irs=CLEAN.tx_irs[[0, 0, 0, 1, 1, 1]])
    tree = tree_of(problem, form=lambda x: x.reshape(2, 3, *x.shape[1:]))
    writers.write_npz(path, tree | {"tx_irs": tree["tx_irs"][:, 0]})
    assert_same(load_problem(path, axes={"direct": "BFKN", "tx_irs": "BMN"}, states=1), problem)


@pytest.mark.parametrize("axis", [0, 1, -1])
@pytest.mark.parametrize("draws", [0, slice(None)])
def test_an_axis_of_parts_is_never_read_as_draws(axis, draws, path):
    writers.write_npz(path, tree_of(form=lambda x: parts_on(axis)(x[draws]), names=NAMES))
    with pytest.raises(ValueError, match=r'(?s)real and imaginary.*"direct": "\w*C'):
        load_problem(path, names=NAMES)


def test_two_real_draws_under_our_own_names_load_with_a_warning(path):
    writers.write_npz(path, tree_of(form=lambda x: x[:2].real))
    with pytest.warns(UserWarning, match="real and imaginary"):
        assert len(load_problem(path)) == 2


@pytest.mark.filterwarnings("error")
def test_two_draws_that_are_stated_or_complex_raise_no_doubt(path):
    writers.write_npz(path, tree_of(form=lambda x: x[:2].real, names=NAMES))
    assert len(load_problem(path, names=NAMES, axes={"direct": "BKN"})) == 2
    writers.write_npz(path, tree_of(CLEAN[:2], names=NAMES))
    assert len(load_problem(path, names=NAMES)) == 2
    with pytest.raises(ValueError, match="disagree"):
        load_problem(path, names=NAMES, axes={"direct": "CKN"})


@pytest.mark.parametrize(("dtype", "tolerance"), [("c16", 1e-13), ("c8", 1e-6)])
@pytest.mark.parametrize("scale", [1, 1e-25])
def test_a_cascade_is_factored_exactly(dtype, tolerance, scale, path, monkeypatch):
    monkeypatch.setattr("unfold_irs.files.cascade._PIECE_ENTRIES", 500)  # three draws at a time
    _, tx_irs, irs_user = links_of()
    tx_irs[:, :, 0] = tx_irs[:, 3] = irs_user[:, 0] = irs_user[2] = irs_user[:, :, 5] = 0
    irs_user[:, 1] *= 1e-6
    cascade = scale * cascade_of(CLEAN.replace(tx_irs=tx_irs, irs_user=irs_user))
    writers.write_npz(path, tree_of(cascade=cascade.conj().astype(dtype).T))
    options = {"names": {"cascade": "cascade"}, "axes": {"cascade": "NMKB"}}
    found = cascade_of(load_problem(path, **options, conjugate=["cascade"], noise_power=4.0))
    np.testing.assert_allclose(2 * found, cascade, rtol=tolerance)


@pytest.mark.parametrize("weak", [1, 1e-8])
def test_a_cascade_that_does_not_factor_is_refused_with_its_residual(weak, path):
    cascade = cascade_of(CLEAN)
    cascade[:, 4] *= weak
    cascade[3, 4, 6, 1] *= 1.01
    writers.write_npz(path, tree_of(tx_irs=None, irs_user=None, cascade=cascade))
    with pytest.raises(ValueError, match=r"residual is \d.\d\de-0[34] at draw 3, user \d, tile 6"):
        load_problem(path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"names": {"cascade": "C", "tx_irs": "tx_irs"}}, "got both"),
        ({"names": {"cascade": "C"}, "conjugate": ["irs_user"]}, "irs_user is not read"),
        ({"axes": {"cascade": "BKMN"}}, "cascade is not read"),
        ({"names": {"tx_irs": None}}, "both tx_irs and irs_user"),
        ({"names": dict.fromkeys(AXES)}, "name the direct link"),
    ],
)
def test_options_that_contradict_each_other(options, message, path):
    writers.write_npz(path, tree_of(C=cascade_of(CLEAN)))
    with pytest.raises(ValueError, match=message):
        load_problem(path, **options)


def test_no_surface(path):
    writers.write_npz(path, tree_of())
    problem = load_problem(path, names={"tx_irs": None, "irs_user": None})
    rates = (
        solve(x, "no_irs", backend="torch", max_iterations=3).sum_rate for x in (problem, CLEAN)
    )
    assert_close(*rates)
    assert not cascade_of(problem).any()


@each_nesting
@pytest.mark.parametrize("kept", [0, 0.5])
def test_sparse_matrices(write, kept, path):
    direct = CLEAN.direct[:1].numpy() * (np.random.default_rng(0).random((5, 3)) < kept)
    problem = CLEAN[0].replace(direct=direct)
    write(path, tree_of(problem, form=lambda x: scipy.sparse.csc_array(x[0])))
    assert_same(load_problem(path), problem)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "dia"])
def test_sparse_matrices_of_scipy(layout, tmp_path):
    for link, array in zip(AXES, links_of(), strict=True):
        scipy.sparse.save_npz(tmp_path / link, scipy.sparse.coo_array(array[0]).asformat(layout))
    assert_same(load_problem(tmp_path, **REST), CLEAN[0])


@pytest.mark.parametrize("tool", ["Sionna RT", "DeepMIMO 4", "QuaDRiGa", "SimRIS"])
def test_the_recipes_of_the_docs(tool, path):
    page = (ROOT / "docs/own-channels.md").read_text("utf-8")
    (row,) = (line for line in page.splitlines() if line.startswith(f"| {tool} |"))
    axes = dict(zip(AXES, row.replace("`", "").replace("|", "").split()[-3:], strict=True))
    tree = tree_of(CLEAN[:6], form=lambda x: x.reshape(2, 3, *x.shape[1:]))
    writers.write_mat5(
        path, tree | {link: writers.as_stored_by(tool, link, tree[link]) for link in AXES}
    )
    assert_same(load_problem(path, axes=axes, states=1), CLEAN[:6])
