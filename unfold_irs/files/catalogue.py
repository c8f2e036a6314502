"""Finding the variable behind each part of a problem, in one file or several."""

import os
import re
import shlex
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Self, TypeAlias

import numpy as np

from unfold_irs.core.caller import warn_caller
from unfold_irs.core.checks import nearest_hint, require_keys, require_positive
from unfold_irs.core.problem_arguments import ARGUMENTS
from unfold_irs.core.saving import require_format
from unfold_irs.files.formats.detection import SUFFIXES, TEXT_SUFFIXES, read_tree
from unfold_irs.files.layout import ORDERS
from unfold_irs.files.suggestions import option
from unfold_irs.files.variables import (
    Node,
    Refused,
    Variable,
    element,
    explained,
    flatten,
    from_parts,
    from_series,
    require_room,
)

FilePath = str | os.PathLike[str]
Source = FilePath | Sequence[FilePath] | Mapping[str, FilePath]
#: A variable, a list of them to stack, or ``{"real": ..., "imag": ...}``.
Name: TypeAlias = str | Sequence["Name"] | Mapping[str, "Name"]
#: What a user's variable can stand for.
ROLES = (
    *(name for name in ARGUMENTS if name not in ("extras", "feasible_set")),
    *("cascade", "group_sizes", "power_dbm", "noise_power", "noise_dbm"),
)
#: Of the problems and solutions that this package writes, and the variable that holds it.
FORMAT_VERSION, VERSION_KEY = 3, "unfold_irs_format_version"
MAX_BYTES = 2 * 2**30
_LISTED = 30
_INSPECT = "python -m unfold_irs.cli.inspect"
_INDEXED = re.compile(r"(.+)[{(]([^{}()]*)[})]((?:\.[^{}()]+)?)")


