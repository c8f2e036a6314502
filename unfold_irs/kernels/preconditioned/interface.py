"""What these kernels share with their torch definition: constants, and the settings' names.

It loads no Numba, so the torch code can import it.
"""

from typing import Generic, NamedTuple, TypeVar

T = TypeVar("T")

#: Conjugate-gradient steps of a plain layer. An adaptive one takes up to the second number, and
#: stops when the residual's squared size has fallen to the third's share.
PLAIN_CG_STEPS, MOST_CG_STEPS, CG_TOLERANCE = 4, 10, 1e-2
#: Rounds of the iteration for the groups' multipliers, and the share of each that is new.
MULTIPLIER_ROUNDS, MULTIPLIER_STEP = 3, 2 / 3
#: Limits on a floor's lift of its group's weight, and on one step's change of a group's power.
MOST_LIFT, MOST_FACTOR = 1e3, 1e2
#: The leakage start's turns of tiles and beams, and how little it keeps a beam's own users apart.
LEAKAGE_ROUNDS, OWN_CURVATURE = 2, 1e-6
GUARD = 1e-12
#: Once the beams make up less than this share of what the users receive, signals count as faint.
AUDIBLE = 0.8
#: A group is dropped below this share of the power in use: of the plain sum, and of other goals.
FADED, VANISHED = 1e-10, 1e-24
#: A start stops early after so many layers in a row that change next to nothing.
PATIENCE = 2
#: The sources of starts. Guesses, random or given, are numbered from the first. The fallback is
#: the informed start as it is: it goes through no layer.
FIRST_GUESS, LEAKAGE, INFORMED, FALLBACK = 0, -1, -2, -3
#: The tables of settings that a start can run with.
LEARNED, CAUTIOUS = range(2)


class Knobs(NamedTuple, Generic[T]):
    """The twelve positive, dimensionless settings of a step."""

    tau: T  #: how strongly a low rate draws attention within its group
    recall: T  #: odds of keeping the attention scores of earlier steps
    floor: T  #: curvature granted to a user without attention
    push: T  #: how far that user's interference is driven down
    signal_curvature: T
    beam_damping: T  #: times the price of power
    beam_damping_floor: T
    beam_momentum: T
    tile_damping_size: T  #: times the size of the pull on a tile
    tile_damping_radial: T  #: times its outward part
    tile_damping_mean: T  #: times its root mean square over tiles
    tile_momentum: T


class Extras(NamedTuple, Generic[T]):
    """The settings that only an adaptive layer learns."""

    tau_now: T  #: as tau, but not remembered; it damps the attention's swings
    phase_momentum: T  #: how much of its last turn each user's signal keeps
    balance: T  #: odds of treating a sum as max-min, which keeps weak groups alive
    levelling: T  #: odds; how far the groups' powers move towards the wanted rates
    reserve: T  #: the share by which a layer aims above ``min_rate``
    floor_gain: T  #: how strongly a missed ``min_rate`` lifts its group's weight
    start_ridge: T  #: of the first layer only: the start's regulariser, over the mean gain


class Features(NamedTuple, Generic[T]):
    """What an adaptive layer knows of an instance. None depends on units; most lie in [-1, 1].

    ``snr``, ``saturation`` and ``clash`` fade to 0 with faint signals; see `features_of`.
    """

    bias: T  #: 1
    crowding: T  #: from the users that a beam must avoid, per antenna
    audience: T  #: from the users per group
    alone: T  #: from 1 / groups
    freedom: T  #: from the tiles per user and group
    snr: T  #: from the mean gain of the effective channel
    surface: T  #: the reflected path's share of that gain
    saturation: T  #: from the mean of S / T
    clash: T  #: from the mean of 1 / I
    floors: T  #: 1 if there is a ``min_rate`` to keep


class Room(NamedTuple, Generic[T]):
    """Weighted sums over the served groups, in nats, from which the final rate is forecast."""

    groups: T  #: of 1
    rate: T  #: of the worst rate
    interference: T  #: of the mean of ln I
    spread: T  #: of the mean rate less the worst


def _places(fields: tuple[str, ...], first: int = 0) -> range:
    return range(first, first + len(fields))


#: Where each name stands in a layer's table: `FEATURE` along one axis, the rest along the other.
FEATURE = Features(*_places(Features._fields))
KNOB = Knobs(*_places(Knobs._fields))
EXTRA = Extras(*_places(Extras._fields, len(KNOB)))
FORECAST = Room(*_places(Room._fields, len(KNOB) + len(EXTRA)))
