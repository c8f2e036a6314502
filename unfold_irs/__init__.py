"""Deep unfolding for IRS-assisted multigroup multicast beamforming."""

from unfold_irs.channels.estimation_error import with_estimation_error
from unfold_irs.channels.pilots import Pilots
from unfold_irs.channels.scenario import Scenario
from unfold_irs.core import problem_protocols
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.projections import FeasibleSet
from unfold_irs.core.solution import Solution
from unfold_irs.files.load import load_problem
from unfold_irs.files.saved import load_solution, save_problem, save_solution
from unfold_irs.moved import keep_old_paths
from unfold_irs.nn.apg_layer import APGLayer
from unfold_irs.nn.backend import use_backend
from unfold_irs.nn.blueprint import LAYER_TYPES
from unfold_irs.nn.checks import OutsideTrainingWarning
from unfold_irs.nn.convention import Memory
from unfold_irs.nn.scaled_layer import ScaledAPGLayer
from unfold_irs.nn.tools import (
    beam_gradient,
    gradients,
    group_rates,
    initial_point,
    project,
    project_beams,
    project_reflection,
    reflection_gradient,
    rescale,
    smoothed_objective,
    step_scale,
    sum_rate,
    user_rates,
)
from unfold_irs.nn.unfolded import UnfoldedAPG
from unfold_irs.nn.weights import load_network, save_network, shipped_network
from unfold_irs.plotting.solution import plot_solution
from unfold_irs.preconditioned.layer import PreconditionedLayer
from unfold_irs.solvers.derivatives import GradientWarning
from unfold_irs.solvers.solve import solve

__version__ = "0.4.0"

LAYER_TYPES["preconditioned"] = PreconditionedLayer
problem_protocols.register()
keep_old_paths()

__all__ = [
    "APGLayer",
    "FeasibleSet",
    "GradientWarning",
    "Memory",
    "OutsideTrainingWarning",
    "Pilots",
    "Point",
    "PreconditionedLayer",
    "Problem",
    "ScaledAPGLayer",
    "Scenario",
    "Solution",
    "UnfoldedAPG",
    "beam_gradient",
    "gradients",
    "group_rates",
    "initial_point",
    "load_network",
    "load_problem",
    "load_solution",
    "plot_solution",
    "project",
    "project_beams",
    "project_reflection",
    "reflection_gradient",
    "rescale",
    "save_network",
    "save_problem",
    "save_solution",
    "shipped_network",
    "smoothed_objective",
    "solve",
    "step_scale",
    "sum_rate",
    "use_backend",
    "user_rates",
    "with_estimation_error",
]
