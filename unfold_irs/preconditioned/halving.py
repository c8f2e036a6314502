"""The race: a multi-start with successive halving and early stopping.

Several starts, the entrants, go through the layers. After each heat only the most promising go on,
and one that no longer gains stops by itself. The best points seen, by any entrant, win.
"""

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
    CALM_LAYERS,
    CAUTIOUS,
    FALLBACK,
    INFORMED,
    LEAKAGE,
    LEARNED,
    Entrants,
)
from unfold_irs.nn.convention import Memory, call_layer, uncompiled
from unfold_irs.nn.unfolded import UnfoldedAPG
from unfold_irs.preconditioned.entrants import Course, Finish, heat_table
from unfold_irs.preconditioned.layer import PreconditionedLayer, as_first_layer_sees
from unfold_irs.preconditioned.settings import CAUTIOUS_EXTRAS, PLAIN_EXTRAS, cautious_layers
from unfold_irs.preconditioned.starts import leakage_point
from unfold_irs.preconditioned.subsets import solo_bounds

_SLAB_ENTRIES = 2**20  # channel entries copied at once, when entrants run side by side


class TorchRace:
    """The `Race` through the first ``num_layers`` of ``network``. It is differentiable."""

    def __init__(
        self, problem: Problem, network: UnfoldedAPG, num_layers: int | None, history: bool
    ) -> None:
        self.problem, self.history = problem, history
        self.layers = list(network.layers)[:num_layers]
        self.cautious_layers = cautious_layers(network.num_layers)

    def __call__(self, entrants: Entrants, course: Course, guesses: Point | None = None) -> Finish:
        field = _Field(self.problem, entrants, guesses, self.layers[0])
        records, done = [field.progress.record], 0
        heats = heat_table(course, len(self.layers)).tolist()
        for number, (end, survivors) in enumerate(heats):
            for depth in range(done, end):
                field.advance(self.layers[depth], depth < self.cautious_layers, course.tolerance)
                records.append(field.progress.record)
            if number == 0 and self.problem.objective == "sum":
                field.strike_hopeless()
            promises = field.promises(self._judge(end, is_last=number == len(heats) - 1))
            field.keep_best(promises, survivors)
            done = end
        history = torch.stack([field.by_instance(x).amax(1) for x in records], 1)
        return Finish(
            winners=field.winners(course.winners, None if self.problem.is_plain_sum else promises),
            depths=field.by_instance(field.progress.depth, 0).amax(1),
            history=history if self.history else None,
            promises=np.array(as_list(promises)),
        )

    def _judge(self, end: int, is_last: bool) -> "_Judge | None":
        """What an entrant can expect after ``end`` layers, beyond its record."""
        if not self.problem.is_plain_sum:
            return _after_power_control if is_last else None
        layer = uncompiled(self.layers[end]) if end < len(self.layers) else None
        if isinstance(layer, PreconditionedLayer):
            return lambda problem, progress: layer.forecast(problem, progress.point)
        return None


class _Progress(NamedTuple):
    """How far each entrant has come."""

    point: Point
    merit: Tensor
    best: Point
    record: Tensor  # the merit of best
    calm: Tensor  # layers in a row that changed the merit by less than the tolerance
    depth: Tensor


_Judge = Callable[[Problem, _Progress], Tensor]


def _after_power_control(problem: Problem, progress: _Progress) -> Tensor:
    objective = objective_of(problem)
    return objective.merit(problem, objective.settle(problem, progress.best))


