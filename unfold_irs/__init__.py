"""Deep unfolding for IRS-assisted multigroup multicast beamforming."""

from unfold_irs.channels.fading import with_estimation_error
from unfold_irs.channels.scenario import Scenario
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.rates import group_rates, sum_rate, user_rates
from unfold_irs.core.solution import Solution
from unfold_irs.core.starts import initial_point
