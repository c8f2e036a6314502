"""The panels that need a scenario: where everything stands, and where the beams go."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from unfold_irs.channels.fading import line_of_sight
from unfold_irs.channels.geometry import distances
from unfold_irs.channels.scenario import Scenario
from unfold_irs.core.problem import Point, Problem
from unfold_irs.plotting.panels import COLOURS, colours, decibels, leave_empty

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DEGREES = np.linspace(-90, 90, 721)
_PATTERN_RANGE_DB = 35
_ENTRIES_AT_ONCE = 1_000_000


class Site(NamedTuple):
    """One instance, and where it is."""

    scenario: Scenario
    users: np.ndarray | None  #: [K, 3] in metres, if known
    problem: Problem
    point: Point


def geometry(site: Site, axes: "Axes") -> None:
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


def transmitter_pattern(site: Site, axes: "Axes") -> None:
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


def surface_pattern(site: Site, axes: "Axes") -> None:
    """Each reflected beam's power at the users' distance and height, from the normal towards x."""
    scenario, (beams, reflection) = site.scenario, site.point
    if not reflection.any():
        leave_empty(axes, "Surface's beams", "No surface")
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


def _users_or_centre(site: Site) -> np.ndarray:
    return np.array([site.scenario.user_centre_m]) if site.users is None else site.users


def _user_colours(site: Site) -> np.ndarray | str:
    return "black" if site.users is None else colours(site.problem.groups.numpy())


def _draw_pattern(
    site: Site, axes: "Axes", title: str, fields: np.ndarray, users: np.ndarray
) -> None:
    """Curves of ``fields`` [`DEGREES`, G], below marks at the angles of the ``users``."""
    levels = decibels(abs(fields) ** 2)
    groups = np.arange(fields.shape[1])
    for group, colour in zip(groups, colours(groups), strict=True):
        curve = levels[:, group] - levels.max()
        axes.plot(DEGREES, curve, color=colour, linewidth=1, label=f"Group {group}")
    axes.scatter(users, np.full_like(users, 2.5), 25, _user_colours(site), marker="v", linewidths=0)
    axes.set(title=title, xlabel="Angle from broadside (degrees)", ylabel="Power over peak (dB)")
    axes.set(xlim=(-90, 90), xticks=range(-90, 91, 30), ylim=(-_PATTERN_RANGE_DB, 5))
    if 1 < len(groups) <= len(COLOURS):
        axes.legend(loc="lower center", ncols=3, fontsize="x-small", columnspacing=0.8)
