"""What a problem asks for. Rates reach gradients, layers, races and training only through here."""

from unfold_irs.core.objectives.base import Objective, RateObjective
from unfold_irs.core.objectives.choice import (
    OBJECTIVES,
    amplitude_gradient,
    objective_of,
    rate_objective_of,
    smoothed_objective,
)
from unfold_irs.core.objectives.gradient import Gradient
from unfold_irs.core.objectives.targets import meets_targets

__all__ = [
    "OBJECTIVES",
    "Gradient",
    "Objective",
    "RateObjective",
    "amplitude_gradient",
    "meets_targets",
    "objective_of",
    "rate_objective_of",
    "smoothed_objective",
]
