"""The methods of `solve` by name, and what each refuses."""

import os
from collections.abc import Callable
from typing import Any

from unfold_irs.core.checks import require_count, require_positive
from unfold_irs.core.problem import Problem
from unfold_irs.nn.unfolded import UnfoldedAPG
from unfold_irs.nn.weights import load_network
from unfold_irs.solvers.methods import apg, mm, preconditioned, references, refined, socp, unfolded
from unfold_irs.solvers.request import Method

METHODS: dict[str, Method] = {
    "refined": refined.METHOD,
    "preconditioned": preconditioned.METHOD,
    "unfolded": unfolded.METHOD,
    "apg": apg.METHOD,
    "mm": mm.METHOD,
    "socp": socp.METHOD,
    "random_irs": references.RANDOM_IRS,
    "no_irs": references.NO_IRS,
}
_CHECKS: dict[str, Callable[[str, Any], Any]] = {
    "max_iterations": require_count,
    "num_starts": require_count,
    "tolerance": lambda name, value: require_positive(name, value, allow_zero=True),
    "tau": require_positive,
    "weights": lambda name, value: _network(value),
}


def require_able(method: str, problem: Problem) -> None:
    """Refuse, by name, what ``method`` would have to ignore."""
    able = METHODS[method]
    if missing := [name for name in problem.extensions if name not in able.takes]:
        others = [x for x in METHODS if set(problem.extensions) <= set(METHODS[x].takes)]
        what = ["your own " * (name in ("objective", "feasible_set")) + name for name in missing]
        raise ValueError(
            f"{missing[0]}: {method} cannot take {' or '.join(what)}; "
            f"use one of {', '.join(others)}"
        )
    if not able.sum_only:
        return
    only = f"{method} solves only the sum without min_rate"
    if problem.objective != "sum":
        raise ValueError(f"objective: {only}, got {problem.objective}")
    if problem.min_rate is not None and problem.min_rate.any():
        raise ValueError(f"min_rate: {only}, got a min_rate")


def checked_options(method: str, **given: Any) -> dict[str, Any]:
    """Those of the ``given`` options that are not None, if ``method`` has them."""
    options = {name: value for name, value in given.items() if value is not None}
    for name, value in options.items():
        if name not in METHODS[method].options:
            known = ", ".join(METHODS[method].options)
            raise ValueError(f"{name}: not an option of {method}, which takes {known}")
        if name in _CHECKS:
            options[name] = _CHECKS[name](name, value)
    return options


def _network(weights: object) -> UnfoldedAPG:
    if isinstance(weights, str | os.PathLike):
        return load_network(weights)
    if not isinstance(weights, UnfoldedAPG):
        raise ValueError(
            f"weights: expected a path or an UnfoldedAPG, got {type(weights).__name__}"
        )
    return weights
