"""One answer as a figure: a row of panels on the channels, and with a scenario one on the site.

The panels take problems and points of one instance.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch

from unfold_irs.channels.fading import line_of_sight
from unfold_irs.channels.geometry import distances
from unfold_irs.channels.scenario import Scenario
from unfold_irs.core.checks import as_tensor, require_finite
from unfold_irs.core.constants import NATS_PER_BIT
from unfold_irs.core.points import conform_point
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.rates import reception_at, user_nats
from unfold_irs.core.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

DEGREES = np.linspace(-90, 90, 721)
# Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#882255", "#999933")
_PANEL_INCHES = (3.7, 2.9)
_MOST_TICKS = 10
_GAIN_RANGE_DB, _PATTERN_RANGE_DB = 50, 35
_ENTRIES_AT_ONCE = 1_000_000


def plot_solution(
    problem: Problem,
    solution: Solution | Point,
    index: int = 0,
    scenario: Scenario | None = None,
    *,
    positions: Any = None,
) -> "Figure":
    """Each user's rate, the tiles' phases, and the gains from beams to users, of one instance.

    The rates are those on ``problem``, which may be the truth behind the estimate that was solved.
    Save the figure with its ``savefig``; pyplot and Matplotlib's settings are left alone.

    Args:
        solution: a `Solution` or a `Point`, with a row for each instance of ``problem``.
        index: the instance to show.
        scenario: that drew the channels. It adds the surface's grid, the geometry, and the beam
            patterns of the transmitter and the surface.
        positions: of the users in metres, [B, K, 3] or [K, 3], from `Scenario.user_positions`.
            They can be left out if ``problem`` came from ``scenario.sample`` with its defaults.
    """
    from matplotlib.figure import Figure

    if not isinstance(problem, Problem):
        raise ValueError(f"problem: expected a Problem, got {type(problem).__name__}")
    index = _checked_index(index, len(problem))
    whole = conform_point(problem, getattr(solution, "point", solution), "solution")
    one = problem.detach().replace(states=1)[index].to("cpu").to(torch.complex128)
    point = conform_point(one, [x.detach()[index, None] for x in whole])
    if scenario is not None:
        _require_same_sizes(problem, scenario)
    elif positions is not None:
        raise ValueError("positions: expected a scenario with them, got scenario=None")

    grid = None if scenario is None else scenario.grid
    tiles = point.reflection[0].numpy()
    first: list[Callable[..., None]] = [
        partial(_rates, one, point),
        partial(_gains, one, point),
        partial(_phases, tiles, grid),
    ]
    if tiles.any() and not np.allclose(abs(tiles), 1, atol=1e-3):
        first.append(partial(_amplitudes, tiles, grid))
    rows = [first]
    if scenario is not None:
        site = _Site(scenario, _users(problem, index, scenario, positions), one, point)
        views = (_geometry, _transmitter_pattern, _surface_pattern)
        rows.append([partial(view, site) for view in views])

    width, height = _PANEL_INCHES
    figure = Figure((width * len(first), height * len(rows)), layout="constrained")
    for row, draws in zip(figure.subfigures(len(rows), squeeze=False)[:, 0], rows, strict=True):
        for axes, draw in zip(row.subplots(1, len(draws)), draws, strict=True):
            draw(axes)
    return figure


def _checked_index(index: Any, count: int) -> int:
    try:
        number = None if isinstance(index, bool) else operator.index(index)
    except TypeError:
        number = None
    if number is None or not -count <= number < count:
        raise ValueError(f"index: expected a whole number from 0 to {count - 1}, got {index!r}")
    return number % count


def _require_same_sizes(problem: Problem, scenario: Scenario) -> None:
    if not isinstance(scenario, Scenario):
        raise ValueError(f"scenario: expected a Scenario, got {type(scenario).__name__}")
    ours = problem.num_antennas, problem.num_tiles, problem.num_users
    theirs = scenario.num_antennas, scenario.num_tiles, sum(scenario.group_sizes)
    if ours != theirs:
        raise ValueError(
            f"scenario: expected the problem's antennas, tiles and users {ours}, got {theirs}"
        )


def _users(problem: Problem, index: int, scenario: Scenario, positions: Any) -> np.ndarray | None:
    """[K, 3], or None if they are neither given nor those of the scenario's default stream."""
    if positions is None:
        draw, state = divmod(index, problem.states)
        drawn = scenario.sample(1, offset=draw, states=problem.states).irs_user[state]
        given = problem.irs_user[index].detach().cpu().to(drawn)
        is_drawn = torch.allclose(given, drawn, rtol=1e-4, atol=0)
        return scenario.user_positions(1, offset=draw)[0] if is_drawn else None
    users, shape = as_tensor("positions", positions), (len(problem), problem.num_users, 3)
    if users.is_complex() or users.shape not in (shape, shape[1:]):
        raise ValueError(
            f"positions: expected real [B, K, 3] = {list(shape)} or [K, 3], "
            f"got {users.dtype} {list(users.shape)}"
        )
    require_finite("positions", users)
    return users.expand(shape)[index].numpy(force=True).astype(float)


