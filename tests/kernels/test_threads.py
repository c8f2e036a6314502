import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from unfold_irs.kernels.simd.threads import spread


@given(count=st.integers(1, 700), threads=st.integers(1, 9))
def test_every_instance_is_done_once(count, threads):
    done = []
    spread(lambda first, last: done.extend(range(first, last)), count, threads)
    np.testing.assert_array_equal(sorted(done), range(count))


@pytest.mark.parametrize("failing", [0, 20, 49])
def test_an_error_in_any_piece_reaches_the_caller(failing):
    def kernel(first, last):
        if first <= failing < last:
            raise MemoryError

    with pytest.raises(MemoryError):
        spread(kernel, 50, 2)
