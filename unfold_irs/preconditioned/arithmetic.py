"""How near a compiled preconditioned layer comes to the processor's peak arithmetic rate."""

import time
from collections.abc import Callable

import numpy as np
import torch

from unfold_irs.core.problem import Problem
from unfold_irs.kernels.preconditioned.interface import LEAKAGE
from unfold_irs.preconditioned.entrants import Course, with_learned_steps
from unfold_irs.solvers import racing
from unfold_irs.solvers.request import Request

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
    from unfold_irs.kernels import peak

    entrants = with_learned_steps(np.ones((1, 1, problem.num_groups), bool), LEAKAGE)
    race = racing.compiled_race(problem, Request("informed", compiled=True, threads=1))

    def work(course: Course) -> tuple[float, float]:
        layers = int(race(entrants, course).depths.sum())
        flops = layers * layer_flops(problem, race.cg_steps.sum() / layers)
        return flops, _fastest(lambda: race(entrants, course))

    def peak_rate(dtype: type) -> float:
        rows: np.ndarray = np.full((peak.CHAINS + 1, peak.WIDTH), 0.1, dtype)
        seconds = _fastest(lambda: peak.multiply_adds(_PEAK_ROUNDS, rows.copy()))
        return peak.FLOPS_PER_ROUND * _PEAK_ROUNDS / seconds

    (all_flops, all_seconds), (first_flops, first_seconds) = work(Course()), work(Course(end=1))
    # Doubles fill registers twice as wide, where the processor has them.
    single = max(peak_rate(np.float32), 2 * peak_rate(np.float64))
    highest = single if problem.dtype == torch.complex64 else single / 2
    return (all_flops - first_flops) / (all_seconds - first_seconds) / 1e9, highest / 1e9


def _fastest(call: Callable[[], object]) -> float:
    seconds = []
    for _ in range(_REPEATS):
        began = time.perf_counter()
        call()
        seconds.append(time.perf_counter() - began)
    return min(seconds)
