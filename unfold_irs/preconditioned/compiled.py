"""The way from a race to its kernel. Importing it loads Numba."""

import numpy as np
import torch
from torch import from_numpy

from unfold_irs.core.problem import Point
from unfold_irs.kernels.instance import Batch
from unfold_irs.kernels.preconditioned import halving as kernel
from unfold_irs.kernels.preconditioned.interface import Entrants
from unfold_irs.kernels.simd.lanes import WIDTH
from unfold_irs.kernels.simd.threads import spread
from unfold_irs.nn.unfolded import UnfoldedAPG
from unfold_irs.preconditioned.entrants import Course, Finish, heat_table
from unfold_irs.preconditioned.layer import PreconditionedLayer
from unfold_irs.preconditioned.settings import cautious_layers


class CompiledRace:
    """Twin of `TorchRace`, for a checked ``batch`` and the `tables_of` a network."""

    def __init__(
        self, batch: Batch, tables: np.ndarray, adaptive: bool, threads: int, history: bool
    ) -> None:
        self.batch, self.tables, self.adaptive = batch, tables, adaptive
        self.threads, self.history = threads, history
        #: [B], the conjugate-gradient steps that all layers of the last race took.
        self.cg_steps = np.empty(len(batch.power), np.int64)

    def __call__(self, entrants: Entrants, course: Course, guesses: Point | None = None) -> Finish:
        batch = self.batch
        count, tiles, antennas = batch.tx_irs.shape
        groups, starts = len(batch.weights), len(entrants.source)
        dtype, real = batch.tx_irs.dtype, batch.power.dtype
        if guesses is None:
            given = [np.empty((1, 0, antennas, groups), dtype), np.empty((1, 0, tiles), dtype)]
        else:
            given = [np.array(x.numpy(force=True), order="C") for x in guesses]
        heats, winners = heat_table(course, self.tables.shape[1]), min(starts, course.winners)
        beams = np.empty((winners, count, antennas, groups), dtype)
        reflection = np.empty((winners, count, tiles), dtype)
        promises, depths = np.empty((count, starts)), np.empty(count, np.int64)
        history = np.empty((count, heats[-1, 0] + 1 if self.history else 0), real)
        spread(
            kernel.race,
            count,
            self.threads,
            *(batch, *entrants, *given),
            *(self.tables, self.adaptive, heats, float(course.tolerance)),
            *(beams, reflection, promises, depths, self.cg_steps, history),
        )
        points = [Point(from_numpy(beams[i]), from_numpy(reflection[i])) for i in range(winners)]
        merits = from_numpy(history) if self.history else None
        return Finish(points, from_numpy(depths), merits, promises)


@torch.no_grad()
def tables_of(network: UnfoldedAPG, dtype: np.dtype) -> np.ndarray:
    """The `LEARNED` and the `CAUTIOUS` table of every layer: [2, L, features, padded settings]."""
    layers = [x for x in network.layers if isinstance(x, PreconditionedLayer)]
    switch = cautious_layers(len(layers))
    learned = [layer.table() for layer in layers]
    cautious = [layer.cautious_table() for layer in layers[:switch]] + learned[switch:]
    stacked = torch.stack([torch.stack(learned), torch.stack(cautious)])
    # A plain layer's settings of 0 have the logarithm -inf.
    values = stacked.mT.clamp_min(-1e3).cpu().double().numpy()
    if not np.isfinite(values).all():
        raise ValueError("weights: expected finite settings, got NaN or Inf")
    padding = [(0, 0)] * 3 + [(0, -values.shape[-1] % WIDTH)]
    return np.pad(values, padding).astype(dtype, order="C")
