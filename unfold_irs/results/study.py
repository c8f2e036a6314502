"""Results in memory: one for each method and point, and the study that they make up."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from unfold_irs.results.chunks import Example, Goal

Item = TypeVar("Item")
Key = TypeVar("Key", bound=Hashable)
#: A method that would leave fewer common draws, as a share of the best one's, is not compared.
_LEAST_COMMON_SHARE = 0.5


@dataclass(frozen=True)
class Result:
    """One method at one point of a sweep: a row of the tables."""

    method: str
    label: str
    point: dict[str, Any]  #: the swept values
    goal: Goal
    values: dict[str, np.ndarray]  #: per instance
    seconds: float  #: per draw
    channels: str  #: their sizes and power, in words
    start: str
    backend: str
    precision: str
    threads: int
    settings: dict[str, Any] = field(default_factory=dict)  #: see `unusual_settings`
    states: int = 1
    outage: float | None = None
    power_cap: float | None = None
    math: bool = False  #: whether the label has mathematics between dollar signs
    solver: str | None = None
    ignores: str | None = None
    multi_start: bool = False
    timing_only: bool = False  #: cut short, to measure the time of an iteration
    weights: str = ""  #: a file, ``"shipped"``, ``"untrained"`` or nothing
    untrained_for: list[str] = field(default_factory=list)
    steps: list[dict[str, float]] = field(default_factory=list)  #: each layer's learned settings
    #: The mean of the best objective so far, by iteration; it may be empty.
    curve: np.ndarray = field(default_factory=lambda: np.empty(0))
    is_curve_raw: bool = False  #: from an earlier release, which saved each iterate's objective
    profile: dict[str, Any] = field(default_factory=dict)
    releases: frozenset[str] = frozenset()
    example: Example | None = None
    common: np.ndarray | None = None  #: the draws that it is compared on; see `on_common_draws`

    @property
    def is_unrolled(self) -> bool:
        """Whether the method is a stack of the paper's layers, or of a user's."""
        return self.solver in ("unfolded", "unfolded_deep")

    @property
    def numbers(self) -> np.ndarray:
        """The number of each draw."""
        return self.values["instance"][:: self.states] // self.states

    @property
    def draws(self) -> int:
        """How many there are."""
        return len(self.numbers)

    @cached_property
    def feasible(self) -> np.ndarray:
        """Whether each draw meets its targets, in all its states."""
        return self.by_draw("feasible") == 1

    @property
    def achieved(self) -> np.ndarray:
        """The objective of the draws that meet their targets."""
        return self.by_draw("objective")[self.feasible]

    @property
    def compared(self) -> np.ndarray:
        """The objective on the `common` draws; nothing, if it misses a target on any of them."""
        if self.common is None:
            return self.achieved
        values = self.achieved[np.isin(self.numbers[self.feasible], self.common)]
        return values if len(values) == len(self.common) else values[:0]

    def by_draw(self, name: str) -> np.ndarray:
        """``values[name]``, averaged over each draw's states."""
        return self.values[name].reshape(self.draws, -1).mean(1)

    def mean(self, name: str) -> float | None:
        """The mean of ``values[name]``, if the method gives it."""
        return float(self.values[name].mean()) if name in self.values else None


