"""Your own feasible set: each antenna has its own amplifier, with a share P / N of the power."""

import torch

from unfold_irs import FeasibleSet, Problem, Scenario, project, solve, sum_rate


class PerAntenna(FeasibleSet):
    def project_beams(self, problem: Problem, beamformers: torch.Tensor) -> torch.Tensor:
        watts = torch.view_as_real(beamformers).square().sum((2, 3))
        load = watts * problem.num_antennas / problem.power[:, None]
        return beamformers * load.clamp_min(1).rsqrt()[..., None]


def main(draws: int = 100) -> tuple[float, float]:
    """The rate of a total-power design, clipped, and of one made for the limits, in bit/s/Hz."""
    ideal = Scenario(num_tiles=36).sample(draws)
    real = ideal.replace(feasible_set=PerAntenna())
    naive, aware = solve(ideal), solve(real)
    return float(sum_rate(real, project(real, naive.point)).mean()), float(aware.sum_rate.mean())


if __name__ == "__main__":
    print("Clipped afterwards {:.2f}, designed for it {:.2f} bit/s/Hz".format(*main()))
