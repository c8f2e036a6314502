"""All of a loaded problem but its channels: from the arguments, or else from the file."""

from typing import Any

import numpy as np

from unfold_irs.core.checks import as_tensor, require_count
from unfold_irs.core.objectives import OBJECTIVES
from unfold_irs.core.problem_arguments import TENSORS
from unfold_irs.core.units import dbm_to_watts
from unfold_irs.files.catalogue import Catalogue
from unfold_irs.files.layout import (
    Layout,
    Links,
    has_our_names,
    possible_layouts,
    preferred,
    simulators_layout,
    stated_letters,
)
from unfold_irs.files.saved import OWN
from unfold_irs.files.suggestions import option
from unfold_irs.files.variables import Refused

_MOST_USERS = 2**24  # more are a slip, and would fill the memory with labels


class OwnCodeNeeded(ValueError):
    """A saved problem had a user's own objective or feasible set, and none was passed."""


def one_of(catalogue: Catalogue, **given: object) -> tuple[str, np.ndarray | None]:
    """The one of these alternatives that is set, as a vector: an argument, else a variable."""
    found = {k: as_tensor(k, v).numpy(force=True) for k, v in given.items() if v is not None}
    if not found:
        named = [role for role in given if catalogue.names.get(role) is not None]
        stored = {role: _from_file(catalogue, role) for role in named or given}
        found = {role: array for role, array in stored.items() if array is not None}
        if len(found) > 1 and not named:
            choices = "\n".join(f"  {catalogue.with_names(**{role: role})}" for role in found)
            raise Refused(
                f"{' and '.join(found)}: expected one of them, got both; say which:\n{choices}"
            )
    if len(found) > 1:
        raise ValueError(f"{' and '.join(found)}: expected one of them, got both")
    for name, array in found.items():
        if array.squeeze().ndim > 1 or array.size == 0 or np.imag(array).any():
            raise ValueError(
                f"{name}: expected real numbers in a row, got {array.dtype} {list(array.shape)}"
            )
        return name, array.real.reshape(-1).astype(np.float64)
    return "", None


def watts(catalogue: Catalogue, **given: object) -> np.ndarray | None:
    """A power in watts or in dBm, as watts; one value if all are equal."""
    name, values = one_of(catalogue, **given)
    if values is None:
        return None
    with np.errstate(over="ignore"):
        power = dbm_to_watts(values) if name.endswith("_dbm") else values
    if not (np.isfinite(power) & (power > 0)).all():
        expected = "finite dBm" if name.endswith("_dbm") else "positive watts (or use the _dbm one)"
        raise ValueError(f"{name}: expected {expected}, got {values[:8].tolist()}")
    return power[:1] if (power == power[0]).all() else power


def labellings(catalogue: Catalogue, groups: object, sizes: object) -> list[np.ndarray] | None:
    """What the user's numbers can mean as labels from 0, the likelier meaning first."""
    name, values = one_of(catalogue, groups=groups, group_sizes=sizes)
    if values is None:
        return None
    least = 0 if name == "groups" else 1
    if not (np.isfinite(values) & (values >= least) & (values == values.round())).all():
        raise ValueError(f"{name}: expected whole numbers from {least}, got {values.tolist()}")
    meanings = [values - (values.min() == 1)] if name == "groups" else []
    if values.min() >= 1 and values.sum() <= _MOST_USERS:
        meanings.append(np.repeat(np.arange(len(values)), values.astype(int)))
    return meanings


def no_groups(links: Links) -> Refused:
    """The error for a load without groups."""
    message = "no groups; give groups, with each user's group, or group_sizes."
    for count in sorted({x.sizes["K"] for x in preferred(links, possible_layouts(links))}):
        message += f"\nFor one group of all {count} users, say {option(group_sizes=[count])}"
    return Refused(message)


