"""From a checked problem to its measured answer: what every method's run is wrapped in."""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfold_irs.core.algebra import abs2
from unfold_irs.core.batches import take
from unfold_irs.core.objectives import objective_of
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.rates import scaled_channel
from unfold_irs.core.states import mean_over_states
from unfold_irs.core.torch_internals import as_list
from unfold_irs.solvers.backend import measure, rows_of
from unfold_irs.solvers.discrete.quantise import locally_best, quantise
from unfold_irs.solvers.feasibility import rescued, revived
from unfold_irs.solvers.methods import METHODS
from unfold_irs.solvers.methods.networks import has_raw_steps
from unfold_irs.solvers.request import Measures, Request, Run
from unfold_irs.solvers.rewriting import without_floors


class Answer(NamedTuple):
    """A finished run, whose history holds the objective's values, and its measures."""

    run: Run
    measures: Measures


def find_answer(problem: Problem, method: str, request: Request) -> Answer:
    """Run ``method``. Neither the scale of the weights nor floors of 0 change what it does."""
    is_own = not isinstance(problem.objective, str)
    try:
        answer = _at_unit_weights(problem, method, request)
    except ValueError as error:  # a layer or a tool refuses the NaN that was made before it
        if not request.compiled:
            channel = scaled_channel(problem, torch.ones_like(problem.irs_user[:, 0]))
            _require_in_range(problem, method, abs2(channel).square().sum((1, 2)))
        if is_own and str(error).startswith("point."):
            raise _undefined(problem, f"on the way of {method}") from error
        raise
    _require_in_range(problem, method, answer.measures.sum_rate)
    if is_own and (is_lost := answer.measures.value.isnan()).any():
        raise _undefined(problem, f"at the answer to instance {int(is_lost.nonzero()[0])}")
    return answer


def _undefined(problem: Problem, where: str) -> ValueError:
    return ValueError(
        f"objective: {objective_of(problem).name} or its gradient is NaN {where}; "
        "look for a division, root or logarithm at 0"
    )


def _require_in_range(problem: Problem, method: str, values: Tensor) -> None:
    if not math.isfinite(sum(as_list(values))):
        raise ValueError(
            f"problem: {method} overflowed {problem.dtype} on instance "
            f"{int((~values.isfinite()).nonzero()[0])}; check that the channels are divided by the "
            "noise amplitude once and that power is in watts, or use complex128"
        ) from None


def _at_unit_weights(problem: Problem, method: str, request: Request) -> Answer:
    """The answer when the largest weight is 1. What a user wrote or trained gets them as given."""
    scale = max(as_list(problem.weights))
    if scale == 1 or not isinstance(problem.objective, str) or has_raw_steps(request.weights):
        return _by_floors(problem, method, request)
    unit = problem.snapshot(weights=problem.weights / problem.weights.max())
    run = _by_floors(unit, method, request).run
    if run.history is not None:
        factor = {"sum": scale, "max_min": 1 / scale, "min_power": 1}[problem.objective]
        run = run._replace(history=factor * run.history)
    return Answer(run, measure(problem, run.point, request))


def _by_floors(problem: Problem, method: str, request: Request) -> Answer:
    """A floor of 0 is no floor. Draws that differ in which groups have one are solved apart."""
    if problem.min_rate is None or all(map(all, as_list(problem.min_rate))):
        return _finished(problem, method, request)
    patterns = as_list(mean_over_states(problem, problem.min_rate.detach()) > 0)
    kinds: dict[tuple[int, ...], list[int]] = {}
    for pattern, neighbours in itertools.groupby(range(len(problem)), patterns.__getitem__):
        rows = list(neighbours)
        # Random starts are numbered from `offset`, so only neighbours can go together.
        first = rows[0] if request.start == "random" else 0
        kinds.setdefault((first, *pattern), []).extend(rows)
    runs = []
    for (first, *pattern), rows in kinds.items():
        part = problem[rows] if any(pattern) else without_floors(problem[rows])
        start = request.start if isinstance(request.start, str) else take(request.start, rows)
        for_part = request._replace(start=start, offset=request.offset + first)
        runs.append(_finished(part, method, for_part).run)
    order = torch.tensor([row for rows in kinds.values() for row in rows], device=problem.device)
    run = rows_of(runs, order.argsort())
    return Answer(run, measure(problem, run.point, request))


def _finished(problem: Problem, method: str, request: Request) -> Answer:
    """Run, set the groups' powers, and try again where a floor is missed."""
    bits = request.phase_bits

    def attempt(problem: Problem, request: Request) -> Run:
        run = METHODS[method].run(problem, request)
        if bits is None:
            return run
        return run._replace(point=quantise(problem, run.point, bits, request))

    if isinstance(request.start, Point):
        request = request._replace(start=revived(problem, request.start))
    run = attempt(problem, request)
    found = measure(problem, run.point, request, settle=True)
    if problem.min_rate is not None:
        found = rescued(problem, found, request, attempt)
    if bits is not None and request.quantiser == "anneal":  # with the final beams
        found = measure(problem, locally_best(problem, found.point, bits, request), request)
    history = None if run.history is None else _values(problem, run, found, request)
    return Answer(Run(found.point, run.iterations, run.converged, history), found)


def _values(problem: Problem, run: Run, found: Measures, request: Request) -> Tensor:
    """The history as values of the objective. It ends at the answer, unless that is quantised."""
    merits = run.history
    assert merits is not None
    if request.phase_bits is None and not problem.is_plain_sum:
        is_over = torch.arange(merits.shape[1], device=problem.device) >= run.iterations[:, None]
        merits = found.merit[:, None].where(is_over, merits)
    return objective_of(problem).value_of_merit(problem, merits)