class Catalogue:
    """The variables of a file, a folder, a list of files, or a file for each role.

    The files are open inside a ``with`` block. What is `Refused` there leaves it as an error with
    their names and a list of their variables.
    """

    def __init__(self, source: Source, names: object = None, max_bytes: float = MAX_BYTES) -> None:
        self.max_bytes = require_positive("max_bytes", max_bytes)
        self.names = require_keys("names", names, ROLES)
        self.file_of: dict[str, Path] = {}
        self.folder: Path | None = None
        if isinstance(source, Mapping):
            given = require_keys("path", source, ROLES)
            self.file_of = {role: _path(file) for role, file in given.items() if file is not None}
            paths = list(self.file_of.values())
        elif isinstance(source, Sequence) and not isinstance(source, str):
            paths = [_path(file) for file in source]
        elif (single := _path(source)).is_dir():
            self.folder = single
            found = (path for path in single.glob("[!.]*") if path.is_file() or path.is_symlink())
            paths = sorted(path for path in found if path.suffix.lower() in SUFFIXES)
        else:
            paths = [single]
        if not paths:
            raise ValueError(f"path: expected files ending in {', '.join(SUFFIXES)} in {source}")
        self.paths = list(dict.fromkeys(paths))
        self.title = str(self.folder or ", ".join(map(str, self.paths)))
        self.variables: dict[tuple[Path, str], Variable] = {}
        self._taken: set[str] = set()  # the names of those that some role was found in

    def __enter__(self) -> Self:
        with ExitStack() as opened:
            for path in self.paths:
                for name, node in self._tree(path, opened).items():
                    self.variables |= {(path, x.name): x for x in flatten(name, node)}
            self._open_files = opened.pop_all()
        # A name that several files have begins with that of its file.
        for (path, name), variable in self.variables.items():
            if others := [x.name for x in self.paths if x != path and (x, name) in self.variables]:
                file = path if path.name in others else path.name
                self.variables[path, name] = replace(variable, name=f"{file}:{name}")
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        self._open_files.close()
        if isinstance(error, Refused):
            raise ValueError(self.with_listing(str(error))) from error.__cause__

    @cached_property
    def version(self) -> int | None:
        """The format version of a file of ours, or None for a user's own."""
        if (found := self.numbers(VERSION_KEY)) is None:
            return None
        return require_format(self.title, "data", f"{found.flat[0]:g}", FORMAT_VERSION)

    @cached_property
    def has_draws_last(self) -> bool:
        """Whether it is a .mat file of ours. Even its version is a matrix."""
        version = self.locate(VERSION_KEY) if self.version else None
        return version is not None and len(version.shape) == 2

    def as_saved(self, array: np.ndarray, ndim: int) -> np.ndarray:
        """An ``array`` of a file of ours, with the ``ndim`` axes that it had, the draws first."""
        if not self.has_draws_last:
            return array
        if ndim == 1:
            return array.ravel()
        dropped = (1,) * (ndim - array.ndim)  # MATLAB drops last axes of length one
        return np.moveaxis(array.reshape(array.shape + dropped), -1, 0)

    def locate(self, role: str) -> Variable | None:
        """The variable for ``role``, readable or not. None if it is absent, and was not named."""
        if role in self.names:
            return None if self.names[role] is None else self._resolve(role, self.names[role])
        found = self._matches(role, role)
        if not found and role in self.file_of:
            found = [x for (path, _), x in self.variables.items() if path == self.file_of[role]]
            if len(found) != 1:
                raise self._missing(role, role)
        return self._take(role, role, found) if found else None

    def require_numbers(self, role: str, variable: Variable) -> Variable:
        """``variable``, which was found for ``role``, if it can be read."""
        if not variable.obstacle:
            return variable
        message = f"{role}: expected numbers, but {variable.name} is {variable}"
        if role not in self.names and role not in ("tx_irs", "irs_user"):
            message += f"\nTo do without it, say {self.with_names(**{role: None})}"
        raise Refused(message)

    def numbers(self, role: str) -> np.ndarray | None:
        """The array for ``role``, unless it is absent or empty."""
        if (variable := self.locate(role)) is None or not self.require_numbers(role, variable).size:
            return None
        require_room(variable.nbytes, self.max_bytes, f"{variable.name}: ")
        return variable.array()

    def outermost(self, name: str) -> Variable | None:
        """The variable outside any struct that is called ``name``."""
        return next((x for key, x in self.variables.items() if key[1] == name), None)

    def text(self, role: str, *, strict: bool = False) -> str | None:
        """The text for ``role``. Anything else is passed over, unless named or ``strict``."""
        variable = self.locate(role) if role in self.names else self.outermost(role)
        if variable and variable.text is None and (strict or role in self.names):
            raise Refused(f"{role}: expected text, but it is {variable}")
        return variable.text if variable else None

    def spare(self) -> list[Variable]:
        """The arrays that no role has taken."""
        return [x for x in self.variables.values() if x.name not in self._taken and not x.obstacle]

    def listing(self) -> list[Variable]:
        """Each variable that is not just a struct with fields."""
        parents = {(path, name.rpartition(".")[0]) for path, name in self.variables}
        return [x for key, x in self.variables.items() if not (x.is_struct and key in parents)]

    def with_names(self, **changes: Name | None) -> str:
        """The user's ``names`` with ``changes``, as an option to paste."""
        return option(names=self.names | changes)

    def with_listing(self, message: str) -> str:
        """``message`` between the files' names and a list of their variables."""
        lines = [f"  {variable.name}: {variable}" for variable in self.listing()]
        if (more := len(lines) - _LISTED) > 0:
            files = shlex.join(map(str, [self.folder] if self.folder else self.paths))
            lines[_LISTED:] = [f"  and {more} more; to list them all: {_INSPECT} {files}"]
        return "\n".join([f"{self.title}: {message}", "Variables:", *lines])

    def warn(self, message: str) -> None:
        """Warn the user about these files."""
        warn_caller(f"{self.title}: {message}", UserWarning)

    def _tree(self, path: Path, opened: ExitStack) -> dict[str, Node]:
        if not self.folder and not path.is_file():
            raise ValueError(f"{path}: no such file")
        try:
            return read_tree(path, self.max_bytes, opened)
        except Exception as error:
            if not self.folder:
                raise ValueError(f"{path}: {explained(error)}") from error
            hides = path.suffix.lower() not in TEXT_SUFFIXES
            return {path.stem: Variable(obstacle=explained(error), hides=hides)}

    def _resolve(self, role: str, name: object) -> Variable:
        """The variable that ``name``, an entry of ``names``, stands for."""
        if isinstance(name, str | int):
            return self._named(role, str(name))
        if isinstance(name, Mapping) and name.keys() == {"real", "imag"}:
            return from_parts(self._resolve(role, name["real"]), self._resolve(role, name["imag"]))
        if isinstance(name, Sequence) and name:
            return from_series([self._resolve(role, item) for item in name])
        raise ValueError(
            f"names.{role}: expected a variable's name, a list of names, or one name under each "
            f"of real and imag; got {name!r}"
        )

    def _named(self, role: str, name: str) -> Variable:
        if found := self._matches(role, name):
            return self._take(role, name, found)
        if not (indexed := _INDEXED.fullmatch(name)):
            raise self._missing(role, name)
        base, index, field = indexed.groups()
        whole = self._named(role, base)
        if whole.cells is None:
            raise Refused(f"names.{role}: {base} is not a cell, so it has no element {index}")
        if not (inside := element(whole, index)):
            raise Refused(
                f"names.{role}: {base} has no element {index}; its cells have the shape "
                f"{list(whole.cells.shape)}, and are counted from 1"
            )
        if not (found := [x for x in inside if x.name == inside[0].name + field]):
            raise self._missing(role, name)
        return found[0]

    def _matches(self, role: str, name: str) -> list[Variable]:
        """The variables with this whole name, or else the fields that end in it."""
        dotted = name.strip("/").replace("/", ".")
        may_be_in_cell = role in ORDERS or role in self.names  # a cell's contents are no settings
        whole, fields = [], []
        for (path, own), variable in self.variables.items():
            if self.file_of.get(role, path) != path:
                continue
            if own == dotted or (":" in name and name in (f"{path.name}:{own}", f"{path}:{own}")):
                whole.append(variable)
            elif own.endswith(f".{dotted}") and (may_be_in_cell or "{" not in own):
                fields.append(variable)
        return whole or fields

    def _take(self, role: str, name: str, found: list[Variable]) -> Variable:
        if len(found) > 1:
            is_whole = self.names.get(role, role) == name
            lines = (self.with_names(**{role: x.name}) if is_whole else x.name for x in found[:6])
            question = f"several variables are called {name!r}; say which:"
            raise Refused("\n  ".join([question, *lines]))
        self._taken.add(found[0].name)
        return found[0]

    def _missing(self, role: str, name: str) -> Refused:
        known = [key[1] for key in self.variables]
        hint = nearest_hint(next((x for x in known if x.lower() == name.lower()), name), known)
        return Refused(f"no variable {name!r} for {role}; say in names which it is.{hint}")


def _path(value: object) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise ValueError(f"path: expected a file name, got {value!r}")
    return Path(value).expanduser()
