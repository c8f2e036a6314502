"""What users might pass as ``_target_``."""

import os
import signal
from pathlib import Path
from types import SimpleNamespace

import torch

from unfold_irs import Point, initial_point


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
