"""A batch of problem instances, and a candidate answer to it."""

import copy
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from unfold_irs.core.checks import (
    as_tensor,
    per_instance,
    require_choice,
    require_finite,
    require_shape,
    require_values,
)
from unfold_irs.core.forking import survive_forks

if TYPE_CHECKING:
    from unfold_irs.core.projections import FeasibleSet

_CHANNELS = ("direct", "tx_irs", "irs_user")
_BATCHED = (*_CHANNELS, "power", "min_rate")
_ARGUMENTS = (*_BATCHED, "groups", "weights", "objective", "feasible_set")

survive_forks()


class Point(NamedTuple):
    """Beams F, complex [B, N, G] in sqrt(watt), and tile coefficients theta, complex [B, M]."""

    beamformers: Tensor
    reflection: Tensor


class Problem:
    """B instances of: maximise sum_g weight_g min_{k in g} R_k, with |F|^2 <= P, |theta_m| = 1.

    User k receives (direct_k + (irs_user_k * theta) @ tx_irs) @ F @ symbols plus noise of unit
    power. Nothing is conjugated.

    Args:
        direct: [B, K, N], divided by the noise amplitude. Tensors or NumPy arrays.
        tx_irs: [B, M, N].
        irs_user: [B, K, M], divided by the noise amplitude.
        groups: [K], each user's group, numbered from 0, in any order.
        power: the budget P in watts, a number or [B].
        weights: [G], not negative; ones by default.
        objective: ``"sum"``; ``"max_min"`` to maximise min_g R_g / weight_g; ``"min_power"`` for
            the least |F|^2 that meets ``min_rate``, with ``power`` as the cap; or your own
            differentiable ``function(problem, point)`` [B] to maximise.
        min_rate: the least rate of each group in bit/s/Hz, a number, [G] or [B, G].
        feasible_set: a `FeasibleSet` with your own projections.

    The problem is complex128 if any channel is in double precision, and complex64 otherwise.

    Raises:
        ValueError: for a wrong shape, NaN or Inf, an empty group, or a power that is not positive.
    """

    def __init__(
        self,
        direct: Any,
        tx_irs: Any,
        irs_user: Any,
        groups: Any,
        power: Any,
        weights: Any = None,
        objective: "str | Callable[[Problem, Point], Tensor]" = "sum",
        min_rate: Any = None,
        feasible_set: "FeasibleSet | None" = None,
    ) -> None:
        self.direct, self.tx_irs, self.irs_user = _checked_channels(direct, tx_irs, irs_user)
        self.groups = _checked_groups(groups, self.num_users).to(self.device)
        num_groups = int(self.groups.max()) + 1
        #: [K, G], true where user k is in group g.
        self.membership = self.groups[:, None] == torch.arange(num_groups, device=self.device)
        ones = torch.ones(self.batch_size, dtype=self.direct.real.dtype, device=self.device)
        self.power = per_instance("power", power, ones).contiguous()
        self.weights = _checked_weights(weights, num_groups).to(ones).contiguous()
        #: [B, G], or None.
        self.min_rate = _checked_min_rate(min_rate, ones, num_groups)
        self.objective, self.feasible_set = objective, feasible_set
        _check_goal(self)

    @property
    def batch_size(self) -> int:
        """B."""
        return self.direct.shape[0]

    @property
    def num_users(self) -> int:
        """K."""
        return self.direct.shape[1]

    @property
    def num_antennas(self) -> int:
        """N."""
        return self.direct.shape[2]

    @property
    def num_tiles(self) -> int:
        """M."""
        return self.tx_irs.shape[1]

    @property
    def num_groups(self) -> int:
        """G."""
        return self.membership.shape[1]

    @property
    def group_sizes(self) -> tuple[int, ...]:
        """The number of users in each group."""
        return tuple(self.membership.sum(0).tolist())

    @property
    def dtype(self) -> torch.dtype:
        """complex64 or complex128."""
        return self.direct.dtype

    @property
    def device(self) -> torch.device:
        """Where the tensors live."""
        return self.direct.device

    @property
    def requires_grad(self) -> bool:
        """Whether a channel, the power, the weights or the targets ask for a gradient."""
        return any(tensor.requires_grad for tensor in self._tensors().values())

    def __len__(self) -> int:
        return self.batch_size

    def __getitem__(self, index: Any) -> "Problem":
        """Select instances by number, slice, index array or mask; the batch axis stays."""
        if not isinstance(index, slice):
            index = torch.as_tensor(index, device=self.device).reshape(-1)
        batched = {name: x for name, x in self._tensors().items() if name in _BATCHED}
        selected = self._with({name: x[index].contiguous() for name, x in batched.items()})
        if selected.batch_size == 0:
            raise ValueError(f"index: expected at least one of {len(self)} instances, got none")
        return selected

    def __repr__(self) -> str:
        return (
            f"Problem(batch_size={self.batch_size}, num_antennas={self.num_antennas}, "
            f"num_tiles={self.num_tiles}, group_sizes={self.group_sizes}, dtype={self.dtype})"
        )

    def replace(self, **changes: Any) -> "Problem":
        """Return a checked copy with some of the constructor's arguments changed."""
        current = {name: getattr(self, name) for name in _ARGUMENTS}
        return Problem(**(current | changes))

    def to(self, *args: Any, **kwargs: Any) -> "Problem":
        """Move or cast like ``Tensor.to``. A real dtype selects the matching complex one."""
        target = self.power.new_empty(0).to(*args, **kwargs).real
        if target.dtype not in (torch.float32, torch.float64):
            raise ValueError(f"dtype: expected complex64 or complex128, got {target.dtype}")
        moved = {name: tensor.to(target.device) for name, tensor in self._tensors().items()}
        cast = {name: moved[name].to(target.dtype.to_complex()) for name in _CHANNELS}
        cast |= {name: x.to(target.dtype) for name, x in moved.items() if x.is_floating_point()}
        return self._with(moved | cast)

    def detach(self) -> "Problem":
        """Return the same instances outside the autograd graph."""
        return self._with({name: tensor.detach() for name, tensor in self._tensors().items()})

    def _tensors(self) -> dict[str, Tensor]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}

    def _with(self, tensors: dict[str, Tensor]) -> "Problem":
        other = copy.copy(self)
        vars(other).update(tensors)
        return other


