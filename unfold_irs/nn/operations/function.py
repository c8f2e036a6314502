"""An operation: kernels where they serve, and its torch definition everywhere else."""

import importlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import compress
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor, from_numpy, nn

from unfold_irs.core import torch_internals as internals
from unfold_irs.core.problem import Problem
from unfold_irs.nn.backend import current_backend, use_backend


class LazyModule:
    """A module that loads Numba, imported when one of its names is first used."""

    def __init__(self, path: str) -> None:
        self._path = path

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # tools probe for such names, and must not cause the import
            raise AttributeError(name)
        value = vars(self)[name] = getattr(importlib.import_module(self._path), name)
        return value


BRIDGE = LazyModule("unfold_irs.nn.operations.arrays")
Arrays = Sequence[Any]  #: C-ordered NumPy arrays, with None where the tensor was None
#: What an operation on the channels and the goal reads.
PROBLEM_TENSORS = ("direct", "tx_irs", "irs_user", "power", "weights", "min_rate")


class Unserved(ValueError):
    """A forward pass met input that it does not take, such as NaN. The definition deals with it."""


class Operation(ABC):
    """A function of a problem and some tensors. An instance serves one call.

    The compiled passes get the arrays of the problem's tensors named in `reads`, then those of
    the inputs. They share the tensors' memory, and no call uses another's, so none is stale.
    """

    reads: ClassVar[tuple[str, ...]]

    @abstractmethod
    def definition(self, problem: Problem, *inputs: Any) -> tuple[Tensor, ...]:
        """The outputs, in torch. It also refuses bad input."""

    @abstractmethod
    def forward(self, problem: Problem, arrays: Arrays) -> Arrays:
        """The outputs, from a kernel. It may raise `Unserved`."""

    @abstractmethod
    def backward(
        self, problem: Problem, arrays: Arrays, d_outputs: Arrays, needed: Sequence[bool]
    ) -> Arrays:
        """The gradient in each of ``arrays``, in its shape and dtype, where it is ``needed``."""

    def __call__(self, problem: Problem, *inputs: Tensor | None) -> tuple[Tensor, ...]:
        if kernels_may_run():
            tensors = [*map(problem.__dict__.get, self.reads), *inputs]
            if are_plain(tensors):
                try:
                    return _compiled(self, problem, tensors)
                except Unserved:
                    pass
        return self.definition(problem, *inputs)


def kernels_may_run() -> bool:
    """Whether the backend allows it, and nothing traces, transforms or watches operators."""
    return not (
        torch.compiler.is_compiling()
        or current_backend() == "torch"
        or internals.in_func_transform()
        or internals.in_forward_mode()
        or internals.dispatch_modes()
        or torch.jit.is_tracing()
    )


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


def _compiled(operation: Operation, problem: Problem, tensors: list[Any]) -> tuple[Tensor, ...]:
    if torch.is_grad_enabled():
        needed = [x is not None and x.requires_grad for x in tensors]
        if True in needed:
            return _apply((operation, problem, tensors, needed), *compress(tensors, needed))
    return tuple(map(from_numpy, operation.forward(problem, arrays_of(tensors))))


class _Function(torch.autograd.Function):
    """Its inputs are the tensors that need a gradient, since each input costs time.

    It has no ``setup_context``, which would double a call's time: ``torch.func`` never gets here.
    """

    @staticmethod
    def forward(ctx: Any, call: Any, *_: Tensor) -> Any:
        operation, problem, tensors, needed = call
        arrays, count = arrays_of(tensors), len(operation.reads)
        outputs = operation.forward(problem, arrays)
        # The point stays with autograd alone, so that a checkpoint can free it.
        ctx.call = _Call(
            operation, problem.snapshot(), needed, arrays[:count], _sizes(arrays[count:])
        )
        ctx.save_for_backward(*tensors)
        return tuple(map(from_numpy, outputs))

    @staticmethod
    def backward(ctx: Any, *d_outputs: Tensor) -> Any:
        call, tensors = ctx.call, ctx.saved_tensors
        is_served = not torch.is_grad_enabled() and kernels_may_run() and are_plain(d_outputs)
        if not is_served or any(map(internals.is_batch_of_gradients, d_outputs)):
            return None, *_backward_by_definition(call, tensors, d_outputs)
        inputs = arrays_of(tensors[len(call.problem_arrays) :])
        if _sizes(inputs) != call.input_sizes:
            raise RuntimeError("an input's data was replaced between the forward and backward pass")
        arrays = call.problem_arrays + inputs
        gradients = call.operation.backward(call.problem, arrays, arrays_of(d_outputs), call.needed)
        return None, *map(from_numpy, compress(gradients, call.needed))


_apply = internals.direct_apply(_Function)


class _Call(NamedTuple):
    """What the backward pass needs beside the saved tensors."""

    operation: Operation
    problem: Problem
    needed: list[bool]
    problem_arrays: list[Any]
    input_sizes: list[int]


def _sizes(arrays: Arrays) -> list[int]:
    return [x.nbytes for x in arrays if x is not None]


def _backward_by_definition(
    call: _Call, saved: Sequence[Any], d_outputs: Sequence[Tensor]
) -> Sequence[Tensor | None]:
    """For a double backward and for batches of gradients: run the definition, and differentiate."""
    reads, is_differentiated = call.operation.reads, torch.is_grad_enabled()
    with torch.enable_grad(), use_backend("torch"):
        # Fresh views give partial derivatives, even where one input was computed from another.
        tensors: list[Any] = [x if x is None else x.view_as(x) for x in saved]
        problem = call.problem.snapshot(**dict(zip(reads, tensors, strict=False)))
        outputs = call.operation.definition(problem, *tensors[len(reads) :])
    inputs, is_live = list(compress(tensors, call.needed)), [x.requires_grad for x in outputs]
    if not any(is_live):
        return [None] * len(inputs)
    return torch.autograd.grad(
        list(compress(outputs, is_live)),
        inputs,
        list(compress(d_outputs, is_live)),
        create_graph=is_differentiated,
        allow_unused=True,
    )
