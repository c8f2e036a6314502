"""CSV, and Octave's text format."""

import numpy as np
import pytest

from tests.files.writers import AXES, CLEAN, assert_same, links_of
from unfold_irs import load_problem
from unfold_irs.files.catalogue import Catalogue

MATRIX = np.array([[1.5 - 2j, -0.25 + 1e-3j], [3, 1j]])


def read(path, contents, name=None):
    path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
    with Catalogue(path, {"direct": name or path.stem}) as catalogue:
        return catalogue.numbers("direct")


@pytest.mark.parametrize(
    "contents",
    [
        "1.5-2i,-0.25+0.001i\n3,0+1i\n",
        " (1.5e+00-2.0e+00j), (-2.5e-01+1.0e-03j)\n (3+0j), (0+1j)",
        "# saved by NumPy\n (1.5+-2j)  (-0.25+0.001j)\n (3+0j)  1j\n",
        "   1.5000 - 2.0000i  -0.2500 + 0.0010i\n   3.0000 + 0.0000i   0.0000 + 1.0000i\n",
        "1,5-2i;-0,25+1E-03i\r\n3;i\r\n;\r\n",
        "1,5-2j\t-0,25+0,001j\r3\tj\r",
        "1,5-2i -0,25+0,001i\n3 i\n",
        '"1,5-2i","-0,25+0,001i",\n3,i,\n',
        "sep=;\n1.5\u22122I;\u22120.25+0.001*i\n3;+i\n",
        ",0,1\n0,(1.5-2j),(-0.25+0.001j)\n1,(3+0j),1j\n",
        "0,1\n(1.5-2j),(-0.25+0.001j)\n(3+0j),1j\n",
        "Direct link; run A\n\nuser,antenna 1,antenna 2\nA,1.5-2i,-0.25+0.001i\nB,3,i\n",
        "Kanäle\n1.5-2i,-0.25+0.001i\n3,i\n".encode("cp1252"),
        *("1,5-2i;-0,25+0,001i\n3;i\n".encode(x) for x in ("utf-8-sig", "utf-16", "utf-32")),
    ],
)
def test_csv_as_programs_write_it(contents, tmp_path):
    np.testing.assert_array_equal(read(tmp_path / "Hd.csv", contents), MATRIX)


@pytest.mark.parametrize(
    ("contents", "expected"),
    [
        ("1,5-2,5i\n0,5+1i\n", [[1.5 - 2.5j], [0.5 + 1j]]),
        ("0,0,1\n", [[0, 0, 1]]),
        ("0,1,2\n3,4,5\n", [[0, 1, 2], [3, 4, 5]]),
        ("  1.0e+00  -2.0e+00\n", [[1, -2]]),
        ("sep=,\n1,5\n", [[1, 5]]),
        ("sep=;\n1,5\n", [[1.5]]),
    ],
)
def test_single_rows_and_columns(contents, expected, tmp_path):
    assert read(tmp_path / "Hd.csv", contents).tolist() == expected


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ("1,5\n2,25\n", "ambiguous"),
        ("1.5,2\n3\n", "line 2 has 1 columns"),
        ("1.5,,2\n3,4,5\n", "line 1, column 2 is empty"),
        (",1.5,2\n3,4,5\n", "line 1, column 1 is empty"),
        ("1.5,x\n3,4\n", "line 1, column 2 is 'x'"),
        ("#N/A,#N/A\n3.5,4\n", "line 1, column 1 is '#N/A'"),
        ("1.234;1,5\n2;3\n", "one kind of decimal mark"),
        ("(1.5);2\n", "'\\(1.5\\)'"),
        ("0,5;1.234,5\n", "column 1 is '0,5'"),
        ("1_0;2\n", "'1_0'"),
        ("a,b\n", "without numbers"),
        ("1.5,2".encode("utf-16-le"), "UTF-8"),
    ],
)
def test_doubtful_csv_is_refused_with_its_place(contents, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "Hd.csv", contents)


def test_a_folder_of_csv_files(tmp_path):
    for link, array in zip(AXES, links_of(), strict=True):
        np.savetxt(tmp_path / f"{link}.csv", array[0], delimiter=",")
    np.savetxt(tmp_path / "groups.txt", CLEAN.groups, "%d")
    assert_same(load_problem(tmp_path, power=2), CLEAN[0])


