"""The numbers that the torch definition and the kernels share."""

import math

NATS_PER_BIT = math.log(2)
#: The built-in objectives.
GOALS = ("sum", "max_min", "min_power")

#: A rate this far below its target, in bit/s/Hz, still meets it.
TARGET_TOLERANCE = 1e-3
#: Power control aims this share above a target, so that rounding does not end below it.
MARGIN = 1e-5
#: The steepest slope of the penalty on a missed target, in units of the largest weight.
PENALTY = 40.0

POWER_CONTROL_ROUNDS = 16
#: A full step is exact where noise limits the rates, and twice too long where interference does.
POWER_CONTROL_DAMPING = 2 / 3

#: Rounds in which the informed start aims the surface.
ALIGNMENT_ROUNDS = 3
#: Up to so many more users than antennas, K x K systems are as fast as N x N, and more accurate.
SPARE_USERS = 4

#: Where the objective is flat, a step of one `step_scale` moves x by at most |x| / `TRUST`.
TRUST = 0.1

#: Backtracking begins at this times P. From a long step, random starts lose a group more often.
FIRST_BEAM_STEP = 1e-3
MAX_HALVINGS = 40
#: A block with no gradient would double its step to infinity.
MAX_STEP = 1e9
#: Where users can expect less than this, `apg` raises its tau and lowers its tolerance to match.
FAINT_NATS = 0.25
