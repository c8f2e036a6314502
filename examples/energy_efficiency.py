"""Your own objective: the bits that a joule buys, which wants far less than the whole power."""

import torch

from unfold_irs import Point, Problem, Scenario, solve, sum_rate


class EnergyEfficiency:
    """sum_rate / (|F|^2 / efficiency + circuit_power), [B]."""

    label, unit = "Energy efficiency", "bit/s/Hz/W"

    def __init__(self, efficiency: float = 0.4, circuit_power: float = 0.1) -> None:
        self.efficiency, self.circuit_power = efficiency, circuit_power

    def __call__(self, problem: Problem, point: Point) -> torch.Tensor:
        radiated = torch.view_as_real(point.beamformers).square().sum((1, 2, 3))
        return sum_rate(problem, point) / (radiated / self.efficiency + self.circuit_power)


energy_efficiency = EnergyEfficiency()


def main(draws: int = 100) -> tuple[float, float]:
    """The efficiency of the best sum rate, and the best efficiency, in bit/s/Hz/W."""
    problem = Scenario(num_tiles=64).sample(draws)
    before = energy_efficiency(problem, solve(problem).point)
    after = solve(problem.replace(objective=energy_efficiency)).objective
    return float(before.mean()), float(after.mean())


if __name__ == "__main__":
    print("Designed for rate {:.2f}, for efficiency {:.2f} bit/s/Hz/W".format(*main()))
