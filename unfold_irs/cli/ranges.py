"""Lists of numbers as MATLAB and Python write them."""

import math
import re
from decimal import Decimal

_MOST_VALUES = 10_000
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?"
_COLONS = re.compile(rf"{_NUMBER}(?::{_NUMBER}){{1,2}}")
_CALL = re.compile(rf"(?:np\.)?(a?range|linspace)\(({_NUMBER}(?:,{_NUMBER}){{0,2}})\)")


def is_range(text: str) -> bool:
    """Whether ``text`` is ``0:10:30``, ``range(0,40,10)`` or ``linspace(0,30,4)``."""
    bare = _bare(text)
    return bool(_COLONS.fullmatch(bare) or _CALL.fullmatch(bare))


def expanded(key: str, text: str) -> list[float] | None:
    """The numbers that ``text`` stands for, if it is a range or has ranges or spaces in [ ].

    ``first:step:last`` includes its end, as in MATLAB; ``range`` does not, as in Python.
    """
    if is_range(text):
        values = _values(key, _bare(text))
    else:
        items = re.split(r"[,\s]+", text.strip()[1:-1].strip())
        numeric = all(_COLONS.fullmatch(x) or re.fullmatch(_NUMBER, x) for x in items)
        if not (text.startswith("[") and numeric and re.search(r":|[\d.] +[-+.\d]", text)):
            return None
        values = [
            x for item in items for x in (_values(key, item) if ":" in item else [Decimal(item)])
        ]
    return [int(x) if x == x.to_integral_value() else float(x) for x in values]


def _bare(text: str) -> str:
    return re.sub(r" *([:,()]) *", r"\1", text.strip().removeprefix("[").removesuffix("]").strip())


def _values(key: str, text: str) -> list[Decimal]:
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
