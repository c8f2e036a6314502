"""Results in memory: a cell for each method and point, and the study that they make up."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from unfold_irs.results.chunks import Goal
from unfold_irs.results.example import Example

#: A method that would leave fewer common draws, as a share of the best one's, is not compared.
_LEAST_COMMON_SHARE = 0.5


@dataclass(frozen=True)
class Cell:
    """One method at one point of a sweep."""

    point: dict[str, Any]
    facts: dict[str, Any]  #: method, label, start, backend, precision, threads and the like
    values: dict[str, np.ndarray]  #: per instance
    seconds: float  #: per draw
    history: np.ndarray | None  #: the mean objective after each iteration
    example: Example | None = None
    common: np.ndarray | None = None  #: the draws that it is compared on; see `on_common_draws`

    @property
    def method(self) -> str:
        """The method's name."""
        return self.facts["method"]

    @property
    def goal(self) -> Goal:
        """What ``values["objective"]`` holds."""
        goal = Goal(**self.facts["goal"])
        return goal._replace(omit=tuple(goal.omit))

    @property
    def draws(self) -> int:
        """The number of draws."""
        return len(self.numbers)

    @property
    def numbers(self) -> np.ndarray:
        """The number of each draw."""
        return self.values["instance"][:: self.facts["states"]] // self.facts["states"]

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

    @property
    def iterations(self) -> float | None:
        """The mean number of iterations, if the method tells it."""
        return float(self.values["iterations"].mean()) if "iterations" in self.values else None


@dataclass(frozen=True)
class Study:
    """The runs of one experiment."""

    records: list[dict[str, Any]]
    cells: list[Cell]
    remarks: list[str] = field(default_factory=list)  #: notices that are not saved with the cells
    training: list[dict[str, Any]] = field(default_factory=list)  #: rows of ``profile.training``

    @property
    def config(self) -> dict[str, Any]:
        """The config of the first run."""
        return self.records[0]["config"]

    @property
    def name(self) -> str:
        """The experiment's name."""
        return str(self.config["name"])

    @cached_property
    def axes(self) -> dict[str, list[Any]]:
        """The values of everything that is swept."""
        axes: dict[str, list[Any]] = {}
        for cell in self.cells:
            for name, value in cell.point.items():
                if value not in axes.setdefault(name, []):
                    axes[name].append(value)
        return axes

    @property
    def main_axis(self) -> str | None:
        """The swept setting with the most values; of several, the last. Objectives come last."""
        sizes = {name: len(values) for name, values in self.axes.items() if len(values) > 1}
        return max(reversed(sizes), key=lambda x: (x != "objective", sizes[x]), default=None)

    @property
    def notices(self) -> list[str]:
        """What a reader of the figures should know."""
        found = self.remarks + [notice for cell in self.cells for notice in cell.facts["notices"]]
        if any(cell.draws < cell.facts["draws"] for cell in self.cells):
            found.append("This run is unfinished: some rows have fewer draws than were asked for.")
        if len({x for cell in self.cells for x in cell.facts["releases"]}) > 1:
            earlier = (x.facts["label"] for x in self.cells if x.facts["releases"] != self._latest)
            found.append(
                f"Some or all draws of {'; '.join(dict.fromkeys(earlier))} come from another "
                "release of unfold_irs, whose methods and shipped weights may differ."
            )
        if mixed := [x.facts["label"] for x in self.cells if len(x.facts["releases"]) > 1]:
            found.append(
                f"A row of {'; '.join(dict.fromkeys(mixed))} averages the draws of two releases. "
                "Repeat the run's command to mend it."
            )
        return list(dict.fromkeys(found))

    def peers_of(self, cell: Cell) -> list[Cell]:
        """The cells at the point of ``cell``, itself included."""
        return self._by_point[point_key(cell.point)]

    def baseline_of(self, cell: Cell) -> Cell:
        """What ``cell`` is paired with: the baseline at its point, or else the first method."""
        peers = self.peers_of(cell)
        return next((x for x in peers if x.method == self.config["baseline"]), peers[0])

    @cached_property
    def _by_point(self) -> dict[str, list[Cell]]:
        cells: dict[str, list[Cell]] = {}
        for cell in self.cells:
            cells.setdefault(point_key(cell.point), []).append(cell)
        return cells

    @cached_property
    def _latest(self) -> set[str | None]:
        return {max(x or "" for cell in self.cells for x in cell.facts["releases"])}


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


def on_common_draws(study: Study) -> Study:
    """``study``, with `Cell.common` set wherever some draw misses a target.

    Means over different feasible draws mislead, since a hard target leaves only good channels. So
    all the methods of a figure's panel, along its whole axis, are averaged over the same draws.
    """
    along = None if study.main_axis == "case" else study.main_axis  # cases have nothing in common

    def panel_of(cell: Cell) -> str:
        return point_key([cell.goal.name, {k: x for k, x in cell.point.items() if k != along}])

    panels: dict[str, list[Cell]] = {}
    for cell in study.cells:
        panels.setdefault(panel_of(cell), []).append(cell)
    common = {name: _common_draws(cells) for name, cells in panels.items()}
    return replace(study, cells=[replace(x, common=common[panel_of(x)]) for x in study.cells])


def _common_draws(cells: list[Cell]) -> np.ndarray | None:
    """The cells join one by one, those with the most feasible draws first."""
    if all(cell.feasible.all() for cell in cells):
        return None
    common, *others = sorted((x.numbers[x.feasible] for x in cells), key=len, reverse=True)
    least = _LEAST_COMMON_SHARE * len(common)
    for feasible in others:
        if len(shared := np.intersect1d(common, feasible)) >= least:
            common = shared
    return common