def conform_point(problem: Problem, point: Any, name: str = "point") -> Point:
    """Check the shapes and values of ``point``, and give it the problem's dtype and device."""
    if not isinstance(point, tuple | list) or len(point) != 2:
        raise ValueError(
            f"{name}: expected Point(beamformers, reflection), got {type(point).__name__}"
        )
    batch = problem.batch_size
    layouts = (
        ("beamformers", "B, N, G", (batch, problem.num_antennas, problem.num_groups)),
        ("reflection", "B, M", (batch, problem.num_tiles)),
    )
    parts = []
    for value, (field, axes, sizes) in zip(point, layouts, strict=True):
        tensor = as_tensor(f"{name}.{field}", value)
        require_shape(f"{name}.{field}", tensor, axes, sizes)
        tensor = tensor.to(problem.direct)
        require_finite(f"{name}.{field}", tensor)
        parts.append(tensor)
    return Point(*parts)


def where_point(condition: Tensor, chosen: Point, otherwise: Point) -> Point:
    """Pick between two points for each instance; ``condition`` is [B]."""
    return Point(
        torch.where(condition[:, None, None], chosen.beamformers, otherwise.beamformers),
        torch.where(condition[:, None], chosen.reflection, otherwise.reflection),
    )


def _checked_channels(*values: Any) -> tuple[Tensor, Tensor, Tensor]:
    channels = [as_tensor(name, value) for name, value in zip(_CHANNELS, values, strict=True)]
    device = channels[0].device
    for name, axes, channel in zip(
        _CHANNELS, ("B, K, N", "B, M, N", "B, K, M"), channels, strict=True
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


def _checked_groups(value: Any, num_users: int) -> Tensor:
    groups = as_tensor("groups", value).detach()
    require_shape("groups", groups, "K", (num_users,))
    labels = groups.tolist()
    if groups.is_complex() or any(not 0 <= label < 2**31 or label % 1 for label in labels):
        raise ValueError(f"groups: expected whole numbers from 0, got {labels}")
    for expected, label in enumerate(sorted(set(labels))):
        if label != expected:
            raise ValueError(
                f"groups: group {expected} is empty; expected every number from 0 to "
                f"{int(max(labels))} at least once, got {labels}"
            )
    return groups.long().contiguous()


def _checked_weights(value: Any, num_groups: int) -> Tensor:
    if value is None:
        return torch.ones(num_groups)
    weights = as_tensor("weights", value)
    require_shape("weights", weights, "G", (num_groups,))
    if weights.is_complex():
        raise ValueError(f"weights: expected real numbers, got {weights.dtype}")
    require_values("weights", weights, "finite values >= 0", lambda w: w.isfinite() & (w >= 0))
    require_values("weights", weights.max(), "at least one positive weight", lambda w: w > 0)
    return weights


def _checked_min_rate(value: Any, like: Tensor, num_groups: int) -> Tensor | None:
    if value is None:
        return None
    rates, shape = as_tensor("min_rate", value), (len(like), num_groups)
    if rates.is_complex() or rates.dtype == torch.bool:
        raise ValueError(f"min_rate: expected real numbers, got {rates.dtype}")
    if tuple(rates.shape) not in ((), shape[1:], (1, num_groups), shape):
        raise ValueError(
            f"min_rate: expected a number, shape [G] = [{num_groups}] or [B, G] = {list(shape)}, "
            f"got {list(rates.shape)}"
        )
    rates = rates.to(like)
    require_values("min_rate", rates, "finite values >= 0", lambda r: r.isfinite() & (r >= 0))
    return rates.expand(shape).contiguous()


def _check_goal(problem: Problem) -> None:
    from unfold_irs.core import objectives  # which is written in terms of Problem

    if not callable(problem.objective):
        require_choice("objective", problem.objective, objectives.OBJECTIVES)
    own = problem.feasible_set
    methods = (getattr(own, name, None) for name in ("project_beams", "project_reflection"))
    if own is not None and (isinstance(own, type) or not all(map(callable, methods))):
        raise ValueError(f"feasible_set: expected an instance of a FeasibleSet, got {own!r}")
    objectives.objective_of(problem).check(problem)
