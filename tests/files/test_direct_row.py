"""A cascade that carries the direct link as one more row."""

import numpy as np
import pytest
import torch
import yaml

from tests.files.writers import CLEAN, links_of, write_mat5
from tests.helpers import assert_close, call
from unfold_irs import load_problem

DIRECT, TX_IRS, IRS_USER = links_of()
CASCADE = IRS_USER[..., None] * TX_IRS[:, None]
KNOWN = {"groups": CLEAN.groups.numpy(), "power": 2.0}
NAMED = {"names": {"cascade": "H"}, "axes": {"cascade": "MNKB"}}
each_row = pytest.mark.parametrize("row", ["first", "last"])


def stacked(row):
    """[M + 1, N, K, B]"""
    parts = [DIRECT[:, :, None], CASCADE]
    return np.concatenate(parts if row == "first" else parts[::-1], 2).transpose(2, 3, 1, 0)


def assert_clean(problem):
    assert_close(problem.direct, CLEAN.direct)
    assert_close(problem.irs_user[..., None] * problem.tx_irs[:, None], torch.from_numpy(CASCADE))


@each_row
def test_the_row_becomes_the_direct_link(row, path):
    write_mat5(path, {"H": stacked(row), "alike": 0 * DIRECT, **KNOWN})
    assert_clean(load_problem(path, **NAMED, direct_row=row))
    assert_clean(load_problem(path, names={"cascade": "H"}, direct_row=row))  # one layout factors
    write_mat5(path, {"H": 2 * stacked(row).conj(), **KNOWN})
    for conjugate in (["cascade"], ["cascade", "direct"]):
        assert_clean(
            load_problem(path, **NAMED, direct_row=row, conjugate=conjugate, noise_power=4)
        )


@each_row
def test_errors_and_the_printed_config_name_the_option(row, path, capsys):
    write_mat5(path, {"H": stacked(row), **KNOWN})
    for options in (NAMED, {}):
        with pytest.raises(ValueError, match=f'direct_row="{row}"'):
            load_problem(path, **options)
    call("inspect", path)
    assert_clean(load_problem(**yaml.safe_load(capsys.readouterr().out)["data"]))
    write_mat5(path, {"H": stacked(row), "alike": DIRECT, **KNOWN})
    for options in (NAMED, {"names": {"cascade": "H", "direct": None}}):
        with pytest.raises(ValueError, match="direct_row"):
            load_problem(path, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"direct_row": "first"}, "does not factor.*direct_row"),
        ({"direct_row": "middle"}, "direct_row: expected one of"),
        ({"names": {"cascade": "H", "direct": "Hd"}}, "direct is named too"),
        ({"names": {}, "axes": {}}, "direct_row: is a row of the cascade"),
        ({"axes": {"cascade": "MNKB", "direct": "BKN"}}, "direct is a row"),
        ({"axes": {"cascade": "MNKS"}}, "one axis of tiles"),
        ({"names": {"cascade": "Hd"}, "axes": {"cascade": "BKN"}}, "leaves no tile"),
    ],
)
def test_what_contradicts_it_is_refused(options, message, path):
    write_mat5(path, {"H": stacked("last"), "Hd": DIRECT, **KNOWN})
    with pytest.raises(ValueError, match=message):
        load_problem(path, **NAMED | {"direct_row": "last"} | options)