def goal(catalogue: Catalogue, **given: Any) -> dict[str, Any]:
    """``objective``, ``min_rate`` and ``feasible_set``: those ``given``, or else the file's."""
    found = {key: value for key, value in given.items() if value is not None}
    is_ours = catalogue.version is not None
    for key in ("objective", "feasible_set"):
        text = "" if key in found else catalogue.text(key, strict=is_ours) or ""
        if text.startswith(OWN):
            raise OwnCodeNeeded(
                f"{catalogue.title}: {key}: the problem was saved with your own, "
                f"{text.removeprefix(OWN)}, and a file never causes an import; pass it as {key}"
            )
        is_stated = is_ours or key in catalogue.names
        if key == "objective" and text and (is_stated or text in OBJECTIVES):
            found[key] = text
    if "min_rate" in found:
        return found
    # In a workspace, min_rate is as often a result as a target.
    file_has_objective = "objective" in found and given["objective"] is None
    is_needed = found.get("objective") == "min_power"
    if is_ours or file_has_objective or is_needed or "min_rate" in catalogue.names:
        found["min_rate"] = _per_instance(catalogue, "min_rate")
    elif catalogue.outermost("min_rate"):
        target = catalogue.with_names(min_rate="min_rate")
        catalogue.warn(f"the variable min_rate is not used. If it is a target, say {target}")
    return found


def channel_error(catalogue: Catalogue) -> dict[str, Any]:
    """``error_covariance`` and ``outage``, if the file has both."""
    if (covariance := _per_instance(catalogue, "error_covariance")) is None:
        return {}
    outage = _number(catalogue, "outage")
    if outage is None and catalogue.version is None and "error_covariance" not in catalogue.names:
        catalogue.warn("the variable error_covariance is not used, since there is none for outage")
        return {}
    return {"error_covariance": covariance, "outage": outage}


def states(catalogue: Catalogue, links: Links, layout: Layout, given: float | str | None) -> int:
    """The number of states in a draw: as ``given``, or else as the file says, or else 1."""
    subcarriers, wideband = layout.subcarriers, simulators_layout(links)
    if isinstance(given, str):
        if given.upper() != "F":
            raise ValueError(f'states: expected "F" or a whole number, got {given!r}')
        if "F" not in stated_letters(links):
            axes = wideband.axes if wideband else {"direct": "KNFB"}
            raise ValueError(
                "states: F is the subcarrier axis, but no entry of axes has it; state it, as in "
                f"{option(axes=axes)}, or give the number of states"
            )
        return subcarriers
    # In a workspace ``states`` can mean anything, so it counts only beside our links' names.
    if given is None and ("states" in catalogue.names or has_our_names(links)):
        given = _number(catalogue, "states")
    count = None if given is None else require_count("states", given)
    if count is None and wideband:
        catalogue.warn(
            f"the last axis is read as {wideband.subcarriers} draws, each with its own phases, but "
            "Sionna and DeepMIMO keep subcarriers there.\n"
            f"If it is F, the subcarriers, say {option(axes=wideband.axes, states='F')}\n"
            f"If it is B, the draws, say {option(axes=layout.axes)}"
        )
    if count is None and subcarriers > 1:
        catalogue.warn(
            f"each of the {subcarriers} subcarriers gets its own phases, which no surface can do, "
            f"so the rates are too high. For one set of phases say {option(states='F')}; "
            f"to keep them apart, {option(states=1)}"
        )
    if count and subcarriers % count and count % subcarriers:
        raise ValueError(
            f"states: expected a divisor or a multiple of the {subcarriers} subcarriers, so that "
            f"no draw is cut; got {count}"
        )
    return count or 1


def _number(catalogue: Catalogue, role: str) -> float | None:
    if (array := catalogue.numbers(role)) is None:
        return None
    if array.size != 1 or np.iscomplexobj(array):
        raise Refused(
            f"{role}: expected one real number, got {array.dtype} {list(array.shape)}\n"
            f"To do without it, say {catalogue.with_names(**{role: None})}"
        )
    number = float(array.item())
    return int(number) if number.is_integer() else number


def _per_instance(catalogue: Catalogue, role: str) -> np.ndarray | None:
    if (array := catalogue.numbers(role)) is None:
        return None
    if catalogue.version is not None:
        return catalogue.as_saved(array, len(TENSORS[role]))
    return array.squeeze() if array.ndim < 4 else array  # MATLAB keeps vectors as matrices


def _from_file(catalogue: Catalogue, role: str) -> np.ndarray | None:
    variable = catalogue.locate(role)
    if variable is None or (array := catalogue.numbers(role)) is None:
        return None
    rows = array.reshape(len(array), -1) if variable.cell_axes else array.reshape(1, -1)
    if not role.startswith(("group", "weights")) or 1 in rows.shape:
        return array
    if (rows != rows[0]).any():
        raise Refused(f"{role}: expected the same values for every draw")
    return rows[0]
