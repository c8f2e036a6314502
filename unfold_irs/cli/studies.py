"""An evaluation from its config to its report: where running and reporting meet."""

import os
import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from unfold_irs.core import checks
from unfold_irs.evaluation.harness import run_plan
from unfold_irs.evaluation.interpolations import Interpolation
from unfold_irs.evaluation.plan import Plan, make_plan
from unfold_irs.evaluation.resuming import SavedResults
from unfold_irs.evaluation.sweep import CASE, FIELDS
from unfold_irs.reporting.figures import FIGURES, QUANTITIES
from unfold_irs.reporting.labels import fault_in
from unfold_irs.reporting.report import write_report
from unfold_irs.results.folder import OUTPUTS, RECORD, load_studies, recorded_config, runs_under
from unfold_irs.results.runs import claimed, dotted, locked
from unfold_irs.results.settings import PRESENTATION
from unfold_irs.results.study import Study, relabelled

Config = dict[str, Any]


def evaluate(
    config: Config,
    folder: Path,
    command: str = "",
    given: Collection[str] = (),
    interpolations: Sequence[Interpolation] = (),
) -> list[Study]:
    """Run one experiment into ``folder``, or carry on there.

    Args:
        given: the keys of ``config`` that the user set.
    """
    return _carry_out(_checked_plan(config, given, interpolations), folder, command)


def evaluate_parts(
    parts: dict[str, tuple[Config, list[Interpolation]]],
    title: str,
    folder: Path,
    command: str = "",
    given: Collection[str] = (),
) -> list[Study]:
    """Run several experiments, each a config and its interpolations, with one report."""
    plans = {name: _checked_plan(config, given, x) for name, (config, x) in parts.items()}
    for name, plan in plans.items():  # refuse a changed config before hours are spent
        SavedResults(plan, folder / name)
    recorded = recorded_config(folder)
    only_grows = "parts" in recorded and set(recorded["parts"]) <= plans.keys()
    may_change = ("title", "parts") if only_grows else ("title",)
    config = {"title": title, "parts": list(plans)}
    with claimed(folder / RECORD, config, command, OUTPUTS, may_change):
        studies = [x for name in plans for x in _carry_out(plans[name], folder / name, command)]
        write_report(studies, folder, title)
        return studies


def redraw(
    sources: list[Path], folder: Path, command: str = "", changes: Config | None = None
) -> list[Study]:
    """Present the results saved in or under ``sources`` as one report in ``folder``.

    Args:
        changes: what the user set, by dotted key; but the keys of `PRESENTATION` are whole.
    """
    changes, recorded = changes or {}, {}
    if [x.resolve() for x in sources] == [folder.resolve()]:
        recorded = recorded_config(folder)
        if not recorded:  # jobs never merged: the new record has to name them, not its own folder
            sources = runs_under(folder) or sources
    studies = load_studies(sources)
    presentation, entries = _checked_changes(changes, studies)
    config = recorded or {
        "title": studies[0].config["title"] if len(studies) == 1 else "Merged results",
        "merged": [os.path.relpath(x.resolve(), folder.resolve()) for x in sources],
    }
    title = str(presentation.get("title", config["title"]))
    if len(studies) > 1:  # each keeps its own, under that of the page
        presentation.pop("title", None)
    for study in studies:
        study.config.update(presentation)
    studies = [relabelled(study, entries) for study in studies]
    merge = claimed(folder / RECORD, config, command, OUTPUTS, ("title", "merged"))
    with locked(folder) if recorded else merge:
        write_report(studies, folder, title)
    return studies


def _carry_out(plan: Plan, folder: Path, command: str) -> list[Study]:
    with locked(folder):
        reused = run_plan(SavedResults(plan, folder), command)
        (study,) = load_studies([folder])
        study.notices[:0] = [*reused, *plan.notices]
        write_report([study], folder, str(plan.config["title"]))
        return [study]


def _checked_plan(
    config: Config, given: Collection[str], interpolations: Sequence[Interpolation]
) -> Plan:
    plan = make_plan(config, given, interpolations)
    methods, keys = {*config["presets"], *plan.names}, {*plan.axes, *dotted(plan.config)}
    _check_presentation(plan.config, methods, keys)
    return plan


