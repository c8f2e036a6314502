"""An operation: kernels where they serve, and its torch definition everywhere else."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import compress
from typing import Any, ClassVar

import torch
from torch import Tensor, from_numpy

from unfold_irs.core import torch_internals as internals
from unfold_irs.core.problem import Problem
from unfold_irs.nn.backend import current_backend, use_backend
from unfold_irs.nn.operations.view import Arrays, Unserved, View, are_plain, arrays_of, view_of


class Operation(ABC):
    """A function of a problem and some tensors, its inputs. An instance serves one call.

    The compiled passes get a `View` of the problem's tensors that it `reads`, and the inputs'
    arrays.
    """

    reads: ClassVar[tuple[str, ...]]

    @abstractmethod
    def definition(self, problem: Problem, *inputs: Any) -> tuple[Tensor, ...]:
        """The outputs, in torch. It also refuses bad input."""

    @abstractmethod
    def forward(self, view: View, inputs: Arrays) -> Arrays:
        """The outputs, from a kernel. It may raise `Unserved`."""

    @abstractmethod
    def backward(self, view: View, inputs: Arrays, d_outputs: Arrays) -> Arrays:
        """The gradients in what it reads, where ``view.needed``, and then in the inputs."""

    def differentiable_backward(
        self, problem: Problem, inputs: Sequence[Any], d_outputs: Sequence[Tensor]
    ) -> Sequence[Tensor] | None:
        """`backward` as tensors that can be differentiated again, or None for the definition."""
        return None

    def __call__(self, problem: Problem, *inputs: Tensor | None) -> tuple[Tensor, ...]:
        if kernels_may_run() and are_plain(inputs) and (view := view_of(problem, self.reads)):
            try:
                return _compiled(self, view, inputs)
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
        or internals.is_tracing()
    )


def _compiled(operation: Operation, view: View, inputs: Sequence[Any]) -> tuple[Tensor, ...]:
    if torch.is_grad_enabled():
        needed = view.needed + [x is not None and x.requires_grad for x in inputs]
        if True in needed:
            call = (operation, view, needed)
            return _apply(call, inputs, *compress((*view.tensors, *inputs), needed))
    return tuple(map(from_numpy, operation.forward(view, arrays_of(inputs))))


class _Function(torch.autograd.Function):
    """Autograd sees only the tensors that need a gradient, since each costs time.

    It has no ``setup_context``, which would double a call's time: ``torch.func`` never gets here.
    """

    @staticmethod
    def forward(ctx: Any, call: Any, inputs: Sequence[Any], *_: Tensor) -> Any:
        operation, view, _needed = ctx.call = call
        arrays = arrays_of(inputs)
        ctx.sizes, ctx.versions = _sizes(arrays), view.versions()
        ctx.save_for_backward(*inputs)
        return tuple(map(from_numpy, operation.forward(view, arrays)))

    @staticmethod
    def backward(ctx: Any, *d_outputs: Tensor) -> Any:
        (operation, view, needed), inputs = ctx.call, ctx.saved_tensors
        if view.versions() != ctx.versions:
            raise RuntimeError(_CHANGED.format("a tensor of the problem"))
        is_served = kernels_may_run() and are_plain(d_outputs) and view.is_in_place()
        is_served = is_served and not any(map(internals.is_batch_of_gradients, d_outputs))
        if is_served and not torch.is_grad_enabled():
            arrays = arrays_of(inputs)
            if _sizes(arrays) != ctx.sizes:
                raise RuntimeError(_CHANGED.format("an input's size"))
            gradients = operation.backward(view, arrays, arrays_of(d_outputs))
            return None, None, *map(from_numpy, compress(gradients, needed))
        if is_served and (
            tensors := operation.differentiable_backward(view.problem, inputs, d_outputs)
        ):
            return None, None, *compress(tensors, needed)
        return None, None, *_backward_by_definition(operation, view, needed, inputs, d_outputs)


_apply = internals.direct_apply(_Function)
_CHANGED = "{} was modified by an inplace operation between the forward and the backward pass"


def _sizes(arrays: Arrays) -> list[int]:
    return [x.nbytes for x in arrays if x is not None]


def _backward_by_definition(
    operation: Operation,
    view: View,
    needed: list[bool],
    inputs: Sequence[Any],
    d_outputs: Sequence[Tensor],
) -> Sequence[Tensor | None]:
    """Run the definition and differentiate it: for a double backward, a batch, or moved memory."""
    is_differentiated = torch.is_grad_enabled()
    with torch.enable_grad(), use_backend("torch"):
        # Fresh views give partial derivatives, even where one input was computed from another.
        tensors: list[Any] = [x if x is None else x.view_as(x) for x in (*view.tensors, *inputs)]
        problem = view.problem.snapshot(**dict(zip(view.names, tensors, strict=False)))
        outputs = operation.definition(problem, *tensors[len(view.names) :])
    wanted, is_live = list(compress(tensors, needed)), [x.requires_grad for x in outputs]
    if not any(is_live):
        return [None] * len(wanted)
    return torch.autograd.grad(
        list(compress(outputs, is_live)),
        wanted,
        list(compress(d_outputs, is_live)),
        create_graph=is_differentiated,
        allow_unused=True,
    )
