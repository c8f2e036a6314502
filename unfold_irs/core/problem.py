"""A batch of problem instances, and a candidate answer to it."""

import math
import operator
import statistics
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from unfold_irs.core import problem_arguments as arguments
from unfold_irs.core.caller import is_called_by_user, warn_caller
from unfold_irs.core.checks import (
    as_tensor,
    is_hidden,
    nearest_hint,
    per_instance,
    require_positive_values,
    require_shape,
)
from unfold_irs.core.limits import instance_entries
from unfold_irs.core.problem_arguments import ARGUMENTS, AXES, BATCHED, CHANNELS, SETTINGS
from unfold_irs.core.torch_internals import as_list, in_func_transform, is_tracing, survive_forks

#: Among a problem's tensors, those of ``extras`` have names that begin so.
EXTRA = "extras."
_real_and_complex_tensors = operator.attrgetter(*(name for name in AXES if name != "groups"))
_PLAUSIBLE_SNR_DB = (-20, 120)
_SNR_SAMPLE = 9  # instances on which that is judged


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
        extras: your own tensors [B, ...] by name. They are sliced, moved and joined with the rest.
        states: so many consecutive instances, such as subcarriers, make one draw and share their
            phases. Each has its own beams and the whole budget, and their mean is optimised.
        error_covariance: E[e^H e] of the error e in a user's effective channel, in units of the
            noise: [B, K, N, N], or a variance for each entry as a number, [K] or [B, K].
        outage: with ``error_covariance``, every rate is the one that its user gets in all but
            this share of the errors.

    The problem is complex128 if any channel is in double precision, and complex64 otherwise.
    Assigning to an argument's attribute is checked in the same way. A problem is a pytree, a
    dataset for ``DataLoader`` and a batch for Lightning, and ``torch.cat`` joins problems.

    A learned tensor, which is a leaf that requires a gradient, is followed in every shape and
    dtype, and so is an edit of ``groups`` in place. Selecting, joining and casting make copies.
    A warning says so if the channels seem not to be divided by the noise.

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
        weights: Tensor
        min_rate: Tensor | None  #: [B, G]
        objective: "str | Callable[[Problem, Point], Tensor]"
        feasible_set: Any  #: a `FeasibleSet`, or None
        extras: dict[str, Tensor]
        states: int
        error_covariance: Tensor | None  #: [B, K, N, N]
        outage: float | None
        smoothing: Tensor | None  #: [B], see `smoothed`
        noise: Tensor | None  #: [B, K], see `with_noise`
        _labels: tuple[int, ...] | None  # `group_labels`, as last seen
        _learned: dict[str, arguments.Learned]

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
        feasible_set: Any = None,
        *,
        extras: Any = None,
        states: int = 1,
        error_covariance: Any = None,
        outage: float | None = None,
    ) -> None:
        tensors = (direct, tx_irs, irs_user, groups, power, weights, min_rate, error_covariance)
        values = (*tensors, extras, objective, feasible_set, states, outage)
        given = dict(zip(ARGUMENTS, values, strict=True))
        self._store(**arguments.checked_attributes(given, ARGUMENTS))
        self._warn_of_snr()

    @property
    def batch_size(self) -> int:
        """B."""
        return self.direct.shape[0]

    @property
    def num_draws(self) -> int:
        """B / ``states``."""
        return self.batch_size // self.states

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
        return self.weights.shape[-1]

    @property
    def membership(self) -> Tensor:
        """Bool [K, G], true where user k is in group g."""
        return self.groups.unsqueeze(1) == torch.arange(self.num_groups, device=self.groups.device)

    @property
    def group_labels(self) -> tuple[int, ...] | None:
        """``groups`` as numbers. While a compiler hides them, those last seen, if any were.

        Raises:
            ValueError: if an edit in place has left a group empty, or made a new one.
        """
        is_fake = type(self.groups) is not Tensor or is_hidden(self.groups)
        if is_fake or (now := tuple(as_list(self.groups))) == self._labels:
            return self._labels
        if set(now) != set(range(self.num_groups)):
            raise ValueError(
                f"groups: expected each of the {self.num_groups} groups to keep a user after an "
                f"edit in place, got {list(now)}; use replace(groups=..., weights=...)"
            )
        self._store(_labels=now)
        return now

    @property
    def group_sizes(self) -> tuple[int, ...]:
        """The number of users in each group."""
        labels = self.group_labels or self.groups.tolist()
        return tuple(labels.count(group) for group in range(self.num_groups))

    @property
    def entries(self) -> int:
        """The complex numbers in one instance, with its error covariance."""
        sizes = self.num_antennas, self.num_tiles, self.num_users
        return instance_entries(*sizes, covariance=self.outage is not None)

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
        """Whether any of the tensors asks for a gradient."""
        for tensor in _real_and_complex_tensors(self):
            if tensor is not None and tensor.requires_grad:
                return True
        return bool(self.extras) and any(x.requires_grad for x in self.extras.values())

    @property
    def is_plain_sum(self) -> bool:
        """Whether this is the paper's objective, the sum without ``min_rate``."""
        return self.objective == "sum" and self.min_rate is None

    @property
    def extensions(self) -> tuple[str, ...]:
        """The arguments that take it beyond the built-in problems on known channels."""
        return (
            ("objective",) * (not isinstance(self.objective, str))
            + ("feasible_set",) * (self.feasible_set is not None)
            + ("states",) * (self.states > 1)
            + ("outage",) * (self.outage is not None)
        )

    def __len__(self) -> int:
        return self.batch_size

    def __getitem__(self, index: Any) -> Self:
        """Select instances by number, slice, index array or mask; the batch axis stays.

        Raises:
            ValueError: if that leaves none, or only some of a draw's ``states``.
        """
        batched = self._batched()
        if type(index) is int:
            if not -self.batch_size <= index < self.batch_size:
                raise IndexError(f"index: {index} is out of range for {len(self)} instances")
            index = [index]  # gives a copy; a pickled view would carry the whole batch along
        if not isinstance(index, slice):
            index = torch.as_tensor(index, device=self.device).reshape(-1)
        selected = self._with({name: x[index].contiguous() for name, x in batched.items()})
        if selected.batch_size == 0:
            raise ValueError(f"index: expected at least one of {len(self)} instances, got none")
        if self.states > 1:
            self._require_whole_draws(torch.arange(len(self), device=self.device)[index])
        return selected

    def __getitems__(self, indices: list[int]) -> list[Self]:
        """What ``DataLoader`` collates: each of the draws that ``indices`` make up."""
        if self.states == 1:
            return [self[index] for index in indices]
        return self[indices].each_draw()

    def draws(self, index: Any) -> Self:
        """Select whole draws, with all their ``states``, by number, slice, index array or mask."""
        rows = torch.arange(len(self), device=self.device).view(-1, self.states)
        return self[rows[index]]

    def each_draw(self) -> list[Self]:
        """A problem for each draw: a dataset that ``DataLoader`` can shuffle, with ``states``."""
        return [self.draws(index) for index in range(self.num_draws)]

    def __setattr__(self, name: str, value: object) -> None:
        """Check an argument as the constructor does. If it is refused, nothing changes."""
        if name in ARGUMENTS:
            changed = self.replace(**{name: value})
            self._store(**vars(changed))
            for learned in changed._learned:
                vars(self).pop(learned, None)
        elif name == "membership":
            raise AttributeError("membership: follows from groups; assign those")
        elif type(self) is Problem and (hint := nearest_hint(name, ARGUMENTS)):
            raise AttributeError(f"{name}: not an argument of Problem.{hint}")
        else:
            object.__setattr__(self, name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickle, also what an earlier release has pickled."""
        if "membership" in state:  # up to 0.3
            state = state | {"_learned": {}, "noise": None}
            del state["membership"]
        self._store(**state)

    def __repr__(self) -> str:
        return (
            f"Problem(batch_size={self.batch_size}, num_antennas={self.num_antennas}, "
            f"num_tiles={self.num_tiles}, group_sizes={self.group_sizes}, dtype={self.dtype})"
        )

    def replace(self, **changes: Any) -> "Problem":
        """Return a checked copy with some of the constructor's arguments changed."""
        for name in changes:
            if name not in ARGUMENTS:
                raise TypeError(
                    f"{name}: not an argument of Problem.{nearest_hint(name, ARGUMENTS)}"
                )
        given = {name: self._as_given(name) for name in (*AXES, "extras", *SETTINGS)} | changes
        changed = object.__new__(Problem)
        changed._store(**arguments.checked_attributes(given, changes))
        if changed._labels is None and "groups" not in changes:
            changed._store(_labels=self._labels)
        if any([name in changes for name in CHANNELS]):
            changed._warn_of_snr(before=self)
        return changed

    def smoothed(self, tau: Tensor | float | None) -> Self:
        """A copy on which `group_rates` and `sum_rate` take a soft minimum, or with None the true.

        It is -ln(mean_k exp(-tau R_k)) / tau, with ``tau`` per nat, a number or [B]. Your own
        objective is given such a problem while a solver steps.
        """
        return self._with(
            {"smoothing": None if tau is None else per_instance("tau", tau, self.power)}
        )

    def with_noise(self, noise: Tensor | None) -> Self:
        """A copy on which the rate functions give each user the power ``noise`` [B, K] of noise.

        None stands for the true noise, 1. The channels stay as they are. Your own objective is
        given such a problem by a layer with ``extra_noise``.
        """
        if noise is not None:
            noise = as_tensor("noise", noise).to(self.power)
            require_shape("noise", noise, "B, K", (self.batch_size, self.num_users))
            require_positive_values("noise", noise)
        return self.snapshot(noise=noise)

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
        options = {name: kwargs[name] for name in ("non_blocking", "copy") if name in kwargs}
        return self._map(lambda x: arguments.in_precision(x, target.device, real, **options))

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
            ValueError: if they differ in anything but what each instance has for itself.
        """
        parts = list(problems)
        if not parts or not all(isinstance(part, Problem) for part in parts):
            kinds = [type(part).__name__ for part in parts]
            raise ValueError(f"problems: expected one or more of Problem, got {kinds}")
        first, batched = parts[0], [part._batched() for part in parts]
        for place, other in enumerate(parts):
            if difference := first._difference(other):
                name, ours, theirs = difference
                raise ValueError(
                    f"{name}: expected the same in all problems that are joined, got {ours} in "
                    f"problem 0 and {theirs} in problem {place}"
                )
        return first._with({name: torch.cat([x[name] for x in batched]) for name in batched[0]})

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

    def snapshot(self, **attributes: Any) -> Self:
        """An unchecked copy that shares the tensors, and that later assignments do not reach."""
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__, **attributes)
        return other

    def tensors(self) -> dict[str, Tensor]:
        """Every tensor by name; those of ``extras`` as ``extras.<name>``."""
        names = (*self.__dict__, *self._learned)
        own = {name: x for name in names if isinstance(x := getattr(self, name), Tensor)}
        return own | {EXTRA + name: x for name, x in self.extras.items()}

    def _batched(self) -> dict[str, Tensor]:
        own = {name: x for name in BATCHED if (x := getattr(self, name)) is not None}
        return own | {EXTRA + name: x for name, x in self.extras.items()}

    def _as_given(self, name: str) -> Any:
        is_learned = name in self._learned and name not in self.__dict__
        return self._learned[name].given if is_learned else getattr(self, name)

    def _map(self, function: Callable[[Tensor], Tensor]) -> Self:
        tensors = self.tensors().items()
        return self._with({name: y for name, x in tensors if (y := function(x)) is not x})

    def _with(self, changes: Mapping[str, Any]) -> Self:
        """An unchecked copy, with other attributes or `tensors`."""
        own = {name: x for name, x in changes.items() if not name.startswith(EXTRA)}
        extras = {name[len(EXTRA) :]: x for name, x in changes.items() if name not in own}
        if extras or "extras" not in self._learned:
            own = {"extras": self.extras | extras} | own
        own["_learned"] = {name: x for name, x in self._learned.items() if name not in own}
        other = object.__new__(type(self))
        other._store(**(self.__dict__ | own))
        return other

    def _warn_of_snr(self, before: "Problem | None" = None) -> None:
        """Warn of channels that the user has just given, unless those ``before`` were no better."""
        if is_hidden(self.direct) or is_tracing() or in_func_transform() or not is_called_by_user():
            return
        if any(getattr(self, name).grad_fn for name in CHANNELS):  # a model's, at every step
            return
        remedy = "divide direct and irs_user by the noise amplitude"
        doubt = doubt_about_snr(self, remedy)
        if doubt and (before is None or not doubt_about_snr(before, remedy)):
            warn_caller(f"Problem: {doubt}", UserWarning)

    def _require_whole_draws(self, rows: Tensor) -> None:
        if len(rows) % self.states == 0:
            ordered = rows.view(-1, self.states).sort(1).values
            firsts = ordered[:, :1] // self.states * self.states
            if torch.equal(ordered, firsts + torch.arange(self.states, device=rows.device)):
                return
        raise ValueError(
            f"index: expected whole draws of {self.states} states, got the instances "
            f"{rows[:8].tolist()}{' and more' * (len(rows) > 8)}; use problem.draws(index), "
            "DataLoader(problem.each_draw()), or problem.replace(states=1) to take them apart"
        )

    def _difference(self, other: "Problem") -> tuple[str, object, object] | None:
        """The first thing that all instances would have to share, and its two values."""
        for name in ("num_users", "num_antennas", "num_tiles", "dtype", "device", *SETTINGS):
            if getattr(self, name) != getattr(other, name):
                return name, getattr(self, name), getattr(other, name)
        if self.group_labels != other.group_labels:
            return "groups", self.group_labels, other.group_labels
        if (self.min_rate is None) != (other.min_rate is None):
            ours, theirs = ("none" if x.min_rate is None else "targets" for x in (self, other))
            return "min_rate", f"{ours} (0 asks for nothing)", theirs
        shapes = [{name: list(x.shape[1:]) for name, x in y.extras.items()} for y in (self, other)]
        if shapes[0] != shapes[1]:
            return "extras", shapes[0], shapes[1]
        can_compare = self.weights is not other.weights and not torch.compiler.is_compiling()
        if can_compare and not torch.equal(self.weights, other.weights):
            return "weights", self.weights.tolist(), other.weights.tolist()
        return None

    def _store(self, **attributes: object) -> None:
        for name, value in attributes.items():
            object.__setattr__(self, name, value)


class _CopiedAnew:
    """Gives a `Learned` argument, for which a problem has no attribute, whenever it is read.

    A problem's own attribute comes first. ``__getattr__`` would slow down the reading of those.
    """

    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, problem: Problem | None, _: object = None) -> Any:
        if problem is None:
            return self
        return arguments.stored_form(self.name, *problem._learned[self.name])


for _name in (*AXES, "extras"):
    setattr(Problem, _name, _CopiedAnew(_name))


def doubt_about_snr(problem: Problem, remedy: str) -> str | None:
    """What to tell the user if the SNR is implausible; the ``remedy`` is for raw channels.

    It judges the best user's P (|direct_k| + sum_m |irs_user_km| |tx_irs_m|)^2, which no beam and
    no phases exceed, by its median over a few instances.
    """
    rows = slice(None, None, math.ceil(len(problem) / _SNR_SAMPLE))
    tensors = (problem.direct, problem.tx_irs, problem.irs_user, problem.power)
    # On so few numbers NumPy is much the quicker.
    direct, tx_irs, irs_user, power = (abs(x[rows].numpy(force=True)) for x in tensors)
    with np.errstate(all="ignore"):
        reflected = irs_user @ np.sqrt(np.einsum("bmn,bmn->bm", tx_irs, tx_irs))[..., None]
        amplitude = np.sqrt((direct * direct).sum(2)) + reflected[..., 0]
        decibels = 20 * np.log10(statistics.median_low(amplitude.max(1) * np.sqrt(power)))
    low, high = _PLAUSIBLE_SNR_DB
    if decibels < low:
        advice = f"If these are raw channels, {remedy}."
    elif decibels > high:
        advice = "Were the channels divided by the noise twice, or is the power in dBm?"
    else:
        return None
    return f"the best possible SNR is {decibels:.0f} dB. {advice}"


survive_forks()
