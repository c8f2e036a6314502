"""Problems and solutions on disk: .npz with the draws first, .mat with the draws last."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np
import torch

from unfold_irs.core.points import conform_point
from unfold_irs.core.problem import Problem
from unfold_irs.core.problem_arguments import BATCHED, TENSORS
from unfold_irs.core.saving import atomically, require_format
from unfold_irs.core.solution import Solution
from unfold_irs.files.catalogue import FORMAT_VERSION, MAX_BYTES, VERSION_KEY, Catalogue, FilePath
from unfold_irs.files.variables import Refused

#: Before the name of a user's own code, which a file records but cannot hold.
OWN = "own:"
#: ``extras["gain"]`` is the variable ``extra_gain``. The text ``about_extra_gain`` has its name,
#: shape and type, which MATLAB would not keep.
_EXTRA, _ABOUT = "extra_", "about_"
_MATLAB_NAME = re.compile(r"[A-Za-z]\w{0,49}", re.ASCII)
_SOLUTION = {
    "beamformers": "BNG",
    "reflection": "BM",
    "sum_rate": "B",
    "group_rates": "BG",
    "user_rates": "BK",
    "iterations": "B",
    "converged": "B",
    "history": "BT",
    "objective_value": "B",
    "power_used": "B",
    "feasible": "B",
}
#: The fields of a `Solution` whose own names the problem has in a file.
_FIELD_OF = {"objective_value": "objective", "power_used": "power"}
_SINCE_FORMAT_2 = (*_FIELD_OF, "feasible")
_DTYPES = {"converged": torch.bool, "feasible": torch.bool, "iterations": torch.int64}
_TEXTS = ("method", "start", "backend")


def save_problem(path: FilePath, problem: Problem, *, overwrite: bool = False) -> None:
    """Write a .npz or .mat file that `load_problem` reads with no options.

    Of your own objective or feasible set only the name is kept; `load_problem` asks for it again.
    """
    _write(path, _problem_variables(problem), overwrite)


def save_solution(
    path: FilePath, solution: Solution, problem: Problem | None = None, *, overwrite: bool = False
) -> None:
    """Write the fields of ``solution``, and ``problem`` if given, to a .npz or .mat file.

    An .npz file has the shapes of `Solution` and `Problem`. In a .mat file the draws are the last
    axis, as in ``beamformers`` [N, G, B], and groups are numbered from 1. The solution's
    ``objective`` and ``power`` are called ``objective_value`` and ``power_used``.
    """
    variables = {x: getattr(solution, _FIELD_OF.get(x, x)) for x in (*_SOLUTION, *_TEXTS)}
    if problem is not None:
        conform_point(problem, solution.point, "solution")
        variables |= _problem_variables(problem)
    _write(path, variables, overwrite)


def load_solution(path: FilePath, *, max_bytes: float = MAX_BYTES) -> Solution:
    """Read what `save_solution` wrote."""
    with Catalogue(path, None, max_bytes) as catalogue:
        if catalogue.version is None:
            require_format(catalogue.title, "solution", None, FORMAT_VERSION)
        optional = ("history", *(_SINCE_FORMAT_2 if catalogue.version == 1 else ()))
        fields: dict[str, Any] = {name: catalogue.text(name) for name in _TEXTS}
        for name, axes in _SOLUTION.items():
            if (array := catalogue.numbers(name)) is not None:
                tensor = torch.from_numpy(catalogue.as_saved(array, len(axes)).copy(order="C"))
                fields[name] = tensor.to(_DTYPES.get(name, tensor.dtype))
        for name in (*_SOLUTION, *_TEXTS):
            if fields.setdefault(name, None) is None and name not in optional:
                raise Refused(f"not a solution file: it has no {name}")
    return Solution(**{_FIELD_OF.get(name, name): value for name, value in fields.items()})


def saved_extras(catalogue: Catalogue) -> dict[str, np.ndarray]:
    """The ``extras`` of a file of ours."""
    extras = {}
    for _, variable in catalogue.variables if catalogue.version else ():
        if not variable.startswith(_ABOUT + _EXTRA):
            continue
        variable = variable.removeprefix(_ABOUT)
        try:
            about = json.loads(catalogue.text(_ABOUT + variable, strict=True) or "")
            array = catalogue.numbers(variable)
            array = np.empty(0) if array is None else array
            array = catalogue.as_saved(array, len(about["shape"])).reshape(about["shape"])
            extras[about["name"]] = array.astype(about["dtype"], order="C")
        except (KeyError, TypeError, ValueError) as error:
            raise Refused(f"{variable}: damaged ({str(error).splitlines()[0]})") from None
    return extras


def _problem_variables(problem: Problem) -> dict[str, Any]:
    """None stands where there is nothing to keep."""
    variables = {name: getattr(problem, name) for name in (*TENSORS, "outage")}
    variables["states"] = float(problem.states)  # MATLAB rounds any arithmetic on an integer
    for name in ("objective", "feasible_set"):
        value = getattr(problem, name)
        variables[name] = value if isinstance(value, str | None) else _own_name(value)
    for number, (name, tensor) in enumerate(problem.extras.items(), 1):
        variable = f"{_EXTRA}{name if _MATLAB_NAME.fullmatch(name) else number}"
        array = tensor.numpy(force=True)
        about = {"name": name, "shape": array.shape, "dtype": array.dtype.name}
        variables |= {variable: array, _ABOUT + variable: json.dumps(about)}
    return variables


def _own_name(code: object) -> str:
    named: Any = code if hasattr(code, "__qualname__") else type(code)
    return f"{OWN}{named.__module__}.{named.__qualname__}"


def _write(path: FilePath, variables: dict[str, Any], overwrite: bool) -> None:
    target = Path(path).expanduser()
    if target.suffix not in (".npz", ".mat"):
        raise ValueError(f"path: expected a name ending in .npz or .mat, got {path}")
    if target.exists() and not overwrite:
        raise ValueError(f"{path}: the file exists; choose another name, or pass overwrite=True")
    arrays: dict[str, Any] = {
        name: value.numpy(force=True) if isinstance(value, torch.Tensor) else value
        for name, value in variables.items()
        if value is not None
    }
    arrays[VERSION_KEY] = FORMAT_VERSION
    with atomically(target) as temporary:
        if target.suffix == ".npz":
            np.savez(temporary, **arrays)
            return
        from scipy.io import savemat

        for name in arrays:
            if name in (*BATCHED, *_SOLUTION) or name.startswith(_EXTRA):
                arrays[name] = np.moveaxis(arrays[name], 0, -1)
        if "groups" in arrays:
            arrays["groups"] = arrays["groups"] + 1.0
        savemat(temporary, arrays, oned_as="row")
