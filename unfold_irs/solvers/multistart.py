"""Many runs side by side: letting each stop by itself, keeping the best, and joining histories."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from unfold_irs.core.batches import Nest, join, map_tensors, overwrite, take
from unfold_irs.core.problem import Problem
from unfold_irs.solvers.request import Run


def until_done(
    problem: Problem,
    state: Nest,
    step: Callable[[Problem, Nest, int], tuple[Nest, Tensor]],
    max_iterations: int,
    merit: Callable[[Problem, Nest], Tensor] | None = None,
) -> tuple[Nest, Tensor, Tensor, Tensor | None]:
    """Apply ``step`` to the unfinished draws only; it returns their state and who is done.

    Tensors may have a row for each instance or for each draw. A draw goes on until all its states
    are done. Returns the final state, iterations [B], converged [B] and, if ``merit`` is given,
    its history [B, T + 1].
    """

    def by_draw(nest: Any) -> Any:
        return map_tensors(lambda x: x.unflatten(0, (len(running), -1)), nest)

    def by_row(nest: Nest) -> Nest:
        return map_tensors(lambda x: x.flatten(0, 1), nest)

    running = torch.arange(problem.num_draws, device=problem.device)
    iterations = running.new_full((len(running), problem.states), max_iterations)
    converged = torch.zeros_like(iterations, dtype=torch.bool)
    final, merits = by_draw(state), [by_draw(merit(problem, state))] if merit else []
    for count in range(max_iterations):
        state, done = step(problem, state, count)
        done = done.reshape(len(running), -1).all(1)
        if merit:
            merits.append(overwrite(merits[-1], running, by_draw(merit(problem, state))))
        iterations[running[done]], converged[running[done]] = count + 1, True
        if done.all():
            break
        if done.any():
            final = overwrite(final, running, by_draw(state))
            problem, state = problem.draws(~done), by_row(take(by_draw(state), ~done))
            running = running[~done]
    final = overwrite(final, running, by_draw(state))
    history = torch.stack(merits, 2).flatten(0, 1) if merit else None
    return by_row(final), iterations.flatten(), converged.flatten(), history


def ranking(merits: Tensor) -> Tensor:
    """From the merits [R, B] of R candidates, the rows [R, B] in their `join`, the best first.

    NaN is last, and of equals the earlier is first.
    """
    size = merits.shape[1]
    merits = merits.detach().masked_fill(merits.isnan(), -torch.inf)
    places = merits.argsort(dim=0, descending=True, stable=True)
    return places * size + torch.arange(size, device=merits.device)


def best_of(candidates: Sequence[Nest], merits: Sequence[Tensor]) -> Nest:
    """For each instance, the one of ``candidates`` whose merit [B] is highest."""
    return take(join(candidates), ranking(torch.stack(list(merits)))[0])


def of_equal_length(runs: Sequence[Run]) -> list[Run]:
    """``runs``, with each history going on at its last value, so that they can be joined."""
    histories = [run.history for run in runs if run.history is not None]
    if not histories:
        return list(runs)
    steps = torch.arange(max(x.shape[1] for x in histories), device=histories[0].device)
    padded = (x[:, steps.clamp_max(x.shape[1] - 1)] for x in histories)
    return [run._replace(history=x) for run, x in zip(runs, padded, strict=True)]


def continued(first: Run, second: Run) -> Run:
    """``second``, counted on from the end of ``first``; the history is the best merit so far."""
    iterations, history = first.iterations + second.iterations, None
    if first.history is not None and second.history is not None:
        steps = torch.arange(int(iterations.max()) + 1, device=iterations.device)
        length = first.iterations[:, None]
        early = first.history.gather(1, steps.minimum(length))
        late = second.history.gather(1, (steps - length).clamp(0, second.history.shape[1] - 1))
        history = early.where(steps <= length, late).cummax(1).values
    return second._replace(iterations=iterations, history=history)
