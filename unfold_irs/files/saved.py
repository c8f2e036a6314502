"""Problems and solutions on disk: .npz with the draws first, .mat with the draws last."""

from pathlib import Path
from typing import Any

import numpy as np
import torch

from unfold_irs.core.points import conform_point
from unfold_irs.core.problem import Problem
from unfold_irs.core.saving import atomically, require_format
from unfold_irs.core.solution import Solution
from unfold_irs.files.catalogue import MAX_BYTES, Catalogue, FilePath
from unfold_irs.files.extensions import EXTRA, extension_variables
from unfold_irs.files.goal import goal_variables
from unfold_irs.files.layout import LINKS

FORMAT_VERSION = 3
_VERSION_KEY = "unfold_irs_format_version"
_PROBLEM = LINKS | {"power": "B"}
_OPTIONAL = {"min_rate": "BG", "error_covariance": "BKNN"}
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
#: The order of each batched variable's axes in a .mat file.
MATLAB_AXES = {name: axes[1:] + "B" for name, axes in (_PROBLEM | _SOLUTION | _OPTIONAL).items()}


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
        return _solution_in(catalogue)


def _solution_in(catalogue: Catalogue) -> Solution:
    style = check_version(catalogue)
    if style is None:
        require_format(catalogue.title, "solution", None, FORMAT_VERSION)
    optional = ("history", *(_SINCE_FORMAT_2 if _version(catalogue) == "1" else ()))
    fields: dict[str, Any] = {"history": None}
    for name, axes in _SOLUTION.items():
        array = catalogue.numbers(name)
        if array is None:
            if name in optional:
                continue
            raise catalogue.error(f"not a solution file: it has no {name}")
        if style == "matlab":
            padded = array.reshape(*array.shape, *[1] * (len(axes) - array.ndim))
            array = array.ravel() if axes == "B" else np.moveaxis(padded, -1, 0)
        tensor = torch.from_numpy(array.copy(order="C"))
        fields[_FIELD_OF.get(name, name)] = tensor.to(_DTYPES.get(name, tensor.dtype))
    for name in _TEXTS:
        fields[name] = catalogue.text(name)
        if fields[name] is None:
            raise catalogue.error(f"not a solution file: it has no {name}")
    return Solution(**fields)


def check_version(catalogue: Catalogue) -> str | None:
    """``"matlab"`` or ``"numpy"`` for a file of ours, None for a user's own."""
    version = catalogue.numbers(_VERSION_KEY)
    if version is None:
        return None
    require_format(catalogue.title, "data", _version(catalogue), FORMAT_VERSION)
    return "matlab" if version.ndim == 2 else "numpy"  # MATLAB has no true scalars


def stated_axes(style: str | None) -> dict[str, str]:
    """The ``axes`` that a file of this style has without saying so."""
    return {link: MATLAB_AXES[link] for link in LINKS} if style == "matlab" else {}


def _version(catalogue: Catalogue) -> str | None:
    version = catalogue.numbers(_VERSION_KEY)
    return None if version is None else f"{version.flat[0]:g}"


def _problem_variables(problem: Problem) -> dict[str, Any]:
    arrays = {name: getattr(problem, name) for name in (*_PROBLEM, "groups", "weights")}
    return arrays | goal_variables(problem) | extension_variables(problem)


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
    arrays[_VERSION_KEY] = FORMAT_VERSION
    with atomically(target) as temporary:
        if target.suffix == ".npz":
            np.savez(temporary, **arrays)
            return
        from scipy.io import savemat

        for name in arrays:
            if name in MATLAB_AXES or name.startswith(EXTRA):
                arrays[name] = np.moveaxis(arrays[name], 0, -1)
        if "groups" in arrays:
            arrays["groups"] = arrays["groups"] + 1.0
        savemat(temporary, arrays, oned_as="row")
