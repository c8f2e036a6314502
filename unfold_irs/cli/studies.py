"""An evaluation from its config to its report: where running and reporting meet."""

import os
import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from unfold_irs.core.checks import require_choice
from unfold_irs.evaluation.harness import run_plan
from unfold_irs.evaluation.interpolations import Interpolation
from unfold_irs.evaluation.plan import Plan, make_plan
from unfold_irs.evaluation.resuming import SavedResults
from unfold_irs.evaluation.sweep import CASE, FIELDS
from unfold_irs.reporting.options import check_presentation
from unfold_irs.reporting.report import write_report
from unfold_irs.results.folder import (
    OUTPUTS,
    RECORD,
    load_studies,
    read_evaluation,
    subfolders_with_runs,
)
from unfold_irs.results.runs import claimed, dotted, locked
from unfold_irs.results.settings import PRESENTATION
from unfold_irs.results.study import Study, relabelled


def evaluate(
    config: dict[str, Any],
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
    parts: dict[str, tuple[dict[str, Any], list[Interpolation]]],
    title: str,
    folder: Path,
    command: str = "",
    given: Collection[str] = (),
) -> list[Study]:
    """Run several experiments, each a config and its interpolations, with one report."""
    plans = {name: _checked_plan(config, given, x) for name, (config, x) in parts.items()}
    for name, plan in plans.items():  # refuse a changed config before hours are spent
        SavedResults(plan, folder / name)
    recorded = read_evaluation(folder / RECORD)["config"] if (folder / RECORD).exists() else {}
    only_grows = "parts" in recorded and set(recorded["parts"]) <= plans.keys()
    may_change = ("title", "parts") if only_grows else ("title",)
    config = {"title": title, "parts": list(plans)}
    with claimed(folder / RECORD, config, command, OUTPUTS, may_change):
        studies = [x for name in plans for x in _carry_out(plans[name], folder / name, command)]
        write_report(studies, folder, title)
        return studies


def redraw(
    sources: list[Path], folder: Path, command: str = "", changes: dict[str, Any] | None = None
) -> list[Study]:
    """Present the results saved in or under ``sources`` as one report in ``folder``.

    Args:
        changes: the values that the user set, as a config has them.
    """
    changes, recorded = changes or {}, None
    if [x.resolve() for x in sources] == [folder.resolve()]:
        if (folder / RECORD).exists():
            recorded = read_evaluation(folder / RECORD)["config"]
        else:  # jobs never merged: the new record has to name them, not its own folder
            sources = subfolders_with_runs(folder) or sources
    studies = load_studies(sources)
    _check_changes(changes, studies)
    config = recorded or {
        "title": studies[0].config["title"] if len(studies) == 1 else "Merged results",
        "merged": [os.path.relpath(x.resolve(), folder.resolve()) for x in sources],
    }
    presentation = {key: changes[key] for key in changes.keys() & PRESENTATION}
    title = str(presentation.get("title", config["title"]))
    if len(studies) > 1:  # each keeps its own, under that of the page
        presentation.pop("title", None)
    for study in studies:
        study.config.update(presentation)
    entries = changes.get("presets", {}) | changes.get("custom", {})
    studies = [relabelled(study, entries) for study in studies]
    merge = claimed(folder / RECORD, config, command, OUTPUTS, ("title", "merged"))
    with locked(folder) if recorded else merge:
        write_report(studies, folder, title)
    return studies


def _check_changes(changes: dict[str, Any], studies: list[Study]) -> None:
    """A redraw takes labels and the presentation; any other key, only as the runs had it."""
    methods = list(dict.fromkeys(result.method for study in studies for result in study.results))
    runs = [dotted(record["config"]) for study in studies for record in study.records]
    for key, value in dotted(changes).items() if changes else ():
        if label := re.fullmatch(r"(?:presets|custom)\.(.+)\.(?:label|math)", key):
            require_choice(f"the method in {key}", label[1], methods)
        elif key in ("baseline", "score") and value is not None:
            require_choice(key, value, methods)
        elif key.split(".")[0] not in PRESENTATION and any(x.get(key) != value for x in runs):
            raise ValueError(
                f"{key}: redraw computes nothing, so it cannot apply this key. It takes "
                f"presets.NAME.label, custom.NAME.label and {', '.join(PRESENTATION)}"
            )
    axes = {name for study in studies for name in _axis_names(study.config, study.axes)}
    check_presentation(changes, methods, axes)


def _checked_plan(
    config: dict[str, Any], given: Collection[str], interpolations: Sequence[Interpolation]
) -> Plan:
    plan = make_plan(config, given, interpolations)
    methods = {*config["presets"], *plan.names}
    check_presentation(plan.config, methods, _axis_names(plan.config, plan.axes))
    return plan


def _axis_names(config: dict[str, Any], swept: Collection[str]) -> set[str]:
    """What may be on an axis: a swept setting or, among merged runs, any key."""
    return {CASE, *FIELDS, *swept, *dotted(config)}


def _carry_out(plan: Plan, folder: Path, command: str) -> list[Study]:
    with locked(folder):
        reused = run_plan(SavedResults(plan, folder), command)
        (study,) = load_studies([folder])
        study.notices[:0] = [*reused, *plan.notices]
        write_report([study], folder, str(plan.config["title"]))
        return [study]
