"""A channel denoiser is trained through the layers, for the rate and not for the squared error."""

import torch
from torch import nn

from unfold_irs import Problem, Scenario, UnfoldedAPG, sum_rate, with_estimation_error

TILES, ANTENNAS, ERROR = 32, 4, 1.0
SCENARIO = Scenario(ANTENNAS, TILES, group_sizes=(2,), direct_blocked=True, rician_tx_irs=10.0)


class Denoiser(nn.Module):
    """Neither the transmitter nor the surface moves, so their link has a mean to be learned."""

    def __init__(self) -> None:
        super().__init__()
        self.mean = nn.Parameter(torch.zeros(TILES, ANTENNAS, 2))  # parameters stay real
        self.trust = nn.Parameter(torch.ones(()))

    def forward(self, estimate: Problem) -> Problem:
        cleaned = self.trust * estimate.tx_irs + torch.view_as_complex(self.mean)
        return estimate.replace(tx_irs=cleaned)


def main(steps: int = 200) -> tuple[float, float]:
    """The test rate on the true channels without the denoiser and with it, in bit/s/Hz."""
    solver = UnfoldedAPG(3, layer="preconditioned", learnable=False)
    denoiser = Denoiser()
    optimiser = torch.optim.Adam(denoiser.parameters(), 3e-2)
    for step in range(steps):
        truth = SCENARIO.sample(32, split="train", offset=32 * step)
        estimate = with_estimation_error(truth, ERROR, seed=1, offset=32 * step)
        optimiser.zero_grad()
        (-sum_rate(truth, solver(denoiser(estimate))).mean()).backward()
        nn.utils.clip_grad_norm_(denoiser.parameters(), 0.5)
        optimiser.step()
    truth = SCENARIO.sample(500)
    estimate = with_estimation_error(truth, ERROR, seed=0)
    with torch.no_grad():
        before, after = (sum_rate(truth, solver(x)).mean() for x in (estimate, denoiser(estimate)))
    return float(before), float(after)


if __name__ == "__main__":
    print("Raw estimates {:.2f}, denoised {:.2f} bit/s/Hz".format(*main()))