def _checked_changes(changes: Config, studies: list[Study]) -> tuple[Config, Config]:
    """The presentation, and the labels by method. Any other key has to be as the runs had it."""
    methods = list(dict.fromkeys(result.method for study in studies for result in study.results))
    runs = [dotted(record["config"]) for study in studies for record in study.records]
    labels: Config = {"presets": {}, "custom": {}}
    for key, value in changes.items():
        if label := re.fullmatch(r"(presets|custom)\.(.+)\.(label|math)", key):
            checks.require_choice(f"the method in {key}", label[2], methods)
            labels[label[1]].setdefault(label[2], {})[label[3]] = value
        elif key in ("baseline", "score") and value is not None:
            checks.require_choice(key, value, methods)
        elif key not in PRESENTATION and any(run.get(key) != value for run in runs):
            raise ValueError(
                f"{key}: redraw computes nothing, so it cannot apply this key. It takes "
                f"presets.NAME.label, custom.NAME.label and {', '.join(PRESENTATION)}"
            )
    presentation = {key: changes[key] for key in changes.keys() & PRESENTATION}
    keys = {key for study in studies for key in (*study.axes, *dotted(study.config))}
    _check_presentation(presentation | labels, methods, keys)
    return presentation, labels["presets"] | labels["custom"]


def _check_presentation(config: Config, methods: Collection[str], keys: set[str]) -> None:
    """Check the keys that say how results are shown, before any is computed."""
    settings = {CASE, *FIELDS, *keys}  # among merged runs, any key may be on an axis
    figures, shown = config.get("figures", []), config.get("figure_methods", "all")
    if not isinstance(figures, list):
        raise ValueError(f"figures: expected a list, got {figures!r}")
    for name in figures:
        checks.require_choice("figures", name, FIGURES)
    if shown not in ("auto", "all"):
        if not isinstance(shown, list) or not shown:
            raise ValueError(f"figure_methods: expected auto, all or a list, got {shown!r}")
        for name in shown:
            checks.require_choice("figure_methods", name, sorted(map(str, methods)))
    for name in ("shares", "beyond_training"):
        checks.require_flag(name, config.get(name, False))
    if quoted := checks.require_keys("quoted", config.get("quoted"), ("source", "axis", "results")):
        _check_quoted(quoted, settings)
    if not isinstance(titles := config.get("axis_labels") or {}, dict):
        raise ValueError(f"axis_labels: expected names with their texts, got {titles!r}")
    for name, text in dotted(titles).items() if titles else ():
        if name not in (*QUANTITIES, *settings):
            raise ValueError(
                f"axis_labels.{name}: expected a swept key, such as num_tiles, or one of "
                f"{', '.join(QUANTITIES)}.{checks.nearest_hint(name, (*QUANTITIES, *settings))}"
            )
        if not isinstance(text, str | None):
            raise ValueError(f"axis_labels.{name}: expected text, got {text!r}")
        _check_mathematics(f"axis_labels.{name}", text)
    for section in ("presets", "custom"):
        for name, entry in (config[section] or {}).items():
            if entry.get("math"):
                _check_mathematics(f"{section}.{name}.label", entry.get("label"))


def _check_mathematics(key: str, text: Any) -> None:
    if fault := fault_in(str(text)):
        raise ValueError(f"{key}: cannot set the mathematics; {fault}")


def _check_quoted(quoted: Config, settings: Collection[str]) -> None:
    if not isinstance(quoted.get("source"), str) or not isinstance(quoted.get("results"), dict):
        raise ValueError("quoted: expected a source, and results as a mapping from labels")
    for label, result in quoted["results"].items():
        where = f"quoted.results.{label}"
        result = checks.require_keys(where, result, ("value", "seconds"))
        numbers = [result.get("value")]
        if isinstance(curve := numbers[0], dict):
            checks.require_choice("quoted.axis", quoted.get("axis"), sorted(settings))
            numbers = [*curve, *curve.values()]
        for number in numbers:
            checks.require_number(f"{where}.value", number)
        checks.require_positive(f"{where}.seconds", result.get("seconds", 1))
