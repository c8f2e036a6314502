"""The panels that need only the channels. Problems and points hold one instance."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from unfold_irs.core.constants import NATS_PER_BIT
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.rates import reception_at, user_nats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#882255", "#999933")
_MOST_TICKS = 10
_GAIN_RANGE_DB = 50


def colours(groups: np.ndarray) -> np.ndarray:
    """The colour of each of ``groups``."""
    return np.take(COLOURS, groups, mode="wrap")


def decibels(power: np.ndarray) -> np.ndarray:
    """10 log10, with zero at -300 dB."""
    return 10 * np.log10(np.maximum(power, 1e-30))


def rates(problem: Problem, point: Point, axes: "Axes") -> None:
    """A bar for each user, and a line at each group's ``min_rate``."""
    order, edges = _users_by_group(problem, axes)
    heights = user_nats(problem, point)[0].numpy()[order] / NATS_PER_BIT
    width = 0.8 if len(order) <= 60 else 1.0  # thinner gaps would flicker
    groups = problem.groups.numpy()[order]
    axes.bar(np.arange(len(order)), heights, width, color=colours(groups), linewidth=0)
    if problem.min_rate is not None:
        floors = problem.min_rate[0].numpy()
        axes.hlines(floors, edges[:-1], edges[1:], "black", "dashed", label="Minimum rate")
        axes.margins(y=0.25)
        axes.legend(loc="upper right", fontsize="small", frameon=False)
    outage = "" if problem.outage is None else f" at {100 * problem.outage:g}% outage"
    axes.set(title=f"Rates{outage}", ylabel="Rate (bit/s/Hz)", xlim=edges[[0, -1]], ylim=(0, None))


def gains(problem: Problem, point: Point, axes: "Axes") -> None:
    """|Y|^2 over the noise, with a frame around each group's own beam."""
    order, edges = _users_by_group(problem, axes)
    levels = decibels(reception_at(problem, point).gains[0].numpy()[order].T)
    high = levels.max()
    low = np.clip(levels.min(), high - _GAIN_RANGE_DB, high - 1)
    _image(axes, levels, "Power over noise (dB)", aspect="auto", vmin=low, vmax=high)
    beams = np.arange(problem.num_groups)
    axes.bar(edges[:-1], 1, np.diff(edges), beams - 0.5, align="edge", fill=False, edgecolor="red")
    axes.set(title="From beams to users", ylabel="Beam", yticks=_thinned(beams))


def phases(tiles: np.ndarray, grid: tuple[int, ...] | None, axes: "Axes") -> None:
    """The angle of each tile's coefficient; a tile that is switched off stays blank."""
    if not tiles.any():
        leave_empty(axes, "Phases of the tiles", "No surface")
        return
    degrees = np.where(tiles == 0, np.nan, np.angle(tiles, deg=True))
    _surface(axes, degrees, grid, "Phase (degrees)", cmap="twilight", vmin=-180, vmax=180)
    axes.images[0].colorbar.set_ticks(range(-180, 181, 90))  # type: ignore[union-attr]
    axes.set_title("Phases of the tiles")


def amplitudes(tiles: np.ndarray, grid: tuple[int, ...] | None, axes: "Axes") -> None:
    """The size of each tile's coefficient."""
    _surface(axes, abs(tiles), grid, "Amplitude", vmin=0, vmax=max(1, abs(tiles).max()))
    axes.set_title("Amplitudes of the tiles")


def leave_empty(axes: "Axes", title: str, reason: str) -> None:
    """A panel with only the ``reason`` why it shows nothing."""
    axes.text(0.5, 0.5, reason, ha="center", va="center", transform=axes.transAxes)
    axes.set(title=title, xticks=[], yticks=[])


def _users_by_group(problem: Problem, axes: "Axes") -> tuple[np.ndarray, np.ndarray]:
    """Label the x axis. The results are the users in their order on it, and the groups' edges."""
    edges = np.cumsum([0, *problem.group_sizes]) - 0.5
    named = _thinned(np.arange(problem.num_groups))
    axes.set_xticks((edges[named] + edges[named + 1]) / 2, list(map(str, named)))
    axes.set_xlabel("Users, by group")
    return np.argsort(problem.groups.numpy(), kind="stable"), edges


def _thinned(numbers: np.ndarray) -> np.ndarray:
    return numbers[:: math.ceil(len(numbers) / _MOST_TICKS)]


def _surface(
    axes: "Axes", values: np.ndarray, grid: tuple[int, ...] | None, label: str, **options: Any
) -> None:
    """``values`` [M] on the surface's ``grid``, or in rows that make about a square."""
    columns = grid[1] if grid else math.ceil(math.sqrt(len(values)))
    image = np.append(values, [np.nan] * (-len(values) % columns)).reshape(-1, columns)
    is_squarish = 1 / 3 <= len(image) / columns <= 3
    _image(axes, image, label, aspect="equal" if is_squarish else "auto", **options)
    axes.locator_params(integer=True, min_n_ticks=1, nbins=5)
    if grid:
        axes.set(xlabel="Column", ylabel="Row")
    else:
        axes.set(xlabel=f"Tile number mod {columns}", ylabel=f"Tile number // {columns}")


def _image(axes: "Axes", values: np.ndarray, label: str, **options: Any) -> None:
    image = axes.imshow(values, origin="lower", interpolation="nearest", **options)
    axes.grid(False)
    axes.figure.colorbar(image, ax=axes, label=label)
