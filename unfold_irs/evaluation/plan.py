"""A checked evaluation config: which methods run at which points of the sweep."""

import itertools
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

from unfold_irs.channels.scenario import Scenario, changed_fields
from unfold_irs.core import limits
from unfold_irs.core.checks import require_choice, require_flag, require_keys
from unfold_irs.dataset import GOAL_DEFAULTS, require_one_source
from unfold_irs.evaluation import sweep
from unfold_irs.evaluation.code_hashes import PACKAGE, package_digest
from unfold_irs.evaluation.draws import FileDraws, configured_file
from unfold_irs.evaluation.interpolations import Interpolation, config_at
from unfold_irs.evaluation.methods import REMARKS, Method, configured_methods
from unfold_irs.evaluation.scoring import goal_of
from unfold_irs.evaluation.sweep_point import SweepPoint, point_at
from unfold_irs.results.runs import dotted
from unfold_irs.results.settings import PRESENTATION, main_first
from unfold_irs.results.study import point_key
from unfold_irs.solvers.backend import BACKENDS

_ENTRIES = ("presets", "custom")
_KEYS = (
    *("name", "seed", "draws", "chunk_size", "precision", "history"),
    *(*sweep.POINT_SETTINGS, *PRESENTATION),
    *("methods", *_ENTRIES, "weights", "layer", "blind_row", "recompute"),
    *("sweep", "cases", "profile", "save_solutions"),
    *("scenario", "channels", "link_gains", "data", "pilots"),
)


@dataclass(frozen=True)
class Plan:
    """Everything that a run does."""

    config: dict[str, Any]
    interpolations: list[Interpolation]
    axes: dict[str, list[Any]]
    points: list[SweepPoint]
    notices: list[str]
    package: str  #: a hash of this package's code

    @property
    def names(self) -> list[str]:
        """The name of the method in each row."""
        return [method.name for method in self.points[0].methods]

    def code(self, place: int, row: int) -> dict[str, str]:
        """Hashes of all that the results of a method at a point depend on, beside the config."""
        point = self.points[place]
        method = point.methods[row]
        interpolated = {
            f"the value of {each.key}": point_key(each.values[place])
            for each in self.interpolations
            if _affects(each, method)
        }
        return {PACKAGE: self.package} | point.code | method.code | interpolated


def make_plan(
    config: dict[str, Any],
    given: Collection[str] = (),
    interpolations: Sequence[Interpolation] = (),
) -> Plan:
    """Check ``config``, and load what it names, before anything is written.

    Args:
        given: the keys that the user set. A method that was asked for is never left out.
        interpolations: the keys of ``config`` that were written with ``${...}``.
    """
    config = require_keys("config", config, _KEYS) | {"title": config["title"] or config["name"]}
    require_choice("backend", config["backend"], BACKENDS)
    if config["history"] is not None:
        limits.require_within("history", config["history"], limits.MAX_HISTORY, minimum=0)
    if config["save_solutions"] is not None:
        require_choice("save_solutions", config["save_solutions"], ("mat", "npz"))
    axes, interpolations = sweep.configured_axes(config), list(interpolations)
    grid = sweep.points_of(axes)
    _require_sweepable(config, interpolations)
    configs = [config_at(config, interpolations, place) for place in range(len(grid))]
    methods, notices = _methods_at_each(configs, given)
    require_one_source(config, given)
    has_pilots = any(map(sweep.pilots_at, configs, grid))
    file, about_file = configured_file(config, [x for each in methods for x in each], has_pilots)
    points = [point_at(*each, file) for each in zip(configs, grid, methods, strict=True)]
    if require_flag("blind_row", config["blind_row"]):
        points = _with_blind_row(config, points)
    _check_references(config, [method.name for method in points[0].methods])
    _require_within_limits(config, points)
    points, left_out = _with_able_methods(points)
    notices += _overruled(config, axes) + left_out + about_file + _about_channels(points)
    return Plan(config, interpolations, axes, points, notices, package_digest())


def _affects(each: Interpolation, method: Method) -> bool:
    if each.path[0] not in _ENTRIES:
        return each.is_per_point
    is_its_own = len(each.path) == 1 or str(each.path[1]) == method.entry
    return is_its_own and not (len(each.path) == 3 and each.path[2] in REMARKS)


def _require_sweepable(config: dict[str, Any], interpolations: list[Interpolation]) -> None:
    """Refuse an interpolation that would change a key of the whole run from point to point."""
    for each in interpolations:
        is_constant = all(value == each.value_in(config) for value in each.values)
        if not (each.is_per_point or is_constant or each.key == "data.power_dbm"):
            raise ValueError(
                f"{each.key}: {each.text} changes along the sweep, but a run has one {each.key}; "
                "with -m, each point is a run of its own"
            )


def _methods_at_each(
    configs: list[dict[str, Any]], given: Collection[str]
) -> tuple[list[list[Method]], list[str]]:
    """The methods at each point, built anew only where their keys differ; and notices."""
    methods, notices = configured_methods(configs[0], given)
    at_each = [methods]
    for before, config in itertools.pairwise(configs):
        is_same = all(before[section] == config[section] for section in _ENTRIES)
        at_each.append(at_each[-1] if is_same else configured_methods(config, given)[0])
    return at_each, notices


