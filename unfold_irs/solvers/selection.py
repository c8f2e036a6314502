"""Whom to serve, when there are too many subsets of the groups to try them all."""

import numpy as np
import torch

from unfold_irs.core.problem import Problem
from unfold_irs.preconditioned.subsets import candidate_subsets, is_exhaustive, nested_subsets
from unfold_irs.solvers import racing
from unfold_irs.solvers.request import Request

_PATIENCE = 3  # rounds without a better subset; a swap of two groups takes two


def promising_subsets(
    problem: Problem, request: Request, count: int, width: int, depth: int
) -> np.ndarray:
    """The full set and the ``count`` best subsets found, bool [B or 1, S, G]; or all there are.

    A subset is judged by the layers' forecast after ``depth`` of them. The search begins with the
    strongest groups in every number. Each round then takes the ``width`` best subsets that it has
    not taken yet, and adds or drops each group in turn.
    """
    if is_exhaustive(problem):
        return candidate_subsets(problem)
    seen = nested_subsets(problem)
    scores = racing.scout(problem, seen, depth, request)
    taken, idle = np.zeros_like(scores, bool), np.zeros(len(problem), int)
    toggles, instances = np.eye(problem.num_groups, dtype=bool), np.arange(len(problem))[:, None]
    while (active := np.flatnonzero(idle < _PATIENCE)).size:
        chosen = _best(np.where(taken, -np.inf, scores), width)
        taken[instances, chosen] = True
        new = (seen[instances, chosen][:, :, None] ^ toggles).reshape(
            len(problem), -1, len(toggles)
        )
        # An empty subset costs next to nothing, and stands in for one that is known already.
        new &= _is_new(seen, new)[..., None]
        judged = np.full(new.shape[:2], -np.inf)
        judged[active] = racing.scout(
            problem[torch.from_numpy(active)], new[active], depth, request
        )
        judged[~new.any(2)] = -np.inf
        is_better = judged.max(1) > scores.max(1)
        idle = np.where(is_better, 0, idle + 1)
        seen, scores = np.concatenate([seen, new], 1), np.concatenate([scores, judged], 1)
        taken = np.concatenate([taken, np.zeros_like(judged, bool)], 1)
    scores[:, 0] = np.inf
    order = _best(scores, count + 1)
    return seen[instances, np.where(scores[instances, order] > -np.inf, order, 0)]


def _best(scores: np.ndarray, count: int) -> np.ndarray:
    return np.argsort(-scores, axis=1, kind="stable")[:, :count]


def _is_new(seen: np.ndarray, new: np.ndarray) -> np.ndarray:
    """[B, S]: whether a subset is neither in ``seen`` nor earlier in ``new``."""
    packed = np.packbits(np.concatenate([seen, new], 1), axis=2)
    keys = np.ascontiguousarray(packed).view(f"S{packed.shape[2]}")[..., 0]
    order = np.argsort(keys, axis=1, kind="stable")
    ordered = np.take_along_axis(keys, order, 1)
    is_first = np.ones(keys.shape, bool)
    np.put_along_axis(is_first, order[:, 1:], ordered[:, 1:] != ordered[:, :-1], 1)
    return is_first[:, seen.shape[1] :]
