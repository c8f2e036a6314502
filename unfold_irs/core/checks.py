"""Argument checks whose errors name the argument, what came and what was expected."""

import cmath
import dataclasses
import difflib
import math
from collections.abc import Callable, Collection, Mapping
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from unfold_irs.core.torch_internals import as_list, unwrap

Record = TypeVar("Record")


def as_tensor(name: str, value: Any) -> Tensor:
    """Return a tensor, an array, a number or a nested list as a tensor."""
    if isinstance(value, Tensor):
        return value
    if torch.compiler.is_dynamo_compiling():  # which follows NumPy only so far
        return torch.from_numpy(np.array(value))
    try:
        array = np.asarray(value)
        # torch takes neither read-only, reversed nor foreign-endian arrays.
        return torch.from_numpy(np.array(array, array.dtype.newbyteorder("="), order="C"))
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"{name}: expected a rectangular array of numbers, got {type(value).__name__} ({error})"
        ) from None


def convert(x: Tensor, device: torch.device, dtype: torch.dtype, **options: bool) -> Tensor:
    """``x.to(device, dtype)``, crossing in the lower precision: Apple's MPS has no other."""
    if dtype in (torch.float64, torch.complex128):
        return x.to(device=device, **options).to(dtype)  # type: ignore[call-overload]
    return x.to(dtype).to(device=device, **options)  # type: ignore[call-overload]


def expanded(x: Tensor, shape: tuple[int, ...]) -> Tensor:
    """``x.expand(shape)``, but ``x`` itself if it has that shape, so that a leaf stays one."""
    return x if x.ndim == len(shape) and x.shape == shape else x.expand(shape)


def require_shape(name: str, value: Tensor, axes: str, sizes: tuple[int, ...]) -> None:
    """Require ``value`` to have ``sizes``; ``axes`` names them, as in ``"B, K, N"``."""
    if tuple(value.shape) != sizes:
        raise ValueError(
            f"{name}: expected shape [{axes}] = {list(sizes)}, got {list(value.shape)}"
        )


def is_hidden(value: Tensor) -> bool:
    """Whether there are no values to look at, as while ``torch.compile`` traces."""
    return torch.compiler.is_compiling() or value.is_meta


def require_values(
    name: str, value: Tensor, expected: str, holds: Callable[[Tensor], Tensor]
) -> None:
    """Require ``holds`` of every entry."""
    if is_hidden(value):
        return
    plain = unwrap(value).detach()  # vmap forbids branching on its own tensors
    valid = holds(plain)
    if not unwrap(valid).all():
        index = as_list((~valid).nonzero()[0])
        where = f" at index {index}" if index else ""
        raise ValueError(f"{name}: expected {expected}, got {plain[tuple(index)].item()}{where}")


def require_finite(name: str, value: Tensor) -> None:
    """Refuse NaN and Inf."""
    if is_hidden(value) or cmath.isfinite(unwrap(unwrap(value).detach().sum()).item()):
        return  # one pass, and no mask
    require_values(name, value, "finite values (no NaN or Inf)", torch.isfinite)


def require_positive_values(name: str, value: Tensor, *, allow_zero: bool = False) -> None:
    """Require finite entries above 0, or if allowed at 0."""
    if allow_zero:
        require_values(name, value, "finite values >= 0", lambda x: (x >= 0) & (x < math.inf))
    else:
        require_values(name, value, "finite positive values", lambda x: (x > 0) & (x < math.inf))


def per_instance(name: str, value: Any, like: Tensor, *, allow_zero: bool = False) -> Tensor:
    """Return a positive number or [B] array with the shape, dtype and device of ``like`` [B]."""
    tensor = one_or_per_instance(name, value, like)
    require_positive_values(name, tensor, allow_zero=allow_zero)
    return expanded(tensor, like.shape)


def one_or_per_instance(name: str, value: Any, like: Tensor) -> Tensor:
    """Return a real number or [B] array with the dtype and device of ``like`` [B]."""
    tensor = as_tensor(name, value)
    if tensor.dtype != like.dtype or tensor.device != like.device:
        if tensor.is_complex() or tensor.dtype == torch.bool:
            raise ValueError(f"{name}: expected real numbers, got {tensor.dtype}")
        tensor = convert(tensor, like.device, like.dtype)
    if tensor.ndim > 1 or tensor.numel() not in (1, like.shape[0]):
        raise ValueError(
            f"{name}: expected a number or shape [B] = [{len(like)}], got {list(tensor.shape)}"
        )
    return tensor


def require_count(name: str, value: Any, minimum: int = 1) -> int:
    """Return ``value`` if it is a whole number of at least ``minimum``."""
    if type(value) is int and value >= minimum:  # spares the slow check of an abstract class
        return value
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name}: expected a whole number >= {minimum}, got {value!r}")
    return int(value)


def require_number(name: str, value: Any) -> float:
    """Return ``value`` if it is a finite real number."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"{name}: expected a finite number, got {value!r}")
    return float(value)


def require_positive(name: str, value: Any, *, allow_zero: bool = False) -> float:
    """Return ``value`` if it is a finite positive number (or zero, if allowed)."""
    if type(value) is float and 0 < value < math.inf:  # spares the slow check of an abstract class
        return value
    number = require_number(name, value)
    if number < 0 or (number == 0 and not allow_zero):
        expected = "a number >= 0" if allow_zero else "a positive number"
        raise ValueError(f"{name}: expected {expected}, got {value!r}")
    return number


def require_choice(name: str, value: Any, choices: Collection[str]) -> None:
    """Require ``value`` to be one of ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name}: expected one of {', '.join(choices)}; got {value!r}")


def require_flag(name: str, value: Any) -> bool:
    """Return ``value`` if it is true or false."""
    if not isinstance(value, bool):
        raise ValueError(f"{name}: expected true or false, got {value!r}")
    return value


def nearest_hint(word: object, choices: Collection[str]) -> str:
    """A question that names the choice closest to a mistyped ``word``, or nothing."""
    close = difflib.get_close_matches(str(word), list(choices), 1, 0.7)
    return f" Did you mean {close[0]}?" if close else ""


def require_keys(name: str, value: Any, known: Collection[str]) -> dict[str, Any]:
    """Return the mapping ``value`` (None is an empty one) if it has only ``known`` keys."""
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise ValueError(f"{name}: expected keys and values, got {value!r}")
    for key in value:
        if key not in known:
            hint = nearest_hint(key, known) or f" Expected some of: {', '.join(known)}."
            raise ValueError(f"{name}: unknown key {key!r}.{hint}")
    return dict(value)


def from_mapping(kind: Callable[..., Record], name: str, value: Any) -> Record:
    """The dataclass ``kind`` with the fields in the config section ``name``."""
    fields = dataclasses.fields(kind)  # type: ignore[arg-type]
    return kind(**require_keys(name, value, [field.name for field in fields]))