#: Lines that Octave 7.3 wrote, with | for their ends.
@pytest.mark.parametrize(
    ("block", "name", "expected"),
    [
        ("global scalar|2", "x", [[2]]),
        ("bool matrix|# rows: 1|# columns: 2| 1 0", "x", [[1, 0]]),
        ("matrix|# rows: 1|# columns: 2| Inf NA", "x", [[np.inf, np.nan]]),
        (
            "float complex matrix|# rows: 2|# columns: 1| (1,1)| (4.5,1)",
            "x",
            [[1 + 1j], [4.5 + 1j]],
        ),
        ("int32 matrix|# ndims: 2| 2 2| 1| 2| 3| 4", "x", [[1, 3], [2, 4]]),
        (
            "double_range|# base, limit, increment|0 0.29999999999999999 0.1",
            "x",
            [[0, 0.1, 0.2, 0.3]],
        ),
        ("complex diagonal matrix|# rows: 2|# columns: 2|(0,1)|(2,0)", "x", [[1j, 0], [0, 2]]),
        ("sparse bool matrix|# nnz: 1|# rows: 1|# columns: 2|1 2 1", "x", [[0, 1]]),
        (
            "struct|# ndims: 2| 1 2|# length: 1|# name: h|# type: cell|# rows: 1|# columns: 2|"
            "# name: <cell-element>|# type: scalar|1||# name: <cell-element>|# type: scalar|2",
            "x(2).h",
            [[2]],
        ),
    ],
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", " \n"])
def test_octaves_types(block, name, expected, newline, path):
    contents = f"# Created by Octave 7.3.0|# name: x|# type: {block}|||".replace("|", newline)
    np.testing.assert_allclose(read(path, contents, name), expected)


INDEX = "lazy_index|# name: index_value|# type: matrix|# rows: 1|# columns: 2| 3 4||"
WORD = "# name: <cell-element>|# type: sq_string|# elements: 1|# length: 1|f||"


def cell_of(*blocks):
    items = "".join(f"# name: <cell-element>|# type: {block}||" for block in blocks)
    return f"cell|# rows: 1|# columns: {len(blocks)}|{items}"


def struct_around(block):
    """S.x is ``block``; S.power is 100, and the power outside is 1."""
    return (
        "# Created by Octave 7.3.0|# name: power|# type: scalar|1|||# name: S|"
        f"# type: scalar struct|# ndims: 2| 1 1|# length: 2|# name: x|# type: {block}|||"
        "# name: power|# type: scalar|100|||||"
    ).replace("|", "\n")


#: Each way in which Octave 7.3 puts variables, or lines like theirs, inside another.
@pytest.mark.parametrize(
    ("block", "name", "expected"),
    [
        (INDEX, "S.x", [[3, 4]]),
        (cell_of(INDEX, "scalar|7"), "S.x{2}", [[7]]),
        (
            f"struct|# ndims: 2| 1 2|# length: 1|# name: m|# type: {cell_of(INDEX, INDEX)}",
            "S.x(2).m",
            [[3, 4]],
        ),
        ("permutation matrix|# size: 3|# orient: c|2|3|1", "S.x", np.eye(3)[:, [1, 2, 0]]),
        (f"function handle|@<anonymous>|@(x) x(i)|# length: 1|# name: i|# type: {INDEX}", "", 0),
        (f"function handle|# subtype: scopedfunction|f|# rows: 2|# columns: 1|{WORD * 2}", "", 0),
        (f"class|# classname: old|# length: 1|# name: power|# type: {cell_of('scalar|5')}", "", 0),
        ("string|# elements: 1|# length: 18|" + "a\r\n" * 6, "", 0),
    ],
)
def test_nothing_inside_an_octave_variable_moves_what_follows(block, name, expected, path):
    contents = struct_around(block)
    assert read(path, contents, "power").item() == 1
    assert read(path, contents, "S.power").item() == 100
    if name:
        np.testing.assert_array_equal(read(path, contents, name), expected)


def test_an_unknown_octave_container_is_refused_and_not_misread(path):
    with pytest.raises(ValueError, match="unknown way, at line 14"):
        read(path, struct_around(f"novelty|{WORD}"), "power")
