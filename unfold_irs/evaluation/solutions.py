"""The answers in a run's chunks, as files for other programs."""

import re
from dataclasses import fields

import numpy as np
import torch

from unfold_irs.core.solution import Solution
from unfold_irs.evaluation.resuming import Ledger
from unfold_irs.files.saved import save_solution
from unfold_irs.results.chunks import read_chunk, saved_chunks

_ARRAYS = {field.name for field in fields(Solution)} - {"history"}


def save_solutions(ledger: Ledger) -> None:
    """One file for each method and point, with its channels."""
    plan, files = ledger.plan, saved_chunks(ledger.folder)
    has_points = len({place for place, _ in files}) > 1
    for place, point in enumerate(plan.points):
        # The channels that the rates were scored on.
        scored = point.channels.take(point.channels.first, point.channels.count)
        scored = point.estimates(scored, point.channels.first) if point.outage else scored
        for row in point.rows:
            method, numbers = point.methods[row], ledger.numbers(place, row)
            problem = method.scored_on(scored)
            name, count = method.name, len(problem)
            facts, chunks = zip(*map(read_chunk, files[numbers]), strict=True)
            joined = {"iterations": torch.zeros(count).long(), "converged": torch.zeros(count) > 0}
            for key in _ARRAYS.intersection(*chunks):
                joined[key] = torch.from_numpy(np.concatenate([chunk[key] for chunk in chunks]))
            start, backend = facts[0]["start"], facts[0]["backend"]
            solution = Solution(**joined, history=None, method=name, start=start, backend=backend)
            stem = name if re.fullmatch(r"\w+", name) else f"method-{numbers[1]}"
            stem += f"-point{numbers[0]}" * has_points
            path = ledger.folder / "solutions" / f"{stem}.{plan.config['save_solutions']}"
            save_solution(path, solution, problem, overwrite=True)
