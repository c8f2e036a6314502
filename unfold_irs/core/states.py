"""One surface for many states: what the states of a draw have in common."""

from torch import Tensor

from unfold_irs.core.problem import Problem


def mean_over_states(problem: Problem, values: Tensor) -> Tensor:
    """``values`` [B, ...], with each row replaced by the mean over its draw's states."""
    if problem.states == 1:
        return values
    means = values.unflatten(0, (-1, problem.states)).mean(1)
    return means.repeat_interleave(problem.states, 0)


def first_state(problem: Problem, values: Tensor) -> Tensor:
    """``values`` [B, ...], with each row replaced by that of its draw's first state."""
    if problem.states == 1:
        return values
    return values[:: problem.states].repeat_interleave(problem.states, 0)


def smallest_of_states(problem: Problem, values: Tensor) -> Tensor:
    """``values`` [B, ...], with each entry replaced by that of least modulus in its draw."""
    by_draw = values.unflatten(0, (-1, problem.states))
    smallest = by_draw.gather(1, by_draw.detach().abs().argmin(1, keepdim=True))
    return smallest[:, 0].repeat_interleave(problem.states, 0)
