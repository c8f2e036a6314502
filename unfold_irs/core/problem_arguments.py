"""Each argument of `Problem`, checked and brought to its stored form, also under a compiler."""

from collections.abc import Mapping
from typing import cast

import torch
from torch import Tensor

from unfold_irs.core.checks import (
    as_tensor,
    convert,
    expanded,
    require_choice,
    require_count,
    require_finite,
    require_number,
    require_shape,
    require_values,
)
from unfold_irs.core.constants import GOALS
from unfold_irs.core.torch_internals import as_list, unwrap

CHANNELS = ("direct", "tx_irs", "irs_user")
#: The tensors whose first axis counts the instances; so does that of every one in ``extras``.
BATCHED = (*CHANNELS, "power", "min_rate", "error_covariance", "smoothing", "noise")
#: What all instances share, and is no tensor.
SETTINGS = ("objective", "feasible_set", "states", "outage")
ARGUMENTS = (
    *CHANNELS,
    *SETTINGS,
    *("groups", "power", "weights", "min_rate", "extras", "error_covariance"),
)


def checked_channels(*values: object) -> tuple[Tensor, Tensor, Tensor]:
    """``direct``, ``tx_irs`` and ``irs_user``, contiguous and of one complex dtype."""
    channels = [as_tensor(name, value) for name, value in zip(CHANNELS, values, strict=True)]
    device = channels[0].device
    for name, axes, channel in zip(
        CHANNELS, ("B, K, N", "B, M, N", "B, K, M"), channels, strict=True
    ):
        if channel.ndim != 3 or 0 in channel.shape:
            raise ValueError(
                f"{name}: expected shape [{axes}] with no empty axis, got {list(channel.shape)}"
            )
        if channel.device != device:
            raise ValueError(f"{name}: expected device {device} like direct, got {channel.device}")
        require_finite(name, channel)
    batch, users, antennas = channels[0].shape
    tiles = channels[1].shape[1]
    require_shape("tx_irs", channels[1], "B, M, N", (batch, tiles, antennas))
    require_shape("irs_user", channels[2], "B, K, M", (batch, users, tiles))
    double = any(channel.dtype in (torch.float64, torch.complex128) for channel in channels)
    dtype = torch.complex128 if double else torch.complex64
    direct, tx_irs, irs_user = (c.to(dtype).resolve_conj().contiguous() for c in channels)
    return direct, tx_irs, irs_user


def checked_labels(value: object, num_users: int) -> tuple[int, ...] | None:
    """Each user's group; None for an array whose values a compiler hides."""
    if isinstance(value, list | tuple | range) and all(type(label) is int for label in value):
        labels, shape = list(value), [len(value)]
    else:
        groups = as_tensor("groups", value)
        require_shape("groups", groups, "K", (num_users,))
        if groups.is_complex():
            raise ValueError(f"groups: expected whole numbers from 0, got {groups.dtype}")
        if torch.compiler.is_compiling():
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


def traced_group_count(groups: Tensor, **per_group: object) -> int:
    """G while a compiler hides ``groups``: from an argument's last axis, or else a symbol."""
    for name, value in per_group.items():
        if value is not None and (shape := as_tensor(name, value).shape):
            torch._assert_async(groups.max() + 1 == shape[-1], name + ": expected one per group")
            return shape[-1]
    count = cast(int, (groups.max() + 1).item())
    torch._check(count >= 1)
    torch._check(count <= groups.shape[0])
    return count


def checked_weights(value: object, like: Tensor, num_groups: int) -> Tensor:
    """[G], with the dtype and device of ``like``."""
    if value is None:
        return like.new_ones(num_groups)
    weights = as_tensor("weights", value)
    require_shape("weights", weights, "G", (num_groups,))
    if weights.is_complex():
        raise ValueError(f"weights: expected real numbers, got {weights.dtype}")
    require_values("weights", weights, "finite values >= 0", lambda w: w.isfinite() & (w >= 0))
    require_values("weights", weights.max(), "at least one positive weight", lambda w: w > 0)
    return convert(weights, like.device, like.dtype).contiguous()


