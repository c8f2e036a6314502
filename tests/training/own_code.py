"""What a user would bring to a training run."""

from pathlib import Path

import numpy as np
import torch
from hydra.experimental.callback import Callback as HydraCallback
from lightning import Callback
from torch import nn

from unfold_irs import APGLayer, Point, Scenario, initial_point, sum_rate


class Model(nn.Module):
    """A learned start, and then one layer several times over."""

    def __init__(self, num_layers=4):
        super().__init__()
        self.turn = nn.Linear(1, 1)
        self.layer, self.num_layers = APGLayer(learn_steps=True, tau=2.0), num_layers

    def forward(self, problem):
        beams, tiles = initial_point(problem)
        point = Point(beams, tiles * (1j * self.turn(tiles.real[..., None])[..., 0]).exp())
        for _ in range(self.num_layers):
            point = self.layer(problem, point)
        return point


class Dimmer(nn.Module):
    """Learns the transmit power."""

    def __init__(self, logit=0.0):
        super().__init__()
        self.logit = nn.Parameter(torch.tensor(float(logit)))

    def forward(self, problem, point):
        return Point(point.beamformers * self.logit.sigmoid(), point.reflection)


def watts(problem, point):
    return point.beamformers.abs().square().sum((1, 2))


watts.maximised = False


def cusp(problem, point):
    return (0 * watts(problem, point)).sqrt()


def own_sum(problem, point):
    return sum_rate(problem, point)


class NoteBatches(Callback):
    """Writes down a number from each problem that the first layer is trained on, for each rank."""

    def on_train_start(self, trainer, module):
        def note(layer, inputs):
            if layer.training:
                with open(f"outputs/rank{trainer.global_rank}", "a") as file:
                    print(inputs[0].direct[0, 0, 0].item(), file=file)

        module.network.layers[0].register_forward_pre_hook(note)


class NoteReturns(HydraCallback):
    """Writes down what a job gives to Hydra's sweeper."""

    def on_job_end(self, config, job_return, **_):
        Path("returned").write_text(repr(job_return.return_value))


class StopAfter(Callback):
    """Asks for a stop after so many batches, as ``max_time`` may."""

    def __init__(self, batches):
        self.batches = batches

    def on_train_batch_end(self, trainer, module, *_):
        trainer.should_stop |= module.batch_number + 1 == self.batches


class NineTiles(nn.Module):
    """A model of fixed size."""

    def __init__(self):
        super().__init__()
        self.turn = nn.Linear(9, 9)

    def forward(self, problem, point):
        return point._replace(reflection=(1j * self.turn(point.reflection.angle())).exp())


class Calibrated(Dimmer):
    """Notes what it is calibrated on, and draws from NumPy's global generator."""

    def __init__(self):
        super().__init__(np.random.rand())
        self.register_buffer("error", torch.zeros(()))

    def calibrate(self, draw):
        seen, truth = draw(5)
        self.error = (seen.direct - truth.direct).abs().mean()

    def forward(self, problem, point):
        return super().forward(problem, point._replace(beamformers=point[0] * np.random.rand()))


def draw(count, generator, num_tiles=9):
    return Scenario(num_tiles=num_tiles).sample(count, seed=int(generator.integers(2**31)))