def _colours(groups: np.ndarray) -> np.ndarray:
    """The colour of each of ``groups``."""
    return np.take(_COLOURS, groups, mode="wrap")


def _decibels(power: np.ndarray) -> np.ndarray:
    """10 log10, with zero at -300 dB."""
    return 10 * np.log10(np.maximum(power, 1e-30))


def _rates(problem: Problem, point: Point, axes: "Axes") -> None:
    """A bar for each user, and a line at each group's ``min_rate``."""
    order, edges = _users_by_group(problem, axes)
    heights = user_nats(problem, point)[0].numpy()[order] / NATS_PER_BIT
    width = 0.8 if len(order) <= 60 else 1.0  # thinner gaps would flicker
    groups = problem.groups.numpy()[order]
    axes.bar(np.arange(len(order)), heights, width, color=_colours(groups), linewidth=0)
    if problem.min_rate is not None:
        floors = problem.min_rate[0].numpy()
        axes.hlines(floors, edges[:-1], edges[1:], "black", "dashed", label="Minimum rate")
        axes.margins(y=0.25)
        axes.legend(loc="upper right", fontsize="small", frameon=False)
    outage = "" if problem.outage is None else f" at {100 * problem.outage:g}% outage"
    axes.set(title=f"Rates{outage}", ylabel="Rate (bit/s/Hz)", xlim=edges[[0, -1]], ylim=(0, None))


def _gains(problem: Problem, point: Point, axes: "Axes") -> None:
    """|Y|^2 over the noise, with a frame around each group's own beam."""
    order, edges = _users_by_group(problem, axes)
    levels = _decibels(reception_at(problem, point).gains[0].numpy()[order].T)
    high = levels.max()
    low = np.clip(levels.min(), high - _GAIN_RANGE_DB, high - 1)
    _image(axes, levels, "Power over noise (dB)", aspect="auto", vmin=low, vmax=high)
    beams = np.arange(problem.num_groups)
    axes.bar(edges[:-1], 1, np.diff(edges), beams - 0.5, align="edge", fill=False, edgecolor="red")
    axes.set(title="From beams to users", ylabel="Beam", yticks=_thinned(beams))


def _phases(tiles: np.ndarray, grid: tuple[int, ...] | None, axes: "Axes") -> None:
    """The angle of each tile's coefficient; a tile that is switched off stays blank."""
    if not tiles.any():
        _leave_empty(axes, "Phases of the tiles", "No surface")
        return
    degrees = np.where(tiles == 0, np.nan, np.angle(tiles, deg=True))
    _surface(axes, degrees, grid, "Phase (degrees)", cmap="twilight", vmin=-180, vmax=180)
    axes.images[0].colorbar.set_ticks(range(-180, 181, 90))  # type: ignore[union-attr]
    axes.set_title("Phases of the tiles")


def _amplitudes(tiles: np.ndarray, grid: tuple[int, ...] | None, axes: "Axes") -> None:
    """The size of each tile's coefficient."""
    _surface(axes, abs(tiles), grid, "Amplitude", vmin=0, vmax=max(1, abs(tiles).max()))
    axes.set_title("Amplitudes of the tiles")


def _leave_empty(axes: "Axes", title: str, reason: str) -> None:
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


class _Site(NamedTuple):
    """One instance, and where it is."""

    scenario: Scenario
    users: np.ndarray | None  #: [K, 3] in metres, if known
    problem: Problem
    point: Point