def checked_min_rate(value: object, like: Tensor, num_groups: int) -> Tensor | None:
    """[B, G], with the dtype and device of ``like`` [B]."""
    if value is None:
        return None
    rates, shape = as_tensor("min_rate", value), (like.shape[0], num_groups)
    if rates.is_complex() or rates.dtype == torch.bool:
        raise ValueError(f"min_rate: expected real numbers, got {rates.dtype}")
    if rates.ndim and tuple(rates.shape) not in (shape[1:], (1, num_groups), shape):
        raise ValueError(
            f"min_rate: expected a number, shape [G] = [{num_groups}] or [B, G] = {list(shape)}, "
            f"got {list(rates.shape)}"
        )
    rates = convert(rates, like.device, like.dtype)
    require_values("min_rate", rates, "finite values >= 0", lambda r: r.isfinite() & (r >= 0))
    return expanded(rates, shape).contiguous()


def group_tensors(groups: Tensor, num_groups: int) -> dict[str, Tensor]:
    """``groups`` [K], and ``membership`` [K, G]."""
    numbers = torch.arange(num_groups, device=groups.device)
    return {"groups": groups, "membership": groups[:, None] == numbers}


def check_goal(objective: object, min_rate: Tensor | None, feasible_set: object) -> None:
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


def in_precision(x: Tensor, device: torch.device, real: torch.dtype, **options: bool) -> Tensor:
    """``x`` on ``device``; if it is real or complex, in the precision of the dtype ``real``."""
    complex_ = torch.complex64 if real == torch.float32 else torch.complex128
    dtype = complex_ if x.is_complex() else real if x.is_floating_point() else x.dtype
    return convert(x, device, dtype, **options)


def checked_extras(value: object, like: Tensor) -> dict[str, Tensor]:
    """The user's tensors [B, ...] by name, in the precision and on the device of ``like`` [B]."""
    if value is None:
        return {}
    if not isinstance(value, Mapping) or not all(isinstance(name, str) for name in value):
        raise ValueError(f"extras: expected a dict of names and tensors [B, ...], got {value!r}")
    extras = {}
    for name, given in value.items():
        tensor = as_tensor(f"extras.{name}", given)
        if tensor.ndim == 0 or tensor.shape[0] != like.shape[0]:
            raise ValueError(
                f"extras.{name}: expected shape [B, ...] with B = {like.shape[0]}, "
                f"got {list(tensor.shape)}"
            )
        extras[name] = in_precision(tensor, like.device, like.dtype)
    return extras


def checked_states(value: object, batch_size: int) -> int:
    """The number of consecutive instances that make one draw."""
    states = 1 if value is None else require_count("states", value)
    if states > 1 and batch_size % states:
        raise ValueError(
            f"states: expected a number that divides the {batch_size} instances, got {states}"
        )
    return states


def checked_outage(value: object, covariance: object) -> float | None:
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


def checked_covariance(value: object, direct: Tensor) -> Tensor | None:
    """Hermitian and positive semi-definite [B, K, N, N], like ``direct`` [B, K, N]."""
    if value is None:
        return None
    name, (batch, users, antennas) = "error_covariance", direct.shape
    given, shape = as_tensor(name, value), (batch, users, antennas, antennas)
    if given.dtype == torch.bool or tuple(given.shape) not in ((), (users,), shape[:2], shape):
        raise ValueError(
            f"{name}: expected shape [B, K, N, N] = {list(shape)}, or variances as a number, "
            f"[K] or [B, K]; got {given.dtype} {list(given.shape)}"
        )
    require_finite(name, given)
    if given.ndim < 4:
        if given.is_complex():
            raise ValueError(f"{name}: expected real variances, got {given.dtype}")
        require_values(name, given, "variances >= 0 (positive semi-definite)", lambda x: x >= 0)
        variances = convert(given, direct.device, direct.dtype).expand(batch, users)
        return torch.diag_embed(variances[..., None].expand(batch, users, antennas))
    covariance = convert(given, direct.device, direct.dtype).resolve_conj().contiguous()
    if not torch.compiler.is_compiling() and not covariance.is_meta:
        _require_semi_definite(name, unwrap(covariance).detach().cpu())
    return covariance


def _require_semi_definite(name: str, matrices: Tensor) -> None:
    # Single precision's rounding is allowed in double too, since the matrices may come from there.
    slack = 1e-5 * matrices.shape[-1] * matrices.abs().amax((-2, -1))
    skew = (matrices - matrices.mH).abs().amax((-2, -1))
    require_values(name, skew, "Hermitian matrices, with |C - C^H| = 0", lambda x: x <= slack)
    least = torch.linalg.eigvalsh(matrices)[..., 0]
    expected = "positive semi-definite matrices, with no eigenvalue below 0"
    require_values(name, least, expected, lambda x: x >= -slack)
