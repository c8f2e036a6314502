"""A `Problem` from a user's files."""

import json
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from unfold_irs.core.checks import as_tensor, require_choice, require_keys, require_positive
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.projections import FeasibleSet
from unfold_irs.files.catalogue import Catalogue, Source
from unfold_irs.files.goal import read_goal
from unfold_irs.files.layout import (
    LINKS,
    Layout,
    Stored,
    arrange,
    checked_axes,
    possible_layouts,
    to_the_letter,
)
from unfold_irs.files.saved import MATLAB_AXES, check_version
from unfold_irs.files.variables import Budget, Refused

MAX_BYTES = 2 * 2**30
_PLAUSIBLE_SNR_DB = (-20, 120)


def load_problem(
    path: Source,
    *,
    names: Mapping[str, str | None] | None = None,
    axes: Mapping[str, str] | None = None,
    conjugate: Sequence[str] | None = (),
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
    max_bytes: float = MAX_BYTES,
) -> Problem:
    """Read ``direct`` [B, K, N], ``tx_irs`` [B, M, N] and ``irs_user`` [B, K, M] from files.

    Formats: MATLAB v5 to v7.3, .npz, .npy, HDF5 and .pt (tensors only). The arguments from
    ``noise_power`` to ``weights`` may instead be variables of the file; an argument wins.

    Args:
        path: a file, a folder or list of files, or a file for each link as ``{"direct": FILE}``.
        names: the variable behind a link or an argument, as ``{"direct": "Hd"}``, or
            ``"setup.Hd"`` inside a struct. ``{"direct": None}`` says that there is none.
        axes: the file's order, as ``{"direct": "NKB"}``; needed where the shapes allow several.
        conjugate: the links that are stored as h for the signal h^H x.
        noise_power, noise_dbm: in watts or dBm, a number or [K]. ``direct`` and ``irs_user`` are
            divided by the noise amplitude. Leave both out if they already are.
        power, power_dbm: the budget in watts or dBm, a number or [B].
        groups: [K], each user's group, numbered from 0 or from 1.
        group_sizes: [G], for users that are stored group after group.
        weights: [G].
        objective, min_rate, feasible_set: as in `Problem`; by default the sum, or a saved
            problem's own. One that was saved with your own code needs it passed again.
        max_bytes: the most that the unpacked files, or the problem, may take in memory.

    Raises:
        ValueError: for a missing, truncated, foreign or oversized file, or an unclear layout.
    """
    budget = Budget(require_positive("max_bytes", max_bytes))
    catalogue = Catalogue(path, names, budget)
    stated = {k: checked_axes(k, v) for k, v in require_keys("axes", axes, LINKS).items() if v}
    style = check_version(catalogue)
    goal = read_goal(
        catalogue, style, objective=objective, min_rate=min_rate, feasible_set=feasible_set
    )
    if style == "matlab":
        stated = {link: MATLAB_AXES[link] for link in LINKS} | stated
    conjugated = [conjugate] if isinstance(conjugate, str) else conjugate or []
    if not isinstance(conjugated, list | tuple | set):
        raise ValueError(f"conjugate: expected a list of links, got {conjugate!r}")
    for link in conjugated:
        require_choice("conjugate", link, LINKS)

    links = _find_links(catalogue, stated)
    noise = _watts(catalogue, noise_power=noise_power, noise_dbm=noise_dbm)
    watts = _watts(catalogue, power=power, power_dbm=power_dbm)
    if watts is None:
        raise catalogue.error("no transmit power; give power (watts) or power_dbm")
    labellings = _labellings(catalogue, groups, group_sizes, budget)
    _, weights = _one_of(catalogue, weights=weights)
    layout, labels = _settle(catalogue, links, labellings, len(watts))
    if noise is not None and len(noise) not in (1, len(labels)):
        raise ValueError(f"noise_power: expected 1 or K = {len(labels)} values, got {len(noise)}")

    channels = {link: arrange(link, stored.array, layout) for link, stored in links.items()}
    if "direct" not in channels:
        channels["direct"] = _absent_direct(catalogue, layout)
    _check_size(catalogue, channels, Budget(max_bytes))
    for link, channel in channels.items():
        channel = channel.astype(np.result_type(channel, np.complex64))
        if noise is not None and link != "tx_irs":
            channel /= np.sqrt(noise)[:, None]
        channels[link] = channel.conj() if link in conjugated else channel
    try:
        problem = Problem(**channels, groups=labels, power=watts, weights=weights, **goal)
    except ValueError as error:
        raise ValueError(f"{catalogue.title}: {error}") from None
    _warn_of_odd_snr(problem, catalogue.title)
    return problem


