"""Successive halving on its kernel. Importing this loads Numba."""

import functools

import numpy as np
import torch
from torch import from_numpy

from unfold_irs.core.problem import Point
from unfold_irs.kernels.instance import Batch
from unfold_irs.kernels.preconditioned.halving import successive_halving
from unfold_irs.kernels.simd.lanes import WIDTH
from unfold_irs.kernels.simd.threads import spread
from unfold_irs.nn.operations.arrays import blank_report
from unfold_irs.nn.operations.view import arrays_of
from unfold_irs.nn.unfolded import UnfoldedAPG
from unfold_irs.preconditioned.halving import Outcome, Schedule, round_table
from unfold_irs.preconditioned.layer import PreconditionedLayer
from unfold_irs.preconditioned.settings import cautious_layers
from unfold_irs.preconditioned.starts import Starts


def halving_by_kernel(
    batch: Batch,
    tables: np.ndarray,
    adaptive: bool,
    threads: int,
    history: bool,
    starts: Starts,
    schedule: Schedule,
    guesses: Point | None = None,
    cg_steps: np.ndarray | None = None,
) -> Outcome:
    """Twin of `halving_in_torch`, for a checked ``batch`` and the `tables_of` a network.

    ``cg_steps``, int64 [B], is filled with the conjugate-gradient steps that all layers took.
    """
    count, tiles, antennas = batch.tx_irs.shape
    groups, dtype, num_starts = len(batch.weights), batch.tx_irs.dtype, len(starts.source)
    given = _no_guesses(dtype) if guesses is None else arrays_of(guesses)
    rounds, winners = round_table(schedule, tables.shape[1]), min(num_starts, schedule.winners)
    beams = np.empty((winners, count, antennas, groups), dtype)
    reflection = np.empty((winners, count, tiles), dtype)
    scores, depths = np.empty((count, num_starts)), np.empty(count, np.int64)
    cg_steps = np.empty(count, np.int64) if cg_steps is None else cg_steps
    merits = np.empty((count, rounds[-1, 0] + 1 if history else 0), batch.power.dtype)
    inputs = (batch, *starts, *given, tables, adaptive, rounds, float(schedule.tolerance))
    report = blank_report(batch)
    outputs = (beams, reflection, scores, depths, cg_steps, merits, *report)
    spread(successive_halving, count, threads, *inputs, *outputs)
    points = [Point(from_numpy(beams[i]), from_numpy(reflection[i])) for i in range(winners)]
    merits_or_none = from_numpy(merits) if history else None
    return Outcome(points, from_numpy(depths), merits_or_none, scores, report)


@functools.cache
def _no_guesses(dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    return np.empty((1, 0, 0, 0), dtype), np.empty((1, 0, 0), dtype)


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
