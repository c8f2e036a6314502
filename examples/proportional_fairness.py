"""Your own objective: the sum of the groups' log rates, which starves nobody."""

import torch

from unfold_irs import Point, Problem, Scenario, group_rates, solve


def utility(problem: Problem, point: Point) -> torch.Tensor:
    """sum_g ln R_g, [B]."""
    return (group_rates(problem, point) + 1e-9).log().sum(1)


def main(draws: int = 100) -> tuple[float, float]:
    """The worst group's rate under the sum and under proportional fairness, in bit/s/Hz."""
    problem = Scenario(num_tiles=36, group_sizes=(2, 2, 2)).sample(draws)
    before, after = solve(problem), solve(problem.replace(objective=utility))
    return float(before.group_rates.amin(1).mean()), float(after.group_rates.amin(1).mean())


if __name__ == "__main__":
    print("Worst group: sum {:.2f}, proportional fairness {:.2f} bit/s/Hz".format(*main()))
