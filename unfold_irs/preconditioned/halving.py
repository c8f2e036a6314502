"""A multi-start through the layers, with successive halving and early stopping.

After each round only the starts with the best scores go on, and one that no longer gains stops by
itself. The best points seen, from any start, win.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from unfold_irs.core.batches import join, overwrite, take
from unfold_irs.core.objectives import objective_of
from unfold_irs.core.points import where_point
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.starts import informed_point
from unfold_irs.core.torch_internals import as_list
from unfold_irs.kernels.preconditioned.interface import (
    CAUTIOUS,
    FALLBACK,
    INFORMED,
    LEAKAGE,
    LEARNED,
    PATIENCE,
)
from unfold_irs.nn.convention import Memory, call_layer, uncompiled
from unfold_irs.nn.unfolded import UnfoldedAPG
from unfold_irs.preconditioned.layer import PreconditionedLayer, as_layer_input
from unfold_irs.preconditioned.settings import CAUTIOUS_EXTRAS, PLAIN_EXTRAS, cautious_layers
from unfold_irs.preconditioned.starts import Starts, leakage_point
from unfold_irs.preconditioned.subsets import solo_bounds

_CHUNK_ENTRIES = 2**20  # channel entries copied at once, when starts run side by side


class Round(NamedTuple):
    """One round of successive halving."""

    end: int  #: the layers done by then, counted from the first
    survivors: int  #: how many starts go on, of the learned ones and of the cautious ones each


class Schedule(NamedTuple):
    """When starts are dropped, and how many answers there are."""

    rounds: tuple[Round, ...] = ()
    winners: int = 1
    #: A start stops early once `PATIENCE` layers each change its merit by under this share.
    tolerance: float = 0.0
    depth: int | None = None  #: the layers to run; all by default


class Outcome(NamedTuple):
    """The result of successive halving."""

    winners: list[Point]  #: best first
    depths: Tensor  #: [B], the layers that the longest-running start went through
    history: Tensor | None  #: [B, L + 1], the best merit so far
    scores: np.ndarray  #: [B, S], the merit expected of each start; -inf if it has stopped
    report: tuple[np.ndarray, ...] = ()  #: from the kernel, its `report` on the first winner


@functools.lru_cache(maxsize=256)
def round_table(schedule: Schedule, num_layers: int) -> np.ndarray:
    """Rows of `Round` for a network of this depth; the last row ends at the last layer."""
    end = min(schedule.depth or num_layers, num_layers)
    return np.array([*(x for x in schedule.rounds if x.end < end), (end, schedule.winners)])


def halving_in_torch(
    problem: Problem,
    network: UnfoldedAPG,
    num_layers: int | None,
    starts: Starts,
    schedule: Schedule,
    guesses: Point | None = None,
) -> Outcome:
    """Run ``starts`` through the first ``num_layers`` of ``network``. It is differentiable.

    ``guesses`` has beams [B or 1, R, N, G] at unit power, and tiles [B or 1, R, M].
    """
    layers, switch = list(network.layers)[:num_layers], cautious_layers(network.num_layers)
    pool = _Pool(problem, starts, guesses, layers[0])
    history, done = [pool.progress.best_merit], 0
    rounds = round_table(schedule, len(layers)).tolist()
    for number, (end, survivors) in enumerate(rounds):
        for depth in range(done, end):
            pool.advance(layers[depth], depth < switch, schedule.tolerance)
            history.append(pool.progress.best_merit)
        if number == 0 and problem.objective == "sum":
            pool.prune()
        next_layer = uncompiled(layers[end]) if end < len(layers) else None
        scores = pool.scores(next_layer, is_last=number == len(rounds) - 1)
        pool.keep_best(scores, survivors)
        done = end
    return Outcome(
        winners=pool.winners(schedule.winners, None if problem.is_plain_sum else scores),
        depths=pool.by_instance(pool.progress.depth, 0).amax(1),
        history=torch.stack([pool.by_instance(x).amax(1) for x in history], 1),
        scores=np.array(as_list(scores)),
    )


class _Progress(NamedTuple):
    """How far each start has come."""

    point: Point
    merit: Tensor
    best: Point
    best_merit: Tensor
    stalled: Tensor  # layers in a row that changed the merit by less than the tolerance
    depth: Tensor


class _Pool:
    """The starts of all instances, with a row for each one whose subset is not empty."""

    def __init__(
        self, problem: Problem, starts: Starts, guesses: Point | None, first_layer: nn.Module
    ) -> None:
        served, source, table = (torch.tensor(x, device=problem.device) for x in starts)
        served = served.expand(len(problem), -1, -1)
        self.problem, self.table = problem, table
        self.instance, self.column = served.any(2).nonzero().unbind(1)
        self.served, self.source = served[self.instance, self.column], source[self.column]
        self.is_cautious = table[self.column] == CAUTIOUS
        self.rows = torch.arange(len(self.instance), device=problem.device)
        self.counts = torch.ones_like(self.rows, dtype=torch.bool)  # unless pruned
        self.goes_on = self.counts
        self.memory: Memory = {}
        self.progress = join(
            [self._begin(rows, guesses, first_layer) for rows in self._chunks(self.rows)]
        )

    def by_instance(self, values: Tensor, fill: float = -math.inf) -> Tensor:
        """[B, S] from a value for each row, with ``fill`` for starts that do not count."""
        blank = values.new_full((len(self.problem), len(self.table)), fill)
        return blank.index_put((self.instance, self.column), values.where(self.counts, fill))

    def advance(self, layer: nn.Module, is_early: bool, tolerance: float) -> None:
        """Take every running start through ``layer``; a cautious one is so if it ``is_early``."""
        self.memory["cautious"] = self.is_cautious & is_early
        running, moved, memories = self._running(), [], []
        if not len(running):
            return
        for rows in self._chunks(running):
            part, before = self._problem_of(rows), take(self.progress, rows)
            memory = {name: x[rows] for name, x in self.memory.items()}
            point, memory = call_layer(layer, part, before.point, memory)
            moved.append(_moved(part, before, point, tolerance))
            memories.append(memory)
        self.progress = overwrite(self.progress, running, join(moved))
        for name in memories[0]:
            new = torch.cat([memory[name] for memory in memories])
            old = self.memory.get(name, new.new_zeros(len(self.rows), *new.shape[1:]))
            self.memory[name] = old.index_put((running,), new)

    @torch.no_grad()
    def prune(self) -> None:
        """Drop the subsets whose `solo_bounds` are below the first start's best merit.

        The kernel saves their time: it runs the first start's round before the others begin.
        """
        bounds = (solo_bounds(self.problem)[self.instance] * self.served).sum(1)
        to_beat = self.by_instance(self.progress.best_merit)[self.instance, 0]
        self.counts = (self.column == 0) | ~(bounds < to_beat)

    @torch.no_grad()
    def scores(self, next_layer: nn.Module | None, is_last: bool) -> Tensor:
        """[B, S]: a running start's best merit, or what it can expect if that is higher.

        The plain sum expects what the next layer forecasts; other goals, the last power control.
        """
        scores = torch.full_like(self.progress.best_merit, -math.inf)
        for rows in self._chunks(self._running()):
            part, progress = self._problem_of(rows), take(self.progress, rows)
            expected, objective = progress.best_merit, objective_of(part)
            if part.is_plain_sum and isinstance(next_layer, PreconditionedLayer):
                expected = next_layer.forecast(part, progress.point)
            elif is_last and not part.is_plain_sum:
                expected = objective.merit(part, objective.settle(part, progress.best))
            scores = scores.index_put((rows,), progress.best_merit.fmax(expected))
        return self.by_instance(scores)

    def keep_best(self, scores: Tensor, survivors: int) -> None:
        """Let the best-scoring starts of each table go on."""
        goes_on = torch.zeros_like(scores, dtype=torch.bool)
        for table in (LEARNED, CAUTIOUS):
            own = scores.where(self.table == table, -math.inf)
            places = own.argsort(dim=1, descending=True, stable=True).argsort(dim=1)
            goes_on = goes_on | ((places < survivors) & (own > -math.inf))
        self.goes_on = goes_on[self.instance, self.column]

    def winners(self, count: int, settled: Tensor | None) -> list[Point]:
        """The best points of the ``count`` best starts; the best again where they are too few.

        They are ranked by their best merits, or by their ``settled`` merits [B, S] where higher.
        """
        merits = self.by_instance(self.progress.best_merit)
        merits = merits if settled is None else merits.fmax(settled)
        merits, columns = merits.sort(dim=1, descending=True, stable=True)
        columns = columns.where(merits > -math.inf, columns[:, :1])[:, :count]
        rows = self.by_instance(self.rows, 0).gather(1, columns)
        return [take(self.progress.best, each) for each in rows.unbind(1)]

    def _running(self) -> Tensor:
        return self.rows[self.goes_on & self.counts & (self.progress.stalled < PATIENCE)]

    def _chunks(self, rows: Tensor) -> tuple[Tensor, ...]:
        size = max(1, _CHUNK_ENTRIES // (self.problem.num_users * self.problem.num_tiles))
        return rows.split(size) if len(rows) else ()

    def _problem_of(self, rows: Tensor) -> Problem:
        return self.problem[self.instance[rows]]

    def _begin(self, rows: Tensor, guesses: Point | None, first_layer: nn.Module) -> _Progress:
        part, served, source = self._problem_of(rows), self.served[rows], self.source[rows]
        ridge = _ridge(first_layer, part, self.is_cautious[rows])

        def guess() -> Point:
            assert guesses is not None
            beams, tiles = take(guesses, (self.instance[rows] % len(guesses[0]), source.relu()))
            return Point(beams * served[:, None] * part.power.sqrt()[:, None, None], tiles)

        makers: list[tuple[Tensor, Callable[[], Point]]] = [
            (source == LEAKAGE, lambda: leakage_point(part, served, ridge)),
            ((source == INFORMED) | (source == FALLBACK), lambda: informed_point(part, served)),
            (source >= 0, guess),
        ]
        (_, point), *others = [(wanted, make()) for wanted, make in makers if wanted.any()]
        for wanted, other in others:
            point = where_point(wanted, other, point)
        point = as_layer_input(part, point)
        merit = objective_of(part).merit(part, point).detach()
        stalled = (source == FALLBACK) * PATIENCE
        return _Progress(point, merit, point, merit, stalled, depth=torch.zeros_like(rows))


def _ridge(first_layer: nn.Module, problem: Problem, cautious: Tensor) -> Tensor:
    """[B, 1], the regulariser of each leakage start."""
    layer, learned = uncompiled(first_layer), problem.power.new_tensor(PLAIN_EXTRAS.start_ridge)
    if isinstance(layer, PreconditionedLayer):
        learned = layer.start_ridge().to(learned)
    return torch.where(cautious[:, None], CAUTIOUS_EXTRAS.start_ridge, learned)


def _moved(problem: Problem, before: _Progress, point: Point, tolerance: float) -> _Progress:
    with torch.no_grad():
        merit = objective_of(problem).merit(problem, point)
    is_better = merit > before.best_merit
    has_stalled = (merit - before.merit).abs() < tolerance * merit.abs()
    return _Progress(
        point=point,
        merit=merit,
        best=where_point(is_better, point, before.best),
        best_merit=merit.where(is_better, before.best_merit),
        stalled=(before.stalled + 1) * has_stalled,
        depth=before.depth + 1,
    )