def _overruled(config: dict[str, Any], axes: Collection[str]) -> list[str]:
    cases = sweep.configured_cases(config)
    keys = {f"scenario.{name}": name for name in changed_fields(Scenario(**config["scenario"]))}
    for key, value in dotted({name: config[name] for name in ("channels", "pilots")}).items():
        if value is not None:
            keys[key] = key if key in axes else key.removeprefix("channels.")
    keys |= {x: x for x in (*GOAL_DEFAULTS, "states", "outage") if config[x] is not None}
    keys |= {f"{name} in cases": name for case in cases.values() for name in case}
    return [f"{key} is ignored: sweep.{x} sets it." for key, x in keys.items() if x in axes]


def _about_channels(points: list[SweepPoint]) -> list[str]:
    files = [point.channels for point in points if isinstance(point.channels, FileDraws)]
    notices = list(dict.fromkeys(notice for file in files for notice in file.notices))
    has_error = any(x.settings["estimation_error"] or x.channels.has_covariance for x in points)
    if any(point.outage for point in points) and not has_error:
        notices.append("outage changes nothing here: without estimation_error, channels are exact.")
    return notices


def _check_references(config: dict[str, Any], names: list[str]) -> None:
    """Check the keys that name methods."""
    if config["baseline"] not in (*config["presets"], *names):
        raise ValueError(f"baseline: expected the name of a method, got {config['baseline']!r}")
    if config["score"] is not None:
        require_choice("score", config["score"], dict.fromkeys(names))
    flags = ("arithmetic", "training")
    profile = require_keys("profile", config["profile"], ("draws", "compile", *flags))
    limits.require_within("profile.draws", profile["draws"], limits.MAX_DRAWS, minimum=0)
    for name in flags:
        require_flag(f"profile.{name}", profile[name])
    for key, value, known in (
        ("recompute", config["recompute"], names),
        ("profile.compile", profile["compile"], [*config["presets"], *names]),
    ):
        if not isinstance(value, bool | list):
            raise ValueError(f"{key}: expected true, false or a list of methods, got {value!r}")
        for name in value if isinstance(value, list) else ():
            require_choice(key, name, dict.fromkeys(known))


def _with_blind_row(config: dict[str, Any], points: list[SweepPoint]) -> list[SweepPoint]:
    """Under ``outage``, add a row for the main method as it designs for exact channels."""
    point = next((point for point in points if point.outage), None)
    if point is None or any(method.ignores == "outage" for method in point.methods):
        return points
    sample, names = point.sample(), [method.name for method in point.methods]
    for row in map(names.index, main_first(config, names)):
        method = point.methods[row]
        if not (method.ignores or method.obstacle(sample) or method.blind().name in names):
            return [replace(x, methods=[*x.methods, x.methods[row].blind()]) for x in points]
    return points


def _require_within_limits(config: dict[str, Any], points: list[SweepPoint]) -> None:
    methods = len(points[0].methods)
    names = "draws, sweep and methods" if len(points) > 1 else "draws and methods"
    answers = methods * sum(point.channels.count * point.channels.states for point in points)
    limits.require_total(names, answers, "answers", limits.MAX_ANSWERS)
    files = methods * sum(math.ceil(point.channels.count / point.chunk_size) for point in points)
    limits.require_total("draws and chunk_size", files, "files of results", limits.MAX_CHUNKS)
    largest = max(min(x.chunk_size, x.channels.count) * x.channels.states for x in points)
    held = (config["history"] or 0) * largest
    limits.require_total("history and chunk_size", held, "values", limits.MAX_DRAW_ENTRIES)


def _with_able_methods(points: list[SweepPoint]) -> tuple[list[SweepPoint], list[str]]:
    """``points`` with their ``rows``, and a notice for each method that is missing from some."""
    obstacles = []
    for point in points:
        sample = point.sample()
        goal_of(sample)  # checks what an own objective says of itself
        obstacles.append([method.obstacle(sample) for method in point.methods])
    left_out: dict[tuple[str, str], list[str]] = {}
    for method, found in zip(points[0].methods, zip(*obstacles, strict=True), strict=True):
        if all(found) and method.asked_for:
            raise ValueError(f"methods: {method.name} cannot solve this problem ({found[0]})")
        if reason := next(filter(None, found), None):
            where = "" if all(found) else " at some points"
            left_out.setdefault((where, reason), []).append(method.name)
    able = [tuple(row for row, obstacle in enumerate(x) if obstacle is None) for x in obstacles]
    for point, rows, reasons in zip(points, able, obstacles, strict=True):
        if not rows:
            where = f" at {sweep.in_words(point.swept)}" if point.swept else ""
            raise ValueError(f"methods: none can solve the problem{where} ({reasons[0]})")
    notices = [f"Left out{where}: {', '.join(x)} ({why})." for (where, why), x in left_out.items()]
    return [replace(point, rows=rows) for point, rows in zip(points, able, strict=True)], notices
