"""Running a plan chunk by chunk. A finished chunk is saved at once, and never run again."""

import itertools
import re
from pathlib import Path
from typing import Any

import numpy as np
import torch

from unfold_irs.channels.fading import with_estimation_error
from unfold_irs.core.problem import Problem
from unfold_irs.core.solution import Solution
from unfold_irs.evaluation.calls import Call
from unfold_irs.evaluation.methods import Method
from unfold_irs.evaluation.plan import Plan, Stop
from unfold_irs.evaluation.profiling import profile
from unfold_irs.evaluation.progress import Tracker
from unfold_irs.evaluation.scoring import feasible_point, scores
from unfold_irs.files.results import chunk_path, read_chunk, write_chunk
from unfold_irs.files.saved import save_solution


def run_plan(plan: Plan, folder: Path) -> None:
    """Fill ``folder`` with the chunks that it lacks."""
    pending = [
        (place, chunk, row)
        for place, stop in enumerate(plan.stops)
        for chunk in stop.chunks
        for row in range(len(plan.methods))
        if not chunk_path(folder, place, row, chunk[0]).exists()
    ]
    seed, warm = plan.config["seed"], set()
    with Tracker(
        str(plan.config["name"]), (plan.methods[row].name for *_, row in pending)
    ) as tracker:
        for (place, (first, count)), tasks in itertools.groupby(pending, lambda task: task[:2]):
            stop = plan.stops[place]
            truth = stop.channels.take(first, count)
            seen = with_estimation_error(
                truth, stop.settings["estimation_error"], seed=seed, offset=first
            )
            truth = truth.to(torch.complex128)
            for *_, row in tasks:
                method = plan.methods[row]
                call = Call(method, stop.settings, seed)
                try:
                    if row not in warm:
                        tracker.begin(method.name, f"{method.name} (kernels compile on first use)")
                        call.warm_up(seen)
                        warm.add(row)
                    tracker.begin(method.name, " ".join([method.name, *_words(stop)]))
                    facts, arrays = _run_chunk(plan, stop, call, seen, truth, first)
                except ValueError as error:
                    where = " ".join([*_words(stop), f"instances from {first}"])
                    raise ValueError(f"method {method.name} ({where}): {error}") from error
                if plan.config["profile"]["draws"] and first == stop.chunks[0][0]:
                    facts["profile"] = profile(plan, place, row)
                write_chunk(chunk_path(folder, place, row, first), facts, arrays)
                tracker.end()
    if plan.config["save_solutions"]:
        _save_solutions(plan, folder)


def _words(stop: Stop) -> list[str]:
    return [f"{name}={value}" for name, value in stop.point.items()]


def _run_chunk(
    plan: Plan, stop: Stop, call: Call, seen: Problem, truth: Problem, first: int
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    method, config = call.method, plan.config
    answer, seconds = call.timed(seen, first, repeat=first == stop.chunks[0][0])
    point = feasible_point(truth, answer, call.options["phase_bits"], snap=call.needs_rounding)
    arrays = scores(truth, point, answer) | {"instance": np.arange(first, first + len(truth))}
    if config["history"] and not stop.settings["estimation_error"]:
        history = call.mean_history(seen, first, config["history"])
        arrays |= {} if history is None else {"history": history}
    if config["save_solutions"]:
        arrays |= {name: x.to(seen.dtype).numpy(force=True) for name, x in point._asdict().items()}
    facts = {
        "point": stop.point,
        "channels": stop.channels.describe(),
        "method": method.name,
        "label": method.label,
        "solver": method.solver,
        "weights": method.weights,
        "timing_only": method.timing_only,
        "draws": stop.channels.count,
        "seconds": seconds,
        "notices": plan.notices + _notices(stop, call),
        "steps": _learned_steps(method),
    }
    return facts | call.conditions(seen, answer)._asdict(), arrays


def _notices(stop: Stop, call: Call) -> list[str]:
    method, notices = call.method, []
    if method.network and (outside := stop.channels.departures(method.network.trained_on)):
        notices.append(f"{method.label} runs outside its training scenario: {'; '.join(outside)}.")
    if call.needs_rounding:
        notices.append(f"{method.label} has no phase_bits parameter, so its phases were rounded.")
    return notices


def _learned_steps(method: Method) -> list[dict[str, float]]:
    if method.network is None or method.solver == "refined":
        return []
    return [layer.named_settings() for layer in method.network.layers]


def _save_solutions(plan: Plan, folder: Path) -> None:
    """One file for each method and point, with its channels."""
    for (place, stop), (row, method) in itertools.product(
        enumerate(plan.stops), enumerate(plan.methods)
    ):
        chunks = [read_chunk(chunk_path(folder, place, row, first)) for first, _ in stop.chunks]
        facts, count = chunks[0][0], stop.channels.count
        joined = {"iterations": torch.zeros(count).long(), "converged": torch.zeros(count).bool()}
        for name in chunks[0][1].keys() - {"instance", "history"}:
            joined[name] = torch.from_numpy(np.concatenate([arrays[name] for _, arrays in chunks]))
        solution = Solution(
            **joined,
            history=None,
            method=method.name,
            start=facts["start"],
            backend=facts["backend"],
        )
        stem = method.name if re.fullmatch(r"\w+", method.name) else f"method-{row}"
        stem += f"-point{place}" * (len(plan.stops) > 1)
        path = folder / "solutions" / f"{stem}.{plan.config['save_solutions']}"
        save_solution(
            path, solution, stop.channels.take(stop.channels.first, count), overwrite=True
        )
