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
from unfold_irs.evaluation.interpolations import Interpolation
from unfold_irs.evaluation.plan import Plan, make_plan
from unfold_irs.results import training_times

#: The arguments of `make_plan`, since a plan's methods may not survive pickling.
_PlanArguments = tuple[dict[str, Any], tuple[str, ...], list[Interpolation]]


def profile(plan: Plan, place: int, row: int) -> dict[str, float | None]:
    """Seconds and MiB of method ``row`` at point ``place``. Memory is measured on Linux only."""
    arguments = (plan.config, (), plan.interpolations)
    figures = _in_new_process(_measure, arguments, place, row)
    cold = plan.config["profile"]["compile"]
    if figures.pop("compiled") and (cold is True or plan.names[row] in (cold or ())):
        with tempfile.TemporaryDirectory() as cache:
            figures["compile_s"] = _in_new_process(
                _first_call_uncached, arguments, place, row, cache
            )
    return figures


def profile_training(plan: Plan, folder: Path, say: Callable[[str], None]) -> None:
    """Time training through the layers, unless ``folder`` has the times of this very code."""
    saved = training_times.read(folder)
    if saved is None or saved.code != plan.package or plan.config["recompute"] is True:
        from unfold_irs.evaluation import training_speed  # only this key needs it

        say("timing forward and backward passes, for about a minute.")
        training_times.write(folder, training_times.Times(training_speed.measure(), plan.package))


def _in_new_process(function: Callable[..., Any], *values: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *values).result()


def _prepare(arguments: _PlanArguments, place: int, row: int) -> tuple[Call, Any, int, float]:
    """The call, its first chunk, the chunk's first number, and the seconds of warming up."""
    point = make_plan(*arguments).points[place]
    method, first = point.methods[row], point.channels.first * point.channels.states
    call = Call(method, point.settings, point.channels.seed)
    problem = method.view_of(point.sample(point.chunk_size_for(method)))
    began = time.perf_counter()
    call.warm_up(problem)
    return call, problem, first, time.perf_counter() - began


def _first_call_uncached(arguments: _PlanArguments, place: int, row: int, cache: str) -> float:
    os.environ["NUMBA_CACHE_DIR"] = cache
    return _prepare(arguments, place, row)[-1]


def _measure(arguments: _PlanArguments, place: int, row: int) -> dict[str, Any]:
    call, problem, first, warm_up = _prepare(arguments, place, row)
    config = arguments[0]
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
