"""From a problem's ``objective`` and ``min_rate`` to the object that does the work."""

from torch import Tensor

from unfold_irs.core.objectives.base import Objective, RateObjective, Rates
from unfold_irs.core.objectives.custom import Custom
from unfold_irs.core.objectives.floors import WithFloors
from unfold_irs.core.objectives.max_min import MaxMin
from unfold_irs.core.objectives.min_power import MinPower
from unfold_irs.core.objectives.outage import WithOutage
from unfold_irs.core.objectives.sum_rate import SumRate
from unfold_irs.core.problem import Problem
from unfold_irs.core.rates import Reception, user_nats

OBJECTIVES: dict[str, RateObjective] = {x.name: x for x in (SumRate(), MaxMin(), MinPower())}
# A goal that is minimised has the targets as its own constraint.
_WITH_TARGETS = {name: WithFloors(x) if x.maximised else x for name, x in OBJECTIVES.items()}


def objective_of(problem: Problem, rates: Rates = user_nats) -> Objective:
    """The goal of ``problem``. One without closed forms takes the users' rates from ``rates``."""
    if not isinstance(problem.objective, str):
        return Custom(problem.objective, rates)
    goal = (OBJECTIVES if problem.min_rate is None else _WITH_TARGETS)[problem.objective]
    return goal if problem.outage is None else WithOutage(goal, rates)


def rate_objective_of(problem: Problem, user: str) -> RateObjective:
    """The goal of ``problem``, for a ``user``, such as a method, that needs closed forms."""
    objective = objective_of(problem)
    if not isinstance(objective, RateObjective):
        name = "outage" if isinstance(problem.objective, str) else "objective"
        raise ValueError(
            f"{name}: {user} takes only {', '.join(OBJECTIVES)} on known channels; "
            "refined, apg, unfolded and APGLayer take any problem"
        )
    return objective


def smoothed_objective(problem: Problem, reception: Reception, tau: Tensor | float) -> Tensor:
    """The smoothed built-in goal at ``reception``: [B], in nats; tau is a number or [B]."""
    return rate_objective_of(problem, "a closed form").soft(problem, reception.nats, tau)


def amplitude_gradient(problem: Problem, reception: Reception, tau: Tensor | float) -> Tensor:
    """D, the gradient of `smoothed_objective` in Y: complex [B, K, G]."""
    objective = rate_objective_of(problem, "a closed form")
    return reception.amplitudes * objective.gain_gradient(problem, reception, tau)
