"""The keys of a config that say how results are shown, checked before any is computed."""

from collections.abc import Collection
from typing import Any

from unfold_irs.core.checks import (
    nearest_hint,
    require_choice,
    require_flag,
    require_keys,
    require_number,
    require_positive,
)
from unfold_irs.reporting.figures import FIGURES, QUANTITIES
from unfold_irs.reporting.labels import fault_in
from unfold_irs.results.runs import dotted


def check_presentation(
    config: dict[str, Any], methods: Collection[str], settings: Collection[str]
) -> None:
    """Check those of the keys that ``config`` has. It may name ``methods`` and ``settings``."""
    _check_axis_labels(config.get("axis_labels") or {}, settings)
    figures, shown = config.get("figures", []), config.get("figure_methods", "all")
    if not isinstance(figures, list):
        raise ValueError(f"figures: expected a list, got {figures!r}")
    for name in figures:
        require_choice("figures", name, FIGURES)
    if shown not in ("auto", "all"):
        if not isinstance(shown, list) or not shown:
            raise ValueError(f"figure_methods: expected auto, all or a list, got {shown!r}")
        for name in shown:
            require_choice("figure_methods", name, sorted(map(str, methods)))
    for name in ("shares", "beyond_training"):
        require_flag(name, config.get(name, False))
    if quoted := require_keys("quoted", config.get("quoted"), ("source", "axis", "results")):
        _check_quoted(quoted, settings)
    for section in ("presets", "custom"):
        for name, entry in (config.get(section) or {}).items():
            if entry.get("math") and (fault := fault_in(str(entry.get("label", "")))):
                raise ValueError(f"{section}.{name}.label: cannot set the mathematics; {fault}")


def _check_axis_labels(labels: Any, settings: Collection[str]) -> None:
    if not isinstance(labels, dict):
        raise ValueError(f"axis_labels: expected names with their texts, got {labels!r}")
    for name, text in dotted(labels).items() if labels else ():
        if name not in (*QUANTITIES, *settings):
            hint = nearest_hint(name, (*QUANTITIES, *settings))
            raise ValueError(
                f"axis_labels.{name}: expected a swept key, such as num_tiles, or one of "
                f"{', '.join(QUANTITIES)}.{hint}"
            )
        if text is not None and not isinstance(text, str):
            raise ValueError(f"axis_labels.{name}: expected text, got {text!r}")
        if text and (fault := fault_in(text)):
            raise ValueError(f"axis_labels.{name}: cannot set the mathematics; {fault}")


def _check_quoted(quoted: dict[str, Any], settings: Collection[str]) -> None:
    if not isinstance(quoted.get("source"), str) or not isinstance(quoted.get("results"), dict):
        raise ValueError("quoted: expected a source, and results as a mapping from labels")
    for label, result in quoted["results"].items():
        where = f"quoted.results.{label}"
        result = require_keys(where, result, ("value", "seconds"))
        numbers = [result.get("value")]
        if isinstance(curve := numbers[0], dict):
            require_choice("quoted.axis", quoted.get("axis"), sorted(settings))
            numbers = [*curve, *curve.values()]
        for number in numbers:
            require_number(f"{where}.value", number)
        require_positive(f"{where}.seconds", result.get("seconds", 1))
