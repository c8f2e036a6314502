"""Options that a message suggests, spelled so that they can be pasted where the user is."""

import json
import re
import shlex
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

_ON_COMMAND_LINE = ContextVar("on_command_line", default=False)
_WORD = re.compile(r"(?!(?i:null|none|true|false|inf|nan)$)\d*[A-Za-z_][\w./-]*", re.ASCII)


@contextmanager
def for_command_line() -> Iterator[None]:
    """Within this, `option` writes the commands' keys in place of Python's arguments."""
    token = _ON_COMMAND_LINE.set(True)
    try:
        yield
    finally:
        _ON_COMMAND_LINE.reset(token)


def option(**arguments: object) -> str:
    """``arguments`` of `load_problem`, as the user would type them."""
    if not _ON_COMMAND_LINE.get():
        return ", ".join(f"{key}={_in_python(value)}" for key, value in arguments.items())
    keys: dict[str, object] = {}
    for key, value in arguments.items():
        if isinstance(value, Mapping):
            keys |= {f"data.{key}.{inner}": item for inner, item in value.items()}
        else:
            keys[key if key == "states" else f"data.{key}"] = value
    return shlex.join(f"{key}={in_hydra(value)}" for key, value in keys.items())


def in_hydra(value: object) -> str:
    """``value`` in Hydra's grammar."""
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{key}:{in_hydra(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{','.join(map(in_hydra, value))}]"
    if not isinstance(value, str):
        return json.dumps(value)
    if _WORD.fullmatch(value) and not re.fullmatch(r"[\d_]+([eE].*)?", value):
        return value
    # Backslashes count only before a quote.
    return '"' + re.sub(r'(\\*)("|\Z)', lambda x: 2 * x[1] + (x[2] and '\\"'), value) + '"'


def _in_python(value: object) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f'"{k}": {_in_python(item)}' for k, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_in_python, value))}]"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else repr(value)
