"""The arguments of `Problem`: their list, their checks, and the form in which they are stored."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from unfold_irs.core.checks import (
    as_tensor,
    convert,
    expanded,
    is_hidden,
    require_choice,
    require_count,
    require_finite,
    require_number,
    require_positive_values,
    require_shape,
    require_values,
)
from unfold_irs.core.constants import GOALS
from unfold_irs.core.limits import require_batch
from unfold_irs.core.torch_internals import as_list, unwrap

#: The arguments that are tensors, with the axes in which a problem gives them.
TENSORS = {
    "direct": "BKN",
    "tx_irs": "BMN",
    "irs_user": "BKM",
    "groups": "K",
    "power": "B",
    "weights": "G",
    "min_rate": "BG",
    "error_covariance": "BKNN",
}
#: What all instances share, and is no tensor.
SETTINGS = ("objective", "feasible_set", "states", "outage")
ARGUMENTS = (*TENSORS, "extras", *SETTINGS)
#: With the tensors that only layers and solvers set.
AXES = TENSORS | {"smoothing": "B", "noise": "BK"}
BATCHED = tuple(name for name, axes in AXES.items() if axes[0] == "B")
CHANNELS = ("direct", "tx_irs", "irs_user")
_COMPLEX = (*CHANNELS, "error_covariance")


class Form(NamedTuple):
    """What the tensors of one problem agree in."""

    lengths: dict[str, int]  #: of B, K, M, N and G
    device: torch.device
    real: torch.dtype

    def shape(self, axes: str) -> tuple[int, ...]:
        """The lengths of these ``axes``."""
        return tuple([self.lengths[letter] for letter in axes])


class Learned(NamedTuple):
    """An argument that an optimiser may change, and that has to be copied into its `Form`."""

    given: Any
    form: Form


def checked_attributes(given: Mapping[str, Any], new: Collection[str]) -> dict[str, Any]:
    """The attributes of a problem with the ``given`` arguments.

    All shapes are checked, and the values of those that are ``new``. The attribute ``_learned``
    has the `Learned` arguments, which get none of their own.
    """
    tensors = {name: as_tensor(name, given[name]) for name in CHANNELS}
    form = _form_of_channels(tensors)
    labels = _checked_labels(given["groups"], form.lengths["K"])
    if labels is None:
        groups = as_tensor("groups", given["groups"]).long().to(form.device)
        form.lengths["G"] = _hidden_group_count(groups, given)
    else:
        groups, form.lengths["G"] = torch.tensor(labels, device=form.device), max(labels) + 1

    stored: dict[str, Any] = dict.fromkeys(AXES) | {"groups": groups, "_labels": labels}
    for name in AXES:
        if name not in (*CHANNELS, "groups") and (name == "power" or given.get(name) is not None):
            tensors[name] = as_tensor(name, given[name])
    for name, tensor in tensors.items():
        _require_shape_and_type(name, tensor, form)
        stored[name] = stored_form(name, tensor, form, look_at_values=name in new)
    if stored["weights"] is None:
        stored["weights"] = torch.ones(form.shape("G"), dtype=form.real, device=form.device)
    extras = _checked_extras(given["extras"], form.lengths["B"])
    _require_goal(given["objective"], stored["min_rate"], given["feasible_set"])
    stored |= {
        "extras": stored_form("extras", extras, form),
        "objective": given["objective"],
        "feasible_set": given["feasible_set"],
        "states": _checked_states(given["states"], form.lengths["B"]),
        "outage": _checked_outage(given["outage"], given["error_covariance"]),
    }

    learned = {name: Learned(x, form) for name, x in tensors.items() if _is_lost(x, stored[name])}
    if any([_is_lost(x, stored["extras"][name]) for name, x in extras.items()]):
        learned["extras"] = Learned(extras, form)
    return {name: x for name, x in stored.items() if name not in learned} | {"_learned": learned}


def stored_form(name: str, given: Any, form: Form, look_at_values: bool = False) -> Any:
    """The argument ``name``, contiguous and with all its axes. It is ``given`` itself if it can."""
    if name == "extras":
        return {key: in_precision(x, form.device, form.real) for key, x in given.items()}
    dtype = _complex(form.real) if name in _COMPLEX else form.real
    is_alike = given.dtype == dtype and given.device == form.device
    tensor = given if is_alike else convert(given, form.device, dtype)
    if look_at_values:
        _require_values(name, tensor)
    shape = form.shape(AXES[name])
    if name == "error_covariance" and tensor.ndim < 4:
        return torch.diag_embed(tensor[..., None].expand(shape[:3]))
    return expanded(tensor.resolve_conj(), shape).contiguous()


def in_precision(x: Tensor, device: torch.device, real: torch.dtype, **options: bool) -> Tensor:
    """``x`` on ``device``; if it is real or complex, in the precision of the dtype ``real``."""
    dtype = _complex(real) if x.is_complex() else real if x.is_floating_point() else x.dtype
    return convert(x, device, dtype, **options)


def _checked_labels(value: object, num_users: int) -> tuple[int, ...] | None:
    """Each user's group; None for an array whose values a compiler hides."""
    if isinstance(value, list | tuple | range) and all(type(label) is int for label in value):
        labels, shape = list(value), [len(value)]
    else:
        groups = as_tensor("groups", value)
        require_shape("groups", groups, "K", (num_users,))
        if groups.is_complex():
            raise ValueError(f"groups: expected whole numbers from 0, got {groups.dtype}")
        if is_hidden(groups):
            return None
        labels, shape = as_list(groups), [num_users]
    if shape != [num_users]:
        raise ValueError(f"groups: expected shape [K] = [{num_users}], got {shape}")
    if any(not 0 <= label < 2**31 or label % 1 for label in labels):
        raise ValueError(f"groups: expected whole numbers from 0, got {labels}")
    for expected, label in enumerate(sorted(set(labels))):
        if label != expected:
            raise ValueError(
                f"groups: group {expected} is empty; expected every number from 0 to "
                f"{int(max(labels))} at least once, got {labels}"
            )
    return tuple(int(label) for label in labels)


