"""What a value means as people write it: one reading, for the command line and for YAML.

Hydra and YAML parse numbers, words, lists and dicts themselves. Before that, `read_value` adds
MATLAB's ranges and Python's literals, and `swept_key` says when several values are a sweep.
Afterwards, `normalised` puts counts and names in the form that the commands take.
"""

import ast
import json
import math
import re
import shlex
from decimal import Decimal
from numbers import Real
from pathlib import Path
from typing import Any

from unfold_irs.cli.keys import Keys, spelled_as
from unfold_irs.core.objectives import OBJECTIVES
from unfold_irs.files.cascade import DIRECT_ROWS
from unfold_irs.solvers.backend import BACKENDS
from unfold_irs.training import WEIGHTS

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
_MOST_VALUES = 10_000
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?"
_COLONS = re.compile(rf"{_NUMBER}(?::{_NUMBER}){{1,2}}")
_CALL = re.compile(rf"(?:np\.)?(a?range|linspace)\(({_NUMBER}(?:,{_NUMBER}){{0,2}})\)")
#: Counts whose default does not show that they are.
_COUNT = re.compile(
    r"num_\w+|max_(iterations|steps|epochs|users)|(batch|chunk|group)_sizes?|draws|threads"
    r"|backward_layers|phase_bits|states|taps|surface_shape|accumulate_grad_batches"
    r"|length|prior_draws"
)
_CHOICES = {
    "objective": tuple(OBJECTIVES),
    "start": ("informed", "random"),
    "backend": tuple(BACKENDS),
    "direct_row": tuple(DIRECT_ROWS),
    "save_solutions": ("mat", "npz"),
}
#: The user's own arguments and words.
_USERS_OWN = re.compile(r"(custom|axis_labels|(sweep\.)?channels)\b")
_RUNS = Path("outputs/train")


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


def is_range(text: str) -> bool:
    """Whether ``text`` is ``0:10:30``, ``range(0,40,10)`` or ``linspace(0,30,4)``."""
    bare = _bare(text)
    return bool(_COLONS.fullmatch(bare) or _CALL.fullmatch(bare))


def expanded(key: str, text: str) -> list[float] | None:
    """The numbers that ``text`` stands for, if it is a range or has ranges or spaces in [ ].

    ``first:step:last`` includes its end, as in MATLAB; ``range`` does not, as in Python.
    """
    if is_range(text):
        values = _range_values(key, _bare(text))
    else:
        items = re.split(r"[,\s]+", text.strip()[1:-1].strip())
        numeric = all(_COLONS.fullmatch(x) or re.fullmatch(_NUMBER, x) for x in items)
        if not (text.startswith("[") and numeric and re.search(r":|[\d.] +[-+.\d]", text)):
            return None
        values = [
            x
            for item in items
            for x in (_range_values(key, item) if ":" in item else [Decimal(item)])
        ]
    return [int(x) if x == x.to_integral_value() else float(x) for x in values]


def _bare(text: str) -> str:
    return re.sub(r" *([:,()]) *", r"\1", text.strip().removeprefix("[").removesuffix("]").strip())


def _range_values(key: str, text: str) -> list[Decimal]:
    call = _CALL.fullmatch(text)
    # Decimals, so that 0:0.1:0.3 ends at 0.3.
    numbers = [Decimal(x) for x in (call[2].split(",") if call else text.split(":"))]
    if call is None:
        first, step, last = numbers if len(numbers) == 3 else (numbers[0], Decimal(1), numbers[1])
        count = math.floor((last - first) / step) + 1 if step else 0
        if count == 1 and first != last:
            raise ValueError(
                f"{key}: {text} is first:step:last, and has one value. "
                f"Did you mean {key}={first}:{last}:{step}?"
            )
    elif call[1] == "linspace":
        if len(numbers) != 3 or numbers[2] != int(numbers[2]):
            raise ValueError(f"{key}: expected linspace(first,last,count), got {text}")
        first, last, count = numbers[0], numbers[1], int(numbers[2])
        step = (last - first) / max(count - 1, 1)
    else:
        first, end, step = ([Decimal(0)] * (len(numbers) == 1) + numbers + [Decimal(1)])[:3]
        count = math.ceil((end - first) / step) if step else 0
    if not 0 < count <= _MOST_VALUES:
        raise ValueError(
            f"{key}: expected 1 to {_MOST_VALUES:,} values, but {text} has {max(count, 0):,}"
        )
    return [first + index * step for index in range(count)]


def normalised(settings: dict[str, Any], keys: Keys) -> dict[str, Any]:
    """``settings`` with 1e2 as a count, APG as apg, and a run's folder as its weights."""
    sections = (settings.get(key) for key in ("presets", "custom"))
    methods = [name for section in sections if isinstance(section, dict) for name in section]
    choices = _CHOICES | dict.fromkeys(
        ("methods", "baseline", "figure_methods", "score"), tuple(methods)
    )

    def convert(key: str, value: Any) -> Any:
        leaf = key.rpartition(".")[2]
        if _USERS_OWN.match(key):
            return value
        if isinstance(value, dict):
            return {name: convert(f"{key}.{name}".lstrip("."), x) for name, x in value.items()}
        if isinstance(value, list):
            return [convert(key, item) for item in value]
        if isinstance(value, float) and value.is_integer():
            is_count = _COUNT.fullmatch(leaf) or type(keys.defaults.get(key)) is int
            return int(value) if is_count else value
        if not isinstance(value, str):
            return value
        if key == "weights":
            return _weights_file(value)
        return spelled_as(value, choices.get(leaf, ())) or value

    if isinstance(settings.get("figures"), str):
        settings = settings | {"figures": [settings["figures"]]}
    return dict(convert("", settings))


def _weights_file(name: str) -> str | None:
    path = Path(name).expanduser()
    if name.lower() == "none" and not path.exists():
        return None
    if name != "latest" and (path / WEIGHTS).is_file():
        return str(path / WEIGHTS)
    if path.suffix != ".ckpt":
        return name
    checkpoints = [path.absolute()] if path.is_file() else _RUNS.glob(f"**/checkpoints/{path.name}")
    weights = (checkpoint.parent.parent / WEIGHTS for checkpoint in checkpoints)
    found = max(filter(Path.is_file, weights), key=lambda x: x.stat().st_mtime, default=None)
    remedy = (
        f"Its run's best weights are {shlex.quote(f'weights={found}')}"
        if found
        else f"Give the {WEIGHTS} that training writes at its end, beside the folder checkpoints"
    )
    raise ValueError(f"weights: {name} is a checkpoint, which only resumes training. {remedy}")
