import numpy as np
import pytest
import torch

from unfold_irs.core.units import dbm_to_watts, watts_to_dbm


@pytest.mark.parametrize("kind", [float, np.atleast_1d, torch.tensor])
def test_watts_and_dbm_keep_the_kind_of_number(kind):
    assert watts_to_dbm(kind(0.1)) == pytest.approx(20)
    assert dbm_to_watts(kind(20.0)) == pytest.approx(0.1)
    assert type(watts_to_dbm(kind(0.1))) is type(kind(0.1))
