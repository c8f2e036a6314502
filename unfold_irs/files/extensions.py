"""A problem's ``states``, channel error and ``extras`` as the variables of a file, and back.

``style`` is ``"numpy"`` or ``"matlab"`` for a file of ours, and None for a user's own.
"""

import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from unfold_irs.core.checks import require_count
from unfold_irs.core.problem import Problem
from unfold_irs.files.catalogue import Catalogue
from unfold_irs.files.layout import Layout, Stored
from unfold_irs.files.layout_choice import has_own_names
from unfold_irs.files.suggestions import option

#: ``extras["gain"]`` is the variable ``extra_gain``. The text ``about_extra_gain`` has its name,
#: shape and type, which MATLAB would not keep.
EXTRA, _ABOUT = "extra_", "about_"
_MATLAB_NAME = re.compile(r"[A-Za-z]\w{0,49}", re.ASCII)


def extension_variables(problem: Problem) -> dict[str, Any]:
    """What a file keeps of them; None where there is nothing to keep."""
    variables: dict[str, Any] = {
        "states": float(problem.states),  # MATLAB rounds any arithmetic on an integer
        "error_covariance": problem.error_covariance,
        "outage": problem.outage,
    }
    for number, (name, tensor) in enumerate(problem.extras.items(), 1):
        variable = f"{EXTRA}{name if _MATLAB_NAME.fullmatch(name) else number}"
        array = tensor.numpy(force=True)
        about = {"name": name, "shape": array.shape, "dtype": array.dtype.name}
        variables |= {variable: array, _ABOUT + variable: json.dumps(about)}
    return variables


def read_states(
    catalogue: Catalogue, links: Mapping[str, Stored], layout: Layout, given: int | str | None
) -> int:
    """The number of states in a draw: as ``given``, or else as the file says, or else 1."""
    subcarriers = layout.subcarriers
    if isinstance(given, str):
        if given.upper() != "F":
            raise ValueError(f'states: expected "F" or a whole number, got {given!r}')
        if not any("F" in (stored.stated or "") for stored in links.values()):
            raise ValueError(
                "states: F is the subcarrier axis, but no entry of axes has it; state it, as in "
                f"{option(axes={'direct': 'KNFB'})}, or give the number of states"
            )
        return subcarriers
    states = _saved_states(catalogue, links) if given is None else require_count("states", given)
    if states is None and subcarriers > 1:
        catalogue.warn(
            f"each of the {subcarriers} subcarriers gets its own phases, which no surface can do, "
            f"so the rates are too high. For one set of phases say {option(states='F')}; "
            f"to keep them apart, {option(states=1)}"
        )
    if states and subcarriers % states and states % subcarriers:
        raise ValueError(
            f"states: expected a divisor or a multiple of the {subcarriers} subcarriers, so that "
            f"no draw is cut; got {states}"
        )
    return states or 1


def read_error(catalogue: Catalogue, style: str | None) -> dict[str, Any]:
    """The arguments ``error_covariance`` and ``outage`` of `Problem`, if the file has both."""
    covariance = catalogue.numbers("error_covariance")
    if covariance is None:
        return {}
    outage = _number(catalogue, "outage")
    if outage is None and style is None and "error_covariance" not in catalogue.names:
        catalogue.warn("the variable error_covariance is not used, since there is none for outage")
        return {}
    if style == "matlab":  # which drops the last axes if they are of length one
        padded = covariance.reshape(*covariance.shape, *[1] * (4 - covariance.ndim))
        covariance = np.moveaxis(padded, -1, 0)
    elif covariance.ndim <= 2 and 1 in covariance.shape:  # MATLAB's numbers and vectors
        covariance = covariance.squeeze()
    return {"error_covariance": covariance, "outage": outage}


def read_extras(catalogue: Catalogue, style: str | None) -> dict[str, np.ndarray]:
    """The ``extras`` of a file of ours."""
    extras = {}
    for _, variable in catalogue.variables if style else ():
        if not variable.startswith(_ABOUT + EXTRA):
            continue
        variable = variable.removeprefix(_ABOUT)
        try:
            about = json.loads(catalogue.text(_ABOUT + variable, strict=True) or "")
            array = catalogue.read(variable, catalogue.resolve(variable, variable))
            draws, *others = about["shape"]
            if style == "matlab":
                array = np.moveaxis(array.reshape(*others, draws), -1, 0)
            extras[about["name"]] = array.astype(about["dtype"], order="C")
        except (KeyError, TypeError, ValueError) as error:
            reason = str(error).splitlines()[0]
            raise ValueError(f"{catalogue.title}: {variable}: damaged ({reason})") from None
    return extras


def _saved_states(catalogue: Catalogue, links: Mapping[str, Stored]) -> int | None:
    """In a workspace ``states`` can mean anything, so it counts only beside our links' names."""
    is_meant = "states" in catalogue.names or has_own_names(catalogue, links)
    states = _number(catalogue, "states") if is_meant else None
    if states is None:
        return None
    return require_count("states", int(states) if states.is_integer() else states)


def _number(catalogue: Catalogue, role: str) -> float | None:
    array = catalogue.numbers(role)
    if array is not None and (array.size != 1 or np.iscomplexobj(array)):
        raise catalogue.error(
            f"{role}: expected one real number, got {array.dtype} {list(array.shape)}\n"
            f"To do without it, say {catalogue.with_names(**{role: None})}"
        )
    return None if array is None else float(array.item())
