"""Derivatives of `solve`, in every mode: through the layers, or once, of the optimal value."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from unfold_irs.core.caller import warn_caller
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.solution import Solution
from unfold_irs.core.starts import random_point
from unfold_irs.core.torch_internals import as_list, in_forward_mode, in_func_transform, unwrap
from unfold_irs.core.transforms import outside_transforms
from unfold_irs.nn.convention import uncompiled
from unfold_irs.nn.scaled_layer import ScaledAPGLayer
from unfold_irs.nn.tools import objective_of
from unfold_irs.nn.unfolded import DEFAULT_DEPTH, UnfoldedAPG
from unfold_irs.solvers.derivatives.envelope import Optimum, optimum_near, surrogates
from unfold_irs.solvers.methods import METHODS
from unfold_irs.solvers.methods.networks import network_for
from unfold_irs.solvers.request import Request, default
from unfold_irs.solvers.rewriting import beams_alone, with_phases_held

_DIFFERENTIABLE = ("user_rates", "group_rates", "sum_rate", "objective", "power")
#: A gradient step is stable up to twice the inverse curvature.
_STABLE_FACTOR = 2.0


class GradientWarning(UserWarning):
    """The gradient of an answer may be far from what the caller expects."""


def with_derivatives(
    solve: Callable[..., Solution], problem: Problem, request: Request
) -> Solution:
    """``solve(problem, request)``, with derivatives in all that went into it, if any are asked."""
    is_transformed = in_func_transform() or in_forward_mode()
    if not (is_transformed or torch.is_grad_enabled()):
        return solve(problem, request)
    others = _other_sources(problem, request)
    others_ask = others and any(x.requires_grad for x in others.values())
    if is_transformed or others_ask or problem.requires_grad:
        return _differentiated(solve, problem, request, others)
    return solve(problem, request)


def _differentiated(
    solve: Callable[..., Solution], problem: Problem, request: Request, others: dict[str, Tensor]
) -> Solution:
    tensors = problem.tensors()
    sources = (*tensors.values(), *others.values())
    if METHODS[request.method].unrolled and request.phase_bits is None:
        outside_transforms("solve", lambda *_: None, *sources)  # only to refuse vmap
        _warn_of_chaos(problem, request)
        return solve(problem, request, through_layers=True)

    def solve_bare(*values: Tensor) -> tuple[Solution, Optimum]:
        bare = problem._with(dict(zip(tensors, values, strict=False)))
        given = dict(zip(others, values[len(tensors) :], strict=True))
        start = Point(given["beams"], given["tiles"]) if "beams" in given else request.start
        solution = solve(bare, request._replace(start=start, reflection=given.get("held")))
        free, point = _free_part(bare, solution.point, request)
        compiled = solution.backend == "numba"
        return solution, optimum_near(
            free, point, solution, Request(point, compiled, request.threads)
        )

    solution, optimum = outside_transforms("solve", solve_bare, *sources)
    _warn_if_short(request.method, optimum)
    point = Point(solution.beamformers, default(request.reflection, solution.reflection))
    found = surrogates(*_free_part(problem, point, request), optimum)
    fields = {
        x: _WithGradientOf.apply(getattr(solution, x), getattr(found, x)) for x in _DIFFERENTIABLE
    }
    return dataclasses.replace(solution, reflection=point.reflection, **fields)


def _other_sources(problem: Problem, request: Request) -> dict[str, Tensor]:
    """What an answer hangs on, beside the tensors of ``problem``."""
    sources = {}
    if not isinstance(request.start, str):
        sources["beams"], sources["tiles"] = request.start
    if request.reflection is not None:
        sources["held"] = request.reflection
    if not isinstance(problem.objective, str) or problem.feasible_set is not None:
        # A result of the user's functions shows whether they have parameters.
        beams, tiles = random_point(problem, seed=0)
        point = Point(beams, default(request.reflection, tiles))
        sources["own"] = objective_of(problem).value(problem, point)
    return sources


def _free_part(problem: Problem, point: Point, request: Request) -> tuple[Problem, Point]:
    """What can follow a small change of the problem: held phases cannot, nor those on a grid."""
    if request.reflection is None and request.phase_bits is None:
        return problem, point
    return with_phases_held(problem, point.reflection), beams_alone(point.beamformers)


def _warn_of_chaos(problem: Problem, request: Request) -> None:
    if cause := _cause_of_chaos(problem, network_for(request.method, problem, request.weights)):
        warn_caller(
            f"solve: {cause}, some gradients of {request.method} are chaotic: many times too large "
            'or small, and of either sign. Use method="refined", which gives the gradient of the '
            "optimal value",
            GradientWarning,
        )


def _cause_of_chaos(problem: Problem, network: UnfoldedAPG) -> str | None:
    """A long step magnifies any small change, unless extra noise keeps the objective smooth."""
    scaled = (x for x in map(uncompiled, network.layers) if isinstance(x, ScaledAPGLayer))
    settings = (x.named_settings() for x in scaled)
    long = [x for x in settings if max(x["factor_beam"], x["factor_irs"]) > _STABLE_FACTOR]
    if problem.num_users > problem.num_antennas and (long or network.method == "preconditioned"):
        return "with more users than antennas"
    if not long:
        return None
    if not all("extra_noise" in x for x in long):
        return "with long steps and no extra noise"
    if network.num_layers > DEFAULT_DEPTH:
        return f"with long steps in more than {DEFAULT_DEPTH} layers"
    if not problem.is_plain_sum:
        return "with long steps on another goal than the plain sum"
    if not unwrap(problem.direct).any():
        return "with long steps and no direct link"
    return None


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


class _WithGradientOf(torch.autograd.Function):
    """``value``, with the first derivatives of ``surrogate``.

    That holds the optimum still, which is right to first order only. So a second is refused.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor, surrogate: Tensor) -> Tensor:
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
    """``derivative`` itself, which refuses to be differentiated in what ``surrogate`` hangs on."""

    generate_vmap_rule = True

    @staticmethod
    def forward(derivative: Tensor, surrogate: Tensor) -> Tensor:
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