def _geometry(site: _Site, axes: "Axes") -> None:
    """The site from above."""
    scenario = site.scenario
    axes.plot(*scenario.tx_position_m[:2], "k^", label="Transmitter")
    axes.plot(*scenario.irs_position_m[:2], "s", color="0.5", label="Surface")
    x, y, _ = scenario.user_centre_m
    rim = complex(x, y) + scenario.user_radius_m * np.exp(2j * math.pi * np.linspace(0, 1))
    label = "Users (no positions given)" if site.users is None else "Users"
    axes.fill(rim.real, rim.imag, color="0.9", label=label)
    if site.users is not None:
        size = np.clip(200 / len(site.users), 1, 14)
        axes.scatter(
            site.users[:, 0], site.users[:, 1], s=size, c=_user_colours(site), linewidths=0
        )
    axes.set(title="From above", xlabel="x (m)", ylabel="y (m)")
    axes.set_aspect("equal", "datalim")
    axes.legend(fontsize="small")


def _transmitter_pattern(site: _Site, axes: "Axes") -> None:
    """Each beam's power far away, against the angle from the x axis towards y."""
    scenario = site.scenario
    along = scenario.antenna_positions()[:, 1] / scenario.wavelength_m
    steering = np.exp(2j * math.pi * np.outer(np.sin(np.radians(DEGREES)), along))

    def degrees_to(places: np.ndarray) -> np.ndarray:
        offsets = places - scenario.tx_position_m
        return np.degrees(np.arctan2(offsets[:, 1], np.hypot(offsets[:, 0], offsets[:, 2])))

    fields = steering @ site.point.beamformers[0].numpy()
    _draw_pattern(site, axes, "Transmitter's beams", fields, degrees_to(_users_or_centre(site)))
    (surface,) = degrees_to(np.array([scenario.irs_position_m]))
    axes.plot(surface, 2.5, "s", color="0.5", markersize=5)


def _surface_pattern(site: _Site, axes: "Axes") -> None:
    """Each reflected beam's power at the users' distance and height, from the normal towards x."""
    scenario, (beams, reflection) = site.scenario, site.point
    if not reflection.any():
        _leave_empty(axes, "Surface's beams", "No surface")
        return
    tiles, surface = scenario.tile_positions(), np.array(scenario.irs_position_m)
    x, y, height = np.subtract(scenario.user_centre_m, surface)
    across, ahead = (math.hypot(x, y) * f(np.radians(DEGREES)) for f in (np.sin, np.cos))
    arc = surface + np.stack([across, ahead, np.full_like(ahead, height)], 1)
    reflected = (reflection[0, :, None] * (site.problem.tx_irs[0] @ beams[0])).numpy()
    parts = np.array_split(arc, math.ceil(len(arc) * len(tiles) / _ENTRIES_AT_ONCE))
    fields = [line_of_sight(distances(x, tiles), scenario.wavelength_m) @ reflected for x in parts]
    offsets = _users_or_centre(site) - surface
    users = np.degrees(np.arctan2(offsets[:, 0], offsets[:, 1]))
    _draw_pattern(site, axes, "Surface's beams", np.concatenate(fields), users)


def _users_or_centre(site: _Site) -> np.ndarray:
    return np.array([site.scenario.user_centre_m]) if site.users is None else site.users


def _user_colours(site: _Site) -> np.ndarray | str:
    return "black" if site.users is None else _colours(site.problem.groups.numpy())


def _draw_pattern(
    site: _Site, axes: "Axes", title: str, fields: np.ndarray, users: np.ndarray
) -> None:
    """Curves of ``fields`` [`DEGREES`, G], below marks at the angles of the ``users``."""
    levels = _decibels(abs(fields) ** 2)
    groups = np.arange(fields.shape[1])
    for group, colour in zip(groups, _colours(groups), strict=True):
        curve = levels[:, group] - levels.max()
        axes.plot(DEGREES, curve, color=colour, linewidth=1, label=f"Group {group}")
    axes.scatter(users, np.full_like(users, 2.5), 25, _user_colours(site), marker="v", linewidths=0)
    axes.set(title=title, xlabel="Angle from broadside (degrees)", ylabel="Power over peak (dB)")
    axes.set(xlim=(-90, 90), xticks=range(-90, 91, 30), ylim=(-_PATTERN_RANGE_DB, 5))
    if 1 < len(groups) <= len(_COLOURS):
        axes.legend(loc="lower center", ncols=3, fontsize="x-small", columnspacing=0.8)
