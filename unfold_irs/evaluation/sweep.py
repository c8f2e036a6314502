"""The points of a sweep: a grid of settings, over a list of whole cases."""

import itertools
import math
from dataclasses import fields
from typing import Any

from unfold_irs.channels.scenario import Scenario
from unfold_irs.core.checks import require_keys
from unfold_irs.core.limits import MAX_POINTS, require_total
from unfold_irs.results.study import point_key

FIELDS = tuple(field.name for field in fields(Scenario))
#: What can be swept beside the fields of the scenario.
SETTINGS = (
    *("start", "phase_bits", "max_iterations", "objective", "min_rate"),
    *("estimation_error", "outage", "states"),
)
#: What each point has a value of, beside its scenario.
POINT_SETTINGS = (*SETTINGS, "feasible_set", "backend", "threads")
#: The axis whose values are the names under ``cases``.
CASE = "case"


def configured_axes(config: dict[str, Any]) -> dict[str, list[Any]]:
    """The values of each axis that ``sweep`` and ``cases`` give."""
    given = _settings("sweep", config["sweep"])
    axes = {k: v if isinstance(v, list) else [v] for k, v in given.items() if v is not None}
    if cases := configured_cases(config):
        axes = {CASE: list(cases)} | axes
    names = ", ".join("cases" if name == CASE else f"sweep.{name}" for name in axes)
    require_total(names, math.prod(map(len, axes.values())), "points", MAX_POINTS)
    for name, values in axes.items():
        if not values or len(set(map(point_key, values))) < len(values):
            raise ValueError(f"sweep.{name}: expected a list of different values, got {values}")
    return axes


def configured_cases(config: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """The settings of each case, by its name."""
    cases = config["cases"] or {}
    if not isinstance(cases, dict):
        raise ValueError(f"cases: expected a mapping from names to settings, got {cases!r}")
    return {str(name): _settings(f"cases.{name}", case) for name, case in cases.items()}


def points_of(axes: dict[str, list[Any]]) -> list[dict[str, Any]]:
    """Every combination of the values of ``axes``."""
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def key_of(name: str) -> str:
    """The dotted key that the axis ``name`` sets."""
    return f"scenario.{name}" if name in FIELDS else name


def in_words(point: dict[str, Any]) -> str:
    """``point`` as it would be typed."""
    return " ".join(f"{name}={value}" for name, value in point.items())


def _settings(key: str, section: Any) -> dict[str, Any]:
    given = require_keys(key, section, (*FIELDS, *SETTINGS, "scenario"))
    return given | require_keys(f"{key}.scenario", given.pop("scenario", None), FIELDS)
