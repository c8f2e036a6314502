"""The points of a sweep: a grid of settings, over a list of whole cases."""

import itertools
import math
from dataclasses import fields
from typing import Any

from unfold_irs.channels.scenario import Scenario
from unfold_irs.core.checks import require_keys
from unfold_irs.core.limits import MAX_POINTS, require_total
from unfold_irs.dataset import PILOT_KEYS, pilots_section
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


def changes_at(config: dict[str, Any], swept: dict[str, Any]) -> dict[str, Any]:
    """What the point with the values ``swept`` sets, through its case and its other axes."""
    return configured_cases(config).get(swept.get(CASE, ""), {}) | swept


def pilots_at(config: dict[str, Any], swept: dict[str, Any]) -> dict[str, Any]:
    """The section ``pilots`` at a point. A swept length of null stands for known channels."""
    changes = changes_at(config, swept)
    if changes.get("pilots.length", 1) is None:
        return {}
    own = {key: changes[f"pilots.{key}"] for key in PILOT_KEYS if f"pilots.{key}" in changes}
    return pilots_section(config) | own


def is_of_channels(name: str) -> bool:
    """Whether the axis ``name`` is a field of the scenario, or a key of a user's channel model."""
    return name in FIELDS or name.startswith("channels.")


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
    """``section`` by the names of axes, as in ``num_tiles`` and ``pilots.length``."""
    names = list(section) if isinstance(section, dict) else []
    own = [name for name in map(str, names) if name.startswith("channels.")]
    nested = ("scenario", "pilots", "channels")
    of_pilots = [f"pilots.{name}" for name in PILOT_KEYS]
    given = require_keys(key, section, (*FIELDS, *SETTINGS, *of_pilots, *own, *nested))
    scenario, pilots, channels = (given.pop(name, None) for name in nested)
    if channels is not None and not isinstance(channels, dict):  # the functions themselves
        channels = {"_target_": channels}
    given |= require_keys(f"{key}.scenario", scenario, FIELDS)
    for name, keys in (
        ("pilots", require_keys(f"{key}.pilots", pilots, PILOT_KEYS)),
        ("channels", require_keys(f"{key}.channels", channels, channels or ())),
    ):
        given |= {f"{name}.{leaf}": value for leaf, value in keys.items()}
    return given
