"""The time and memory of a training step through the layers, against a plain torch script."""

import statistics
import time
from collections.abc import Callable

import torch
from torch import Tensor, nn

from unfold_irs.channels.scenario import Scenario
from unfold_irs.core.problem import Point, Problem
from unfold_irs.nn.apg_layer import APGLayer
from unfold_irs.nn.backend import use_backend
from unfold_irs.nn.tools import gradients, initial_point, project, sum_rate
from unfold_irs.nn.unfolded import UnfoldedAPG

LAYERS, STEP_BEAM, STEP_IRS, TAU = 20, 2e-3, 1.5, 50.0
#: Instances in a batch, and tiles.
SIZES = ((64, 100), (1, 100), (64, 1024))
_ROUNDS, _SECONDS_A_TURN = 9, 0.1
#: Gives the mean sum rate, with its graph.
Forward = Callable[[], Tensor]


def script(problem: Problem, start: Point, steps: Tensor) -> Tensor:
    """The mean sum rate after APG with ``steps`` [L, 2], as one would write it, with no checks."""
    direct, tx_irs, irs_user = problem.direct, problem.tx_irs, problem.irs_user
    own = problem.membership
    other, radius = (~own).to(problem.power), problem.power.sqrt()[:, None, None]

    def powers(amplitudes: Tensor) -> tuple[Tensor, Tensor]:
        gains = (amplitudes * amplitudes.conj()).real
        return 1 + gains.sum(2, keepdim=True), 1 + (gains * other).sum(2, keepdim=True)

    def slopes(amplitudes: Tensor) -> Tensor:
        total, noise = powers(amplitudes)
        attention = (-TAU * (total / noise).log()).where(own, -torch.inf).softmax(1).sum(2, True)
        return amplitudes * (attention * (1 / total - other / noise))

    beams, tiles = start
    for step_beam, step_irs in steps:
        channel = direct + (irs_user * tiles[:, None]) @ tx_irs
        beams = beams + step_beam * (channel.mH @ slopes(channel @ beams))
        norm = torch.linalg.vector_norm(beams, dim=(1, 2), keepdim=True)
        beams = beams * (radius / norm.maximum(radius))
        heard = irs_user.mH @ slopes(channel @ beams)
        tiles = (tiles + step_irs * (heard * (tx_irs @ beams).conj()).sum(2)).sgn()
    total, noise = powers((direct + (irs_user * tiles[:, None]) @ tx_irs) @ beams)
    return (total / noise).log2().where(own, torch.inf).amin(1).sum(1).mean()


class _Alternating(nn.Module):
    """The same iteration from `gradients` and `project`, with two calls of each."""

    def __init__(self) -> None:
        super().__init__()
        self.step_beam = nn.Parameter(torch.tensor(STEP_BEAM))
        self.step_irs = nn.Parameter(torch.tensor(STEP_IRS))

    def forward(self, problem: Problem, point: Point) -> Point:
        beams, tiles = point
        beams = beams + self.step_beam * gradients(problem, point, TAU).beamformers
        point = project(problem, Point(beams, tiles))
        tiles = tiles + self.step_irs * gradients(problem, point, TAU).reflection
        return project(problem, Point(point.beamformers, tiles))


class _Simultaneous(_Alternating):
    """One call of each, as most such layers have. It steps both blocks from the same point."""

    def forward(self, problem: Problem, point: Point) -> Point:
        slope = gradients(problem, point, TAU)
        beams = point.beamformers + self.step_beam * slope.beamformers
        return project(problem, Point(beams, point.reflection + self.step_irs * slope.reflection))


def implementations(problem: Problem) -> dict[str, Forward]:
    """Each way through 20 layers, from the informed start; the script comes first."""
    start, layer = initial_point(problem), APGLayer(tau=TAU)
    steps = torch.tensor([[STEP_BEAM, STEP_IRS]] * LAYERS, requires_grad=True)
    stack = UnfoldedAPG(LAYERS, step_beam=STEP_BEAM, step_irs=STEP_IRS, tau=TAU)

    def through(network: nn.Module) -> Forward:
        return lambda: sum_rate(problem, network(problem, start)).mean()

    def loop() -> Tensor:
        point = start
        for step_beam, step_irs in steps:
            point = layer(problem, point, step_beam=step_beam, step_irs=step_irs)
        return sum_rate(problem, point).mean()

    return {
        "plain torch script": lambda: script(problem, start, steps),
        "UnfoldedAPG of APGLayers": through(stack),
        "APGLayer in a loop": loop,
        "gradients and project, twice a layer": through(UnfoldedAPG(LAYERS, layer=_Alternating)),
        "gradients and project, once a layer": through(UnfoldedAPG(LAYERS, layer=_Simultaneous)),
        "torch definition": use_backend("torch")(through(stack)),
    }


def measure() -> list[dict[str, object]]:
    """A row for each size and implementation, in complex64 on one thread."""
    rows: list[dict[str, object]] = []
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        for batch, tiles in SIZES:
            problem = Scenario(num_tiles=tiles).sample(batch)
            forwards = implementations(problem)
            seconds = _median_seconds(list(forwards.values()))
            for (name, forward), each in zip(forwards.items(), seconds, strict=True):
                row = {"implementation": name, "batch": batch, "tiles": tiles}
                row |= {"ms": 1e3 * each, "speed-up": seconds[0] / each}
                rows.append(row | {"MiB": _kept_mebibytes(problem, forward)})
    finally:
        torch.set_num_threads(threads)
    return rows


def _median_seconds(forwards: list[Forward]) -> list[float]:
    """Of both passes. They take turns, so that a change in the machine's speed meets all alike."""
    seconds: list[list[float]] = [[] for _ in forwards]
    for _ in range(_ROUNDS):
        for forward, times in zip(forwards, seconds, strict=True):
            forward().backward()  # warms the caches, and at first compiles
            began, calls = time.perf_counter(), 0
            while (spent := time.perf_counter() - began) < _SECONDS_A_TURN:
                forward().backward()
                calls += 1
            times.append(spent / calls)
    return [statistics.median(times) for times in seconds]


def _kept_mebibytes(problem: Problem, forward: Forward) -> float:
    """The memory of the tensors that the graph keeps for the backward pass, channels included."""
    sizes: dict[int, int] = {}

    def note(tensor: Tensor) -> Tensor:
        sizes[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    for channel in (problem.direct, problem.tx_irs, problem.irs_user):
        note(channel)
    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        forward().backward()
    return sum(sizes.values()) / 2**20
