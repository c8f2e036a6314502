"""APG with learned momentum: the layer of docs/tutorial.md."""

import torch
from torch import nn

from unfold_irs import Memory, Point, Problem, ScaledAPGLayer, project


class Momentum(nn.Module):
    """Carry on along the last move, then take one step of the paper's algorithm from there."""

    keeps_best = True  # the network answers with its best iterate

    def __init__(self, momentum: float = 0.6) -> None:
        super().__init__()
        self.step = ScaledAPGLayer(0.8, 0.8, learn_steps=True, learn_tau=True)
        self.beam_momentum = nn.Parameter(torch.tensor(float(momentum)))
        self.tile_momentum = nn.Parameter(torch.tensor(float(momentum)))
        self.fading = nn.Parameter(torch.tensor(1.5))

    def forward(self, problem: Problem, point: Point, memory: Memory) -> Point:
        beams, tiles = point
        ahead = Point(
            beams + self.beam_momentum * (beams - memory.get("beams", beams)),
            tiles + self.tile_momentum * (tiles - memory.get("tiles", tiles)),
        )
        noise = self.fading.sigmoid() * memory.get("noise", torch.full_like(problem.power, 0.3))
        memory.update(beams=beams, tiles=tiles, noise=noise)
        return self.step(problem, project(problem, ahead), extra_noise=noise)
