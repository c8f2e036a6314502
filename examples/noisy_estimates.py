"""Layers that are trained on noisy estimates learn not to trust them fully."""

import torch

from unfold_irs import Scenario, UnfoldedAPG, sum_rate, with_estimation_error

SCENARIO, ERROR = Scenario(num_tiles=36), 0.05


def trained(error: float, steps: int) -> UnfoldedAPG:
    """Four layers that see estimates with this error, and are scored on the true channels."""
    network = UnfoldedAPG(4, layer="preconditioned")
    optimiser = torch.optim.Adam(network.parameters(), 0.1)
    for step in range(steps):
        truth = SCENARIO.sample(32, split="train", offset=32 * step)
        estimate = with_estimation_error(truth, error, seed=1, offset=32 * step)
        optimiser.zero_grad()
        (-sum_rate(truth, network(estimate)).mean()).backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()
    return network


def main(steps: int = 100) -> tuple[float, float]:
    """The test rate from noisy estimates after training on clean channels, and on noisy ones."""
    networks = [trained(error, steps) for error in (0.0, ERROR)]
    truth = SCENARIO.sample(500)
    estimate = with_estimation_error(truth, ERROR, seed=0)
    with torch.no_grad():
        before, after = (sum_rate(truth, network(estimate)).mean() for network in networks)
    return float(before), float(after)


if __name__ == "__main__":
    print("Trained on clean channels {:.2f}, on noisy ones {:.2f} bit/s/Hz".format(*main()))
