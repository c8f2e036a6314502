"""Uplink pilots through the surface, and the linear estimates of the channels that they give."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold_irs.channels.fading import complex_gaussian
from unfold_irs.channels.seeding import noise_generators
from unfold_irs.core import limits
from unfold_irs.core.algebra import abs2
from unfold_irs.core.checks import convert, require_positive
from unfold_irs.core.pilot_patterns import patterns_record
from unfold_irs.core.problem import Problem
from unfold_irs.core.units import watts_to_dbm

MAX_LENGTH = 100_000
#: (M + 1) N, the unknowns of one user; and the entries of the estimator's matrices.
MAX_UNKNOWNS = 10_000
MAX_MATRIX_ENTRIES = 100_000_000
_NOISE_STREAM = 0x9170
_PATTERN_SEED = 0  # trained weights depend on it
_DRAWS_FOR_SHRINKAGE = 256
_ENTRIES_AT_ONCE = 2**18  # in double precision, the cascades of a whole batch could fill the memory


class Pilots:
    """What a transmitter learns of the channels from ``length`` pilot symbols.

    K users send orthogonal pilots in each of T = ``length`` / K subframes, while the surface holds
    the pattern q_t. By reciprocity, the transmitter has for each user and subframe

        y_kt = direct_k + (irs_user_k * q_t) @ tx_irs + noise of variance 1 / (K power)      [N]

    From these it takes the LMMSE estimate of the user's direct and cascaded channels. The nearest
    K x N matrix of rank one for each tile then gives ``irs_user`` and ``tx_irs``.

    Args:
        length: a multiple of K.
        power: of each user's pilots, in watts; None for the transmit power of ``prior``.
        prior: training draws, from which the estimator learns means and covariances.

    Attributes:
        patterns: [T, M], which depend on T and M alone: random phases, or from T = M + 1 on the
            rows of a DFT matrix.

    >>> from unfold_irs import Scenario
    >>> scenario = Scenario(num_tiles=16)
    >>> pilots = Pilots(length=20, power=0.1, prior=scenario.sample(500, split="train"))
    >>> pilots(scenario.sample(3)).extras["pilots"].shape
    torch.Size([3, 4, 5, 4])
    """

    def __init__(self, length: int, power: float | None = None, *, prior: Problem) -> None:
        _require_true_channels("prior", prior)
        if len(prior) < 2:
            raise ValueError("prior: expected at least 2 training draws, got 1")
        self.patterns = _patterns(subframes_of(length, prior), prior.num_tiles)
        self.length, self._sizes = length, _sizes(prior)
        self.power = require_positive("pilots.power", _budget(prior) if power is None else power)
        self._noise = 1 / (prior.num_users * self.power)
        # y_k = design @ [direct_k; cascade_k]. With more subframes than unknowns, its projection
        # on the design's columns says as much, and the noise stays white.
        self._design = torch.cat([torch.ones_like(self.patterns[:, :1]), self.patterns], 1)
        self._basis, triangle = torch.linalg.qr(self._design)
        direct, tx_irs, irs_user = _links(prior.detach())
        fits = [
            _lmmse(_stacked(direct[:, [k]], tx_irs, irs_user[:, [k]])[:, 0], triangle, self._noise)
            for k in range(prior.num_users)
        ]
        self._mean, self._gain = (torch.stack(each) for each in zip(*fits, strict=True))

    def __call__(self, truth: Problem, seed: int | None = None, offset: int = 0) -> Problem:
        """The problem as the transmitter knows it: its channels are the linear estimates.

        Its ``extras`` are ``"pilots"`` [B, K, T, N] and ``"patterns"`` [B, T, M]. Those of
        ``truth`` are left out, since they may tell of the channels.

        Args:
            seed, offset: of the noise, as in `with_estimation_error`.
        """
        _require_true_channels("truth", truth)
        if _sizes(truth) != self._sizes:
            raise ValueError(f"truth: expected the prior's {self._sizes}, got {_sizes(truth)}")
        generators = noise_generators(truth, _NOISE_STREAM, seed, offset)
        links = _links(truth)
        step = max(1, _ENTRIES_AT_ONCE // self.entries)
        slices = (slice(first, first + step) for first in range(0, len(truth), step))
        parts = [self._estimate(_stacked(*(x[i] for x in links)), generators[i]) for i in slices]
        direct, tx_irs, irs_user, received = (
            convert(torch.cat(each), truth.device, truth.dtype) for each in zip(*parts, strict=True)
        )
        patterns = convert(self.patterns.clone(), truth.device, truth.dtype)
        extras = {"pilots": received, "patterns": patterns.expand(len(truth), -1, -1)}
        return truth.replace(direct=direct, tx_irs=tx_irs, irs_user=irs_user, extras=extras)

    @property
    def entries(self) -> int:
        """The complex numbers that it holds for one instance: the cascades, pilots and patterns."""
        return self._mean.numel() + self.length * self._mean.shape[2] + self.patterns.numel()

    @property
    def power_dbm(self) -> float:
        """``power``, in dBm."""
        return round(watts_to_dbm(self.power), 4)

    def describe(self) -> dict[str, Any]:
        """What weights that were trained on these pilots record, as ``trained_on["pilots"]``."""
        return patterns_record(self.patterns, len(self._mean)) | {"power_dbm": self.power_dbm}

    def _estimate(
        self, channels: Tensor, generators: list[np.random.Generator]
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The estimated direct, tx_irs and irs_user, and the pilots, of `_stacked` ``channels``."""
        received = self._design @ channels
        noise = np.stack([complex_gaussian(each, received.shape[1:]) for each in generators])
        received = received + math.sqrt(self._noise) * torch.from_numpy(noise)
        innovation = self._basis.mH @ (received - self._design @ self._mean)
        correction = torch.einsum("kij,bkj->bki", self._gain, innovation.flatten(2))
        estimate = self._mean + correction.unflatten(2, self._mean.shape[1:])
        irs_user, tx_irs = _rank_one(estimate[:, :, 1:].transpose(1, 2))
        # Only the product of a tile's two links is known. So that they do not depend on rounding,
        # tx_irs gets entries of unit power, and the first antenna's are real.
        size = abs2(tx_irs).mean(2, keepdim=True).sqrt() * tx_irs[..., :1].sgn()
        size = size.where(size != 0, 1)
        return estimate[:, :, 0], tx_irs / size, (irs_user * size).mT, received


