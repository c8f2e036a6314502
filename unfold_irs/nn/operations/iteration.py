"""The paper's iteration, once or for a whole stack of layers."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from torch import Tensor

from unfold_irs.core.apg import Settings, apg_iteration
from unfold_irs.core.checks import is_hidden, require_positive_values
from unfold_irs.core.points import conform_point, shaped_point, where_point
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.torch_internals import unwrap
from unfold_irs.nn import tools
from unfold_irs.nn.operations.function import Operation
from unfold_irs.nn.operations.view import (
    BRIDGE,
    PROBLEM_TENSORS,
    Arrays,
    LazyModule,
    Unserved,
    View,
)

_KERNELS = LazyModule("unfold_irs.kernels.differentiable.iterate")


class Iterations(Operation):
    """L iterations from the inputs F and theta, with the input table [S L] or [S L, B].

    The table holds each layer's `Settings` in turn: all four, or the first three.

    Args:
        scaled: for each layer, whether its steps are in `step_scale`s.
        keeps_best: answer with the best iterate, and not the last.
    """

    reads = PROBLEM_TENSORS

    def __init__(self, scaled: Sequence[bool], keeps_best: bool = False) -> None:
        self.scaled, self.keeps_best = scaled, keeps_best

    def run(self, problem: Problem, point: Point, table: Tensor) -> Point:
        """The answer from ``point``, which is checked."""
        way = self.definition if problem.extensions or problem.noise is not None else self
        return Point(*way(problem, *shaped_point(problem, point), table))

    def definition(self, problem: Problem, *inputs: Tensor) -> tuple[Tensor, ...]:
        start, objective = conform_point(problem, inputs[:2]), tools.objective_of(problem)
        table = inputs[2].to(problem.power).unflatten(0, (len(self.scaled), -1))
        _require_valid(table)

        def iterates(point: Point) -> Iterator[Point]:
            for row, scaled in zip(table.unbind(), self.scaled, strict=True):
                point = apg_iteration(problem, objective, point, Settings(*row.unbind()), scaled)
                yield point

        for answer in (
            best_so_far(problem, start, iterates(start)) if self.keeps_best else iterates(start)
        ):
            last = answer
        # After one layer the caller's next step refuses a NaN; within a stack, nobody would.
        return last if len(self.scaled) == 1 else conform_point(problem, last)

    def forward(self, view: View, inputs: Arrays) -> Arrays:
        batch, (beams, tiles, table) = view.batch, inputs
        count, depth = len(beams), len(self.scaled)
        settings = BRIDGE.checked_table(table, depth, count), np.asarray(self.scaled)
        point, depths = (np.empty_like(beams), np.empty_like(tiles)), np.empty(count, np.int64)
        no_history, is_sound = np.empty((count, 0), batch.power.dtype), np.array([True])
        given = (batch, beams, tiles, *settings, self.keeps_best)
        work = batch.irs_user.size * 3 * depth
        BRIDGE.launch(_KERNELS.iterate, count, work, *given, *point, depths, no_history, is_sound)
        if not is_sound[0]:
            raise Unserved
        self.replay = (*settings, depths)
        return point

    def backward(self, view: View, inputs: Arrays, d_outputs: Arrays) -> Arrays:
        batch, (beams, tiles, table) = view.batch, inputs
        count, depth = len(beams), len(self.scaled)
        d_batch = BRIDGE.blank_gradients(batch, view.needed)
        d_table = np.zeros((depth, len(table) // depth, count), batch.power.dtype)
        d_point = d_outputs[0].copy(), d_outputs[1].copy()
        given = (batch, beams, tiles, *self.replay)
        work = batch.irs_user.size * 6 * depth
        BRIDGE.launch(_KERNELS.iterate_backward, count, work, *given, d_batch, *d_point, d_table)
        d_table = d_table if d_table.size == table.size else d_table.sum(2)
        d_table = d_table.reshape(table.shape)
        return *BRIDGE.summed_gradients(d_batch), *d_point, d_table


def best_so_far(problem: Problem, start: Point, points: Iterable[Point]) -> Iterator[Point]:
    """After each of ``points``, the one of highest merit yet, with ``start`` made feasible."""
    best = tools.rescale(problem, tools.project(problem, start))
    record = tools.merit(problem, best)
    for point in points:
        merit = tools.merit(problem, point)
        better = (merit > record) | merit.isnan()  # a NaN must show
        best, record = where_point(better, point, best), merit.where(better, record)
        yield best


def _require_valid(table: Tensor) -> None:
    if is_hidden(table):
        return
    values = table.detach()
    is_valid = (values.min() >= 0) & (values[:, 2].min() > 0) & (values.max() < math.inf)
    if unwrap(unwrap(is_valid).all()):
        return
    for name, column in zip(Settings._fields, table.unbind(1), strict=False):
        require_positive_values(name, column, allow_zero=name != "tau")
