"""The usual shortcut for a surface that has to serve many states, as a row to compare with."""

from unfold_irs.core.problem import Problem
from unfold_irs.core.solution import Solution
from unfold_irs.solvers.solve import solve


def first_state_phases(problem: Problem, phase_bits: int | None = None) -> Solution:
    """Choose the phases for each draw's first state alone, and then every state's own beams."""
    firsts = problem.replace(states=1)[:: problem.states]
    reflection = solve(firsts, phase_bits=phase_bits).reflection
    return solve(problem, reflection=reflection.repeat_interleave(problem.states, 0))
