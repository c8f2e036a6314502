"""Running a plan chunk by chunk. A finished chunk is saved at once, and never run again."""

import contextlib
import heapq
import itertools
import re
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import fields
from typing import Any

import numpy as np
import torch

from unfold_irs.channels.seeding import derived_seed, seeded_globals
from unfold_irs.core.limits import MAX_HISTORY
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.solution import Solution
from unfold_irs.evaluation import networks
from unfold_irs.evaluation.calls import Call
from unfold_irs.evaluation.draws import Draws
from unfold_irs.evaluation.methods import Method
from unfold_irs.evaluation.outside_training import outside_training
from unfold_irs.evaluation.plan import Plan
from unfold_irs.evaluation.profiling import profile, profile_training
from unfold_irs.evaluation.progress import Tracker
from unfold_irs.evaluation.resuming import SavedResults
from unfold_irs.evaluation.scoring import (
    feasible_point,
    goal_of,
    own_history,
    point_and_history,
    promises,
    scores,
)
from unfold_irs.evaluation.sweep import in_words
from unfold_irs.evaluation.sweep_point import SweepPoint
from unfold_irs.files.saved import save_solution
from unfold_irs.nn.checks import sizes_outside_training
from unfold_irs.nn.unfolded import DEFAULT_DEPTH
from unfold_irs.results.chunks import Example, read_chunk, saved_chunks

_MOST_ENTRIES_DRAWN = 100_000  # of the instance that is kept for the report's picture
_SOLUTION_ARRAYS = {field.name for field in fields(Solution)} - {"history"}


def run_plan(saved: SavedResults, command: str) -> list[str]:
    """Add the chunks that ``saved`` lacks. Returns what was reused, in words."""
    plan, notices = saved.plan, saved.prepare(command)
    work: Counter[str] = Counter()
    answers = 0
    for place, point in enumerate(plan.points):
        for row in point.rows:
            count = sum(map(len, saved.missing(place, row)))
            work[point.methods[row].name] += count * point.entries
            answers += count
    with Tracker(str(plan.config["name"]), +work) as tracker:
        if answers:
            for notice in notices:  # now, since a run may be long; and again beside the results
                tracker.say(notice)
            tracker.announce(answers, len(plan.points))
        for place in range(len(plan.points)):
            _run_point(saved, place, tracker)
    if plan.config["save_solutions"]:
        _save_solutions(saved)
    if plan.config["profile"]["training"]:
        profile_training(plan, saved.folder, tracker.say)
    return notices


def _pending(saved: SavedResults, place: int, row: int) -> Iterator[tuple[int, int, int]]:
    """(first, count, row) of the chunks to run, cut where those of an unbroken run would be."""
    point = saved.plan.points[place]
    size = point.chunk_size_for(point.methods[row])
    for gap in saved.missing(place, row):
        first = gap.start
        while first < gap.stop:
            count = min(size - (first - point.channels.first) % size, gap.stop - first)
            yield first, count, row
            first += count


def _run_point(saved: SavedResults, place: int, tracker: Tracker) -> None:
    plan, point = saved.plan, saved.plan.points[place]
    seed, row_facts = plan.config["seed"], {}
    pending = heapq.merge(*(_pending(saved, place, row) for row in point.rows))
    for (first, count), tasks in itertools.groupby(pending, lambda task: task[:2]):
        began = time.monotonic()
        truth = point.channels.take(first, count)
        seen = point.estimates(truth, first)
        truth = truth.to(torch.complex128)
        for *_, row in tasks:
            method = point.methods[row]
            call = Call(method, point.settings, seed)
            tracker.begin(f"{method.name} {in_words(point.swept)}".strip())
            where = f"{in_words(point.swept)} draws from {first}".strip()
            # Scoring may run a user's objective, and that may draw noise.
            with _naming_faults(method, where, seen), seeded_globals(derived_seed(seed, first)):
                if row not in row_facts:
                    call.warm_up(method.view_of(seen))
                    row_facts[row] = _row_facts(plan, place, row, call, seen)
                    began = time.monotonic()
                facts, arrays = _run_chunk(plan, point, call, seen, truth, first)
            if plan.config["profile"]["draws"] and first == point.channels.first:
                facts["profile"] = profile(plan, place, row)
            saved.add(place, row, first, row_facts[row] | facts, arrays)
            seconds = time.monotonic() - began - call.repeated
            tracker.end(method.name, count * point.entries, seconds)
            began = time.monotonic()


@contextlib.contextmanager
def _naming_faults(method: Method, where: str, problem: Problem) -> Iterator[None]:
    """Say which method failed, and where; of a user's network, also what sizes it has seen."""
    try:
        yield
    except (ValueError, RuntimeError, IndexError) as failure:
        message = f"method {method.name} ({where}): {failure}"
        trained_on = method.network.trained_on if method.network and method.imported else {}
        found = sizes_outside_training(trained_on, problem)
        if sizes := [text for text in found if not text.startswith("power_dbm")]:
            message += f". Its layers may have a fixed size: here is {'; '.join(sizes)}"
        elif not isinstance(failure, ValueError):
            raise
        raise ValueError(message) from failure


