"""However `solve` rewrites a problem, the answer is one to the problem that the user gave."""

import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

from tests.helpers import assert_close, gaussian_problem
from unfold_irs import FeasibleSet, Point, group_rates, initial_point, solve, sum_rate
from unfold_irs.core.algebra import abs2
from unfold_irs.solvers.methods import METHODS


class Watching(FeasibleSet):
    """Checks that each problem it is shown consists of instances of the ``given`` one."""

    def check(self, problem):
        given, rows = self.given, problem.extras["row"]
        assert list(problem.extras) == ["row"]
        for name in ("objective", "feasible_set", "states", "outage"):
            assert getattr(problem, name) == getattr(given, name), name
        assert torch.equal(problem.weights, given.weights)
        assert (problem.min_rate is None) == (given.min_rate is None)
        for name, x in given.tensors().items():
            if name in ("direct", "tx_irs", "irs_user", "power", "min_rate", "error_covariance"):
                assert torch.equal(getattr(problem, name), x[rows]), name

    def objective(self, problem, point):
        self.check(problem)
        return (problem.weights * (group_rates(problem, point) + 0.1).log()).sum(1)


class Shares(Watching):
    """Group g may use weight_g of the budget."""

    def project_beams(self, problem, beamformers):
        self.check(problem)
        allowed = problem.weights * problem.power[:, None, None]
        return beamformers / (abs2(beamformers).sum(1, keepdim=True) / allowed).clamp_min(1).sqrt()


class Lossy(Watching):
    def project_reflection(self, problem, reflection):
        self.check(problem)
        return problem.weights.max() * super().project_reflection(problem, reflection)


class Amplifier(Watching):
    """The tiles may send out as much as the transmitter, and are turned down to keep to that."""

    def project(self, problem, point):
        self.check(problem)
        beams, tiles = self.project_beams(problem, point.beamformers), point.reflection
        output = abs2(tiles[..., None] * (problem.tx_irs @ beams)).sum((1, 2))
        return Point(beams, tiles / (output / problem.power).clamp_min(1).sqrt()[:, None])


#: In the last, some instances have no floor, and some floors are out of reach.
FLOORS = (None, 0.0, 0.2, [[0, 0], [0, 0], [0.1, 9], [0, 0.1]])


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=5)
@given(
    objective=st.sampled_from(["sum", "max_min", "min_power", "own"]),
    floors=st.sampled_from(FLOORS),
    limits=st.sampled_from([None, Shares, Lossy, Amplifier]),
    states=st.sampled_from([1, 2]),
    outage=st.sampled_from([None, None, None, 0.1]),
    phases=st.sampled_from(["free", "held", "grid"]),
)
@example("sum", None, Shares, 1, None, "free")
@example("sum", FLOORS[3], Lossy, 1, None, "free")
@example("own", 0.0, Amplifier, 2, None, "free")
@example("max_min", None, Shares, 2, None, "held")
def test_the_answer_is_one_to_the_given_problem(
    method, objective, floors, limits, states, outage, phases
):
    able, user, options = METHODS[method], (limits or Watching)(), {"max_iterations": 2}
    # What is drawn is cut down to what the method takes, so that every example runs.
    if not able.takes:
        limits, outage, states = None, None, states if phases == "held" else 1
        objective = "max_min" if objective == "own" else objective
    if able.sum_only:
        objective, floors = "sum", 0.0
    if objective == "min_power":
        floors, limits = 0.2, limits if limits is Lossy else None
    problem = user.given = gaussian_problem(
        *(4, 2, 3, (0, 1, 0)),
        weights=[0.3, 0.7],
        objective=user.objective if objective == "own" else objective,
        min_rate=floors,
        feasible_set=limits and user,
        extras={"row": torch.arange(4)},
        states=states,
        outage=outage,
        error_covariance=outage and 0.01,
    )
    problem.tx_irs[1:3] *= 3  # so that a joint limit binds a draw's last state, and its first
    if phases == "held" and not able.holds:
        options["reflection"] = initial_point(problem, "random").reflection
    if phases == "grid" and not limits:
        options |= {"phase_bits": 1, "quantiser": "round" if problem.extensions else "anneal"}

    solution = solve(problem, method, **options)
    # The set's own projection takes each state by itself.
    beams, tiles = (problem.feasible_set or FeasibleSet()).project(problem, solution.point)
    assert_close(beams, solution.beamformers, 1e-4)
    assert_close(tiles * (method != "no_irs"), solution.reflection, 1e-4)
    assert torch.equal(solution.reflection[::states], solution.reflection[states - 1 :: states])
    rates = group_rates(problem, solution.point)
    values = {
        "sum": sum_rate(problem, solution.point),
        "max_min": (rates / problem.weights).amin(1),
        "min_power": abs2(solution.beamformers).sum((1, 2)),
        "own": user.objective(problem, solution.point),
    }
    assert_close(solution.objective, values[objective])
    wanted = 0 if floors is None else problem.min_rate
    assert torch.equal(solution.feasible, (rates >= wanted - 1e-3).all(1))
