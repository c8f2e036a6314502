"""An operation: kernels where they serve, and its torch definition everywhere else."""

import importlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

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
        return _Function.apply(operation, problem, *tensors)
    return tuple(map(from_numpy, operation.forward(problem, arrays_of(tensors))))


class _Function(torch.autograd.Function):
    # With setup_context a call would take twice as long, and torch.func never gets here.

    @staticmethod
    def forward(ctx: Any, operation: Operation, problem: Problem, *tensors: Any) -> Any:
        arrays, count = arrays_of(tensors), len(operation.reads)
        outputs = operation.forward(problem, arrays)
        # The inputs stay with autograd alone, so that a checkpoint can free them.
        ctx.operation, ctx.problem, ctx.arrays = operation, problem.snapshot(), arrays[:count]
        ctx.sizes = [x if x is None else x.nbytes for x in arrays[count:]]
        ctx.save_for_backward(*tensors)
        return tuple(map(from_numpy, outputs))

    @staticmethod
    def backward(ctx: Any, *d_outputs: Tensor) -> Any:
        needed = ctx.needs_input_grad[2:]
        is_served = not torch.is_grad_enabled() and kernels_may_run() and are_plain(d_outputs)
        if not is_served or any(map(internals.is_batch_of_gradients, d_outputs)):
            return None, None, *_backward_by_definition(ctx, d_outputs, needed)
        inputs = arrays_of(ctx.saved_tensors[len(ctx.arrays) :])
        if [x if x is None else x.nbytes for x in inputs] != ctx.sizes:
            raise RuntimeError("an input's data was replaced between the forward and backward pass")
        arrays = ctx.arrays + inputs
        gradients = ctx.operation.backward(ctx.problem, arrays, arrays_of(d_outputs), needed)
        pairs = zip(gradients, needed, strict=True)
        return None, None, *[from_numpy(x) if is_needed else None for x, is_needed in pairs]


def _backward_by_definition(
    ctx: Any, d_outputs: Sequence[Tensor], needed: Sequence[bool]
) -> list[Tensor | None]:
    """For a double backward and for batches of gradients: run the definition, and differentiate."""
    reads, is_differentiated = ctx.operation.reads, torch.is_grad_enabled()
    with torch.enable_grad(), use_backend("torch"):
        # Fresh views give partial derivatives, even where one input was computed from another.
        tensors = [x if x is None else x.view_as(x) for x in ctx.saved_tensors]
        problem = ctx.problem.snapshot(**dict(zip(reads, tensors, strict=False)))
        outputs = ctx.operation.definition(problem, *tensors[len(reads) :])
    live = [pair for pair in zip(outputs, d_outputs, strict=True) if pair[0].requires_grad]
    if not live:
        return [None] * len(needed)
    gradients = torch.autograd.grad(
        [output for output, _ in live],
        [x for x, is_needed in zip(tensors, needed, strict=True) if is_needed],
        [d_output for _, d_output in live],
        create_graph=is_differentiated,
        allow_unused=True,
    )
    remaining = iter(gradients)
    return [next(remaining) if is_needed else None for is_needed in needed]
