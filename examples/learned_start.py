"""A small network proposes the start of three APG layers, and is trained through them."""

import torch
from torch import nn

from unfold_irs import APGLayer, Point, Problem, Scenario, initial_point, sum_rate

SCENARIO = Scenario(num_antennas=4, num_tiles=36, group_sizes=(2, 2))
USERS, GROUPS = 4, 2


class Proposer(nn.Module):
    """Learns how to mix the users' zero-forcing beams into the groups' beams."""

    def __init__(self) -> None:
        super().__init__()
        self.mixer = nn.Sequential(
            nn.Linear(2 * USERS**2, 64), nn.ReLU(), nn.Linear(64, 2 * USERS * GROUPS)
        )

    def forward(self, problem: Problem) -> Point:
        reflection = initial_point(problem).reflection
        channel = problem.direct + (problem.irs_user * reflection[:, None]) @ problem.tx_irs
        inverse = torch.linalg.inv(channel @ channel.mH + torch.eye(USERS))
        features = torch.view_as_real(inverse / inverse.norm(dim=(1, 2), keepdim=True))
        mix = self.mixer(3 * features.flatten(1)).unflatten(1, (USERS, GROUPS, 2))
        beams = channel.mH @ inverse @ (torch.view_as_complex(mix) * problem.membership)
        scale = problem.power.sqrt() / beams.norm(dim=(1, 2))
        return Point(beams * scale[:, None, None], reflection)


def rate_after_layers(problem: Problem, point: Point) -> torch.Tensor:
    layer = APGLayer(step_beam=1e-3, step_irs=3.0, tau=2.0)
    for _ in range(3):
        point = layer(problem, point)
    return sum_rate(problem, point).mean()


def main(steps: int = 400) -> tuple[float, float]:
    """The test rate from the informed start, and from the proposed one, in bit/s/Hz."""
    torch.manual_seed(0)
    proposer = Proposer()
    optimiser = torch.optim.Adam(proposer.parameters(), 1e-2)
    for step in range(steps):
        problem = SCENARIO.sample(32, split="train", offset=32 * step)
        optimiser.zero_grad()
        (-rate_after_layers(problem, proposer(problem))).backward()
        nn.utils.clip_grad_norm_(proposer.parameters(), 1.0)
        optimiser.step()
    test = SCENARIO.sample(500)
    with torch.no_grad():
        before, after = (rate_after_layers(test, x) for x in (initial_point(test), proposer(test)))
    return float(before), float(after)


if __name__ == "__main__":
    print("Informed start {:.2f}, proposed start {:.2f} bit/s/Hz".format(*main()))
