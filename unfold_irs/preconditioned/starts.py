"""The start that the preconditioned layers are trained from."""

import torch
from torch import Tensor

from unfold_irs.core.algebra import abs2, negligible, normalise
from unfold_irs.core.gradients import reflection_gradient
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.projections import project_reflection
from unfold_irs.core.rates import scaled_channel
from unfold_irs.kernels.preconditioned.interface import LEAKAGE_ROUNDS, OWN_CURVATURE
from unfold_irs.preconditioned.stiffness import Stiffness


def leakage_point(problem: Problem, served: Tensor, ridge: Tensor) -> Point:
    """Beams that reach their own group and avoid the others, in turn with tiles that help them.

    Beam l is (r + sum_{k not in l} z_k^H z_k)^-1 sum_{k in l} z_k^H u_k, at equal power, where
    u_k has the phase that user k now receives and the size 1 / |z_k|. From theta = 1, twice, theta
    becomes the phase of the gradient of the users' log signals, and the beams follow.

    Args:
        served: bool [B, G], the groups that get power.
        ridge: [B or 1, 1]; r = K + ridge * mean |z_k|^2, with the power folded into z.
    """
    listening = served[:, problem.groups, None].to(problem.power)
    own, count = problem.membership * listening, listening.sum((1, 2))[:, None].clamp_min(1)
    curvature = (OWN_CURVATURE + ~problem.membership * listening).expand_as(own)
    reflection = torch.ones_like(problem.irs_user[:, 0])
    tiny, amplitudes = negligible(own), own.to(problem.dtype)
    for step in range(LEAKAGE_ROUNDS + 1):
        channel = scaled_channel(problem, reflection) * listening
        gains = abs2(channel).sum(2, keepdim=True)
        damping = count + ridge * gains.sum(1) / count
        stiffness = Stiffness(channel, curvature, damping[..., None])
        for _ in range(1 if step else 2):
            phases = amplitudes * ((abs2(amplitudes) + tiny).rsqrt() * (gains + tiny).rsqrt())
            beams = normalise(stiffness.fit(phases / OWN_CURVATURE) * damping[..., None], 1)
            amplitudes = channel @ beams * own
        if step < LEAKAGE_ROUNDS:
            signal = abs2(amplitudes)
            mean = signal.sum((1, 2), keepdim=True) / count[..., None]
            slopes = amplitudes * ((signal + tiny).rsqrt() * (signal + mean + tiny).rsqrt())
            lit = problem.tx_irs @ beams * problem.power.sqrt()[:, None, None]
            reflection = project_reflection(reflection_gradient(problem, lit, slopes))
    return Point(normalise(beams, (1, 2)) * problem.power.sqrt()[:, None, None], reflection)
