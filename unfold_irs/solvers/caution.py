"""A second, cautious race, for subsets whose interference only the surface can null.

The learned layers begin with long steps, which is best wherever the beams can keep the groups
apart. Elsewhere those steps give up a group long before the surface has nulled anything.
"""

import functools

import numpy as np
import torch

from unfold_irs.core.problem import Problem
from unfold_irs.kernels.preconditioned.interface import Extras, Knobs
from unfold_irs.nn.unfolded import UnfoldedAPG
from unfold_irs.preconditioned.layer import PreconditionedLayer
from unfold_irs.preconditioned.race import Entrants
from unfold_irs.solvers import racing
from unfold_irs.solvers.learned import network_for
from unfold_irs.solvers.request import Request

_KNOBS = Knobs(0.4, 20.0, 0.05, 0.45, 2.2, 1.6, 1e-3, 0.3, 0.17, 0.35, 0.18, 0.57)
_EXTRAS = Extras(0.9, 0.37, 0.17, 1.0, 0.01, 1.0, 0.3)


def cautious(
    problem: Problem, entrants: Entrants, request: Request
) -> tuple[Entrants, Request] | None:
    """The overloaded ones among ``entrants``, and ``request`` with the cautious network.

    A subset is overloaded if some beam has to avoid as many users as there are antennas. None if
    there is no such subset, or if the layers are not stock adaptive ones.
    """
    if problem.num_users <= problem.num_antennas:
        return None
    sizes = np.bincount(problem.groups.numpy(force=True)) * entrants.served
    smallest = np.where(entrants.served, sizes, problem.num_users).min(2)
    is_overloaded = sizes.sum(2) - smallest >= problem.num_antennas
    kept = is_overloaded.any(0)
    if not kept.any() or racing.obstacle(request.weights):
        return None
    network = network_for("preconditioned", problem, request.weights)
    if not network.layers[0].adaptive:
        return None
    # An empty subset costs next to nothing, and keeps each instance's race its own.
    served = np.ascontiguousarray((entrants.served & is_overloaded[..., None])[:, kept])
    changed = (_of_shipped if request.weights is None else _with_short_steps)(network)
    entrants = entrants._replace(served=served, source=entrants.source[kept])
    return entrants, request._replace(weights=changed)


def _with_short_steps(network: UnfoldedAPG) -> UnfoldedAPG:
    """``network``, with fixed short steps in its first half."""
    with torch.inference_mode(False):
        layer = PreconditionedLayer(learnable=False, adaptive=True, **_KNOBS._asdict())
        layer.log_extras.copy_(torch.tensor(_EXTRAS).log())
    half = network.num_layers // 2
    return UnfoldedAPG(layer=[layer] * half + list(network.layers[half:]))


@functools.cache
def _of_shipped(network: UnfoldedAPG) -> UnfoldedAPG:
    return racing.constant(_with_short_steps(network))
