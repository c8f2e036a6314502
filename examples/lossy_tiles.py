"""Your own feasible set: tiles whose amplitude depends on their phase.

The model theta = b(phi) exp(j phi) is that of Abeywickrama, Zhang, Wu and Yuen.
"""

import torch

from unfold_irs import FeasibleSet, Problem, Scenario, project, solve, sum_rate


def amplitude(phase: torch.Tensor) -> torch.Tensor:
    """b(phi), from 0.2 to 1."""
    return 0.2 + 0.8 * ((torch.sin(phase - 0.43 * torch.pi) + 1) / 2) ** 1.6


class LossyTiles(FeasibleSet):
    def project_reflection(self, problem: Problem, reflection: torch.Tensor) -> torch.Tensor:
        # One Gauss-Newton step along the curve, from the entry's own phase: a tile that should be
        # stronger turns towards the phases that reflect more.
        phase = super().project_reflection(problem, reflection).angle()
        size, slope = amplitude(phase), (amplitude(phase + 0.01) - amplitude(phase - 0.01)) / 0.02
        turn = slope * (reflection.abs() - size) / (slope**2 + size**2)
        phase = phase + turn.clamp(-0.5, 0.5)
        return torch.polar(amplitude(phase), phase)


def main(draws: int = 100) -> tuple[float, float]:
    """The rate of an ideal-tile design, projected, and of one made for the loss, in bit/s/Hz."""
    ideal = Scenario(num_tiles=36, direct_blocked=True).sample(draws)
    real = ideal.replace(feasible_set=LossyTiles())
    naive, aware = solve(ideal), solve(real)
    return float(sum_rate(real, project(real, naive.point)).mean()), float(aware.sum_rate.mean())


if __name__ == "__main__":
    print("Designed for ideal tiles {:.2f}, for lossy ones {:.2f} bit/s/Hz".format(*main()))