def _find_links(catalogue: Catalogue, stated: dict[str, str]) -> dict[str, Stored]:
    links = {}
    for link in LINKS:
        variable = catalogue.find(link)
        array = None if variable is None else variable.array
        if link == "direct" and (array is None or (array.size <= 1 and not array.any())):
            continue
        if variable is None or array is None:
            raise catalogue.missing(link)
        if array.size == 0:
            raise catalogue.error(f"{link} is empty")
        links[link] = Stored(array, variable.cell_axes, stated.get(link))
    return links


def _one_of(catalogue: Catalogue, **given: Any) -> tuple[str, np.ndarray | None]:
    """The one of these alternatives that is set, as a vector: an argument, else a variable."""
    found = {k: as_tensor(k, v).numpy(force=True) for k, v in given.items() if v is not None}
    if not found:
        named = [role for role in given if catalogue.names.get(role) is not None]
        stored = {role: catalogue.numbers(role) for role in named or given}
        found = {role: array for role, array in stored.items() if array is not None}
        for role, array in found.items():
            cell_axes = catalogue.variables[catalogue.taken[role]].cell_axes
            rows = array.reshape(len(array), -1) if cell_axes else array.reshape(1, -1)
            if role.startswith(("group", "weights")) and rows.shape[1] > 1 and len(rows) > 1:
                if (rows != rows[0]).any():
                    raise catalogue.error(f"{role}: expected the same values for every draw")
                found[role] = rows[0]
    if len(found) > 1:
        raise ValueError(f"{' and '.join(found)}: expected one of them, got both")
    for name, array in found.items():
        if array.squeeze().ndim > 1 or array.size == 0 or np.imag(array).any():
            raise ValueError(
                f"{name}: expected real numbers in a row, got {array.dtype} {list(array.shape)}"
            )
        return name, array.real.reshape(-1).astype(np.float64)
    return "", None


def _watts(catalogue: Catalogue, **given: Any) -> np.ndarray | None:
    name, values = _one_of(catalogue, **given)
    if values is None:
        return None
    with np.errstate(over="ignore"):
        watts = 10 ** ((values - 30) / 10) if name.endswith("_dbm") else values
    if not (np.isfinite(watts) & (watts > 0)).all():
        expected = "finite dBm" if name.endswith("_dbm") else "positive watts (or use the _dbm one)"
        raise ValueError(f"{name}: expected {expected}, got {values[:8].tolist()}")
    return watts[:1] if (watts == watts[0]).all() else watts


def _labellings(catalogue: Catalogue, groups: Any, sizes: Any, budget: Budget) -> list[np.ndarray]:
    """What the user's numbers can mean as labels from 0, the likelier meaning first."""
    name, values = _one_of(catalogue, groups=groups, group_sizes=sizes)
    if values is None:
        raise catalogue.error("no groups; give groups=[0, 0, 1, 1] or group_sizes=[2, 2]")
    least = 0 if name == "groups" else 1
    if not (np.isfinite(values) & (values >= least) & (values == values.round())).all():
        raise ValueError(f"{name}: expected whole numbers from {least}, got {values.tolist()}")
    meanings = [values - (values.min() == 1)] if name == "groups" else []
    if values.min() >= 1 and values.sum() <= budget.spent:
        meanings.append(np.repeat(np.arange(len(values)), values.astype(int)))
    return meanings


