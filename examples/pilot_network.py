"""From pilots to beams: a learned estimator, followed by the unrolled layers.

python train.py model=pilots pilots.length=15
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from unfold_irs import Point, Problem, UnfoldedAPG, initial_point, sum_rate

#: Adam moves all parameters by like amounts. Large centres thus move little, as they should.
CENTRE_SIZE = 20.0


class MixtureEstimator(nn.Module):
    """The conditional mean of the channels, if ``irs_user`` is a mixture of Gaussians.

    Neither the transmitter nor the surface moves, so ``tx_irs`` is taken to be its mean.
    """

    def __init__(self, num_antennas: int, num_tiles: int, components: int) -> None:
        super().__init__()
        self.tx_irs = nn.Buffer(torch.ones(num_tiles, num_antennas, dtype=torch.complex64))
        self.scale = nn.Buffer(torch.ones(()))  # the unit of the centres
        self.centres = nn.Parameter(torch.zeros(components, num_tiles, 2))
        self.log_shares = nn.Parameter(torch.zeros(components))
        self.log_spread = nn.Parameter(torch.zeros(()))  # the variance around a centre
        self.log_noise = nn.Parameter(torch.zeros(()))

    def observed(self, seen: Problem) -> tuple[Tensor, Tensor]:
        """z [B, K, T] and A [M, T], with z = (irs_user / scale) @ A + noise.

        The antennas are combined towards the surface. The mean over the subframes is taken out,
        and with it the direct link.
        """
        beam = torch.linalg.svd(self.tx_irs, full_matrices=False).Vh[0].conj()
        combined = seen.extras["pilots"] @ beam
        mixing = self.scale * (self.tx_irs @ beam)[:, None] * seen.extras["patterns"][0].T
        return combined - combined.mean(2, keepdim=True), mixing - mixing.mean(1, keepdim=True)

    def forward(self, seen: Problem) -> Problem:
        observed, mixing = self.observed(seen)
        centres, spread = torch.view_as_complex(self.centres), self.log_spread.exp()
        noise = self.log_noise.exp() * torch.eye(mixing.shape[1], device=mixing.device)
        # Under component c, z is Gaussian around centre_c @ A, with one covariance for all.
        precision = torch.linalg.inv(spread * mixing.mH @ mixing + noise)
        expected = centres @ mixing
        weighted = expected @ precision
        norms = (weighted * expected.conj()).real.sum(1)
        log_likelihoods = 2 * (observed @ weighted.mH).real - norms
        chances = torch.softmax(log_likelihoods + self.log_shares, 2)
        centre = torch.view_as_complex(torch.tensordot(chances, self.centres, 1))
        # What the centres leave unexplained gets a linear estimate, and the rest is direct.
        scattered = spread * (observed - centre @ mixing) @ precision @ mixing.mH
        irs_user = self.scale * (centre + scattered)
        reflected = (irs_user * seen.extras["patterns"].mean(1, keepdim=True)) @ self.tx_irs
        direct = seen.extras["pilots"].mean(2) - reflected
        tx_irs = self.tx_irs.expand_as(seen.tx_irs)
        return seen.replace(direct=direct, tx_irs=tx_irs, irs_user=irs_user)

    @torch.no_grad()
    def fit(self, seen: Problem, truth: Problem, rounds: int = 15) -> None:
        """Set every parameter from the true channels of training draws, the centres by k-means."""
        self.tx_irs.copy_(truth.tx_irs.mean(0))
        self.scale.copy_(truth.irs_user.std() / CENTRE_SIZE)
        observed, mixing = self.observed(seen)
        scaled = truth.irs_user / self.scale
        self.log_noise.copy_((observed - scaled @ mixing).var().log())
        rows = torch.view_as_real(scaled).flatten(2).flatten(0, 1)
        centres = self.centres.flatten(1)
        centres.copy_(rows[: len(centres)])
        for _ in range(rounds):
            nearest = torch.cdist(rows, centres).argmin(1)
            counts = 1 + torch.bincount(nearest, minlength=len(centres))
            centres.index_add_(0, nearest, rows).div_(counts[:, None])
        self.log_shares.copy_(counts.log())
        self.log_spread.copy_((2 * (rows - centres[nearest]).var()).log())


class PilotNetwork(nn.Module):
    """The estimator, and then the layers from several starts, of which the best answers."""

    def __init__(
        self,
        num_antennas: int = 8,
        num_tiles: int = 100,
        components: int = 1000,
        fit_draws: int = 20_000,
        num_layers: int = 20,
    ) -> None:
        super().__init__()
        self.fit_draws = fit_draws
        self.estimator = MixtureEstimator(num_antennas, num_tiles, components)
        self.layers = UnfoldedAPG(num_layers, layer="scaled")

    def calibrate(self, draw: Callable[[int], tuple[Problem, Problem]]) -> None:
        """train.py calls this once, before it trains the whole model for the rate."""
        self.estimator.fit(*draw(self.fit_draws))

    def forward(self, seen: Problem) -> Point:
        estimate, answers = self.estimator(seen), []
        # The surface does best to favour one user, so a start aims it at each in turn.
        for only_one in torch.eye(seen.num_users, device=seen.device)[..., None]:
            start = initial_point(estimate.replace(irs_user=only_one * estimate.irs_user).detach())
            answers.append(self.layers(estimate, start))
        best = torch.stack([sum_rate(estimate, answer) for answer in answers]).argmax(0)
        instances = torch.arange(len(seen), device=seen.device)
        return Point(*(torch.stack(part)[best, instances] for part in zip(*answers, strict=True)))
