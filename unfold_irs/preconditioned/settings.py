"""The values of the settings that are not learned, and those from which learning begins."""

from unfold_irs.kernels.preconditioned.interface import Extras, Knobs

#: Where a plain layer begins.
PLAIN_KNOBS = Knobs(
    tau=1.2,
    recall=3.0,
    floor=0.05,
    push=1.0,
    signal_curvature=0.5,
    beam_damping=1.0,
    beam_damping_floor=1e-3,
    beam_momentum=0.3,
    tile_damping_size=0.3,
    tile_damping_radial=0.3,
    tile_damping_mean=0.3,
    tile_momentum=0.3,
)
#: A plain layer keeps these. The first three switch their terms off.
PLAIN_EXTRAS = Extras(
    tau_now=0.0,
    phase_momentum=0.0,
    balance=0.0,
    levelling=2.0,
    reserve=0.01,
    floor_gain=1.0,
    start_ridge=0.3,
)

#: Where an adaptive layer begins.
ADAPTIVE_KNOBS = PLAIN_KNOBS._replace(
    tau=0.5,
    recall=15.0,
    floor=0.07,
    push=0.4,
    signal_curvature=0.9,
    tile_damping_size=0.15,
    tile_damping_radial=0.25,
    tile_damping_mean=0.15,
    tile_momentum=0.4,
)
ADAPTIVE_EXTRAS = PLAIN_EXTRAS._replace(tau_now=0.7, phase_momentum=0.6, balance=0.2)

#: The short steps of a cautious entrant. Learned layers begin with long steps, which is best
#: wherever the beams can keep the groups apart. Elsewhere those steps give up a group long before
#: the surface has nulled the interference.
CAUTIOUS_KNOBS = PLAIN_KNOBS._replace(
    tau=0.4,
    recall=20.0,
    push=0.45,
    signal_curvature=2.2,
    beam_damping=1.6,
    tile_damping_size=0.17,
    tile_damping_radial=0.35,
    tile_damping_mean=0.18,
    tile_momentum=0.57,
)
CAUTIOUS_EXTRAS = PLAIN_EXTRAS._replace(
    tau_now=0.9, phase_momentum=0.37, balance=0.17, levelling=1.0
)


def cautious_layers(num_layers: int) -> int:
    """For how many layers a cautious entrant takes short steps, before it takes learned ones."""
    return (num_layers + 1) // 2