def _settle(
    catalogue: Catalogue, links: dict[str, Stored], labellings: list[np.ndarray], powers: int
) -> tuple[Layout, np.ndarray]:
    layouts = possible_layouts(links)
    if not layouts:
        shapes = (f"{k} {list(v.array.shape)} as {v.stated or LINKS[k]}" for k, v in links.items())
        raise catalogue.error(
            f"the sizes B, K, M and N disagree between {', '.join(shapes)}"
            + ("; check axes" if any(v.stated for v in links.values()) else ", in any order")
        )
    own = all(
        catalogue.taken[link][1].split(".")[-1] == link
        and not stored.stated
        and not stored.cell_axes
        for link, stored in links.items()
    )
    for labels in labellings:
        fitting = [
            x for x in layouts if x.sizes["K"] == len(labels) and powers in (1, x.sizes["B"])
        ]
        fitting = to_the_letter(fitting, links, own=own)
        if len(fitting) == 1:
            return fitting[0], labels
        if fitting:
            choices = (f"  axes={json.dumps(x.letters)} for {_sizes(x)}" for x in fitting[:6])
            raise catalogue.error(
                "the shapes leave the axes ambiguous. Settle it with one of (B draws, K users, "
                "M tiles, N antennas; axes of length one left out):\n" + "\n".join(choices)
            )
    users = len(labellings[0]) if labellings else "too many"
    raise catalogue.error(
        f"groups are given for {users} users and power for {powers} draw(s), but the channels have "
        + " or ".join(dict.fromkeys(map(_sizes, layouts)))
    )


def _sizes(layout: Layout) -> str:
    return ", ".join(f"{letter} {size}" for letter, size in layout.sizes.items())


def _absent_direct(catalogue: Catalogue, layout: Layout) -> np.ndarray:
    """Zeros, unless a variable that nobody named looks like the direct link."""
    shape = [layout.sizes[letter] for letter in LINKS["direct"]]
    if "direct" not in catalogue.names and "direct" not in catalogue.taken:
        for name, array in catalogue.spare().items():
            alike = sorted(array.squeeze().shape) == sorted(size for size in shape if size > 1)
            if alike and (array.size > 1 or np.iscomplexobj(array)):
                raise catalogue.error(
                    f"no variable 'direct', but {name} has its shape; say names={{'direct': "
                    f"{name!r}}}, or names={{'direct': None}} if there is no direct link"
                )
    return np.broadcast_to(np.complex64(0), shape)


def _check_size(catalogue: Catalogue, channels: dict[str, np.ndarray], budget: Budget) -> None:
    item_size = np.result_type(np.complex64, *channels.values()).itemsize
    try:
        for channel in channels.values():
            budget.spend(channel.shape, item_size)
    except Refused as error:
        raise ValueError(f"{catalogue.title}: {error}") from None


def _warn_of_odd_snr(problem: Problem, title: str) -> None:
    sample = problem[:64].to(dtype=problem.power.double().dtype)
    reflected = (sample.irs_user.abs() * sample.tx_irs.norm(dim=2)[:, None]).sum(2)
    ceiling = (sample.direct.norm(dim=2) + reflected).square() * sample.power[:, None]
    decibels = float(10 * ceiling.amax(1).median().log10())
    low, high = _PLAUSIBLE_SNR_DB
    if decibels < low:
        advice = "If these are raw channels, give noise_power or noise_dbm."
    elif decibels > high:
        advice = "Were the channels divided by the noise twice, or is the power in dBm?"
    else:
        return
    warnings.warn(f"{title}: the best possible SNR is {decibels:.0f} dB. {advice}", stacklevel=3)
