"""Finding the variable behind each part of a problem, in one file or several."""

import os
import re
import shlex
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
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
    Cells,
    Node,
    Variable,
    as_variable,
    element,
    explained,
    flatten,
    from_parts,
    require_room,
)

FilePath = str | os.PathLike[str]
Source = FilePath | Sequence[FilePath] | Mapping[str, FilePath]
#: A variable, a list of them to stack, or ``{"real": ..., "imag": ...}``.
Name: TypeAlias = str | Sequence["Name"] | Mapping[str, "Name"]
Key = tuple[Path, str]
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


class Catalogue(ExitStack):
    """The variables of a file, a folder, a list of files, or a file for each role.

    The files are open inside a ``with`` block.
    """

    def __init__(self, source: Source, names: object = None, max_bytes: float = MAX_BYTES) -> None:
        super().__init__()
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
        self.variables: dict[Key, Variable] = {}
        #: The variables that each role was found in.
        self.taken: dict[str, list[Key]] = {}

    def __enter__(self) -> Self:
        with ExitStack() as opened:
            for path in self.paths:
                for name, node in self._tree(path, opened).items():
                    self.variables |= {(path, x): variable for x, variable in flatten(name, node)}
            self.push(opened.pop_all())
        return self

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

    def has_own_names(self, roles: Iterable[str]) -> bool:
        """Whether each of ``roles`` was found in one variable that is called as in a `Problem`."""
        return all(
            [name.split(".")[-1] for _, name in self.taken.get(role, [])] == [role]
            for role in roles
        )

    def locate(self, role: str) -> Variable | None:
        """The variable for ``role``, readable or not. None if it is absent, and was not named."""
        name = self.names.get(role, role)
        if name is None:
            return None
        self.taken.pop(role, None)
        if role in self.names:
            return self.resolve(role, name)
        keys = self._matches(role, role)
        if not keys and role in self.file_of:
            keys = [key for key in self.variables if key[0] == self.file_of[role]]
            if len(keys) != 1:
                raise self.missing(role, role)
        return self._take(role, role, keys) if keys else None

    def resolve(self, role: str, name: object) -> Variable:
        """The variable that ``name``, an entry of ``names``, stands for."""
        if isinstance(name, str | int):
            return self._named(role, str(name))
        if isinstance(name, Mapping) and name.keys() == {"real", "imag"}:
            return from_parts(self.resolve(role, name["real"]), self.resolve(role, name["imag"]))
        if isinstance(name, Sequence) and name:
            return as_variable(Cells((len(name),), [self.resolve(role, item) for item in name]))
        raise ValueError(
            f"names.{role}: expected a variable's name, a list of names, or one name under each "
            f"of real and imag; got {name!r}"
        )

    def require_numbers(self, role: str, variable: Variable) -> Variable:
        """``variable``, which was found for ``role``, if it can be read."""
        if variable.read is not None:
            return variable
        message = f"{role}: expected numbers, but {self._label(role)} is {variable}"
        if role not in self.names and role not in ("tx_irs", "irs_user"):
            message += f"\nTo do without it, say {self.with_names(**{role: None})}"
        raise self.error(message)

    def read(self, role: str, variable: Variable) -> np.ndarray:
        """The numbers of ``variable``, which was found for ``role``."""
        self.require_numbers(role, variable)
        try:
            require_room(variable.size * variable.dtype.itemsize, self.max_bytes)
            return variable.array()
        except Exception as error:
            raise ValueError(f"{self.title}: {self._label(role)}: {explained(error)}") from error

    def numbers(self, role: str) -> np.ndarray | None:
        """The array for ``role``, unless it is absent or empty."""
        variable = self.locate(role)
        array = None if variable is None else self.read(role, variable)
        return None if array is None or array.size == 0 else array

    def has(self, name: str) -> bool:
        """Whether a variable outside any struct is called ``name``."""
        return any(key[1] == name for key in self.variables)

    def text(self, role: str, *, strict: bool = False) -> str | None:
        """The text for ``role``. Anything else is passed over, unless named or ``strict``."""
        if self.names.get(role) is not None:
            variable, strict = self.resolve(role, self.names[role]), True
        elif role not in self.names and self.has(role):
            variable = next(x for key, x in self.variables.items() if key[1] == role)
        else:
            return None
        if strict and variable.text is None:
            raise self.error(f"{role}: expected text, but it is {variable}")
        return variable.text

    def spare(self) -> dict[str, Variable]:
        """The arrays that no role has taken."""
        taken = {key for keys in self.taken.values() for key in keys}
        return {
            self.name_of(key): variable
            for key, variable in self.variables.items()
            if key not in taken and variable.read is not None
        }

    def hidden(self) -> list[str]:
        """What could not be read, and may hold variables."""
        return [f"{key[1]} is {x}" for key, x in self.variables.items() if x.hides]

    def warn(self, message: str) -> None:
        """Warn the user about these files."""
        warn_caller(f"{self.title}: {message}", UserWarning)

    def name_of(self, key: Key) -> str:
        """The name of a variable; it begins with that of its file if another file has it too."""
        path, name = key
        others = [x for x in self.paths if x != path and (x, name) in self.variables]
        if not others:
            return name
        return f"{path if any(x.name == path.name for x in others) else path.name}:{name}"

    def with_names(self, **changes: Name | None) -> str:
        """The user's ``names`` with ``changes``, as an option to paste."""
        return option(names=self.names | changes)

    def missing(self, role: str, name: str) -> ValueError:
        """The error for a name without a variable."""
        known = [key[1] for key in self.variables]
        hint = nearest_hint(next((x for x in known if x.lower() == name.lower()), name), known)
        return self.error(f"no variable {name!r} for {role}; say in names which it is.{hint}")

    def listing(self) -> Iterator[tuple[str, Variable]]:
        """Each variable that is not just a struct with fields, under its name."""
        parents = {(path, name.rpartition(".")[0]) for path, name in self.variables}
        for key, variable in self.variables.items():
            if not (variable.is_struct and key in parents):
                yield self.name_of(key), variable

    def error(self, message: str) -> ValueError:
        """An error that also lists the variables and their shapes."""
        lines = [f"  {name}: {variable}" for name, variable in self.listing()]
        if len(lines) > _LISTED:
            files = shlex.join(map(str, [self.folder] if self.folder else self.paths))
            more = len(lines) - _LISTED
            lines[_LISTED:] = [f"  and {more} more; to list them all: {_INSPECT} {files}"]
        return ValueError("\n".join([f"{self.title}: {message}", "Variables:", *lines]))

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

    def _matches(self, role: str, name: str) -> list[Key]:
        keys = [key for key in self.variables if self.file_of.get(role, key[0]) == key[0]]
        dotted = name.strip("/").replace("/", ".")
        found = [
            (path, x)
            for path, x in keys
            if x == dotted or (":" in name and name in (f"{path.name}:{x}", f"{path}:{x}"))
        ]
        if role not in ORDERS and role not in self.names:  # a cell's contents are no settings
            keys = [key for key in keys if "{" not in key[1]]
        return found or [key for key in keys if key[1].endswith(f".{dotted}")]

    def _take(self, role: str, name: str, keys: list[Key]) -> Variable:
        if len(keys) > 1:
            is_whole = self.names.get(role, role) == name
            choices = [self.name_of(key) for key in keys[:6]]
            lines = (self.with_names(**{role: x}) if is_whole else x for x in choices)
            raise self.error(
                f"several variables are called {name!r}; say which:\n  " + "\n  ".join(lines)
            )
        self.taken.setdefault(role, []).append(keys[0])
        return self.variables[keys[0]]

    def _named(self, role: str, name: str) -> Variable:
        if keys := self._matches(role, name):
            return self._take(role, name, keys)
        if not (indexed := _INDEXED.fullmatch(name)):
            raise self.missing(role, name)
        base, index, field = indexed.groups()
        cells = self._named(role, base).cells
        if cells is None:
            raise self.error(f"names.{role}: {base} is not a cell, so it has no element {index}")
        if (item := element(cells, index)) is None:
            raise self.error(
                f"names.{role}: {base} has no element {index}; its cells have the shape "
                f"{list(cells.shape)}, and are counted from 1"
            )
        if (variable := dict(flatten("", item)).get(field)) is None:
            raise self.missing(role, name)
        return variable

    def _label(self, role: str) -> str:
        return str(self.names.get(role) or self.taken[role][0][1])


def _path(value: object) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise ValueError(f"path: expected a file name, got {value!r}")
    return Path(value).expanduser()
