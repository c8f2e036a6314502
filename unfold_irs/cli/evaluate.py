"""``python evaluate.py`` and ``unfold-irs-evaluate``."""

import atexit
import os
import re
import shutil
import uuid
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from unfold_irs.cli import app
from unfold_irs.cli.arguments import prepared
from unfold_irs.evaluation.interpolations import find_interpolations
from unfold_irs.results.folder import runs_under
from unfold_irs.results.runs import dotted
from unfold_irs.results.settings import PRESENTATION

_NOT_OF_A_RUN = ("parts", "redraw")


def main() -> None:
    """Evaluate as the command line says."""
    app.launch(_task, "evaluate")


class MergeJobs(Callback):
    """After a multirun, under any launcher, write one report on all its jobs.

    Each job may have another ``output_dir``, and run in another process with a copy of this
    object. So it leaves the name of its folder in a file.
    """

    names: Path | None = None

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        self.names = Path(config.hydra.sweep.dir).absolute() / f".jobs-{uuid.uuid4().hex}"
        atexit.register(shutil.rmtree, self.names, ignore_errors=True)

    def on_job_end(self, config: DictConfig, job_return: Any, **_: Any) -> None:
        if self.names is not None:
            self.names.mkdir(parents=True, exist_ok=True)
            name = self.names / f"{config.hydra.job.num:09d}"
            name.write_text(config.hydra.runtime.output_dir, "utf-8")

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        from unfold_irs.cli.studies import redraw

        assert self.names is not None
        try:
            jobs = [Path(name.read_text("utf-8")) for name in sorted(self.names.iterdir())]
            shutil.rmtree(self.names)
            parents = list(dict.fromkeys(job.parent for job in jobs))
            folder = Path(os.path.commonpath(parents))
            runs = [run for parent in parents for run in runs_under(parent)]
            if Path.cwd().is_relative_to(folder) and folder != self.names.parent:
                folder, runs = Path("merged"), jobs  # not among the user's other files
            _show(redraw(runs, folder, app.command()), folder)
        except (ValueError, OSError) as error:  # Hydra would turn it into a warning
            raise SystemExit(f"error: the jobs are saved, but not merged: {error}") from None


def _task(config: DictConfig) -> float:
    """Run or redraw, and return the score that Hydra's sweepers optimise."""
    from unfold_irs.cli import studies as run  # Matplotlib loads slowly; --help need not wait

    folder, settings = app.output_folder(config), app.resolved(config)
    parts, saved = settings.pop("parts"), settings.pop("redraw")
    given = app.given_keys()
    try:
        if saved is not None:
            names = saved if isinstance(saved, list) else [saved]
            sources = [Path(str(name)).expanduser() for name in names]
            if len(sources) == 1 and "output_dir" not in given and HydraConfig.get().run.dir == ".":
                folder = sources[0]
            studies = run.redraw(sources, folder, app.command(), _changes(config))
        elif parts:
            configs = {}
            for name, overrides in parts.items():
                part = _composed_part(name, overrides)
                plain = {k: x for k, x in app.resolved(part).items() if k not in _NOT_OF_A_RUN}
                configs[name] = plain, find_interpolations(part, app.resolved)
            title = str(settings["title"])
            studies = run.evaluate_parts(configs, title, folder, app.command(), given)
        else:
            interpolations = find_interpolations(config, app.resolved)
            studies = run.evaluate(settings, folder, app.command(), given, interpolations)
    except KeyboardInterrupt:
        app.say_how_to_resume(folder)
        raise
    if not app.is_multirun():
        _show(studies, folder)
    return _score(studies[0])


def _changes(config: DictConfig) -> dict[str, Any]:
    """What the user set, or is not the default for another reason, as `redraw` takes it."""
    given, settings = app.given_keys(), app.resolved(config)
    defaults = dotted(app.resolved(hydra.compose("evaluate")))
    changes: dict[str, Any] = {}
    for key, value in dotted(settings).items():
        if key != "redraw" and (key in given or value != defaults.get(key)):
            top = key.partition(".")[0]
            changes |= {top: settings[top]} if top in PRESENTATION else {key: value}
    return changes


def _score(study: Any) -> float:
    from unfold_irs.reporting.statistics import score, scored_method

    overrides = HydraConfig.get().overrides.task
    entries = (re.match(r"\+*(?:presets|custom)\.([^.=]+)", x) for x in reversed(overrides))
    method = scored_method(study, [found[1] for found in entries if found])
    results = [result for result in study.results if result.method == method]
    value, goal = score(results), results[0].goal
    if app.is_multirun():
        direction = "higher" if goal.maximised else "lower"
        print(f"score: {value:.6g} ({goal.label} of {method}; {direction} is better)")
        app.require_sweeper_direction(goal.maximised)
    return value


def _composed_part(name: str, overrides: list[str]) -> DictConfig:
    """The experiment ``name`` with the part's own overrides, and then the user's."""
    typed = [
        x for x in HydraConfig.get().overrides.task if not x.startswith(("experiment=", "title="))
    ]
    own = [prepared(override, multirun=False) for override in overrides]
    return hydra.compose("evaluate", [f"experiment={name}", *own, *typed])


def _show(studies: list[Any], folder: Path) -> None:
    from unfold_irs.reporting.terminal import print_study

    for study in studies:
        print_study(study)
    print(f"\nWrote {folder / 'report.html'}, with summary.csv, instances.csv and the figures.")
