"""The projections on |F|^2 <= P and |theta_m| = 1."""

from typing import Any

import numpy as np
from torch import Tensor

from unfold_irs.core.checks import require_finite
from unfold_irs.core.problem import Problem
from unfold_irs.core.projections import project_beams, project_reflection
from unfold_irs.nn.operations.function import Operation
from unfold_irs.nn.operations.view import BRIDGE, Arrays, LazyModule, Unserved, View

_KERNELS = LazyModule("unfold_irs.kernels.differentiable.projections")


class Projection(Operation):
    """Of the inputs F [B, N, G] and theta [B, M]. An input that is None has no output."""

    reads = ("power",)

    def definition(self, problem: Problem, *inputs: Any) -> tuple[Tensor, ...]:
        beams, tiles = inputs
        outputs = []
        if beams is not None:
            require_finite("point.beamformers", beams)
            outputs.append(project_beams(beams, problem.power))
        if tiles is not None:
            require_finite("point.reflection", tiles)
            outputs.append(project_reflection(tiles))
        return tuple(outputs)

    def forward(self, view: View, inputs: Arrays) -> Arrays:
        power, beams, tiles = _filled(*view.arrays, *inputs)
        if power.shape != beams.shape[:1] or 2 * power.itemsize != beams.itemsize:
            raise Unserved
        outputs, is_sound = (np.empty_like(beams), np.empty_like(tiles)), np.array([True])
        BRIDGE.launch(
            _KERNELS.project, len(power), tiles.size // 4, power, beams, tiles, *outputs, is_sound
        )
        if not is_sound[0]:
            raise Unserved
        return [x for x in outputs if x.size]

    def backward(self, view: View, inputs: Arrays, d_outputs: Arrays) -> Arrays:
        power, beams, tiles = _filled(*view.arrays, *inputs)
        d_beams = d_outputs[0].copy() if beams.size else beams
        d_tiles = d_outputs[-1].copy() if tiles.size else tiles
        gradients = np.empty_like(power), d_beams, d_tiles
        BRIDGE.launch(
            _KERNELS.project_backward, len(power), tiles.size // 4, power, beams, tiles, *gradients
        )
        return gradients


def _filled(power: np.ndarray, beams: np.ndarray, tiles: np.ndarray) -> Arrays:
    """With an empty array for a part that is None."""
    if beams is None:
        beams = np.empty((len(tiles), 0, 0), tiles.dtype)
    if tiles is None:
        tiles = np.empty((len(beams), 0), beams.dtype)
    return power, beams, tiles
