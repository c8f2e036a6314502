"""The paper's synthetic channels."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold_irs.channels import fading, geometry
from unfold_irs.channels.seeding import SPLITS, draw_generator
from unfold_irs.core import limits
from unfold_irs.core.checks import (
    require_choice,
    require_count,
    require_flag,
    require_number,
    require_positive,
)
from unfold_irs.core.problem import Problem
from unfold_irs.core.units import dbm_to_watts

SPEED_OF_LIGHT = 3e8  # rounded as in the paper, where 2 GHz is 0.15 m
#: Draws are computed together up to so many entries, which spares calls and fits the cache.
_BLOCK_ENTRIES = 30_000


def require_decibels(name: str, value: Any) -> float:
    """Return ``value`` if it is a number of dB that single precision can hold."""
    if abs(require_number(name, value)) > 300:
        raise ValueError(f"{name}: expected -300 to 300 dB, got {value}")
    return float(value)


@dataclass(frozen=True)
class Scenario:
    """A deployment from which channels are drawn. The defaults are the paper's.

    Every link is Rician, with element-to-element line of sight. The power gains are

        direct:   (lambda / 4 pi)^2 / d^path_loss_exponent
        cascade:  tx_gain rx_gain lambda^4 cos(in) cos(out) / (256 pi^2 d1^2 d2^2)

    ``irs_user`` carries the cascade's gain; it and ``direct`` are divided by the noise amplitude.

    Attributes:
        num_antennas: N, along y, half a wavelength apart.
        num_tiles: M, half a wavelength apart, facing +y. 100 unless ``surface_shape`` is given.
        group_sizes: users in each group.
        power_dbm: the transmit power.
        weights: of the groups; ones by default.
        surface_shape: rows and columns; by default the squarest grid of M tiles.
        direct_blocked: whether the direct link is zero.
        direct_loss_db: extra loss on the direct link; negative for a stronger link.
        tx_gain, rx_gain: linear antenna gains on the cascade.
        rician_direct, rician_tx_irs, rician_irs_user: linear Rician factors; 0 is Rayleigh.
        taps: of each link's impulse response, 1 / ``bandwidth_hz`` apart. With it, the ``states``
            of a draw are subcarriers, evenly spaced over the band.

    >>> Scenario(num_tiles=16, group_sizes=(1, 2)).sample(5, seed=0).irs_user.shape
    torch.Size([5, 3, 16])
    """

    num_antennas: int = 4
    num_tiles: int | None = None
    group_sizes: tuple[int, ...] = (2, 2)
    power_dbm: float = 30.0
    weights: tuple[float, ...] | None = None
    surface_shape: tuple[int, ...] | None = None
    tx_position_m: tuple[float, ...] = (0.0, 20.0, 10.0)
    irs_position_m: tuple[float, ...] = (30.0, 0.0, 5.0)
    user_centre_m: tuple[float, ...] = (350.0, 50.0, 2.0)
    user_radius_m: float = 20.0
    carrier_hz: float = 2e9
    bandwidth_hz: float = 10e6
    noise_dbm_per_hz: float = -174.0
    rician_direct: float = 1.0
    rician_tx_irs: float = 1.0
    rician_irs_user: float = 1.0
    path_loss_exponent: float = 3.0
    direct_blocked: bool = False
    direct_loss_db: float = 0.0
    tx_gain: float = 2.0
    rx_gain: float = 2.0
    taps: int | None = None

    def __post_init__(self) -> None:
        limits.require_within("num_antennas", self.num_antennas, limits.MAX_ANTENNAS)
        self._store_tuple("group_sizes", require_count)
        if self.weights is not None:
            self._store_tuple("weights", _require_not_negative, len(self.group_sizes))
        self._settle_surface()
        self._require_within_limits()
        for name in ("tx_position_m", "irs_position_m", "user_centre_m"):
            self._store_tuple(name, require_number, 3)
        for name in ("power_dbm", "noise_dbm_per_hz", "direct_loss_db"):
            require_decibels(name, getattr(self, name))
        for name in ("carrier_hz", "bandwidth_hz", "path_loss_exponent", "tx_gain", "rx_gain"):
            require_positive(name, getattr(self, name))
        for name in ("user_radius_m", "rician_direct", "rician_tx_irs", "rician_irs_user"):
            _require_not_negative(name, getattr(self, name))
        require_flag("direct_blocked", self.direct_blocked)
        if self.taps is not None:
            entries = require_count("taps", self.taps) * self.entries
            limits.require_total("taps", entries, "channel entries a draw", limits.MAX_DRAW_ENTRIES)
        for name, margin in (("tx_position_m", 0.0), ("user_centre_m", self.user_radius_m)):
            least = self.irs_position_m[1] + margin
            if getattr(self, name)[1] <= least:
                raise ValueError(
                    f"{name}: expected y > {least}, in front of the surface, "
                    f"got {getattr(self, name)}"
                )

    @property
    def sizes(self) -> tuple[int, int, int]:
        """N, M and K."""
        return self.num_antennas, self.num_tiles or 0, sum(self.group_sizes)

    @property
    def entries(self) -> int:
        """M N + K M + K N, the complex numbers in one instance."""
        return limits.instance_entries(*self.sizes)

    @property
    def wavelength_m(self) -> float:
        """The carrier's wavelength."""
        return SPEED_OF_LIGHT / self.carrier_hz

    @property
    def grid(self) -> tuple[int, ...]:
        """The surface's rows and columns. Tiles are numbered row by row, from the bottom."""
        return self.surface_shape or geometry.squarest_shape(self.num_tiles or 0)

    def antenna_positions(self) -> np.ndarray:
        """x, y and z of each antenna: [N, 3], in metres."""
        return geometry.linear_array(self.tx_position_m, self.num_antennas, self.wavelength_m / 2)

    def tile_positions(self) -> np.ndarray:
        """x, y and z of each tile: [M, 3], in metres."""
        return geometry.planar_array(self.irs_position_m, self.grid, self.wavelength_m / 2)

    def user_positions(
        self,
        batch_size: int,
        seed: int = 0,
        *,
        split: str = "test",
        offset: int = 0,
        states: int = 1,
    ) -> np.ndarray:
        """Where the users of `sample` stand, for the same arguments: [B, K, 3], in metres."""
        numbers = _draw_numbers(batch_size, seed, split, offset, states, sum(self.group_sizes))
        places = [self._place_users(draw_generator(seed, split, number)) for number in numbers]
        return np.repeat(places, states, axis=0)

    def sample(
        self,
        batch_size: int,
        seed: int = 0,
        *,
        split: str = "test",
        offset: int = 0,
        states: int = 1,
        realisation: int | None = 0,
        dtype: torch.dtype = torch.complex64,
        device: torch.device | str = "cpu",
    ) -> Problem:
        """Draws ``offset`` to ``offset + batch_size - 1`` of a stream.

        A draw depends on (seed, split, its number) alone. So chunks match one large batch,
        and the ``"train"``, ``"validation"`` and ``"test"`` splits never share a draw.

        Args:
            states: consecutive instances of each draw, so that B = ``batch_size * states``. They
                are independent fading at the same places or, with ``taps``, subcarriers.
            realisation: each other number gives fresh fading to the users at the same places.
                None gives the mean of them all, which is the line of sight alone.
        """
        numbers = _draw_numbers(batch_size, seed, split, offset, states, self.entries)
        if realisation is not None:
            require_count("realisation", realisation, minimum=0)
        if dtype not in (torch.complex64, torch.complex128):
            raise ValueError(f"dtype: expected torch.complex64 or torch.complex128, got {dtype}")
        antennas, tiles, users = self.sizes
        shapes = ((users, antennas), (users, tiles), (tiles, antennas))
        precision = np.complex64 if dtype == torch.complex64 else np.complex128
        links = [np.empty((batch_size, states, *shape), precision) for shape in shapes]
        block = max(1, _BLOCK_ENTRIES // (max(states, self.taps or 1) * self.entries))
        feed = self._line_of_sight(self.tile_positions(), self.antenna_positions())
        for first in range(0, batch_size, block):
            rows = slice(first, first + block)
            generators = [draw_generator(seed, split, number) for number in numbers[rows]]
            places = np.stack([self._place_users(generator) for generator in generators])
            if realisation:
                generators = [draw_generator(seed, split, x, realisation) for x in numbers[rows]]
            if realisation is None:
                scattered = [np.zeros(())] * 3
            else:
                scattered = fading.scattering(generators, shapes, states, self.taps)
            for link, drawn in zip(links, self._links(places, feed, *scattered), strict=True):
                link[rows] = drawn
        direct, irs_user, tx_irs = (torch.from_numpy(x).flatten(0, 1).to(device) for x in links)
        return self.problem(direct, tx_irs, irs_user, states=states)

    def problem(
        self, direct: Tensor, tx_irs: Tensor, irs_user: Tensor, *, states: int = 1
    ) -> Problem:
        """These channels with the scenario's groups, power and weights."""
        return Problem(
            direct,
            tx_irs,
            irs_user,
            groups=np.repeat(np.arange(len(self.group_sizes)), self.group_sizes),
            power=dbm_to_watts(self.power_dbm),
            weights=self.weights,
            states=states,
        )

    def _links(
        self,
        users: np.ndarray,
        feed: np.ndarray,
        direct: np.ndarray,
        irs_user: np.ndarray,
        tx_irs: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """These links [draws, S, ...] for ``users`` [draws, K, 3], given their scattered parts.

        ``feed`` [M, N] is the line of sight from the antennas to the tiles.
        """
        places = users.reshape(-1, 3)
        by_user = (len(users), 1, users.shape[1], -1)
        to_direct, to_cascade = (x.reshape(by_user) for x in self._amplitudes(places))
        from_antennas = self._line_of_sight(places, self.antenna_positions()).reshape(by_user)
        from_tiles = self._line_of_sight(places, self.tile_positions()).reshape(by_user)
        return (
            to_direct * fading.rician(from_antennas, direct, self.rician_direct),
            to_cascade * fading.rician(from_tiles, irs_user, self.rician_irs_user),
            fading.rician(feed, tx_irs, self.rician_tx_irs),
        )

    def _line_of_sight(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return fading.line_of_sight(geometry.distances(rows, columns), self.wavelength_m)

    def _place_users(self, generator: np.random.Generator) -> np.ndarray:
        count, separation = sum(self.group_sizes), 2 * self.wavelength_m
        return geometry.place_users(
            generator, self.user_centre_m, self.user_radius_m, count, separation
        )

    def _amplitudes(self, users: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Large-scale amplitudes [K] of the direct link and the cascade, over the noise's."""
        wavelength = self.wavelength_m
        noise = dbm_to_watts(self.noise_dbm_per_hz) * self.bandwidth_hz
        reach = np.linalg.norm(users - self.tx_position_m, axis=1)
        direct = (wavelength / (4 * math.pi)) ** 2 / reach**self.path_loss_exponent
        direct *= 0 if self.direct_blocked else 10 ** (-self.direct_loss_db / 10)
        cascade = self.tx_gain * self.rx_gain * wavelength**4 / (256 * math.pi**2)
        for end in (np.array([self.tx_position_m]), users):
            leg = end - self.irs_position_m
            cascade = cascade * leg[:, 1] / np.linalg.norm(leg, axis=1) ** 3  # cos / d^2
        return np.sqrt(direct / noise), np.sqrt(cascade / noise)

    def _settle_surface(self) -> None:
        tiles = 100 if self.num_tiles is None else require_count("num_tiles", self.num_tiles)
        if self.surface_shape is not None:
            tiles = math.prod(self._store_tuple("surface_shape", require_count, 2))
            if self.num_tiles not in (None, tiles):
                raise ValueError(
                    f"surface_shape: expected rows * columns = num_tiles = {self.num_tiles}, "
                    f"got {self.surface_shape}"
                )
        object.__setattr__(self, "num_tiles", tiles)

    def _require_within_limits(self) -> None:
        surface = "num_tiles" if self.surface_shape is None else "surface_shape"
        limits.require_total(surface, self.num_tiles or 0, "tiles", limits.MAX_TILES)
        limits.require_total("group_sizes", len(self.group_sizes), "groups", limits.MAX_GROUPS)
        limits.require_total("group_sizes", sum(self.group_sizes), "users", limits.MAX_USERS)
        sizes = f"num_antennas, {surface} and group_sizes"
        limits.require_total(sizes, self.entries, "channel entries a draw", limits.MAX_DRAW_ENTRIES)

    def _store_tuple(
        self, name: str, check: Callable[[str, Any], Any], length: int | None = None
    ) -> tuple[Any, ...]:
        value = getattr(self, name)
        items = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else ()
        if not items or length not in (None, len(items)):
            raise ValueError(
                f"{name}: expected a list of {length or 'one or more'} numbers, got {value!r}"
            )
        checked = tuple(check(name, item) for item in items)
        object.__setattr__(self, name, checked)
        return checked


def changed_fields(scenario: Scenario) -> list[str]:
    """The fields in which ``scenario`` is not the paper's."""
    paper = vars(Scenario())
    return [name for name, value in vars(scenario).items() if value != paper[name]]


def _draw_numbers(
    count: int, seed: int, split: str, offset: int, states: int, entries: int
) -> range:
    """The numbers of ``count`` draws, once the arguments of `Scenario.sample` are checked."""
    limits.require_batch("states", states, entries)
    limits.require_batch("batch_size", count, states * entries)
    require_count("seed", seed, minimum=0)
    require_count("offset", offset, minimum=0)
    require_choice("split", split, SPLITS)
    return range(offset, offset + count)


def _require_not_negative(name: str, value: Any) -> float:
    return require_positive(name, value, allow_zero=True)
