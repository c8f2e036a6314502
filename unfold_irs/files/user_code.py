"""Users' own code, named in a config."""

import os
import pkgutil
import sys
from typing import Any


def import_named(key: str, name: str) -> Any:
    """The object with the dotted ``name``, given as the setting ``key``."""
    if os.getcwd() not in sys.path:  # an installed command does not look there by itself
        sys.path.append(os.getcwd())
    try:
        return pkgutil.resolve_name(name)
    except Exception as error:  # importing runs the user's code
        raise ValueError(f"{key}: cannot import {name}: {error!r}") from error