def _complex(real: torch.dtype) -> torch.dtype:
    return torch.complex64 if real == torch.float32 else torch.complex128


def _is_lost(given: Tensor, stored: Tensor) -> bool:
    """Whether ``stored`` would miss an optimiser's step on ``given``."""
    if torch.compiler.is_compiling():  # the program makes the copy anew whenever it runs
        return False
    return stored is not given and given.requires_grad and given.is_leaf


def _form_of_channels(channels: Mapping[str, Tensor]) -> Form:
    device = channels["direct"].device
    for name, channel in channels.items():
        if channel.ndim != 3 or 0 in channel.shape:
            raise ValueError(
                f"{name}: expected shape [{', '.join(AXES[name])}] with no empty axis, "
                f"got {list(channel.shape)}"
            )
        if channel.device != device:
            raise ValueError(f"{name}: expected device {device} like direct, got {channel.device}")
    batch, users, antennas = channels["direct"].shape
    lengths = {"B": batch, "K": users, "N": antennas, "M": channels["tx_irs"].shape[1]}
    is_double = any([x.dtype in (torch.float64, torch.complex128) for x in channels.values()])
    return Form(lengths, device, torch.float64 if is_double else torch.float32)


def _hidden_group_count(groups: Tensor, given: Mapping[str, Any]) -> int:
    """G while a compiler hides ``groups``: from an argument's last axis, or else a symbol."""
    for name in ("weights", "min_rate"):
        if given[name] is not None and (shape := as_tensor(name, given[name]).shape):
            torch._assert_async(groups.max() + 1 == shape[-1], name + ": expected one per group")
            return shape[-1]
    count = cast(int, (groups.max() + 1).item())
    torch._check(count >= 1)
    torch._check(count <= groups.shape[0])
    return count


def _require_shape_and_type(name: str, given: Tensor, form: Form) -> None:
    shape, got = form.shape(AXES[name]), tuple(given.shape)
    if name == "power":
        if given.ndim and got not in (shape, (1,)):
            raise ValueError(
                f"power: expected a number or shape [B] = {list(shape)}, got {list(got)}"
            )
    elif name == "min_rate":
        if given.ndim and got not in (shape[1:], (1, shape[1]), shape):
            raise ValueError(
                f"min_rate: expected a number, shape [G] = [{shape[1]}] or [B, G] = {list(shape)}, "
                f"got {list(got)}"
            )
    elif name == "error_covariance":
        if got not in ((), shape[1:2], shape[:2], shape):
            raise ValueError(
                f"{name}: expected shape [B, K, N, N] = {list(shape)}, or variances as a number, "
                f"[K] or [B, K]; got {list(got)}"
            )
        if given.ndim < 4 and not is_hidden(given):
            require_batch(name, shape[0], shape[1] * shape[2] * shape[3])
    else:
        require_shape(name, given, ", ".join(AXES[name]), shape)
    may_be_complex = name in CHANNELS or given.ndim == 4
    may_be_flags = name in (*CHANNELS, "weights")
    if (given.is_complex() and not may_be_complex) or (
        given.dtype == torch.bool and not may_be_flags
    ):
        raise ValueError(f"{name}: expected real numbers, got {given.dtype}")


