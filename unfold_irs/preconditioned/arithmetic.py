"""How near a compiled preconditioned layer comes to the processor's peak arithmetic rate."""

import timeit
from collections.abc import Callable
from functools import partial

import numpy as np
import torch

from unfold_irs.core.problem import Problem
from unfold_irs.kernels import peak
from unfold_irs.kernels.preconditioned.interface import LEAKAGE
from unfold_irs.nn.operations.arrays import batch_of
from unfold_irs.nn.weights import shipped_network
from unfold_irs.preconditioned.compiled import halving_by_kernel, tables_of
from unfold_irs.preconditioned.halving import Schedule
from unfold_irs.preconditioned.starts import with_learned_steps

_REPEATS, _PEAK_ROUNDS = 15, 500_000


def layer_flops(problem: Problem, cg_steps: float) -> float:
    """The real operations of one layer that grow with M; a complex multiply-add counts 8."""
    users, antennas, groups = problem.num_users, problem.num_antennas, problem.num_groups
    channel_and_feed = (users + groups) * (8 * antennas + 6)
    pull_back, push, vectors = 8 * (users + 1) * groups, (8 * users + 2) * groups, 14
    per_tile = channel_and_feed + pull_back + cg_steps * (push + pull_back + vectors)
    return problem.num_tiles * per_tile


def layer_and_peak(problem: Problem) -> tuple[float, float]:
    """GFLOP/s on one thread, in the problem's precision: of a shipped layer, and at the peak.

    The layer's time is that of all layers less that of the first, so the start does not count.
    """
    batch, cg_steps = batch_of(problem), np.empty(len(problem), np.int64)
    tables = tables_of(shipped_network("preconditioned"), batch.power.dtype)
    starts = with_learned_steps(np.ones((1, 1, problem.num_groups), bool), LEAKAGE)
    run = partial(halving_by_kernel, batch, tables, True, 1, False, starts, cg_steps=cg_steps)

    def work(depth: int | None) -> tuple[float, float]:
        layers = int(run(Schedule(depth=depth)).depths.sum())
        flops = layers * layer_flops(problem, cg_steps.sum() / layers)
        return flops, _fastest(lambda: run(Schedule(depth=depth)))

    def peak_rate(dtype: type) -> float:
        rows: np.ndarray = np.full((peak.CHAINS + 1, peak.WIDTH), 0.1, dtype)
        seconds = _fastest(lambda: peak.multiply_adds(_PEAK_ROUNDS, rows.copy()))
        return peak.FLOPS_PER_ROUND * _PEAK_ROUNDS / seconds

    (all_flops, all_seconds), (first_flops, first_seconds) = work(None), work(1)
    # Doubles fill registers twice as wide, where the processor has them.
    single = max(peak_rate(np.float32), 2 * peak_rate(np.float64))
    highest = single if problem.dtype == torch.complex64 else single / 2
    return (all_flops - first_flops) / (all_seconds - first_seconds) / 1e9, highest / 1e9


def _fastest(call: Callable[[], object]) -> float:
    return min(timeit.repeat(call, number=1, repeat=_REPEATS))
