"""An evaluation from its config to its report."""

import os
from pathlib import Path
from typing import Any

from unfold_irs.evaluation.harness import run_plan
from unfold_irs.evaluation.plan import Plan, make_plan, require_figures
from unfold_irs.files.results import RECORD, Study, load_studies, subfolders_with_runs
from unfold_irs.files.runs import claimed, read_record
from unfold_irs.reporting.report import OUTPUTS, write_report

PRESENTATION = ("title", "figures", "baseline")  # these change no saved number


def evaluate(config: dict[str, Any], folder: Path, command: str = "") -> list[Study]:
    """Run one experiment into ``folder``, or carry on there."""
    return _carry_out(make_plan(config), folder, command)


def evaluate_parts(
    configs: dict[str, dict[str, Any]], title: str, folder: Path, command: str = ""
) -> list[Study]:
    """Run several experiments into subfolders, and report them together."""
    plans = {name: make_plan(config) for name, config in configs.items()}
    with claimed(
        folder / RECORD, {"title": title, "parts": list(plans)}, command, OUTPUTS, ("title",)
    ):
        for name, plan in plans.items():  # refuse a changed config before hours are spent
            with claimed(folder / name / RECORD, plan.record(), command, OUTPUTS, PRESENTATION):
                pass
        for name, plan in plans.items():
            _carry_out(plan, folder / name, command)
        return _report(folder, title)


def redraw(
    sources: list[Path], folder: Path, command: str = "", look: dict[str, Any] | None = None
) -> list[Study]:
    """Present the results saved in or under ``sources`` as one report in ``folder``.

    Args:
        look: other values for the keys in `PRESENTATION`.
    """
    look = look or {}
    require_figures(look.get("figures", []))
    recorded = None
    if [x.resolve() for x in sources] == [folder.resolve()]:
        if (folder / RECORD).exists():
            recorded = read_record(folder / RECORD)["config"]
        else:  # jobs never merged: the new record has to name them, not its own folder
            sources = subfolders_with_runs(folder) or sources
    studies = load_studies(sources)
    if "baseline" in look and all(x.method != look["baseline"] for s in studies for x in s.cells):
        raise ValueError(f"baseline: expected a method of these results, got {look['baseline']!r}")
    config = recorded or {
        "title": studies[0].config["title"] if len(studies) == 1 else "Merged results",
        "merged": [os.path.relpath(x.resolve(), folder.resolve()) for x in sources],
    }
    for study in studies:
        study.config.update({k: v for k, v in look.items() if k != "title" or len(studies) == 1})
    with claimed(folder / RECORD, config, command, OUTPUTS, ("title", "merged")):
        write_report(studies, folder, str(look.get("title", config["title"])))
    return studies


def _carry_out(plan: Plan, folder: Path, command: str) -> list[Study]:
    with claimed(folder / RECORD, plan.record(), command, OUTPUTS, PRESENTATION):
        run_plan(plan, folder)
        return _report(folder, str(plan.config["title"]))


def _report(folder: Path, title: str) -> list[Study]:
    studies = load_studies([folder])
    write_report(studies, folder, title)
    return studies
