"""One answer as a figure: a row of panels on the channels, and with a scenario one on the site."""

import math
import operator
from contextlib import suppress
from typing import TYPE_CHECKING, Any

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
    if scenario is None and positions is not None:
        raise ValueError("positions: expected a scenario with them, got scenario=None")
    users = None if scenario is None else _users(problem, index, scenario, positions)

    tiles, grid = point.reflection[0].numpy(), scenario.grid if scenario else None
    has_amplitudes = tiles.any() and not np.allclose(abs(tiles), 1, atol=1e-3)
    rows, columns = 2 if scenario else 1, 4 if has_amplitudes else 3
    figure = Figure(np.multiply(_PANEL_INCHES, (columns, rows)).tolist(), layout="constrained")
    upper, *lower = figure.subfigures(rows, squeeze=False)[:, 0]
    rates, gains, phases, *amplitudes = upper.subplots(1, columns)
    _rates_and_gains(rates, gains, one, point)
    phases.set_title("Phases of the tiles")
    if tiles.any():
        degrees = np.where(tiles == 0, np.nan, np.angle(tiles, deg=True))  # blank if switched off
        bar = _surface(phases, degrees, grid, "Phase (degrees)", cmap="twilight", clim=(-180, 180))
        bar.set_ticks(range(-180, 181, 90))
    else:
        _no_surface(phases)
    for axes in amplitudes:
        axes.set_title("Amplitudes of the tiles")
        _surface(axes, abs(tiles), grid, "Amplitude", clim=(0, max(1, abs(tiles).max())))
    if scenario:
        _site(lower[0].subplots(1, 3), scenario, users, one, point)
    return figure


def _checked_index(index: Any, count: int) -> int:
    with suppress(TypeError):
        if not isinstance(index, bool) and -count <= operator.index(index) < count:
            return operator.index(index) % count
    raise ValueError(f"index: expected a whole number from 0 to {count - 1}, got {index!r}")


def _users(problem: Problem, index: int, scenario: Scenario, positions: Any) -> np.ndarray | None:
    """[K, 3], or None if they are neither given nor those of the scenario's default stream."""
    if not isinstance(scenario, Scenario):
        raise ValueError(f"scenario: expected a Scenario, got {type(scenario).__name__}")
    ours = problem.num_antennas, problem.num_tiles, problem.num_users
    theirs = scenario.num_antennas, scenario.num_tiles, sum(scenario.group_sizes)
    if ours != theirs:
        raise ValueError(
            f"scenario: expected the problem's antennas, tiles and users {ours}, got {theirs}"
        )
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


def _rates_and_gains(rates: "Axes", gains: "Axes", problem: Problem, point: Point) -> None:
    """A bar for each user's rate; and |Y|^2 over the noise, with a frame around the own beam."""
    order, beams = np.argsort(problem.groups.numpy(), kind="stable"), np.arange(problem.num_groups)
    edges = np.cumsum([0, *problem.group_sizes]) - 0.5
    named = beams[:: math.ceil(len(beams) / _MOST_TICKS)]
    for axes in (rates, gains):
        axes.set_xticks((edges[named] + edges[named + 1]) / 2, list(map(str, named)))
        axes.set_xlabel("Users, by group")

    heights = user_nats(problem, point)[0].numpy()[order] / NATS_PER_BIT
    width = 0.8 if len(order) <= 60 else 1.0  # thinner gaps would flicker
    rates.bar(np.arange(len(order)), heights, width, color=_colours(problem)[order], linewidth=0)
    if problem.min_rate is not None:
        floors = problem.min_rate[0].numpy()
        rates.hlines(floors, edges[:-1], edges[1:], "black", "dashed", label="Minimum rate")
        rates.margins(y=0.25)
        rates.legend(loc="upper right", fontsize="small", frameon=False)
    outage = "" if problem.outage is None else f" at {100 * problem.outage:g}% outage"
    rates.set(title=f"Rates{outage}", ylabel="Rate (bit/s/Hz)", xlim=edges[[0, -1]], ylim=(0, None))

    levels = _decibels(reception_at(problem, point).gains[0].numpy()[order].T)
    high = levels.max()
    low = np.clip(levels.min(), high - _GAIN_RANGE_DB, high - 1)
    _image(gains, levels, "Power over noise (dB)", aspect="auto", clim=(low, high))
    gains.bar(edges[:-1], 1, np.diff(edges), beams - 0.5, align="edge", fill=False, edgecolor="red")
    gains.set(title="From beams to users", ylabel="Beam", yticks=named)


def _surface(axes: "Axes", values: np.ndarray, grid: Any, label: str, **options: Any) -> Any:
    """An `_image` of ``values`` [M] on the surface's ``grid``, or in rows that make a square."""
    columns = grid[1] if grid else math.ceil(math.sqrt(len(values)))
    image = np.append(values, [np.nan] * (-len(values) % columns)).reshape(-1, columns)
    axes.locator_params(integer=True, min_n_ticks=1, nbins=5)
    axes.set_xlabel("Column" if grid else f"Tile number mod {columns}")
    axes.set_ylabel("Row" if grid else f"Tile number // {columns}")
    is_squarish = 1 / 3 <= len(image) / columns <= 3
    return _image(axes, image, label, aspect="equal" if is_squarish else "auto", **options)


