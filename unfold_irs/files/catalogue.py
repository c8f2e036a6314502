"""Finding the variable behind each part of a problem, in one file or several."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from unfold_irs.core.checks import require_keys
from unfold_irs.files.layout import LINKS
from unfold_irs.files.readers import SUFFIXES, read_variables
from unfold_irs.files.variables import Budget, Variable

FilePath = str | os.PathLike[str]
Source = FilePath | Sequence[FilePath] | Mapping[str, FilePath]
ROLES = (
    *LINKS,
    *("groups", "group_sizes", "weights", "power", "power_dbm", "noise_power", "noise_dbm"),
    *("objective", "min_rate"),
)
_LISTED = 30


class Catalogue:
    """The variables of a file, a folder, a list of files, or a file for each role."""

    def __init__(self, source: Source, names: Any, budget: Budget) -> None:
        self.names = require_keys("names", names, ROLES)
        self.file_of: dict[str, Path] = {}
        if isinstance(source, Mapping):
            given = require_keys("path", source, ROLES)
            self.file_of = {role: _path(file) for role, file in given.items() if file is not None}
            paths = list(self.file_of.values())
        elif isinstance(source, Sequence) and not isinstance(source, str):
            paths = [_path(file) for file in source]
        elif (single := _path(source)).is_dir():
            paths = sorted(p for p in single.glob("[!.]*") if p.suffix.lower() in SUFFIXES)
        else:
            paths = [single]
        if not paths:
            raise ValueError(f"path: expected files ending in {', '.join(SUFFIXES)} in {source}")
        self.variables = {
            (path, name): variable
            for path in dict.fromkeys(paths)
            for name, variable in read_variables(path, budget).items()
        }
        self.title = ", ".join(map(str, dict.fromkeys(paths)))
        self.taken: dict[str, tuple[Path, str]] = {}

    def find(self, role: str) -> Variable | None:
        """The numbers for ``role``. None if it is absent, and the user did not name it."""
        wanted = self.names.get(role, role)
        if wanted is None:
            return None
        wanted = str(wanted).strip("/").replace("/", ".")
        keys = [key for key in self.variables if self.file_of.get(role, key[0]) == key[0]]
        found = [key for key in keys if key[1] == wanted]
        found = found or [key for key in keys if key[1].endswith(f".{wanted}")]
        if not found and role in self.file_of and role not in self.names and len(keys) == 1:
            found = keys
        if len(found) > 1:
            raise self.error(
                f"several variables are called {wanted!r}; give the full name in names, or a "
                f"file for each link as path={{{role!r}: FILE, ...}}"
            )
        if not found:
            if role in self.names or role in self.file_of:
                raise self.missing(role)
            return None
        variable = self.variables[found[0]]
        if variable.array is None:
            raise self.error(f"{role}: expected numbers, but {found[0][1]} is {variable}")
        self.taken[role] = found[0]
        return variable

    def numbers(self, role: str) -> np.ndarray | None:
        """The array for ``role``, unless it is absent or empty."""
        variable = self.find(role)
        if variable is None or variable.array is None or variable.array.size == 0:
            return None
        return variable.array

    def has(self, name: str) -> bool:
        """Whether a variable outside any struct is called ``name``."""
        return any(key[1] == name for key in self.variables)

    def text(self, role: str) -> str | None:
        """The text for ``role``, if there is any."""
        for key, variable in self.variables.items():
            if key[1] == self.names.get(role, role) and variable.text is not None:
                self.taken[role] = key
                return variable.text
        return None

    def with_names(self, **changes: Any) -> str:
        """The user's ``names`` with ``changes``, as an option to paste."""
        return f"names={self.names | changes}"

    def spare(self) -> dict[str, np.ndarray]:
        """The arrays that no role has taken."""
        return {
            key[1]: variable.array
            for key, variable in self.variables.items()
            if key not in self.taken.values() and variable.array is not None
        }

    def missing(self, role: str) -> ValueError:
        """The error for a role without a variable."""
        wanted = self.names.get(role, role)
        return self.error(f"no variable {wanted!r}; say which it is with names={{{role!r}: NAME}}")

    def error(self, message: str) -> ValueError:
        """An error that also lists the variables and their shapes."""
        lines = [f"  {name}: {variable}" for (_, name), variable in self.variables.items()]
        if len(lines) > _LISTED:
            lines[_LISTED:] = [f"  and {len(lines) - _LISTED} more"]
        return ValueError("\n".join([f"{self.title}: {message}", "Variables:", *lines]))


def _path(value: Any) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise ValueError(f"path: expected a file name, got {value!r}")
    return Path(value).expanduser()
