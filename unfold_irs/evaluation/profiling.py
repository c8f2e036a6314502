"""Latency, memory and warm-up of a method, measured in a process of its own."""

import contextlib
import multiprocessing
import os
import re
import statistics
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from unfold_irs.evaluation.calls import Call
from unfold_irs.evaluation.plan import Plan, make_plan
from unfold_irs.results.folder import read_training_times, write_training_times


def profile(plan: Plan, place: int, row: int) -> dict[str, float | None]:
    """Seconds and MiB of method ``row`` at point ``place``. Memory is measured on Linux only."""

    def in_new_process(empty_cache: str | None = None) -> dict[str, Any]:
        arguments = plan.config, plan.interpolations  # its methods may not survive pickling
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(_measure, *arguments, place, row, empty_cache).result()

    figures, cold = in_new_process(), plan.config["profile"]["compile"]
    if figures.pop("compiled") and (cold is True or plan.names[row] in (cold or ())):
        with tempfile.TemporaryDirectory() as cache:
            figures |= in_new_process(cache)
    return figures


def profile_training(plan: Plan, folder: Path, say: Callable[[str], None]) -> None:
    """Time training through the layers, unless ``folder`` has the times of this very code."""
    _, code = read_training_times(folder)
    if code != plan.package or plan.config["recompute"] is True:
        from unfold_irs.evaluation import training_speed  # only this key needs it

        say("timing forward and backward passes, for about a minute.")
        write_training_times(folder, training_speed.measure(), plan.package)


def _measure(
    config: dict[str, Any], interpolations: list[Any], place: int, row: int, empty_cache: str | None
) -> dict[str, Any]:
    """On the first chunk. With ``empty_cache`` for the kernels, only the first call is timed."""
    if empty_cache:
        os.environ["NUMBA_CACHE_DIR"] = empty_cache
    point = make_plan(config, (), interpolations).points[place]
    method, first = point.methods[row], point.channels.first * point.channels.states
    call = Call(method, point.settings, point.channels.seed)
    problem = method.view_of(point.sample(point.chunk_size_for(method)))
    began = time.perf_counter()
    call.warm_up(problem)
    warm_up = time.perf_counter() - began
    if empty_cache:
        return {"compile_s": warm_up}

    earlier_peak = _mebibytes("VmHWM")
    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")  # resets this process's peak
    before = _mebibytes("VmRSS")
    answer, _ = call.timed(problem, first)
    peak = _mebibytes("VmHWM")
    alone = range(min(problem.num_draws, config["profile"]["draws"]))
    latencies = (call.timed(problem.draws(i), first + i * problem.states)[1] for i in alone)
    figures = {
        "latency_ms": 1e3 * statistics.fmean(latencies),
        "warm_up_s": warm_up if call.method.solver else None,
        "peak_mib": peak and earlier_peak and max(peak, earlier_peak),
        "solve_mib": peak and before and peak - before,
        "compiled": call.conditions(problem, answer).backend == "numba",
    }
    is_the_layer = call.method.solver == "preconditioned" and figures["compiled"]
    if config["profile"]["arithmetic"] and is_the_layer:
        from unfold_irs.preconditioned.arithmetic import layer_and_peak  # which loads Numba

        figures["layer_gflops"], figures["peak_gflops"] = layer_and_peak(problem)
    return figures


def _mebibytes(field: str) -> float | None:
    status = Path("/proc/self/status")
    found = re.search(rf"{field}:\s+(\d+) kB", status.read_text()) if status.exists() else None
    return int(found[1]) / 1024 if found else None
