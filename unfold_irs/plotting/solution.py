"""One answer as a figure."""

import operator
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from unfold_irs.channels.scenario import Scenario
from unfold_irs.core.checks import as_tensor, require_finite
from unfold_irs.core.points import conform_point
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.solution import Solution
from unfold_irs.plotting import panels, places

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PANEL_INCHES = (3.7, 2.9)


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
        partial(panels.rates, one, point),
        partial(panels.gains, one, point),
        partial(panels.phases, tiles, grid),
    ]
    if tiles.any() and not np.allclose(abs(tiles), 1, atol=1e-3):
        first.append(partial(panels.amplitudes, tiles, grid))
    rows = [first]
    if scenario is not None:
        site = places.Site(scenario, _users(problem, index, scenario, positions), one, point)
        views = (places.geometry, places.transmitter_pattern, places.surface_pattern)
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
