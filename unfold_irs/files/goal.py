"""What a file asks of its channels: the objective, the minimum rates and the feasible set."""

from typing import Any

import numpy as np

from unfold_irs.core.objectives import OBJECTIVES
from unfold_irs.core.problem import Problem
from unfold_irs.files.catalogue import Catalogue

#: Before the name of a user's own code, which a file records but cannot hold.
_OWN = "own:"


class OwnCodeNeeded(ValueError):
    """A saved problem had a user's own objective or feasible set, and none was passed."""


def goal_variables(problem: Problem) -> dict[str, Any]:
    """The goal of ``problem`` as the variables of a file."""
    objective, own_set = problem.objective, problem.feasible_set
    return {
        "objective": objective if isinstance(objective, str) else _own_name(objective),
        "min_rate": problem.min_rate,
        "feasible_set": None if own_set is None else _own_name(own_set),
    }


def read_goal(catalogue: Catalogue, style: str | None, **given: Any) -> dict[str, Any]:
    """Arguments of `Problem`: those ``given``, and otherwise the file's.

    ``style`` is that of a file of ours, or None for a user's own.
    """
    goal = {key: value for key, value in given.items() if value is not None}
    for key in ("objective", "feasible_set"):
        text = "" if key in goal else catalogue.text(key, strict=style is not None) or ""
        if text.startswith(_OWN):
            raise OwnCodeNeeded(
                f"{catalogue.title}: {key}: the problem was saved with your own, "
                f"{text.removeprefix(_OWN)}, and a file never causes an import; pass it as {key}"
            )
        stated = style is not None or key in catalogue.names
        if key == "objective" and text and (stated or text in OBJECTIVES):
            goal[key] = text
    if "min_rate" in goal:
        return goal
    # In a workspace, min_rate is as often a result as a target.
    from_file = "objective" in goal and given["objective"] is None
    if style or from_file or "min_rate" in catalogue.names or goal.get("objective") == "min_power":
        if (rates := catalogue.numbers("min_rate")) is not None:
            goal["min_rate"] = _by_group(rates, style)
    elif catalogue.has("min_rate"):
        target = catalogue.with_names(min_rate="min_rate")
        catalogue.warn(f"the variable min_rate is not used. If it is a target, say {target}")
    return goal


def _by_group(rates: np.ndarray, style: str | None) -> np.ndarray:
    if style is None:  # MATLAB keeps numbers and vectors as matrices
        return rates.squeeze() if 1 in rates.shape else rates
    return rates.T if style == "matlab" else rates


def _own_name(code: object) -> str:
    named: Any = code if hasattr(code, "__qualname__") else type(code)
    return f"{_OWN}{named.__module__}.{named.__qualname__}"
