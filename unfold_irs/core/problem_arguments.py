"""Each argument of `Problem`, checked and brought to its stored form, also under a compiler."""

from typing import cast

import torch
from torch import Tensor

from unfold_irs.core.checks import (
    as_tensor,
    convert,
    expanded,
    require_finite,
    require_shape,
    require_values,
)

CHANNELS = ("direct", "tx_irs", "irs_user")
#: The tensors whose first axis counts the instances.
BATCHED = (*CHANNELS, "power", "min_rate")
ARGUMENTS = (*BATCHED, "groups", "weights", "objective", "feasible_set")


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
        labels, shape = torch.func.debug_unwrap(groups).tolist(), [num_users]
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
