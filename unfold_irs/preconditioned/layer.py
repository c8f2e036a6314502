"""The curvature-aware layer."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfold_irs.core.algebra import abs2, normalise
from unfold_irs.core.checks import require_choice, require_flag, require_positive
from unfold_irs.core.objectives import RateObjective, rate_objective_of
from unfold_irs.core.points import conform_point, where_point
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.projections import project_reflection
from unfold_irs.core.rates import NATS_PER_BIT, receive
from unfold_irs.kernels.preconditioned.interface import (
    EXTRA,
    FEATURE,
    Extras,
    Features,
    Knobs,
    Room,
)
from unfold_irs.nn.convention import Memory, stock
from unfold_irs.nn.unfolded import UnfoldedAPG
from unfold_irs.preconditioned.newton_step import Iterate, Recall, first_iterate, newton_step
from unfold_irs.preconditioned.settings import (
    ADAPTIVE_EXTRAS,
    ADAPTIVE_KNOBS,
    CAUTIOUS_EXTRAS,
    CAUTIOUS_KNOBS,
    PLAIN_EXTRAS,
    PLAIN_KNOBS,
    features_of,
    room_of,
)
from unfold_irs.preconditioned.starts import leakage_point
from unfold_irs.preconditioned.subsets import training_subsets

#: Adam moves every parameter at one pace; this slows those that each scenario pulls its own way.
_PACE = 0.3
_SMOOTHING, _FORECAST_WEIGHT = 2e-3, 1e-2


class Progress(NamedTuple):
    """The current iterate and the best one so far, with beams in units of sqrt(P)."""

    iterate: Iterate
    rate: Tensor  #: [B], the objective's merit; for the sum, bit/s/Hz
    best: Point
    best_rate: Tensor  #: [B]


@stock
class PreconditionedLayer(nn.Module):
    """One damped Gauss-Newton step in the beams F [B, N, G] and the phases [B, M] together.

    It maximises -sum_kl c_kl |dY_kl - t_kl|^2 less damping terms, where dY is linear in the step
    and (c, t) model the rates around the point (docs/preconditioned.md). The cost is linear in M
    and in K. The output is feasible: at full power, or for ``min_power`` at the least that meets
    the rates.

    Called alone it has no memory and may lower the rate. In an `UnfoldedAPG` it also has momentum
    and remembers which users were worst, and the network answers with its best iterate.

    Args:
        learnable: make the settings parameters. Otherwise they are buffers.
        adaptive: add the settings in `Extras`, let all of them follow the instance's `Features`
            as exp(log_setting + response @ features), and learn a `forecast`. The shipped layers
            are adaptive.
        settings: starting values for any of the dimensionless fields of `Knobs`.
    """

    log_settings: Tensor
    log_extras: Tensor
    response: Tensor
    outlook: Tensor
    #: A stack of these answers with its best iterate.
    keeps_best = True
    #: The method of `solve` that runs such a stack.
    method = "preconditioned"

    def __init__(
        self, *, learnable: bool = True, adaptive: bool = False, **settings: float
    ) -> None:
        super().__init__()
        self.adaptive = require_flag("adaptive", adaptive)
        for name, value in settings.items():
            require_choice("setting", name, Knobs._fields)
            settings[name] = require_positive(name, value)
        knobs = (ADAPTIVE_KNOBS if adaptive else PLAIN_KNOBS)._replace(**settings)
        tensors = {"log_settings": torch.tensor(knobs).log()}
        if adaptive:
            features = len(Features._fields)
            tensors["log_extras"] = torch.tensor(ADAPTIVE_EXTRAS).log()
            tensors["response"] = torch.zeros(len(knobs) + len(PLAIN_EXTRAS), features - 1)
            tensors["outlook"] = torch.zeros(len(Room._fields), features)
        for name, tensor in tensors.items():
            if learnable:
                self.register_parameter(name, nn.Parameter(tensor))
            else:
                self.register_buffer(name, tensor)

    def constructor_options(self) -> dict[str, bool]:
        """What a weights file needs, beside the tensors, to build this layer again."""
        return {"learnable": isinstance(self.log_settings, nn.Parameter), "adaptive": self.adaptive}

    def settings(self) -> Tensor:
        """[12], in the order of `Knobs`; of an adaptive layer, where every feature is 0."""
        return self.log_settings.real.exp()

    def named_settings(self) -> dict[str, float]:
        """The current settings as plain numbers."""
        return dict(zip(Knobs._fields, self.settings().tolist(), strict=True))

    def table(self) -> Tensor:
        """Rows for `Knobs`, `Extras` and `Room`, by columns for `Features`.

        Times the features, the rows give the settings' logarithms and the forecast's weights.
        """
        if not self.adaptive:
            return _plain_table(self.log_settings.real)
        logarithms = torch.cat([self.log_settings, self.log_extras])[:, None]
        rows = torch.cat([logarithms, _PACE * self.response], 1)
        return torch.cat([rows, _PACE * self.outlook]).real

    def cautious_table(self) -> Tensor:
        """`table`, in which an adaptive layer has fixed short steps in place of learned ones."""
        table = self.table()
        if not self.adaptive:
            return table
        rows = _constant_rows(table.new_tensor([*CAUTIOUS_KNOBS, *CAUTIOUS_EXTRAS]).log())
        return torch.cat([rows, table[len(rows) :]])

    def forward(self, problem: Problem, point: Point, memory: Memory | None = None) -> Point:
        """The next point. ``memory`` carries the fields of `Recall` from layer to layer.

        Where ``memory["cautious"]``, bool [B], is set, the step is that of a cautious start.
        """
        memory = {} if memory is None else memory
        objective = _objective(problem)
        iterate = _iterate_at(problem, objective, conform_point(problem, point))
        recalled = {name: memory[name] for name in Recall._fields if name in memory}
        iterate = iterate._replace(recall=iterate.recall._replace(**recalled))
        features = _features(problem, objective, iterate) if self.adaptive else None
        if features is not None and "in_training" in memory:
            with torch.no_grad():
                memory["features"] = features.detach()
                memory["room"] = room_of(problem, iterate.reception, _loads(iterate))
        settings = _settings(problem, self.table(), features)
        if "cautious" in memory:
            short = _settings(problem, self.cautious_table(), features)
            settings = short.where(memory["cautious"][:, None], settings)
        iterate = _step(problem, objective, iterate, settings, self.adaptive)
        memory.update(iterate.recall._asdict())
        return _in_watts(problem, iterate.beams, iterate.reflection)

    def forecast(self, problem: Problem, point: Point) -> Tensor:
        """The sum rate [B], in bit/s/Hz, expected of ``point`` after this layer and the rest."""
        objective = _objective(problem)
        iterate = _iterate_at(problem, objective, point)
        room = room_of(problem, iterate.reception, _loads(iterate))
        return self._forecast(problem, _features(problem, objective, iterate), room) / NATS_PER_BIT

    def _forecast(self, problem: Problem, features: Tensor, room: Tensor) -> Tensor:
        weights = (features[:, None] * self.table()[-len(Room._fields) :].to(features)).sum(2)
        now = Room(*room.unbind(1))
        # The gain is learned in nats, and would swamp faint rates: it fades from 1 nat to half.
        trust = (2 * (now.rate + now.spread) / problem.weights.max() - 1).clamp(0, 1)
        return now.rate + trust * (weights * room).sum(1)

    def start_ridge(self) -> Tensor:
        """[1, 1], the regulariser of `leakage_point` when this layer comes first."""
        return self.table()[EXTRA.start_ridge, FEATURE.bias].exp().reshape(1, 1)

    def training_start(self, network: UnfoldedAPG, problem: Problem) -> tuple[Point, Memory]:
        """A start of the kind that `solve` tries: for the plain sum, on some subset of groups."""
        served = training_subsets(problem)
        start = leakage_point(problem, served, self.start_ridge().to(problem.power))
        return start, {"in_training": torch.zeros_like(problem.power)}

    def training_loss(
        self, network: UnfoldedAPG, problem: Problem, memories: list[Memory]
    ) -> Tensor:
        """The forecasts' squared error, and a pull of neighbouring layers towards each other."""
        pairs = [
            (layer, memory)
            for layer, memory in zip(network.layers, memories, strict=True)
            if isinstance(layer, PreconditionedLayer) and layer.adaptive and "room" in memory
        ]
        if not pairs:
            return problem.power.new_zeros(())
        rates = torch.stack([Room(*memory["room"].unbind(1)).rate for _, memory in pairs])
        final = rates.amax(0)
        forecasts = torch.stack(
            [x._forecast(problem, seen["features"], seen["room"]) for x, seen in pairs]
        )
        error = ((forecasts - final) / (final.mean() + 1)).square().mean()
        roughness = torch.stack([layer.response for layer, _ in pairs]).diff(dim=0).square().sum()
        return _FORECAST_WEIGHT * error + _SMOOTHING * _PACE**2 * roughness

    @staticmethod
    def begin(problem: Problem, point: Point) -> Progress:
        """The state at ``point``, made feasible and raised to full power, which lowers no rate.

        With `advance` and `answer`, it runs the layer's step by hand, on settings of your own.
        """
        iterate = _iterate_at(problem, _objective(problem), point)
        rate = _merit(problem, iterate)
        return Progress(iterate, rate, Point(iterate.beams, iterate.reflection), rate)

    @staticmethod
    def advance(problem: Problem, state: Progress, settings: Tensor) -> Progress:
        """One layer on a state from `begin`, with plain ``settings`` [12] or a whole `table`."""
        objective, table, features = _objective(problem), settings, None
        if settings.ndim == 1:
            table = _plain_table(settings.log())
        else:
            features = _features(problem, objective, state.iterate)
        values = _settings(problem, table, features)
        iterate = _step(problem, objective, state.iterate, values, features is not None)
        rate = _merit(problem, iterate)
        better = rate > state.best_rate
        best = where_point(better, Point(iterate.beams, iterate.reflection), state.best)
        return Progress(iterate, rate, best, rate.where(better, state.best_rate))

    @staticmethod
    def answer(problem: Problem, state: Progress) -> Point:
        """The best point so far."""
        return _in_watts(problem, *state.best)