def _run_chunk(
    plan: Plan, point: SweepPoint, call: Call, seen: Problem, truth: Problem, first: int
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    method, offset = call.method, first * seen.states
    given = method.view_of(seen)
    answer, seconds = call.timed(given, offset, repeat=first == point.channels.first)
    # With outage, every row is scored by the rates that hold, be it blind to the error or not.
    scored = truth if seen.outage is None else seen.to(truth.dtype)
    scored = method.scored_on(scored)
    claimed, history = point_and_history(answer)
    checked = feasible_point(scored, claimed, call.options["phase_bits"], snap=call.needs_rounding)
    arrays = scores(scored, checked, answer) | {"instance": offset + np.arange(len(seen))}
    if seen.outage is not None and not point.channels.has_covariance:
        arrays |= promises(given.to(truth.dtype), truth, checked)
    if method.whole_model:  # of which solve has counted one layer
        del arrays["iterations"]
        if depth := method.whole_model["iterations"]:
            arrays["iterations"] = np.full(len(seen), depth * method.repeat)
    is_exact = not (point.settings["estimation_error"] or point.pilots)
    is_scored_as_seen = is_exact if seen.outage is None else given.outage is not None
    length = plan.config["history"]  # None for every layer
    if length != 0 and is_scored_as_seen:
        if method.solver is not None:
            history = call.history(given, offset, length or _greatest_depth(point, given))
        elif history is not None and not call.needs_rounding:
            history = own_history(scored, history, length or MAX_HISTORY)
        else:
            history = None
        if history is not None:
            arrays["best_so_far"] = goal_of(scored).mean_best_so_far(history.numpy(force=True))
    if plan.config["save_solutions"]:
        arrays |= {k: x.to(seen.dtype).numpy(force=True) for k, x in checked._asdict().items()}
    facts = {"seconds": seconds} | call.conditions(given, answer)._asdict()
    is_small = point.entries <= _MOST_ENTRIES_DRAWN * seen.states
    if point is plan.points[0] and first == point.channels.first and is_small:
        about, example = _example(point.channels, scored, checked).as_saved()
        facts, arrays = facts | about, arrays | example
    return facts, arrays


def _greatest_depth(point: SweepPoint, problem: Problem) -> int:
    found = (point.methods[row].network_on(problem) for row in point.rows)
    return max([DEFAULT_DEPTH, *(network.num_layers for network in found if network)])


def _example(channels: Draws, problem: Problem, point: Point) -> Example:
    """The first instance of the first draw."""
    one, answer = problem.replace(states=1)[0], Point(*(x[:1] for x in point))
    if channels.scenario is None:
        return Example(one, answer, None, None)
    positions = channels.scenario.user_positions(1, channels.seed)[0]
    return Example(one, answer, channels.scenario, positions)


def _row_facts(plan: Plan, place: int, row: int, call: Call, sample: Problem) -> dict[str, Any]:
    """What all chunks of one method at one point have in common."""
    point, method, notices = plan.points[place], call.method, list(plan.notices)
    given = method.view_of(sample)
    network = method.network_on(given)
    if call.needs_rounding:
        notices.append(f"{method.label} has no phase_bits parameter, so its phases were rounded.")
    # The layers of refined are those of preconditioned.
    shows_steps = method.solver != "refined" and not method.whole_model
    return {
        "point": point.swept,
        "channels": point.channels.describe(sample.outage),
        "goal": goal_of(sample)._asdict(),
        "method": method.name,
        "label": method.label,
        "solver": method.solver,
        "weights": method.weights,
        "timing_only": method.timing_only,
        "draws": point.channels.count,
        "states": sample.states,
        "outage": sample.outage,
        "multi_start": call.is_multi_start,
        "ignores": method.ignores,
        "power_cap": float(point.channels.overview.power.max()),
        "notices": notices,
        "untrained_for": outside_training(point, given, network.trained_on) if network else [],
        "steps": networks.learned_settings(network) if network and shows_steps else [],
    }


def _save_solutions(saved: SavedResults) -> None:
    """One file for each method and point, with its channels, for other programs."""
    plan, files = saved.plan, saved_chunks(saved.folder)
    has_points = len({place for place, _ in files}) > 1
    for place, point in enumerate(plan.points):
        # The channels that the rates were scored on.
        scored = point.channels.take(point.channels.first, point.channels.count)
        scored = point.estimates(scored, point.channels.first) if point.outage else scored
        for row in point.rows:
            method, numbers = point.methods[row], saved.file_numbers(place, row)
            problem = method.scored_on(scored)
            name, count = method.name, len(problem)
            facts, chunks = zip(*map(read_chunk, files[numbers]), strict=True)
            joined = {"iterations": torch.zeros(count).long(), "converged": torch.zeros(count) > 0}
            for key in _SOLUTION_ARRAYS.intersection(*chunks):
                joined[key] = torch.from_numpy(np.concatenate([chunk[key] for chunk in chunks]))
            start, backend = facts[0]["start"], facts[0]["backend"]
            solution = Solution(**joined, history=None, method=name, start=start, backend=backend)
            stem = name if re.fullmatch(r"\w+", name) else f"method-{numbers[1]}"
            stem += f"-point{numbers[0]}" * has_points
            path = saved.folder / "solutions" / f"{stem}.{plan.config['save_solutions']}"
            save_solution(path, solution, problem, overwrite=True)