def subframes_of(length: int, problem: Problem) -> int:
    """T = ``length`` / K, if that is whole and the estimator for ``problem`` has room."""
    users, tiles, antennas = problem.num_users, problem.num_tiles, problem.num_antennas
    if limits.require_within("pilots.length", length, MAX_LENGTH) % users:
        raise ValueError(f"pilots.length: expected a multiple of the {users} users, got {length}")
    subframes, unknowns = length // users, (tiles + 1) * antennas
    what = "unknowns for each user, (num_tiles + 1) num_antennas"
    limits.require_total("pilots", unknowns, what, MAX_UNKNOWNS)
    entries = users * unknowns * min(subframes, tiles + 1) * antennas + subframes * tiles
    what = "entries in the estimator's matrices"
    limits.require_total("pilots.length", entries, what, MAX_MATRIX_ENTRIES)
    return subframes


def _patterns(subframes: int, tiles: int) -> Tensor:
    if subframes > tiles:  # the DFT's column of ones belongs to the direct link
        turns = np.outer(range(subframes), range(1, tiles + 1)) % subframes / subframes
    else:
        turns = np.random.default_rng(_PATTERN_SEED).random((subframes, tiles))
    return torch.from_numpy(np.exp(2j * math.pi * turns))


def _links(problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
    return problem.direct.cpu(), problem.tx_irs.cpu(), problem.irs_user.cpu()


def _stacked(direct: Tensor, tx_irs: Tensor, irs_user: Tensor) -> Tensor:
    """[direct_k; cascade_k] of each user: [B, K, M + 1, N], in double precision."""
    cascade = irs_user[..., None].to(torch.complex128) * tx_irs[:, None]
    return torch.cat([direct[:, :, None].to(cascade), cascade], 2)


def _lmmse(draws: Tensor, design: Tensor, noise: float) -> tuple[Tensor, Tensor]:
    """The mean of ``draws`` [n, M + 1, N], and the gain C A^H (A C A^H + noise I)^-1.

    A applies ``design`` at each antenna. C is the draws' covariance, shrunk towards its diagonal:
    otherwise no estimate could leave the span of the draws, however long the pilots.
    """
    mean = draws.mean(0)
    centred = draws - mean
    variance = abs2(centred).mean(0)
    share = _shrinkage((centred * variance.where(variance > 0, 1).rsqrt()).flatten(1))
    sampled = centred.flatten(1).T @ (design @ centred).flatten(1).conj() / len(draws)
    diagonal = torch.einsum("mn,tm->mnt", variance.to(design), design.conj())
    diagonal = torch.diag_embed(diagonal.mT, dim1=1, dim2=3).reshape(sampled.shape)
    cross = (1 - share) * sampled + share * diagonal  # C A^H
    covariance = (design @ cross.reshape(len(mean), -1)).reshape(cross.shape[1], -1)
    covariance.diagonal().add_(noise)
    return mean, torch.linalg.solve(covariance, cross, left=False)


def _shrinkage(standardised: Tensor) -> float:
    """The share of a sample covariance's power off the diagonal that is sampling error.

    For independent draws x and x' [d] of covariance C, E |x^H x'|^2 is the squared norm of C, and
    the squared error of the mean of n outer products is at most E |x|^4 / n.
    """
    error = abs2(standardised).sum(1).square().mean().item() / len(standardised)
    some = standardised[:_DRAWS_FOR_SHRINKAGE]
    norm = abs2(some @ some.mH).fill_diagonal_(0).sum() / (len(some) * (len(some) - 1))
    off_diagonal = max(0.0, (norm - abs2(some).mean(0).square().sum()).item())
    return error / (error + off_diagonal) if error else 1.0


def _rank_one(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The column [..., R] and the row [..., C] whose product is nearest to ``matrices``.

    The smaller Gram matrix gives them in less than half the time of an SVD.
    """
    if matrices.shape[-2] > matrices.shape[-1]:
        row, column = _rank_one(matrices.mT)
        return column, row
    column = torch.linalg.eigh(matrices @ matrices.mH).eigenvectors[..., -1]
    return column, (column.conj()[..., None] * matrices).sum(-2)


def _sizes(problem: Problem) -> str:
    return f"K {problem.num_users}, M {problem.num_tiles}, N {problem.num_antennas}"


def _budget(prior: Problem) -> float:
    lowest, highest = (x.item() for x in prior.power.aminmax())
    if lowest != highest:
        raise ValueError(
            "pilots: the transmit power differs between the draws, so give the pilots' own: "
            "pilots.power_dbm, or power in Python"
        )
    return lowest


def _require_true_channels(name: str, problem: Problem) -> None:
    if not isinstance(problem, Problem):
        raise ValueError(f"{name}: expected a Problem, got {type(problem).__name__}")
    if problem.error_covariance is not None:
        raise ValueError(
            "pilots: expected true channels, but these are estimates with an error_covariance; "
            "outage is not supported with pilots"
        )
    if problem.extras and {"objective", "feasible_set"} & set(problem.extensions):
        raise ValueError(
            f"pilots: the extras ({', '.join(problem.extras)}) are hidden from the methods, so "
            "they cannot go with an objective or feasible_set of your own"
        )