def as_layer_input(problem: Problem, point: Point) -> Point:
    """``point`` made feasible, at the total power that the objective wants."""
    iterate = _iterate_at(problem, _objective(problem), point)
    return _in_watts(problem, iterate.beams, iterate.reflection)


def _objective(problem: Problem) -> RateObjective:
    for name in problem.extensions:
        what = "your own" if name in ("objective", "feasible_set") else "it"
        raise ValueError(f"{name}: PreconditionedLayer cannot take {what}; APGLayer can")
    return rate_objective_of(problem, "PreconditionedLayer")


def _plain_table(log_settings: Tensor) -> Tensor:
    rest = [log_settings.new_tensor(PLAIN_EXTRAS).log(), log_settings.new_zeros(len(Room._fields))]
    return _constant_rows(torch.cat([log_settings, *rest]))


def _constant_rows(values: Tensor) -> Tensor:
    """Rows of a table that give ``values`` whatever the features."""
    return nn.functional.pad(values[:, None], (0, len(Features._fields) - 1))


def _iterate_at(problem: Problem, objective: RateObjective, point: Point) -> Iterate:
    beams = normalise(point.beamformers * problem.power.rsqrt()[:, None, None], (1, 2))
    iterate = first_iterate(problem, beams, project_reflection(point.reflection))
    if objective.maximised:
        return iterate
    factor = objective.power_factor(problem, iterate.reception, torch.ones_like(problem.power))
    scale = factor.sqrt()[:, None, None]
    reception = receive(problem, iterate.reception.amplitudes * scale)
    return iterate._replace(beams=beams * scale, reception=reception)


