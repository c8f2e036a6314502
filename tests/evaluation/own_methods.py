"""What users might pass as ``_target_``."""

import os
import signal
from pathlib import Path
from types import SimpleNamespace

import torch

from unfold_irs import FeasibleSet, Point, group_rates, initial_point, sum_rate


def scaled(problem, beams=1.0, tiles=1.0):
    start = initial_point(problem)
    return Point(beams * start.beamformers, tiles * start.reflection)


def boastful(problem):
    start = initial_point(problem)
    problem.direct.mul_(100)
    return SimpleNamespace(**start._asdict(), sum_rate=torch.full((len(problem),), 99.0))


def off_grid(problem, phase_bits):
    return initial_point(problem)


def shapeless(problem):
    return torch.ones(3)


def fragile(problem):
    """Random phases. Sends its own process the signal in the file 'signal' on the third call."""
    with Path("calls").open("a") as file:
        file.write("x")
    if Path("signal").exists() and len(Path("calls").read_text()) == 3:
        os.kill(os.getpid(), getattr(signal, Path("signal").read_text()))
    beams, tiles = initial_point(problem)
    return beams, torch.randn_like(tiles).sgn()


def impatient(problem):
    """Presses Ctrl-C in its second call."""
    if Path("called").exists():
        raise KeyboardInterrupt
    Path("called").touch()
    return initial_point(problem)


def with_history(problem, start, form):
    points = [Point(x * start.beamformers, start.reflection) for x in (0.1, 0.5, 1)]
    values = [sum_rate(problem, point) for point in points]
    return {
        "attribute": SimpleNamespace(**start._asdict(), history=torch.stack(values, 1).numpy()),
        "triple": (*start, values),
        "pair": (start, torch.stack(values, 1)),
        "points": (start, points),
        "flat": (start, [1.0, 2.0]),
    }[form]


def unconstrained(problem):
    """Feasible in the paper's sense, whatever the problem's own set."""
    return initial_point(problem.replace(feasible_set=None))


def log_utility(problem, point):
    return (group_rates(problem, point) + 0.1).log().sum(1)


log_utility.label, log_utility.unit = "Utility", "nat"


class PerAntenna(FeasibleSet):
    def project_beams(self, problem, beamformers):
        load = beamformers.abs().square().sum(2) * problem.num_antennas / problem.power[:, None]
        return beamformers * load.clamp_min(1).rsqrt()[..., None]


class Lossy(FeasibleSet):
    def project_reflection(self, problem, reflection):
        return 0.5 * super().project_reflection(problem, reflection)


class Gate(torch.nn.Module):
    def __init__(self, share=1.0):
        super().__init__()
        self.share = torch.nn.Parameter(torch.tensor(share))

    def forward(self, problem, point):
        return Point(self.share * point.beamformers, point.reflection)


class Turn(torch.nn.Module):
    """Has nothing to learn."""

    def forward(self, problem, point):
        return Point(point.beamformers, 1j * point.reflection)


def backed_off(problem, by):
    """The start with the share ``by`` of its amplitude taken away."""
    return scaled(problem, beams=1 - by)


def adam(problem, start):
    phases = start.reflection.angle().requires_grad_()
    optimiser = torch.optim.Adam([phases], 0.1)
    points = []
    for _ in range(5):
        points.append(Point(start.beamformers, torch.exp(1j * phases)))
        optimiser.zero_grad()
        (-sum_rate(problem, points[-1]).sum()).backward()
        optimiser.step()
    return points[-1], points


class InNumpy(Gate):
    """Works only without autograd."""

    def forward(self, problem, point):
        return super().forward(problem, point).beamformers.numpy(), point.reflection


def apart(problem):
    """Phases for each state."""
    return initial_point(problem.replace(states=1))


def first_group_only(problem):
    beams, tiles = initial_point(problem)
    return beams * torch.tensor([1, 0]), tiles


def latency(problem, point):
    return 1e3 / sum_rate(problem, point)


latency.label, latency.unit, latency.maximised = "Latency", "ms", False
latency.omit = ("sum_rate", "group_rates")


class Amplifier(FeasibleSet):
    """The tiles' gain falls as the beams' power rises."""

    def project(self, problem, point):
        beams, phases = super().project(problem, point)
        load = beams.abs().square().sum((1, 2)) / problem.power
        return Point(beams, phases * (3 - load[:, None]))


def by_gradient(problem, start):
    phases = start.reflection.angle().requires_grad_()
    rate = sum_rate(problem, Point(start.beamformers, torch.exp(1j * phases))).sum()
    return start.beamformers, torch.exp(1j * (phases + torch.autograd.grad(rate, phases)[0]))


def fails_once(problem):
    if not Path("called").exists():
        Path("called").touch()
        raise RuntimeError("please upgrade")
    return initial_point(problem)
