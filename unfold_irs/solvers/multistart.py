"""The torch solvers' outer loop, in which every instance stops by itself."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from unfold_irs.core.batches import overwrite, take
from unfold_irs.core.problem import Problem

State = TypeVar("State")


def in_every_state(problem: Problem, holds: Tensor) -> Tensor:
    """Bool [B]: whether ``holds`` [B] is true of all the states of an instance's draw."""
    if problem.states == 1:
        return holds
    return holds.view(-1, problem.states).all(1).repeat_interleave(problem.states)


def until_done(
    problem: Problem,
    state: State,
    step: Callable[[Problem, State, int], tuple[State, Tensor]],
    max_iterations: int,
    rate: Callable[[Problem, State], Tensor] | None,
) -> tuple[State, Tensor, Tensor, Tensor | None]:
    """Apply ``step`` to the unfinished instances only; it returns their state and who is done.

    A draw goes on until all its states are done. Returns the final state, iterations [B],
    converged [B] and, if ``rate`` is given, its history [B, T + 1].
    """
    running = torch.arange(len(problem), device=problem.device)
    iterations = torch.full_like(running, max_iterations)
    converged = torch.zeros_like(running, dtype=torch.bool)
    rates = [rate(problem, state)] if rate else []
    final = state
    for count in range(max_iterations):
        state, done = step(problem, state, count)
        done = in_every_state(problem, done)
        if rate:
            rates.append(rates[-1].index_put((running,), rate(problem, state)))
        if done.any():
            iterations[running[done]], converged[running[done]] = count + 1, True
            final = overwrite(final, running, state)
            running, state = running[~done], take(state, ~done)
            if len(running) == 0:
                break
            problem = problem[~done]
    history = torch.stack(rates, 1) if rate else None
    return overwrite(final, running, state), iterations, converged, history
