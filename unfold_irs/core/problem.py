"""A batch of problem instances, and a candidate answer to it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import torch
from torch import Tensor

from unfold_irs.core import problem_protocols
from unfold_irs.core.checks import (
    as_tensor,
    convert,
    nearest_hint,
    per_instance,
    require_choice,
    require_finite,
    require_shape,
)
from unfold_irs.core.forking import survive_forks
from unfold_irs.core.problem_arguments import (
    ARGUMENTS,
    BATCHED,
    checked_channels,
    checked_labels,
    checked_min_rate,
    checked_weights,
    group_tensors,
    traced_group_count,
)

if TYPE_CHECKING:
    from unfold_irs.core.projections import FeasibleSet


class Point(NamedTuple):
    """Beams F, complex [B, N, G] in sqrt(watt), and tile coefficients theta, complex [B, M]."""

    beamformers: Tensor
    reflection: Tensor


@dataclass(init=False, repr=False, eq=False)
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
    Assigning to an argument's attribute is checked in the same way. A problem is a pytree, a
    dataset for ``DataLoader`` and a batch for Lightning, and ``torch.cat`` joins problems.

    Raises:
        ValueError: for a wrong shape, NaN or Inf, an empty group, or a power that is not positive.
    """

    # Lightning reads the batch size from a dataclass's fields, so only these are fields.
    direct: Tensor
    tx_irs: Tensor
    irs_user: Tensor
    power: Tensor
    if TYPE_CHECKING:
        groups: Tensor
        membership: Tensor  #: [K, G], true where user k is in group g
        weights: Tensor
        min_rate: Tensor | None  #: [B, G]
        objective: "str | Callable[[Problem, Point], Tensor]"
        feasible_set: FeasibleSet | None
        _labels: tuple[int, ...] | None  # groups as numbers, unless a compiler hides them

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
        direct, tx_irs, irs_user = checked_channels(direct, tx_irs, irs_user)
        labels = checked_labels(groups, direct.shape[1])
        if labels is None:
            groups = as_tensor("groups", groups).long().to(direct.device)
            num_groups = traced_group_count(groups, weights=weights, min_rate=min_rate)
        else:
            groups, num_groups = torch.tensor(labels, device=direct.device), max(labels) + 1
        like = direct.real[:, 0, 0]
        self._store(
            direct=direct,
            tx_irs=tx_irs,
            irs_user=irs_user,
            **group_tensors(groups, num_groups),
            power=per_instance("power", power, like).contiguous(),
            weights=checked_weights(weights, like, num_groups),
            min_rate=checked_min_rate(min_rate, like, num_groups),
            objective=objective,
            feasible_set=feasible_set,
            _labels=labels,
        )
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
        labels = self._labels or self.groups.tolist()
        return tuple(labels.count(group) for group in range(self.num_groups))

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
        channels = self.direct.requires_grad or self.tx_irs.requires_grad
        targets = self.min_rate is not None and self.min_rate.requires_grad
        rest = self.irs_user.requires_grad or self.power.requires_grad or self.weights.requires_grad
        return channels or targets or rest

    def __len__(self) -> int:
        return self.batch_size

    def __getitem__(self, index: Any) -> Self:
        """Select instances by number, slice, index array or mask; the batch axis stays."""
        batched = {name: x for name in BATCHED if (x := getattr(self, name)) is not None}
        if type(index) is int:
            if not -self.batch_size <= index < self.batch_size:
                raise IndexError(f"index: {index} is out of range for {len(self)} instances")
            # A copy, since a pickled view would carry the whole batch along.
            return self._with({name: x[index, None].clone() for name, x in batched.items()})
        if not isinstance(index, slice):
            index = torch.as_tensor(index, device=self.device).reshape(-1)
        selected = self._with({name: x[index].contiguous() for name, x in batched.items()})
        if selected.batch_size == 0:
            raise ValueError(f"index: expected at least one of {len(self)} instances, got none")
        return selected

    def __setattr__(self, name: str, value: object) -> None:
        """Check an argument as the constructor does. If it is refused, nothing changes."""
        if name in ARGUMENTS:
            self._store(**vars(self.replace(**{name: value})))
        elif name == "membership":
            raise AttributeError("membership: follows from groups; assign those")
        elif type(self) is Problem and (hint := nearest_hint(name, ARGUMENTS)):
            raise AttributeError(f"{name}: not an argument of Problem.{hint}")
        else:
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        return (
            f"Problem(batch_size={self.batch_size}, num_antennas={self.num_antennas}, "
            f"num_tiles={self.num_tiles}, group_sizes={self.group_sizes}, dtype={self.dtype})"
        )

    def replace(self, **changes: Any) -> "Problem":
        """Return a checked copy with some of the constructor's arguments changed."""
        current = {name: getattr(self, name) for name in ARGUMENTS}
        if torch.compiler.is_compiling() or self.groups.is_meta:
            current["groups"] = self._labels or self.groups
        return Problem(**(current | changes))

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """Move or cast like ``Tensor.to``. A real dtype selects the matching complex one.

        On the way to or from single precision, the device of that end sees no double precision.
        """
        # Two probes end with one dtype only if the arguments name one.
        target, other = (
            self.groups.new_empty(0, dtype=dtype).to(*args, **kwargs)
            for dtype in (torch.float32, torch.float16)
        )
        real = target.real.dtype if target.dtype == other.dtype else self.power.dtype
        if real not in (torch.float32, torch.float64):
            raise ValueError(f"dtype: expected complex64 or complex128, got {real}")
        complex_ = torch.complex64 if real == torch.float32 else torch.complex128
        options = {name: kwargs[name] for name in ("non_blocking", "copy") if name in kwargs}

        def move(x: Tensor) -> Tensor:
            dtype = complex_ if x.is_complex() else real if x.is_floating_point() else x.dtype
            return convert(x, target.device, dtype, **options)

        return self._map(move)

    def detach(self) -> Self:
        """Return the same instances outside the autograd graph."""
        return self._map(Tensor.detach)

    def pin_memory(self) -> Self:
        """Return a copy in pinned memory, as ``DataLoader(pin_memory=True)`` asks for."""
        return self._map(Tensor.pin_memory)

    @staticmethod
    def cat(problems: Iterable["Problem"]) -> "Problem":
        """The instances of ``problems``, one after another; ``torch.cat`` does the same.

        Raises:
            ValueError: if they differ in anything but their channels, power and ``min_rate``.
        """
        parts = list(problems)
        if not parts or not all(isinstance(part, Problem) for part in parts):
            kinds = [type(part).__name__ for part in parts]
            raise ValueError(f"problems: expected one or more of Problem, got {kinds}")
        return problem_protocols.concatenate(parts)

    @classmethod
    def __torch_function__(
        cls, function: object, types: object, args: tuple = (), kwargs: dict | None = None
    ) -> "Problem":
        if function not in (torch.cat, torch.concat, torch.concatenate):
            return NotImplemented
        given = dict(zip(("tensors", "dim"), args, strict=False)) | (kwargs or {})
        problems = given.pop("tensors")
        for name, value in given.items():
            if value != 0:
                raise ValueError(f"{name}: problems join along the batch only, got {value!r}")
        return cls.cat(problems)

    def _tensors(self) -> dict[str, Tensor]:
        return {name: value for name, value in self.__dict__.items() if isinstance(value, Tensor)}

    def _map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return self._with({name: function(x) for name, x in self._tensors().items()})

    def _with(self, tensors: dict[str, Tensor]) -> Self:
        other = object.__new__(type(self))
        other._store(**(self.__dict__ | tensors))
        return other

    def _store(self, **attributes: object) -> None:
        for name, value in attributes.items():
            object.__setattr__(self, name, value)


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
        tensor = convert(tensor, problem.device, problem.dtype)
        require_finite(f"{name}.{field}", tensor)
        parts.append(tensor)
    return Point(*parts)


def where_point(condition: Tensor, chosen: Point, otherwise: Point) -> Point:
    """Pick between two points for each instance; ``condition`` is [B]."""
    return Point(
        torch.where(condition[:, None, None], chosen.beamformers, otherwise.beamformers),
        torch.where(condition[:, None], chosen.reflection, otherwise.reflection),
    )


def _check_goal(problem: Problem) -> None:
    from unfold_irs.core import objectives  # which is written in terms of Problem

    if not callable(problem.objective):
        require_choice("objective", problem.objective, objectives.OBJECTIVES)
    own = problem.feasible_set
    methods = (getattr(own, name, None) for name in ("project_beams", "project_reflection"))
    if own is not None and (isinstance(own, type) or not all(map(callable, methods))):
        raise ValueError(f"feasible_set: expected an instance of a FeasibleSet, got {own!r}")
    objectives.objective_of(problem).check(problem)


problem_protocols.register(Problem, Point)
survive_forks()
