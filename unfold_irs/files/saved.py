"""Problems and solutions on disk: .npz with the draws first, .mat with the draws last."""

from pathlib import Path
from typing import Any

import numpy as np
import torch

from unfold_irs.core.problem import Problem, conform_point
from unfold_irs.core.saving import atomically, require_format
from unfold_irs.core.solution import Solution
from unfold_irs.files.catalogue import Catalogue, FilePath
from unfold_irs.files.variables import Budget

FORMAT_VERSION = 1
_VERSION_KEY = "unfold_irs_format_version"
_PROBLEM = {"direct": "BKN", "tx_irs": "BMN", "irs_user": "BKM", "power": "B"}
_SOLUTION = {
    "beamformers": "BNG",
    "reflection": "BM",
    "sum_rate": "B",
    "group_rates": "BG",
    "user_rates": "BK",
    "iterations": "B",
    "converged": "B",
    "history": "BT",
}
_TEXTS = ("method", "start", "backend")
#: The order of each batched variable's axes in a .mat file.
MATLAB_AXES = {name: axes[1:] + "B" for name, axes in (_PROBLEM | _SOLUTION).items()}


def save_problem(path: FilePath, problem: Problem, *, overwrite: bool = False) -> None:
    """Write a .npz or .mat file that `load_problem` reads with no options."""
    _write(path, _problem_variables(problem), overwrite)


def save_solution(
    path: FilePath, solution: Solution, problem: Problem | None = None, *, overwrite: bool = False
) -> None:
    """Write the fields of ``solution``, and ``problem`` if given, to a .npz or .mat file.

    An .npz file has the shapes of `Solution` and `Problem`. In a .mat file the draws are the last
    axis, as in ``beamformers`` [N, G, B], and groups are numbered from 1.
    """
    variables = {name: getattr(solution, name) for name in (*_SOLUTION, *_TEXTS)}
    if problem is not None:
        conform_point(problem, solution.point, "solution")
        variables |= _problem_variables(problem)
    _write(path, variables, overwrite)


def load_solution(path: FilePath, *, max_bytes: float = 2**31) -> Solution:
    """Read what `save_solution` wrote."""
    catalogue = Catalogue(path, None, Budget(max_bytes))
    style = check_version(catalogue)
    if style is None:
        require_format(path, "solution", None, FORMAT_VERSION)
    stored = catalogue.spare()
    fields: dict[str, Any] = {"history": None}
    for name, axes in _SOLUTION.items():
        if name not in stored and name != "history":
            raise catalogue.error(f"not a solution file: it has no {name}")
        if name in stored:
            array = stored[name]
            if style == "matlab":
                padded = array.reshape(*array.shape, *[1] * (len(axes) - array.ndim))
                array = array.ravel() if axes == "B" else np.moveaxis(padded, -1, 0)
            fields[name] = torch.from_numpy(array.copy(order="C"))
    fields["converged"], fields["iterations"] = (
        fields["converged"].bool(),
        fields["iterations"].long(),
    )
    return Solution(**fields, **_read_texts(Path(path).expanduser(), style))


def check_version(catalogue: Catalogue) -> str | None:
    """``"matlab"`` or ``"numpy"`` for a file of ours, None for a user's own."""
    version = catalogue.numbers(_VERSION_KEY)
    if version is None:
        return None
    require_format(catalogue.title, "data", f"{version.flat[0]:g}", FORMAT_VERSION)
    return "matlab" if version.ndim == 2 else "numpy"  # MATLAB has no true scalars


def _problem_variables(problem: Problem) -> dict[str, Any]:
    return {name: getattr(problem, name) for name in (*_PROBLEM, "groups", "weights")}


def _read_texts(path: Path, style: str | None) -> dict[str, Any]:
    if style == "numpy":
        with np.load(path, allow_pickle=False) as archive:
            return {name: str(archive[name]) for name in _TEXTS}
    from scipy.io import loadmat

    contents = loadmat(path, variable_names=_TEXTS)
    return {name: "".join(contents[name]) for name in _TEXTS}


def _write(path: FilePath, variables: dict[str, Any], overwrite: bool) -> None:
    target = Path(path).expanduser()
    if target.suffix not in (".npz", ".mat"):
        raise ValueError(f"path: expected a name ending in .npz or .mat, got {path}")
    if target.exists() and not overwrite:
        raise ValueError(f"{path}: the file exists; choose another name, or pass overwrite=True")
    arrays: dict[str, Any] = {
        name: value if isinstance(value, str) else value.numpy(force=True)
        for name, value in variables.items()
        if value is not None
    }
    arrays[_VERSION_KEY] = FORMAT_VERSION
    with atomically(target) as temporary:
        if target.suffix == ".npz":
            np.savez(temporary, **arrays)
            return
        from scipy.io import savemat

        for name in arrays.keys() & MATLAB_AXES.keys():
            arrays[name] = np.moveaxis(arrays[name], 0, -1)
        if "groups" in arrays:
            arrays["groups"] = arrays["groups"] + 1.0
        savemat(temporary, arrays, oned_as="row")
