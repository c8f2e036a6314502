"""What a value means as people write it: one reading, for the command line and for YAML.

Hydra and YAML parse numbers, words, lists and dicts themselves. `read_value` adds MATLAB's ranges
and Python's literals, and `swept_key` says when several values of one setting are a sweep.
"""

import ast
import json
import re
from numbers import Real
from typing import Any

from unfold_irs.cli.keys import Keys
from unfold_irs.cli.ranges import expanded

#: File names and titles, which stay text even if they look like something else.
_TEXT_KEYS = re.compile(
    r"output_dir|config|weights|redraw|title|data\.path(\.\w+)?|.*\.label|axis_labels\..*"
)
#: These values go to other people's code, as Hydra or YAML has parsed them.
_PASSED_ON = ("custom.", "hydra")
#: A colon here is no range, as in trainer.max_time.
_WITHOUT_RANGES = ("trainer.", "model.", "data.names")
#: Settings of one number whose default, null, does not show that.
_ONE_NUMBER = ("num_tiles", "taps", "states", "outage", "phase_bits", "max_iterations")
#: A list here has a value for each group or draw, so only a range is a sweep.
_LIST_OR_NUMBER = ("min_rate", "data.power_dbm")
_PYTHON_ONLY = re.compile(r"""None|\(.*|[\[{].*(None|\(|['"] *:).*""", re.DOTALL)


def is_text(key: str) -> bool:
    """Whether the setting ``key`` is a file's name or a title."""
    return bool(_TEXT_KEYS.fullmatch(key))


def read_value(key: str, text: str, otherwise: Any) -> Any:
    """The value that the unquoted ``text`` stands for, or ``otherwise`` if it is no special form.

    >>> [read_value("sweep.x", text, text) for text in ("0:10:20", "[1 2]", "(2, 3)", "None", "a")]
    [[0, 10, 20], [1, 2], [2, 3], None, 'a']
    """
    if is_text(key) or key.startswith(_PASSED_ON):
        return otherwise
    if re.fullmatch(r"0\d+", text) and not key.startswith("data.names"):
        return int(text)
    if not key.startswith(_WITHOUT_RANGES) and (numbers := expanded(key, text)) is not None:
        return numbers
    return python_literal(text, otherwise)


def python_literal(text: str, otherwise: Any) -> Any:
    """None, tuples and dicts with quoted keys, which only Python reads; or else ``otherwise``."""
    if not _PYTHON_ONLY.fullmatch(text):
        return otherwise
    try:
        literal = ast.literal_eval(re.sub(r"(?<=: )null(?=[,}])", "None", text))
        return json.loads(json.dumps(literal))  # with lists for tuples
    except (ValueError, SyntaxError, TypeError, RecursionError):
        return otherwise


def swept_key(key: str, keys: Keys, *, is_range: bool) -> str:
    """The key under ``sweep`` if a list, or a range, is too much for ``key``; otherwise ``key``."""
    section, _, leaf = key.rpartition(".")
    if "sweep" not in keys.defaults:
        return key
    if section == "pilots" or (section == "channels" and is_range):
        return f"sweep.{key}"
    if key not in keys.defaults:
        return key
    is_number = leaf in _ONE_NUMBER or isinstance(keys.defaults[key], Real)
    can_sweep = section == "scenario" or key in (*_ONE_NUMBER, "estimation_error")
    if (can_sweep and is_number) or (is_range and key in _LIST_OR_NUMBER):
        return f"sweep.{leaf}"
    return key