def _settings(problem: Problem, table: Tensor, features: Tensor | None) -> Tensor:
    """The values of `Knobs` and `Extras` side by side, [B or 1, 19]."""
    rows = table[: -len(Room._fields)].to(problem.power)
    logarithms = rows[None, :, 0] if features is None else (features[:, None] * rows).sum(2)
    return logarithms.exp()


def _step(
    problem: Problem, objective: RateObjective, iterate: Iterate, settings: Tensor, adaptive: bool
) -> Iterate:
    values, count = settings.split(1, 1), len(Knobs._fields)
    knobs, extras = Knobs(*values[:count]), Extras(*values[count:])
    return newton_step(problem, objective, iterate, knobs, extras, adaptive)


def _loads(iterate: Iterate) -> Tensor:
    return abs2(iterate.beams).sum(1)


def _features(problem: Problem, objective: RateObjective, iterate: Iterate) -> Tensor:
    floors = problem.min_rate is not None and objective.maximised
    return features_of(problem, iterate.channel, iterate.reception, _loads(iterate), floors)


def _merit(problem: Problem, iterate: Iterate) -> Tensor:
    return _objective(problem).merit_of(problem, iterate.reception, _loads(iterate).sum(1))


def _in_watts(problem: Problem, beams: Tensor, reflection: Tensor) -> Point:
    return Point(beams * problem.power.sqrt()[:, None, None], reflection)
