"""The methods of `solve` by name, one file for each, and what each refuses."""

from unfold_irs.core.problem import Problem
from unfold_irs.solvers.backend import described
from unfold_irs.solvers.methods import apg, mm, preconditioned, references, refined, socp, unfolded
from unfold_irs.solvers.request import Method

METHODS: dict[str, Method] = {
    "refined": refined.METHOD,
    "preconditioned": preconditioned.METHOD,
    "unfolded": unfolded.METHOD,
    "unfolded_deep": unfolded.METHOD,
    "apg": apg.METHOD,
    "mm": mm.METHOD,
    "socp": socp.METHOD,
    "random_irs": references.RANDOM_IRS,
    "no_irs": references.NO_IRS,
}


def require_able(method: str, problem: Problem) -> None:
    """Refuse, by name, what ``method`` would have to ignore."""
    able = METHODS[method]
    if missing := [name for name in problem.extensions if name not in able.takes]:
        others = [x for x in METHODS if set(problem.extensions) <= set(METHODS[x].takes)]
        raise ValueError(
            f"{missing[0]}: {method} cannot take {' or '.join(map(described, missing))}; "
            f"use one of {', '.join(others)}"
        )
    if not able.sum_only:
        return
    only = f"{method} solves only the sum without min_rate"
    if problem.objective != "sum":
        raise ValueError(f"objective: {only}, got {problem.objective}")
    if problem.min_rate is not None and problem.min_rate.any():
        raise ValueError(f"min_rate: {only}, got a min_rate")
