"""An evaluation from its config to its report."""

import os
from pathlib import Path
from typing import Any

from unfold_irs.evaluation.harness import run_plan
from unfold_irs.evaluation.plan import Plan, make_plan
from unfold_irs.evaluation.report import OUTPUTS, write_report
from unfold_irs.evaluation.results import RECORD, Study, load_studies, subfolders_with_runs
from unfold_irs.runs import claimed, read_record

_PRESENTATION = ("title", "figures", "baseline")  # these change no saved number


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
            with claimed(folder / name / RECORD, plan.record(), command, OUTPUTS, _PRESENTATION):
                pass
        for name, plan in plans.items():
            _carry_out(plan, folder / name, command)
        return _report(folder, title)


def redraw(folder: Path) -> list[Study]:
    """Present the results saved in ``folder`` again; jobs of a multirun there are merged."""
    if not (folder / RECORD).exists():
        return merge_jobs(folder)
    config = read_record(folder / RECORD)["config"]
    with claimed(folder / RECORD, config, "", OUTPUTS):
        return _report(folder, str(config["title"]))


def merge(sources: list[Path], folder: Path, command: str = "") -> list[Study]:
    """One report in ``folder`` on the results saved in ``sources``."""
    studies = load_studies(sources)
    title = str(studies[0].config["title"]) if len(studies) == 1 else "Merged results"
    config = {
        "title": title,
        "merged": [os.path.relpath(x.resolve(), folder.resolve()) for x in sources],
    }
    with claimed(folder / RECORD, config, command, OUTPUTS, ("title", "merged")):
        write_report(studies, folder, title)
    return studies


def merge_jobs(folder: Path, command: str = "") -> list[Study]:
    """One report on the jobs of the multirun in ``folder``."""
    return merge(subfolders_with_runs(folder) or [folder], folder, command)


def _carry_out(plan: Plan, folder: Path, command: str) -> list[Study]:
    with claimed(folder / RECORD, plan.record(), command, OUTPUTS, _PRESENTATION):
        run_plan(plan, folder)
        return _report(folder, str(plan.config["title"]))


def _report(folder: Path, title: str) -> list[Study]:
    studies = load_studies([folder])
    write_report(studies, folder, title)
    return studies
