"""An evaluation from its config to its report: where running and reporting meet."""

import os
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from unfold_irs.evaluation.harness import run_plan
from unfold_irs.evaluation.interpolations import Link
from unfold_irs.evaluation.plan import Plan, make_plan
from unfold_irs.evaluation.resuming import Ledger
from unfold_irs.evaluation.sweep import CASE, FIELDS
from unfold_irs.reporting.options import check_presentation
from unfold_irs.reporting.report import write_report
from unfold_irs.results.folder import (
    OUTPUTS,
    PRESENTATION,
    RECORD,
    load_studies,
    read_evaluation,
    subfolders_with_runs,
)
from unfold_irs.results.runs import claimed, dotted, locked
from unfold_irs.results.study import Study

__all__ = ["PRESENTATION", "evaluate", "evaluate_parts", "redraw"]


def evaluate(
    config: dict[str, Any],
    folder: Path,
    command: str = "",
    given: Collection[str] = (),
    links: Sequence[Link] = (),
) -> list[Study]:
    """Run one experiment into ``folder``, or carry on there.

    Args:
        given: the keys of ``config`` that the user set.
        links: the keys that were written with ``${...}``.
    """
    return _carry_out(_checked_plan(config, given, links), folder, command)


def evaluate_parts(
    parts: dict[str, tuple[dict[str, Any], list[Link]]],
    title: str,
    folder: Path,
    command: str = "",
    given: Collection[str] = (),
) -> list[Study]:
    """Run several experiments, each a config and its links, into subfolders, with one report."""
    plans = {name: _checked_plan(config, given, links) for name, (config, links) in parts.items()}
    for name, plan in plans.items():  # refuse a changed config before hours are spent
        Ledger(plan, folder / name)
    recorded = read_evaluation(folder / RECORD)["config"] if (folder / RECORD).exists() else {}
    only_grows = "parts" in recorded and set(recorded["parts"]) <= plans.keys()
    may_change = ("title", "parts") if only_grows else ("title",)
    config = {"title": title, "parts": list(plans)}
    with claimed(folder / RECORD, config, command, OUTPUTS, may_change):
        studies = [x for name in plans for x in _carry_out(plans[name], folder / name, command)]
        write_report(studies, folder, title)
        return studies


def redraw(
    sources: list[Path], folder: Path, command: str = "", look: dict[str, Any] | None = None
) -> list[Study]:
    """Present the results saved in or under ``sources`` as one report in ``folder``.

    Args:
        look: other values for the keys in `PRESENTATION`.
    """
    look = look or {}
    recorded = None
    if [x.resolve() for x in sources] == [folder.resolve()]:
        if (folder / RECORD).exists():
            recorded = read_evaluation(folder / RECORD)["config"]
        else:  # jobs never merged: the new record has to name them, not its own folder
            sources = subfolders_with_runs(folder) or sources
    studies = load_studies(sources)
    methods = {cell.method for study in studies for cell in study.cells}
    for key in look.keys() & {"baseline", "score"}:
        if look[key] not in methods:
            raise ValueError(f"{key}: expected a method of these results, got {look[key]!r}")
    check_presentation(look, methods, {x for y in studies for x in _axis_names(y.config)})
    config = recorded or {
        "title": studies[0].config["title"] if len(studies) == 1 else "Merged results",
        "merged": [os.path.relpath(x.resolve(), folder.resolve()) for x in sources],
    }
    title = str(look.get("title", config["title"]))
    for study in studies:
        study.config.update({k: v for k, v in look.items() if k != "title" or len(studies) == 1})
    merge = claimed(folder / RECORD, config, command, OUTPUTS, ("title", "merged"))
    with locked(folder) if recorded else merge:
        write_report(studies, folder, title)
    return studies


def _checked_plan(config: dict[str, Any], given: Collection[str], links: Sequence[Link]) -> Plan:
    plan = make_plan(config, given, links)
    check_presentation(plan.config, {*config["presets"], *plan.names}, _axis_names(plan.config))
    return plan


def _axis_names(config: dict[str, Any]) -> set[str]:
    """What may be on an axis: a swept setting or, among merged runs, any key."""
    return {CASE, *FIELDS, *dotted(config)}


def _carry_out(plan: Plan, folder: Path, command: str) -> list[Study]:
    with locked(folder):
        reused = run_plan(Ledger(plan, folder), command)
        (study,) = load_studies([folder])
        study.remarks.extend([*reused, *plan.notices])
        write_report([study], folder, str(plan.config["title"]))
        return [study]
