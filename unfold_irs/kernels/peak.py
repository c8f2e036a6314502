"""As many multiply-adds as the processor can do, to compare the other kernels with."""

import numpy as np

from unfold_irs.kernels.simd.jit import kernel
from unfold_irs.kernels.simd.lanes import WIDTH, load, store

#: Enough independent chains to fill two pipelines of five stages.
CHAINS = 10
FLOPS_PER_ROUND = 2 * CHAINS * WIDTH


@kernel
def multiply_adds(rounds: int, x: np.ndarray) -> None:
    """Repeat x_i = x_i^2 + x_10 on the rows of ``x`` [`CHAINS` + 1, `WIDTH`], in registers."""
    a, b, c, d, e = load(x, 0, 0), load(x, 1, 0), load(x, 2, 0), load(x, 3, 0), load(x, 4, 0)
    f, g, h, i, j = load(x, 5, 0), load(x, 6, 0), load(x, 7, 0), load(x, 8, 0), load(x, 9, 0)
    k = load(x, CHAINS, 0)
    for _ in range(rounds):
        a, b, c, d, e = a * a + k, b * b + k, c * c + k, d * d + k, e * e + k
        f, g, h, i, j = f * f + k, g * g + k, h * h + k, i * i + k, j * j + k
    store(x, 0, 0, a + b + c + d + e + f + g + h + i + j)