def _image(axes: "Axes", values: np.ndarray, label: str, **options: Any) -> Any:
    """Returns its colour bar."""
    axes.grid(False)
    image = axes.imshow(values, origin="lower", interpolation="nearest", **options)
    return axes.figure.colorbar(image, ax=axes, label=label)


def _site(
    panels: Any, scenario: Scenario, users: np.ndarray | None, problem: Problem, point: Point
) -> None:
    """The site from above, and the beam patterns of the transmitter and the surface."""
    above, sent, reflected = panels
    transmitter, surface = np.array(scenario.tx_position_m), np.array(scenario.irs_position_m)
    centre = np.array(scenario.user_centre_m)
    above.plot(*transmitter[:2], "k^", label="Transmitter")
    above.plot(*surface[:2], "s", color="0.5", label="Surface")
    rim = complex(*centre[:2]) + scenario.user_radius_m * np.exp(2j * math.pi * np.linspace(0, 1))
    label = "Users (no positions given)" if users is None else "Users"
    above.fill(rim.real, rim.imag, color="0.9", label=label)
    if users is None:
        users, colours = centre[None], np.array(["black"])
    else:
        colours = _colours(problem)
        above.scatter(*users.T[:2], np.clip(200 / len(users), 1, 14), colours, linewidths=0)
    above.set(title="From above", xlabel="x (m)", ylabel="y (m)")
    above.set_aspect("equal", "datalim")
    above.legend(fontsize="small")

    # Each beam far away, against the angle from the x axis towards y.
    sent.set_title("Transmitter's beams")
    sines, cosines = np.sin(np.radians(DEGREES)), np.cos(np.radians(DEGREES))
    along = scenario.antenna_positions()[:, 1] / scenario.wavelength_m
    fields = np.exp(2j * math.pi * np.outer(sines, along)) @ point.beamformers[0].numpy()
    x, y, z = (np.vstack([surface, users]) - transmitter).T
    angles = np.degrees(np.arctan2(y, np.hypot(x, z)))
    _pattern(sent, fields, angles[1:], colours)
    sent.plot(angles[0], 2.5, "s", color="0.5", markersize=5)

    # Each reflected beam at the users' distance and height, from the normal towards x.
    reflected.set_title("Surface's beams")
    if not point.reflection.any():
        _no_surface(reflected)
        return
    tiles, (x, y, z) = scenario.tile_positions(), centre - surface
    radius = math.hypot(x, y)
    arc = surface + np.stack([radius * sines, radius * cosines, np.full_like(sines, z)], 1)
    at_tiles = (point.reflection[0, :, None] * (problem.tx_irs[0] @ point.beamformers[0])).numpy()
    parts = np.array_split(arc, math.ceil(len(arc) * len(tiles) / _ENTRIES_AT_ONCE))
    links = (line_of_sight(distances(part, tiles), scenario.wavelength_m) for part in parts)
    fields = np.concatenate([link @ at_tiles for link in links])
    x, y, _ = (users - surface).T
    _pattern(reflected, fields, np.degrees(np.arctan2(x, y)), colours)


def _pattern(axes: "Axes", fields: np.ndarray, users: np.ndarray, colours: np.ndarray) -> None:
    """Curves of ``fields`` [`DEGREES`, G], below marks at the angles of the ``users``."""
    levels, groups = _decibels(abs(fields) ** 2), range(fields.shape[1])
    axes.set_prop_cycle(color=_COLOURS)
    axes.plot(DEGREES, levels - levels.max(), linewidth=1)
    axes.scatter(users, np.full_like(users, 2.5), 25, colours, marker="v", linewidths=0)
    axes.set(xlabel="Angle from broadside (degrees)", ylabel="Power over peak (dB)")
    axes.set(xlim=(-90, 90), xticks=range(-90, 91, 30), ylim=(-_PATTERN_RANGE_DB, 5))
    if 1 < len(groups) <= len(_COLOURS):
        names = [f"Group {group}" for group in groups]
        axes.legend(names, loc="lower center", ncols=3, fontsize="x-small", columnspacing=0.8)


def _no_surface(axes: "Axes") -> None:
    axes.text(0.5, 0.5, "No surface", ha="center", va="center", transform=axes.transAxes)
    axes.set(xticks=[], yticks=[])


def _colours(problem: Problem) -> np.ndarray:
    """Each user's, by group."""
    return np.take(_COLOURS, problem.groups.numpy(), mode="wrap")


def _decibels(power: np.ndarray) -> np.ndarray:
    """10 log10, with zero at -300 dB."""
    return 10 * np.log10(np.maximum(power, 1e-30))