class _Field:
    """The entrants of all instances, with a row for each one whose subset is not empty."""

    def __init__(
        self, problem: Problem, entrants: Entrants, guesses: Point | None, first_layer: nn.Module
    ) -> None:
        served, source, table = (torch.tensor(x, device=problem.device) for x in entrants)
        served = served.expand(len(problem), -1, -1)
        self.problem, self.table = problem, table
        self.instance, self.column = served.any(2).nonzero().unbind(1)
        self.served, self.source = served[self.instance, self.column], source[self.column]
        self.is_cautious = table[self.column] == CAUTIOUS
        self.rows = torch.arange(len(self.instance), device=problem.device)
        self.counts = torch.ones_like(self.rows, dtype=torch.bool)  # unless struck as hopeless
        self.goes_on = self.counts
        self.memory: Memory = {}
        self.progress = join(
            [self._begin(rows, guesses, first_layer) for rows in self._slabs(self.rows)]
        )

    def by_instance(self, values: Tensor, fill: float = -math.inf) -> Tensor:
        """[B, S] from a value for each row, with ``fill`` for entrants that do not count."""
        blank = values.new_full((len(self.problem), len(self.table)), fill)
        return blank.index_put((self.instance, self.column), values.where(self.counts, fill))

    def advance(self, layer: nn.Module, is_early: bool, tolerance: float) -> None:
        """Take every running entrant through ``layer``; a cautious one is so if it ``is_early``."""
        self.memory["cautious"] = self.is_cautious & is_early
        running, moved, memories = self._running(), [], []
        if not len(running):
            return
        for rows in self._slabs(running):
            slab, before = self._slab(rows), take(self.progress, rows)
            memory = {name: x[rows] for name, x in self.memory.items()}
            point, memory = call_layer(layer, slab, before.point, memory)
            moved.append(_moved(slab, before, point, tolerance))
            memories.append(memory)
        self.progress = overwrite(self.progress, running, join(moved))
        for name in memories[0]:
            new = torch.cat([memory[name] for memory in memories])
            old = self.memory.get(name, new.new_zeros(len(self.rows), *new.shape[1:]))
            self.memory[name] = old.index_put((running,), new)

    @torch.no_grad()
    def strike_hopeless(self) -> None:
        """Strike out the subsets whose `solo_bounds` are below the first entrant's record.

        The kernel saves their time: it runs the first entrant's heat before the others begin.
        """
        bounds = (solo_bounds(self.problem)[self.instance] * self.served).sum(1)
        to_beat = self.by_instance(self.progress.record)[self.instance, 0]
        self.counts = (self.column == 0) | ~(bounds < to_beat)

    @torch.no_grad()
    def promises(self, judge: _Judge | None) -> Tensor:
        """[B, S]: a running entrant's record, or what ``judge`` expects if that is higher."""
        promises = torch.full_like(self.progress.record, -math.inf)
        for rows in self._slabs(self._running()):
            progress = take(self.progress, rows)
            promise = progress.record
            if judge is not None:
                promise = promise.fmax(judge(self._slab(rows), progress))
            promises = promises.index_put((rows,), promise)
        return self.by_instance(promises)

    def keep_best(self, promises: Tensor, survivors: int) -> None:
        """Let the most promising entrants of each table go on."""
        goes_on = torch.zeros_like(promises, dtype=torch.bool)
        for table in (LEARNED, CAUTIOUS):
            own = promises.where(self.table == table, -math.inf)
            places = own.argsort(dim=1, descending=True, stable=True).argsort(dim=1)
            goes_on = goes_on | ((places < survivors) & (own > -math.inf))
        self.goes_on = goes_on[self.instance, self.column]

    def winners(self, count: int, settled: Tensor | None) -> list[Point]:
        """The best points of the ``count`` best entrants; the best again where they are too few.

        They are ranked by their records, or by their ``settled`` merits [B, S] where higher.
        """
        records = self.by_instance(self.progress.record)
        records = records if settled is None else records.fmax(settled)
        records, columns = records.sort(dim=1, descending=True, stable=True)
        columns = columns.where(records > -math.inf, columns[:, :1])[:, :count]
        rows = self.by_instance(self.rows, 0).gather(1, columns)
        return [take(self.progress.best, each) for each in rows.unbind(1)]

    def _running(self) -> Tensor:
        return self.rows[self.goes_on & self.counts & (self.progress.calm < CALM_LAYERS)]

    def _slabs(self, rows: Tensor) -> tuple[Tensor, ...]:
        size = max(1, _SLAB_ENTRIES // (self.problem.num_users * self.problem.num_tiles))
        return rows.split(size) if len(rows) else ()

    def _slab(self, rows: Tensor) -> Problem:
        return self.problem[self.instance[rows]]

    def _begin(self, rows: Tensor, guesses: Point | None, first_layer: nn.Module) -> _Progress:
        slab, served, source = self._slab(rows), self.served[rows], self.source[rows]
        ridge = _ridge(first_layer, slab, self.is_cautious[rows])

        def guess() -> Point:
            assert guesses is not None
            beams, tiles = take(guesses, (self.instance[rows] % len(guesses[0]), source.relu()))
            return Point(beams * served[:, None] * slab.power.sqrt()[:, None, None], tiles)

        makers: list[tuple[Tensor, Callable[[], Point]]] = [
            (source == LEAKAGE, lambda: leakage_point(slab, served, ridge)),
            ((source == INFORMED) | (source == FALLBACK), lambda: informed_point(slab, served)),
            (source >= 0, guess),
        ]
        (_, point), *others = [(wanted, make()) for wanted, make in makers if wanted.any()]
        for wanted, other in others:
            point = where_point(wanted, other, point)
        point = as_first_layer_sees(slab, point)
        merit = objective_of(slab).merit(slab, point).detach()
        calm = (source == FALLBACK) * CALM_LAYERS
        return _Progress(point, merit, point, merit, calm, depth=torch.zeros_like(rows))


def _ridge(first_layer: nn.Module, problem: Problem, cautious: Tensor) -> Tensor:
    """[B, 1], the regulariser of each leakage start."""
    layer, learned = uncompiled(first_layer), problem.power.new_tensor(PLAIN_EXTRAS.start_ridge)
    if isinstance(layer, PreconditionedLayer):
        learned = layer.start_ridge().to(learned)
    return torch.where(cautious[:, None], CAUTIOUS_EXTRAS.start_ridge, learned)


def _moved(problem: Problem, before: _Progress, point: Point, tolerance: float) -> _Progress:
    with torch.no_grad():
        merit = objective_of(problem).merit(problem, point)
    is_better = merit > before.record
    is_calm = (merit - before.merit).abs() < tolerance * merit.abs()
    return _Progress(
        point=point,
        merit=merit,
        best=where_point(is_better, point, before.best),
        record=merit.where(is_better, before.record),
        calm=(before.calm + 1) * is_calm,
        depth=before.depth + 1,
    )
