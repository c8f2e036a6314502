"""Twin of the method ``unfolded``. It is one kernel, since a call costs as much as 5 layers."""

import numpy as np

from unfold_irs.kernels.differentiable.iterate import iterate
from unfold_irs.kernels.finish import finish
from unfold_irs.kernels.instance import Batch
from unfold_irs.kernels.simd.jit import kernel
from unfold_irs.kernels.starts import informed


@kernel
def unfolded(
    first: int,
    last: int,
    batch: Batch,
    everyone: np.ndarray,
    is_informed: bool,
    beams: np.ndarray,
    tiles: np.ndarray,
    table: np.ndarray,
    scaled: np.ndarray,
    keeps_best: bool,
    history: np.ndarray,
    user_rates: np.ndarray,
    group_rates: np.ndarray,
    figures: np.ndarray,
    feasible: np.ndarray,
) -> None:
    """`iterate` in place, from the informed start or the given point, and then `finish`."""
    if is_informed:
        informed(first, last, batch, everyone, beams, tiles)
    depths, is_sound = np.empty(len(beams), np.int64), np.ones(1, np.bool_)
    outputs = (beams, tiles, depths, history, is_sound)
    iterate(first, last, batch, beams, tiles, table, scaled, keeps_best, *outputs)
    report = (user_rates, group_rates, figures, feasible)
    finish(first, last, batch, everyone, False, beams, tiles, *report)