def _require_values(name: str, tensor: Tensor) -> None:
    if tensor.is_complex():
        require_finite(name, tensor)
    else:
        require_positive_values(name, tensor, allow_zero=name != "power")
    if name == "weights":
        require_values(name, tensor.max(), "at least one positive weight", lambda x: x > 0)
    elif name == "error_covariance" and tensor.ndim < 4:
        expected = "variances >= 0 (positive semi-definite)"
        require_values(name, tensor.real, expected, lambda x: x >= 0)
    elif name == "error_covariance" and not is_hidden(tensor):
        _require_semi_definite(name, unwrap(tensor).detach().cpu())


def _require_semi_definite(name: str, matrices: Tensor) -> None:
    # Single precision's rounding is allowed in double too, since the matrices may come from there.
    slack = 1e-5 * matrices.shape[-1] * matrices.abs().amax((-2, -1))
    skew = (matrices - matrices.mH).abs().amax((-2, -1))
    require_values(name, skew, "Hermitian matrices, with |C - C^H| = 0", lambda x: x <= slack)
    least = torch.linalg.eigvalsh(matrices)[..., 0]
    expected = "positive semi-definite matrices, with no eigenvalue below 0"
    require_values(name, least, expected, lambda x: x >= -slack)


def _require_goal(objective: object, min_rate: Tensor | None, feasible_set: object) -> None:
    """Refuse an unknown objective, ``min_power`` without targets, and a set without projections."""
    if not callable(objective):
        require_choice("objective", objective, GOALS)
    if isinstance(objective, str) and objective == "min_power":
        if min_rate is None:
            raise ValueError("min_rate: expected the rates that min_power has to meet, got None")
        highest = min_rate.amax(1)
        require_values("min_rate", highest, "a positive rate for min_power", lambda x: x > 0)
    if feasible_set is None:
        return
    methods = (getattr(feasible_set, x, None) for x in ("project_beams", "project_reflection"))
    if isinstance(feasible_set, type) or not all(map(callable, methods)):
        raise ValueError(
            f"feasible_set: expected an instance of a FeasibleSet, got {feasible_set!r}"
        )


def _checked_extras(value: object, batch_size: int) -> dict[str, Tensor]:
    if value is None:
        return {}
    if not isinstance(value, Mapping) or not all(isinstance(name, str) for name in value):
        raise ValueError(f"extras: expected a dict of names and tensors [B, ...], got {value!r}")
    extras = {name: as_tensor(f"extras.{name}", given) for name, given in value.items()}
    for name, tensor in extras.items():
        if tensor.ndim == 0 or tensor.shape[0] != batch_size:
            raise ValueError(
                f"extras.{name}: expected shape [B, ...] with B = {batch_size}, "
                f"got {list(tensor.shape)}"
            )
    return extras


def _checked_states(value: object, batch_size: int) -> int:
    """The number of consecutive instances that make one draw."""
    states = 1 if value is None else require_count("states", value)
    if states > 1 and batch_size % states:
        raise ValueError(
            f"states: expected a number that divides the {batch_size} instances, got {states}"
        )
    return states


def _checked_outage(value: object, covariance: object) -> float | None:
    """The share of errors in which a rate may fail. It comes with a covariance, or not at all."""
    if value is None and covariance is None:
        return None
    if value is None:
        raise ValueError("outage: expected a share such as 0.05 with error_covariance, got None")
    if covariance is None:
        raise ValueError(
            "error_covariance: expected the channel error's covariance with outage, got None; "
            "with_estimation_error(problem, error, outage=...) gives both"
        )
    outage = require_number("outage", value)
    if not 0 < outage < 1:
        raise ValueError(f"outage: expected a share above 0 and below 1, got {value!r}")
    return outage
