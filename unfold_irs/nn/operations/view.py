"""Tensors as the arrays that kernels read. The arrays share the tensors' memory."""

import functools
import importlib
import operator
import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor, nn

from unfold_irs.core.problem import Problem
from unfold_irs.core.torch_internals import versions_of
from unfold_irs.nn.backend import jit_is_disabled


class LazyModule:
    """A module that loads Numba, imported when one of its names is first used."""

    def __init__(self, path: str) -> None:
        self._path = path

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # tools probe for such names, and must not cause the import
            raise AttributeError(name)
        if jit_is_disabled():
            raise ValueError(
                "NUMBA_DISABLE_JIT: is set, so no kernel can run; unset it, or use backend torch"
            )
        value = vars(self)[name] = getattr(importlib.import_module(self._path), name)
        return value


BRIDGE = LazyModule("unfold_irs.nn.operations.arrays")
Arrays = Sequence[Any]  #: C-ordered NumPy arrays, with None where the tensor was None
#: What an operation on the channels and the goal reads.
PROBLEM_TENSORS = ("direct", "tx_irs", "irs_user", "power", "weights", "min_rate")


class Unserved(ValueError):
    """A forward pass met input that it does not take, such as NaN. The definition deals with it."""


class View:
    """The tensors of ``problem`` that have these ``names``, and their memory at this moment."""

    def __init__(self, problem: Problem, names: tuple[str, ...]) -> None:
        self._labels = problem.group_labels
        self.problem = problem.snapshot(**{x: getattr(problem, x) for x in problem._learned})
        self.names, self.tensors = names, [getattr(self.problem, name) for name in names]
        self.arrays = arrays_of(self.tensors)
        self.needed = [x is not None and x.requires_grad for x in self.tensors]
        self._present = [x for x in self.tensors if x is not None]
        self._watched = [*self._present, problem.groups]
        self._counted = [x for x in self._watched if not x.is_inference()]
        self._addresses = list(map(Tensor.data_ptr, self._watched))
        self._layouts = _layouts(self._present)

    @functools.cached_property
    def batch(self) -> Any:
        """The kernels' `Batch`, if the names are the `PROBLEM_TENSORS`."""
        return BRIDGE.batch_of(self.problem, self.arrays)

    def versions(self) -> list[int]:
        """Torch's count of the changes in place, for each tensor."""
        return versions_of(self._counted)

    def is_in_place(self) -> bool:
        """Whether the arrays still are the tensors' memory; ``share_memory_()`` frees that."""
        return list(map(Tensor.data_ptr, self._watched)) == self._addresses

    def is_current(self, problem: Problem) -> bool:
        """Whether a new view of ``problem`` would be the same."""
        return (
            all(map(operator.is_, vars(problem).values(), vars(self.problem).values()))
            and self.is_in_place()
            and _layouts(self._present) == self._layouts
            and tuple(problem.groups.tolist()) == self._labels
        )


#: The last view of each kind. Making one takes a seventh of a small layer's time.
_recent: dict[tuple[str, ...], tuple[weakref.ref[Problem], View]] = {}


def view_of(problem: Problem, names: tuple[str, ...]) -> View | None:
    """A current `View`, or None if a kernel cannot read the tensors."""
    owner, view = _recent.get(names, (None, None))
    if owner and view and owner() is problem and view.is_current(problem):
        return view
    if not are_plain([getattr(problem, name) for name in names]):
        return None
    view = View(problem, names)
    if not problem._learned and all(map(_is_read_in_place, view.tensors)):  # a copy could go stale
        _recent[names] = weakref.ref(problem, lambda _: _recent.pop(names, None)), view
    return view


def _is_read_in_place(x: Tensor | None) -> bool:
    return x is None or (x.is_contiguous() and not x.is_conj() and not x.is_neg())


def _layouts(tensors: list[Tensor]) -> list[tuple[object, ...]]:
    return [(x.shape, x.is_contiguous(), x.is_conj(), x.requires_grad) for x in tensors]


def are_plain(tensors: Sequence[Tensor | None]) -> bool:
    """Whether all are on the CPU, and none is of a subclass, which may have no memory to read."""
    for tensor in tensors:
        if tensor is not None and not (type(tensor) in _PLAIN and tensor.is_cpu):
            return False
    return True


_PLAIN = (Tensor, nn.Parameter)


def arrays_of(tensors: Sequence[Tensor | None]) -> list[Any]:
    """Their values, in their own memory where that is C-ordered."""
    try:
        return [x if x is None else np.ascontiguousarray(x.numpy()) for x in tensors]
    except RuntimeError:  # a lazy conjugate or a gradient; force=True takes thrice the time
        return [x if x is None else np.ascontiguousarray(x.numpy(force=True)) for x in tensors]
