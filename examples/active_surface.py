"""An active surface: its tiles amplify the signal and their own noise, within a power budget.

The budget ties the tiles to the beams, so it takes a joint projection. The amplifiers' noise is
not in the package's rates, so the rate is an own objective.
"""

import torch

from unfold_irs import (
    FeasibleSet,
    Point,
    Problem,
    Scenario,
    group_rates,
    project,
    solve,
)

SCENARIO = Scenario(num_tiles=36, irs_position_m=(330.0, 10.0, 5.0))  # near the users
FIRST_HOP = 1e-8  # power gain from an antenna to a tile; a Scenario puts it into irs_user
MAX_GAIN = 300.0  # of a tile, in amplitude
BUDGET = 0.01  # watts that all tiles radiate together
TILE_NOISE = 1e-11 / FIRST_HOP  # -80 dBm at each amplifier, on the scale of |tx_irs F|^2


def squared(x: torch.Tensor) -> torch.Tensor:
    return x.real.square() + x.imag.square()


def radiated(problem: Problem, point: Point) -> torch.Tensor:
    """FIRST_HOP sum_m |theta_m|^2 (|tx_irs_m F|^2 + TILE_NOISE), [B] in watts."""
    incident = squared(problem.tx_irs @ point.beamformers).sum(2) + TILE_NOISE
    return FIRST_HOP * (squared(point.reflection) * incident).sum(1)


class ActiveSurface(FeasibleSet):
    def project_reflection(self, problem: Problem, reflection: torch.Tensor) -> torch.Tensor:
        return reflection * (squared(reflection) / MAX_GAIN**2).clamp_min(1).rsqrt()

    def project(self, problem: Problem, point: Point) -> Point:
        point = super().project(problem, point)
        load = radiated(problem, point) / BUDGET
        return Point(point.beamformers, point.reflection * load.clamp_min(1).rsqrt()[:, None])


class ActiveRate:
    """The sum rate with the amplifiers' noise, [B]."""

    label, unit = "Sum rate with amplifier noise", "bit/s/Hz"
    omit = ("sum_rate", "group_rates")  # these columns leave that noise out

    def __call__(self, problem: Problem, point: Point) -> torch.Tensor:
        # Dividing a user's links by its noise amplitude makes that noise 1 again.
        gains = squared(problem.irs_user * point.reflection[:, None]).sum(2, keepdim=True)
        scale = (1 + TILE_NOISE * gains).rsqrt()
        noisy = problem.replace(direct=problem.direct * scale, irs_user=problem.irs_user * scale)
        return (group_rates(noisy, point) * problem.weights).sum(1)


active_rate = ActiveRate()


def main(draws: int = 100) -> tuple[float, float]:
    """The rate of passive phases, amplified with new beams, and of a joint design, in bit/s/Hz."""
    passive = SCENARIO.sample(draws)
    active = passive.replace(objective=active_rate, feasible_set=ActiveSurface())
    beams, phases = solve(passive).point
    amplified = project(active, Point(beams, MAX_GAIN * phases)).reflection
    before, after = solve(active, reflection=amplified), solve(active)
    return float(before.objective.mean()), float(after.objective.mean())


if __name__ == "__main__":
    print("Amplified afterwards {:.2f}, designed for it {:.2f} bit/s/Hz".format(*main()))
