"""The paper's iteration, with steps that fit any instance."""

from collections.abc import Mapping
from itertools import cycle, islice
from typing import ClassVar

import numpy as np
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
        extra_noise: a share of each user's signal, as in `APGLayer`.
        learn_steps: make the two factors parameters. Otherwise they are buffers.
        learn_tau: the same for tau.
        learn_noise: the same for the extra noise. An `UnfoldedAPG` learns all four by default,
            and begins with the `schedule`.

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
        extra_noise: float = 0.0,
        *,
        learn_steps: bool = False,
        learn_tau: bool = False,
        learn_noise: bool = False,
    ) -> None:
        super().__init__(
            factor_beam,
            factor_irs,
            tau,
            extra_noise,
            learn_steps=learn_steps,
            learn_tau=learn_tau,
            learn_noise=learn_noise,
        )

    @staticmethod
    def advance(problem: Problem, state: Point, settings: Tensor) -> Point:
        """`forward` with ``settings`` [3] or [3, B]; a fourth row is the extra noise."""
        return Iterations([True]).run(problem, state, settings)


def schedule(depth: int, distinct: int, given: Mapping[str, object]) -> list[dict[str, object]]:
    """The options of the ``distinct`` layers of a new stack; smoothings fade unless ``given``.

    The extra noise falls geometrically from 1 to 0.06 / ``depth``, and tau rises from 1.5 to 8. The
    noise is learned if tau is. A list in ``given`` is repeated along the layers.
    """
    # A lone layer, or one that is shared, lies halfway.
    places = np.linspace(0, 1, distinct) if distinct > 1 else np.array([0.5])
    fading = {
        "tau": (1.5 * (8 / 1.5) ** places).tolist(),
        "extra_noise": ((0.06 / depth) ** places).tolist(),
    }
    options = {**fading, **given}
    columns = [_along_layers(name, value, distinct) for name, value in options.items()]
    layers = [dict(zip(options, row, strict=True)) for row in zip(*columns, strict=True)]
    for own in layers:
        own.setdefault("learn_noise", own.get("learn_tau", True) and own["extra_noise"] != 0)
    return layers


def _along_layers(name: str, value: object, depth: int) -> list[object]:
    values = value if isinstance(value, list | tuple) else [value]
    if not 1 <= len(values) <= depth:
        raise ValueError(f"{name}: expected 1 to {depth} values, for the layers, got {value}")
    return list(islice(cycle(values), depth))
