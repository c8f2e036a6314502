"""Your own objective: the sum of the groups' log rates, which starves nobody."""

import torch

from unfold_irs import Point, Problem, Scenario, solve, user_rates

SHARPNESS = 20.0  # steps stall at the kinks of a bare minimum


def utility(problem: Problem, point: Point) -> torch.Tensor:
    """sum_g ln R_g, [B], with a soft minimum over each group's users."""
    log_rates = (user_rates(problem, point) + 1e-9).log()[..., None]
    in_group = (-SHARPNESS * log_rates).where(problem.membership, -torch.inf)
    return -in_group.logsumexp(1).sum(1) / SHARPNESS


def main(draws: int = 100, iterations: int = 200) -> tuple[float, float]:
    """The worst group's rate under the sum and under proportional fairness, in bit/s/Hz."""
    problem = Scenario(num_tiles=36, group_sizes=(2, 2, 2)).sample(draws)
    before, after = (
        solve(x, "apg", backend="torch", max_iterations=iterations).group_rates.amin(1).mean()
        for x in (problem, problem.replace(objective=utility))
    )
    return float(before), float(after)


if __name__ == "__main__":
    print("Worst group: sum {:.2f}, proportional fairness {:.2f} bit/s/Hz".format(*main()))