@dataclass(frozen=True)
class Study:
    """The runs of one experiment."""

    records: list[dict[str, Any]]
    results: list[Result]
    notices: list[str] = field(default_factory=list)  #: what a reader should know of the runs
    training: list[dict[str, Any]] = field(default_factory=list)  #: rows of ``profile.training``

    @property
    def config(self) -> dict[str, Any]:
        """The config of the first run."""
        return self.records[0]["config"]

    @property
    def name(self) -> str:
        """The experiment's name."""
        return str(self.config["name"])

    @property
    def finished(self) -> list[Result]:
        """The results that were not cut short for timing, if there are any."""
        return [result for result in self.results if not result.timing_only] or self.results

    @cached_property
    def axes(self) -> dict[str, list[Any]]:
        """The values of each setting that has several."""
        names = dict.fromkeys(name for result in self.results for name in result.point)
        axes = {x: distinct(y.point[x] for y in self.results if x in y.point) for x in names}
        return {name: values for name, values in axes.items() if len(values) > 1}

    @property
    def main_axis(self) -> str | None:
        """The swept setting with the most values; of several, the last. Objectives come last."""
        axes = self.axes
        return max(reversed(axes), key=lambda x: (x != "objective", len(axes[x])), default=None)

    def peers_of(self, result: Result) -> list[Result]:
        """The results at the point of ``result``, itself included."""
        return self._by_point[point_key(result.point)]

    def baseline_of(self, result: Result) -> Result:
        """What ``result`` is paired with: the baseline at its point, or else the first method."""
        peers = self.peers_of(result)
        return next((x for x in peers if x.method == self.config["baseline"]), peers[0])

    @cached_property
    def _by_point(self) -> dict[str, list[Result]]:
        return grouped(self.results, lambda result: point_key(result.point))


def grouped(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    """``items`` by their ``key``, all in the order in which they come."""
    groups: dict[Key, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def by_method(results: Iterable[Result]) -> list[list[Result]]:
    """The series of each method."""
    return list(grouped(results, lambda result: result.method).values())


def distinct(values: Iterable[Any]) -> list[Any]:
    """Each of the swept ``values`` once."""
    return [first for first, *_ in grouped(values, point_key).values()]


def counted(count: int, noun: str) -> str:
    """``count`` with the singular or plural of ``noun``."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def point_key(value: Any) -> str:
    """Text that is the same for equal points or swept values, be they written 10 or 10.0."""
    if isinstance(value, dict):
        return repr(sorted((name, point_key(item)) for name, item in value.items()))
    if isinstance(value, list | tuple):
        return repr([point_key(item) for item in value])
    return repr(int(value) if isinstance(value, float) and value.is_integer() else value)


def relabelled(study: Study, entries: dict[str, dict[str, Any]]) -> Study:
    """``study`` with the ``label`` and ``math`` that ``entries`` give, by method."""
    results, notices = [], study.notices
    for result in study.results:
        is_twin = result.ignores == "outage" and result.method not in entries
        entry = entries.get(result.method.removesuffix("_blind" * is_twin), {})
        old = label = result.label
        if entry.get("label") is not None:
            label = str(entry["label"]) + ", ignoring the error" * is_twin
        notices = [label + x[len(old) :] if x.startswith(f"{old} is ") else x for x in notices]
        results.append(replace(result, label=label, math=bool(entry.get("math", result.math))))
    return replace(study, results=results, notices=notices)


def on_common_draws(study: Study) -> Study:
    """``study``, with `Result.common` set wherever some draw misses a target.

    Means over different feasible draws mislead, since a hard target leaves only good channels. So
    all the methods of a figure's panel, along its whole axis, are averaged over the same draws.
    """
    along = None if study.main_axis == "case" else study.main_axis  # cases have nothing in common

    def panel_of(result: Result) -> str:
        return point_key([result.goal.name, {k: x for k, x in result.point.items() if k != along}])

    common = {name: _common_draws(x) for name, x in grouped(study.results, panel_of).items()}
    return replace(study, results=[replace(x, common=common[panel_of(x)]) for x in study.results])


def _common_draws(results: list[Result]) -> np.ndarray | None:
    """The results join one by one, those with the most feasible draws first."""
    if all(result.feasible.all() for result in results):
        return None
    common, *others = sorted((x.numbers[x.feasible] for x in results), key=len, reverse=True)
    least = _LEAST_COMMON_SHARE * len(common)
    for feasible in others:
        if len(shared := np.intersect1d(common, feasible)) >= least:
            common = shared
    return common
