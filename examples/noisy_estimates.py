"""The shipped layers are tuned on noisy estimates, and learn not to trust them fully."""

import torch

from unfold_irs import Scenario, shipped_network, sum_rate, with_estimation_error

SCENARIO, ERROR = Scenario(num_tiles=36), 0.1


def main(steps: int = 100) -> tuple[float, float]:
    """The test rate on the true channels before tuning and after, in bit/s/Hz."""
    shipped, network = shipped_network("preconditioned"), shipped_network("preconditioned")
    optimiser = torch.optim.Adam(network.parameters(), 0.1)
    for step in range(steps):
        truth = SCENARIO.sample(32, split="train", offset=32 * step)
        estimate = with_estimation_error(truth, ERROR, seed=1, offset=32 * step)
        optimiser.zero_grad()
        (-sum_rate(truth, network(estimate)).mean()).backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()
    truth = SCENARIO.sample(500)
    estimate = with_estimation_error(truth, ERROR, seed=0)
    with torch.no_grad():
        before, after = (sum_rate(truth, x(estimate)).mean() for x in (shipped, network))
    return float(before), float(after)


if __name__ == "__main__":
    print("Trained on clean channels {:.2f}, tuned on noisy ones {:.2f} bit/s/Hz".format(*main()))
