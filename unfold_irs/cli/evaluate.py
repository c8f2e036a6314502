"""``python evaluate.py`` and ``unfold-irs-evaluate``."""

import re
import warnings
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from unfold_irs.cli import app
from unfold_irs.cli.arguments import prepared


def main() -> None:
    """Evaluate as the command line says."""
    app.launch(_task, "evaluate")


class MergeJobs(Callback):
    """After a multirun, under any launcher, write one report on all its jobs."""

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        from unfold_irs.cli.studies import redraw
        from unfold_irs.results.folder import subfolders_with_runs

        folder = Path(config.hydra.sweep.dir)
        try:
            _show(redraw(subfolders_with_runs(folder), folder, app.command()), folder)
        except (ValueError, OSError) as error:  # Hydra would turn it into a warning
            raise SystemExit(f"error: the jobs are saved, but not merged: {error}") from None


def _task(config: DictConfig) -> float:
    """Run or redraw, and return the score that Hydra's sweepers optimise."""
    from unfold_irs.cli import studies as run  # Matplotlib loads slowly; --help need not wait

    folder, settings = app.output_folder(config), app.resolved(config)
    parts, saved = settings.pop("parts"), settings.pop("redraw")
    given = app.given_keys(config)
    try:
        if saved is not None:
            sources = [
                Path(str(x)).expanduser() for x in (saved if isinstance(saved, list) else [saved])
            ]
            folder = sources[0] if len(sources) == 1 and "output_dir" not in given else folder
            look = {key: settings[key] for key in run.PRESENTATION if key in given}
            studies = run.redraw(sources, folder, app.command(), look)
        elif parts:
            configs = {name: _part(name, overrides) for name, overrides in parts.items()}
            title = str(settings["title"])
            studies = run.evaluate_parts(configs, title, folder, app.command(), given)
        else:
            studies = run.evaluate(settings, folder, app.command(), given, _links(config))
    except KeyboardInterrupt:
        app.say_how_to_resume(folder)
        raise
    if not app.is_multirun():
        _show(studies, folder)
    return _score(studies[0])


def _score(study: Any) -> float:
    from unfold_irs.reporting.statistics import score, scored_method

    overrides = HydraConfig.get().overrides.task
    entries = (re.match(r"\+*(?:presets|custom)\.([^.=]+)", x) for x in reversed(overrides))
    method = scored_method(study, [found[1] for found in entries if found])
    cells = [cell for cell in study.cells if cell.method == method]
    value, goal = score(cells), cells[0].goal
    if app.is_multirun():
        direction = "higher" if goal.maximised else "lower"
        print(f"score: {value:.6g} ({goal.label} of {method}; {direction} is better)")
        _warn_of_wrong_direction(HydraConfig.get().sweeper.get("direction"), goal.maximised)
    return value


def _warn_of_wrong_direction(direction: object, maximised: bool) -> None:
    """Optuna minimises by default, and would search for the worst settings."""
    wanted = "maximize" if maximised else "minimize"
    if direction is not None and wanted not in str(direction).lower():
        warnings.warn(f"this objective needs hydra.sweeper.direction={wanted}", stacklevel=1)


def _links(config: DictConfig) -> list[Any]:
    from unfold_irs.evaluation.interpolations import links_of

    return links_of(config, app.resolved)


def _part(name: str, overrides: list[str]) -> tuple[dict[str, Any], list[Any]]:
    """The experiment ``name`` with the part's own overrides, and then the user's."""
    typed = [
        x for x in HydraConfig.get().overrides.task if not x.startswith(("experiment=", "title="))
    ]
    own = [prepared(override, multirun=False) for override in overrides]
    config = hydra.compose("evaluate", [f"experiment={name}", *own, *typed])
    settings = app.resolved(config)
    del settings["parts"], settings["redraw"]
    return settings, _links(config)


def _show(studies: list[Any], folder: Path) -> None:
    from unfold_irs.reporting.terminal import print_study

    for study in studies:
        print_study(study)
    print(f"\nWrote {folder / 'report.html'}, with summary.csv, instances.csv and the figures.")
