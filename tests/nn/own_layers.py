"""Layers as users would write them."""

import torch
from torch import nn

from unfold_irs import APGLayer, Point, gradients, project


class Gate(nn.Module):
    """A gradient step whose length a small network picks. It has no base class of ours."""

    def __init__(self, width=4, gains=(0.02, 0.3)):
        super().__init__()
        self.gains = gains
        self.net = nn.Sequential(nn.Linear(1, width), nn.Tanh(), nn.Linear(width, 1))

    def forward(self, problem, point):
        gate = self.net(problem.power.float()[:, None]).sigmoid()
        beams, tiles = gradients(problem, point, 2.0)
        moves = (self.gains[0] * gate[..., None] * beams, self.gains[1] * gate * tiles)
        return project(problem, Point(*(x + move for x, move in zip(point, moves, strict=True))))


class Heavy(nn.Module):
    """Momentum on the tiles. The first layer's parameter is never used."""

    def __init__(self, momentum=0.5, dropout=0.0):
        super().__init__()
        self.momentum, self.dropout = nn.Parameter(torch.tensor(momentum)), nn.Dropout(dropout)

    def forward(self, problem, point, memory):
        move = 0.3 * gradients(problem, point, 2.0).reflection
        if "move" in memory:
            move = move + self.momentum * self.dropout(torch.ones(move.shape)) * memory["move"]
        memory["move"] = move
        return project(problem, Point(point.beamformers, point.reflection + move))


class Halved(APGLayer):
    def forward(self, problem, point):
        beams, tiles = super().forward(problem, point)
        return Point(beams / 2, tiles)


class Greedy(nn.Module):
    """Wins rate by breaking the power budget."""

    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(2.0))

    def forward(self, problem, point):
        return self.gain * point.beamformers, point.reflection
