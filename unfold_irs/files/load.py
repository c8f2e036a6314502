"""A `Problem` from a user's files."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from unfold_irs.core.checks import require_choice, require_keys
from unfold_irs.core.problem import Point, Problem, doubt_about_snr
from unfold_irs.core.projections import FeasibleSet
from unfold_irs.files import settings
from unfold_irs.files.cascade import DIRECT_ROWS
from unfold_irs.files.catalogue import MAX_BYTES, Catalogue, Name, Source
from unfold_irs.files.layout import ORDERS, checked_axes, fitting_layouts, the_only_one
from unfold_irs.files.link_guesses import require_no_direct
from unfold_irs.files.links import bytes_needed, find_links, read_links, require_complete
from unfold_irs.files.saved import saved_extras
from unfold_irs.files.suggestions import option
from unfold_irs.files.variables import require_room


class PowerNeeded(ValueError):
    """Neither the file nor an argument gives the transmit power."""


def load_problem(
    path: Source,
    *,
    names: Mapping[str, Name | None] | None = None,
    axes: Mapping[str, str] | None = None,
    conjugate: Sequence[str] | None = (),
    direct_row: str | None = None,
    noise_power: Any = None,
    noise_dbm: Any = None,
    power: Any = None,
    power_dbm: Any = None,
    groups: Any = None,
    group_sizes: Any = None,
    weights: Any = None,
    objective: str | Callable[[Problem, Point], Tensor] | None = None,
    min_rate: Any = None,
    feasible_set: FeasibleSet | None = None,
    states: int | str | None = None,
    max_bytes: float = MAX_BYTES,
) -> Problem:
    """Read ``direct`` [B, K, N], ``tx_irs`` [B, M, N] and ``irs_user`` [B, K, M] from files.

    Formats: MATLAB v5 to v7.3, Octave's text, .npz, .npy, HDF5, .pt (tensors only) and CSV, dense
    or sparse. The arguments from ``noise_power`` to ``weights`` may instead be variables of the
    file; an argument wins.

    Args:
        path: a file, a folder or list of files, or a file for each link as ``{"direct": FILE}``.
        names: the variable behind a link or an argument, as ``{"direct": "Hd"}``; ``"setup.Hd"``
            in a struct, ``"A{1}"`` in a cell, ``["h1", "h2"]`` with one for each user, or
            ``{"real": "Hd_re", "imag": "Hd_im"}``. None says that there is no such link.
            ``"cascade"`` names irs_user[k, m] * tx_irs[m, n], [B, K, M, N], in place of those two.
        axes: the file's order, as ``{"direct": "NKB"}``; needed where the shapes allow several,
            and for the letters C (real and imaginary part), S (surfaces, joined to the tiles),
            A (access points, joined to the antennas) and F (subcarriers; see ``states``).
        conjugate: the links that are stored as h for the signal h^H x.
        direct_row: ``"first"`` or ``"last"``, if that row of a cascade of M + 1 is the direct link.
        noise_power, noise_dbm: in watts or dBm, a number or [K]. ``direct`` and ``irs_user`` are
            divided by the noise amplitude. Leave both out if they already are.
        power, power_dbm: the budget in watts or dBm, a number or [B].
        groups: [K], each user's group, numbered from 0 or from 1.
        group_sizes: [G], for users that are stored group after group.
        weights: [G].
        objective, min_rate, feasible_set: as in `Problem`; by default the sum, or a saved
            problem's own. One that was saved with your own code needs it passed again.
        states: ``"F"`` gives all subcarriers of a draw one set of phases, as a real surface has.
            A number does so for that many consecutive instances; with 1 each has its own.
            Left out, it is the file's own, or else 1 with a warning if there are subcarriers.
        max_bytes: the most that the variables in use, or the problem, may take in memory.

    Raises:
        ValueError: for a missing, truncated, foreign or oversized file, or an unclear layout.
    """
    stated = {k: checked_axes(k, v) for k, v in require_keys("axes", axes, ORDERS).items() if v}
    conjugated = [conjugate] if isinstance(conjugate, str) else conjugate or []
    if not isinstance(conjugated, list | tuple | set):
        raise ValueError(f"conjugate: expected a list of links, got {conjugate!r}")
    for link in conjugated:
        require_choice("conjugate", link, ORDERS)
    if direct_row is not None:
        require_choice("direct_row", direct_row, DIRECT_ROWS)
        if "S" in stated.get("cascade", ""):
            raise ValueError("direct_row: expected a cascade with one axis of tiles, got S in axes")
        if "direct" in stated:
            raise ValueError("axes: direct is a row of the cascade, whose axes say it all")

    with Catalogue(path, names, max_bytes) as catalogue:
        links = find_links(catalogue, stated, direct_row)
        labellings = settings.labellings(catalogue, groups, group_sizes)
        require_complete(catalogue, links, stated, len(labellings[0]) if labellings else None)
        for link in ("tx_irs", "irs_user") if "cascade" in links else ("cascade",):
            if link in stated or link in conjugated:
                key = "axes" if link in stated else "conjugate"
                raise ValueError(f"{key}: {link} is not read; the links are {', '.join(links)}")

        noise = settings.watts(catalogue, noise_power=noise_power, noise_dbm=noise_dbm)
        budget = settings.watts(catalogue, power=power, power_dbm=power_dbm)
        if budget is None:
            remedy = f"give power in watts, or for example {option(power_dbm=30)}"
            raise PowerNeeded(catalogue.with_listing(f"no transmit power; {remedy}"))
        if labellings is None:
            raise settings.no_groups(links)
        _, weights = settings.one_of(catalogue, weights=weights)
        further = settings.goal(
            catalogue, objective=objective, min_rate=min_rate, feasible_set=feasible_set
        )

        layouts, labels = fitting_layouts(links, labellings, len(budget))
        if direct_row is None:
            require_no_direct(catalogue, layouts)
        layout = the_only_one(links, layouts, len(budget), direct_row, catalogue.warn)
        further |= settings.channel_error(catalogue)
        require_room(bytes_needed(links, layout, covariance="outage" in further), max_bytes)
        direct, tx_irs, irs_user = read_links(links, layout, conjugated, direct_row)
        further["states"] = settings.states(catalogue, links, layout, states)
        further["extras"] = saved_extras(catalogue)

    if len(budget) not in (1, layout.sizes["B"]):  # one for each draw, and so for its subcarriers
        budget = budget.repeat(layout.subcarriers)
    if noise is not None:
        if len(noise) not in (1, users := len(labels)):
            raise ValueError(f"noise_power: expected 1 or K = {users} values, got {len(noise)}")
        direct /= np.sqrt(noise)[:, None]
        irs_user /= np.sqrt(noise)[:, None]
    try:
        problem = Problem(direct, tx_irs, irs_user, labels, budget, weights, **further)
    except ValueError as error:
        raise ValueError(f"{catalogue.title}: {error}") from None
    if noise is not None and problem.error_covariance is not None:
        by_user = problem.power.new_tensor(noise)[:, None, None]
        problem = problem.replace(error_covariance=problem.error_covariance / by_user)
    for unread in (x for x in catalogue.listing() if x.hides):
        catalogue.warn(f"nothing inside it is used, since {unread.name} is {unread}")
    if doubt := doubt_about_snr(problem, "give noise_power or noise_dbm"):
        catalogue.warn(doubt)
    return problem
