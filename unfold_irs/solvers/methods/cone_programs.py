"""The second-order cone programs of ``socp``. Importing this loads CVXPY.

Each is built once for a size, with all data as parameters. Complex arrays are stored as their
real parts and then their imaginary parts.
"""

import functools
import warnings
from typing import Literal, NamedTuple

import numpy as np

try:
    import clarabel  # noqa: F401
    import cvxpy as cp
except ImportError as error:
    raise ImportError(
        f"method: socp needs CVXPY and Clarabel ({error}); pip install 'unfold-irs[socp]'"
    ) from error

#: Maximise sum_g weight_g R_g; maximise min_g R_g / weight_g; minimise the beams' norm.
Aim = Literal["sum", "ratio", "power"]
#: The floor of a group that has none. The bound on a rate, unlike the rate, can be negative.
_NO_FLOOR = -10.0
#: A warm start would make an instance depend on the one before it. QDLDL keeps to one thread, and
#: is quicker on these programs than Clarabel's own choice.
_OPTIONS = {"warm_start": False, "direct_solve_method": "qdldl"}


class Bounds(NamedTuple):
    """R_k >= rates_k + Re<slopes_k, W_k> - bend |W_k|^2, where W = gains * (the change of Y)."""

    rates: np.ndarray  # [K]
    slopes: np.ndarray  # complex [K, G]
    gains: np.ndarray  # [K]
    bend: float


class Goal(NamedTuple):
    """What a program asks of the groups' rates, in the unit of `Bounds`."""

    aim: Aim
    weights: np.ndarray  # [G]
    floors: np.ndarray  # [G], 0 for none


class _Program:
    """The bounds and the goal. A subclass ties ``change``, which is W, to a move of its block."""

    def __init__(self, groups: tuple[int, ...], aim: Aim, move: cp.Variable) -> None:
        users, count = len(groups), max(groups) + 1
        self.move, self.origin = move, cp.Parameter(move.shape)
        self.change = cp.Variable((2 * users, count))
        self.rates, self.slopes = cp.Parameter(users), cp.Parameter((2 * users, count))
        self.root_bend = cp.Parameter()
        self.weights, self.floors, self.leeway = (cp.Parameter(count) for _ in range(3))
        worst = cp.Variable(count)
        gain = cp.sum(cp.multiply(self.slopes, self.change), axis=1)
        room = self.rates + gain[:users] + gain[users:] - worst[list(groups)]
        # |w|^2 <= room, as the cone |(2 w, room - 1)| <= room + 1.
        doubled = 2 * self.root_bend * self.change
        cones = cp.hstack([doubled[:users], doubled[users:], (room - 1)[:, None]])
        self.constraints = [cp.SOC(room + 1, cones, axis=1), worst >= self.floors]
        if aim == "sum":
            self.reward = self.weights @ worst
        elif aim == "ratio":
            self.reward = cp.Variable()
            self.constraints.append(worst >= cp.multiply(self.weights, self.reward) + self.leeway)
        else:
            self.reward = -cp.norm(self.origin + move, "fro")

    def _build(self, reward: cp.Expression, *constraints: cp.Constraint) -> None:
        self.problem = cp.Problem(cp.Maximize(reward), [*self.constraints, *constraints])

    def _solve(self, origin: np.ndarray, bounds: Bounds, goal: Goal) -> np.ndarray | None:
        self.origin.value, self.slopes.value = _stacked(origin), _stacked(bounds.slopes)
        self.rates.value, self.root_bend.value = bounds.rates, np.sqrt(bounds.bend)
        self.weights.value = goal.weights
        self.leeway.value = np.where(goal.weights > 0, 0, _NO_FLOOR)
        self.floors.value = np.where(goal.floors > 0, goal.floors, _NO_FLOOR)
        try:
            with warnings.catch_warnings():
                # The caller judges every answer by its true rates.
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                self.problem.solve(cp.CLARABEL, enforce_dpp=True, **_OPTIONS)
        except cp.SolverError:
            return None
        if self.move.value is None:
            return None
        real, imaginary = np.split(self.move.value, 2)
        return origin + real + 1j * imaginary


class BeamProgram(_Program):
    """The program in F, in units of the present beams' norm, which it may not exceed."""

    def __init__(self, groups: tuple[int, ...], aim: Aim, antennas: int) -> None:
        super().__init__(groups, aim, cp.Variable((2 * antennas, max(groups) + 1)))
        self.channel = cp.Parameter((2 * len(groups), 2 * antennas))
        budget = [] if aim == "power" else [cp.norm(self.origin + self.move, "fro") <= 1]
        self._build(self.reward, self.change == self.channel @ self.move, *budget)

    def solve(
        self, beams: np.ndarray, channel: np.ndarray, bounds: Bounds, goal: Goal
    ) -> np.ndarray | None:
        """New ``beams`` [N, G] for Z = ``channel`` [K, N]; None if the solver fails."""
        norm = np.linalg.norm(beams) or 1.0
        self.channel.value = _as_real(channel * bounds.gains[:, None] * norm)
        found = self._solve(beams / norm, bounds, goal)
        return None if found is None else found * norm


class TileProgram(_Program):
    """The program in theta with |theta_m| <= 1, and a reward for staying near the circle."""

    def __init__(self, groups: tuple[int, ...], aim: Aim, tiles: int) -> None:
        super().__init__(groups, aim, cp.Variable(2 * tiles))
        self.paths = cp.Parameter((self.change.size, 2 * tiles))
        self.outward = cp.Parameter(2 * tiles)
        parts = cp.reshape(self.origin + self.move, (2, tiles), order="C")
        self._build(
            self.reward + self.outward @ self.move,
            cp.vec(self.change, order="C") == self.paths @ self.move,
            cp.SOC(np.ones(tiles), parts, axis=0),
        )

    def solve(
        self, tiles: np.ndarray, paths: np.ndarray, bounds: Bounds, goal: Goal, pull: float
    ) -> np.ndarray | None:
        """New ``tiles`` [M], where Y changes by ``paths`` [K, G, M] times their move.

        The reward is ``pull`` times the mean of Re(conj(theta_m) move_m).
        """
        self.paths.value = _as_real((paths * bounds.gains[:, None, None]).reshape(-1, len(tiles)))
        self.outward.value = _stacked(tiles) * pull / len(tiles)
        return self._solve(tiles, bounds, goal)


@functools.lru_cache(maxsize=8)
def programs_for(
    groups: tuple[int, ...], aim: Aim, antennas: int, tiles: int, thread: int
) -> tuple[BeamProgram, TileProgram]:
    """The programs of both blocks. Each ``thread`` gets its own, since they hold their data."""
    # The tiles cost no power. They widen the margin, which the beams then give up.
    tile_aim = "ratio" if aim == "power" else aim
    return BeamProgram(groups, aim, antennas), TileProgram(groups, tile_aim, tiles)


def _stacked(x: np.ndarray) -> np.ndarray:
    return np.concatenate([x.real, x.imag])


def _as_real(matrix: np.ndarray) -> np.ndarray:
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])
