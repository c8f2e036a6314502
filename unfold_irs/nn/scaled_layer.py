"""The paper's iteration, with steps that fit any instance."""

from typing import ClassVar

from torch import Tensor

from unfold_irs.core.problem import Point, Problem
from unfold_irs.nn.apg_layer import APGLayer
from unfold_irs.nn.convention import stock
from unfold_irs.nn.operations.iteration import Iterations


@stock
class ScaledAPGLayer(APGLayer):
    """`APGLayer`, with each step a dimensionless factor times the instance's own `step_scale`.

        F     <- project(F     + factor_beam * scale at (F, theta)     * gradient in F)
        theta <- project(theta + factor_irs  * scale at (new F, theta) * gradient in theta)

    So one set of weights serves any size and power. Trained stacks take a few very long steps,
    which pay off only some layers later; a stack therefore answers with its best iterate. In a
    call, ``step_beam`` and ``step_irs`` replace the factors.

    Args:
        factor_beam: times the scale, the step of F.
        factor_irs: the same for theta.
        tau: per nat.
        learn_steps: make the two factors parameters. Otherwise they are buffers.
        learn_tau: the same for tau. In an `UnfoldedAPG` all three are learned by default.

    >>> from unfold_irs import Scenario, initial_point, sum_rate
    >>> problem = Scenario(num_tiles=400, power_dbm=50).sample(3, seed=0)
    >>> start = initial_point(problem)
    >>> bool((sum_rate(problem, ScaledAPGLayer()(problem, start)) > sum_rate(problem, start)).all())
    True
    """

    names: ClassVar[tuple[str, str, str]] = ("factor_beam", "factor_irs", "tau")
    stack_options: ClassVar[dict[str, bool]] = {"learn_steps": True, "learn_tau": True}
    raw_steps = False
    _scaled = True
    #: A stack of these answers with its best iterate.
    keeps_best = True
    #: ``train.py`` may give each instance its own parameters, and learn from the differences.
    evolves = True

    def __init__(
        self,
        factor_beam: float = 0.9,
        factor_irs: float = 0.9,
        tau: float = 3.0,
        *,
        learn_steps: bool = False,
        learn_tau: bool = False,
    ) -> None:
        super().__init__(factor_beam, factor_irs, tau, learn_steps=learn_steps, learn_tau=learn_tau)

    @staticmethod
    def advance(problem: Problem, state: Point, settings: Tensor) -> Point:
        """`forward` with the factors and tau in ``settings`` [3] or [3, B]."""
        return Iterations([True]).run(problem, state, settings)
