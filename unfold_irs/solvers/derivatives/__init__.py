"""Derivatives of `solve`, in every mode: through the layers, or once, of the optimal value."""

from typing import Any

import torch
from torch import Tensor

from unfold_irs.core.caller import warn_caller
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.starts import random_point
from unfold_irs.core.torch_internals import as_list, in_forward_mode, in_func_transform
from unfold_irs.core.transforms import outside_transforms
from unfold_irs.nn.tools import objective_of
from unfold_irs.solvers.answer import Answer, find_answer
from unfold_irs.solvers.derivatives.envelope import Optimum, carriers, optimum_near
from unfold_irs.solvers.methods import METHODS
from unfold_irs.solvers.methods.networks import has_long_steps, network_for
from unfold_irs.solvers.request import Request
from unfold_irs.solvers.rewriting import beams_alone, with_surface_fixed

_DIFFERENTIABLE = ("user_rates", "group_rates", "sum_rate", "value", "power")


class GradientWarning(UserWarning):
    """The gradient of an answer may be far from what the caller expects."""


def is_differentiated(problem: Problem, start: str | Point) -> bool:
    """Whether a derivative may be asked of the answer."""
    if in_func_transform() or in_forward_mode():
        return True
    if not torch.is_grad_enabled():
        return False
    for tensor in _point_of(start) + _own_values(problem):
        if tensor.requires_grad:
            return True
    return problem.requires_grad


def is_unrolled(method: str, request: Request) -> bool:
    """Whether derivatives pass through the steps of ``method``."""
    return METHODS[method].unrolled and request.phase_bits is None


def differentiable_answer(problem: Problem, method: str, request: Request) -> Answer:
    """`find_answer`, with derivatives in the tensors of ``problem``."""
    tensors, given = problem.tensors(), _point_of(request.start)
    sources = (*tensors.values(), *_own_values(problem), *given)
    if is_unrolled(method, request):
        outside_transforms("solve", lambda *_: None, *sources)  # only to refuse vmap
        _warn_of_chaos(problem, method, request)
        return find_answer(problem, method, request)

    def solved(*values: Tensor) -> tuple[Answer, Optimum]:
        bare = problem._with(dict(zip(tensors, values, strict=False)))
        bare_request = request._replace(start=Point(*values[-2:])) if given else request
        answer = find_answer(bare, method, bare_request)
        free, point = _free_part(bare, answer.measures.point, request)
        return answer, optimum_near(free, answer.measures._replace(point=point), request)

    (run, found), optimum = outside_transforms("solve", solved, *sources)
    _warn_if_short(method, optimum)
    carried = carriers(*_free_part(problem, found.point, request), optimum, request)
    fields = {x: _Carrying.apply(getattr(found, x), getattr(carried, x)) for x in _DIFFERENTIABLE}
    return Answer(run, found._replace(**fields))


def _point_of(start: str | Point) -> tuple[Tensor, ...]:
    return () if isinstance(start, str) else start


def _own_values(problem: Problem) -> tuple[Tensor, ...]:
    """A result of the user's functions, if any: it shows whether they have parameters."""
    if isinstance(problem.objective, str) and problem.feasible_set is None:
        return ()
    return (objective_of(problem).value(problem, random_point(problem, seed=0)),)


def _free_part(problem: Problem, point: Point, request: Request) -> tuple[Problem, Point]:
    """What can follow a small change of the problem: phases on a grid cannot."""
    if request.phase_bits is None:
        return problem, point
    return with_surface_fixed(problem, point.reflection), beams_alone(point.beamformers)


def _warn_of_chaos(problem: Problem, method: str, request: Request) -> None:
    if method == "unfolded" and has_long_steps(network_for(method, problem, request.weights)):
        fault = "the long learned steps of unfolded make its gradients chaotic"
    elif method == "preconditioned" and problem.num_users > problem.num_antennas:
        fault = "with more users than antennas, some gradients of preconditioned are chaotic"
    else:
        return
    warn_caller(
        f"solve: {fault}: many times too large or small, and of either sign. "
        'Use method="refined", which gives the gradient of the optimal value',
        GradientWarning,
    )


def _warn_if_short(method: str, optimum: Optimum) -> None:
    if missed := as_list((~optimum.is_feasible).nonzero()[:, 0]):
        warn_caller(
            f"solve: {len(missed)} instances miss their min_rate, first instance {missed[0]}. They "
            "have no optimal value, and are differentiated with the point held; mask them with "
            "solution.feasible",
            GradientWarning,
        )
    if short := as_list((optimum.is_feasible & ~optimum.is_near).nonzero()[:, 0]):
        warn_caller(
            f"solve: {method} ends short of an optimum on {len(short)} instances, first instance "
            f"{short[0]}. The gradient is that of the optimum, not of the answer; use "
            'method="refined" with its default limits',
            GradientWarning,
        )


class _Carrying(torch.autograd.Function):
    """``value``, with the first derivatives of ``carrier``.

    The carrier holds the optimum still. That is right to first order only, so a second is refused.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor, carrier: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(inputs[1])
        ctx.save_for_forward(inputs[1])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor]:
        return None, _LastDerivative.apply(gradient, *ctx.saved_tensors)

    @staticmethod
    def jvp(ctx: Any, _: Tensor, tangent: Tensor) -> Tensor:
        return _LastDerivative.apply(tangent, *ctx.saved_tensors)


class _LastDerivative(torch.autograd.Function):
    """``derivative`` itself, which refuses to be differentiated in what ``carrier`` hangs on."""

    generate_vmap_rule = True

    @staticmethod
    def forward(derivative: Tensor, carrier: Tensor) -> Tensor:
        return derivative.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> Any:
        raise ValueError(
            "solve: has first derivatives only, those of the optimal value; for second ones, take "
            "differences of its gradients, or differentiate through layers such as APGLayer"
        )

    jvp = backward
