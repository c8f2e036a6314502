"""The two half-steps of the paper's Algorithm 1, shared by the layer and the classic solver."""

from torch import Tensor

from unfold_irs.core.gradients import beam_gradient, reflection_gradient
from unfold_irs.core.objectives import amplitude_gradient
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.projections import project_beams, project_reflection
from unfold_irs.core.rates import Reception, effective_channel, receive


class BeamBlock:
    """The objective as a function of F [B, N, G], with theta held."""

    def __init__(self, problem: Problem, point: Point) -> None:
        self.problem = problem
        self.value = point.beamformers
        self.channel = effective_channel(problem, point.reflection)

    def reception(self, beamformers: Tensor) -> Reception:
        """What the users receive from ``beamformers``."""
        return receive(self.problem, self.channel @ beamformers)

    def gradient(self, reception: Reception, tau: Tensor | float) -> Tensor:
        """The gradient in F at the point that gave ``reception``."""
        return beam_gradient(self.channel, amplitude_gradient(self.problem, reception, tau))

    def project(self, beamformers: Tensor) -> Tensor:
        """The nearest beams within the power budget."""
        return project_beams(beamformers, self.problem.power)


class ReflectionBlock:
    """The objective as a function of theta [B, M], with F held."""

    def __init__(self, problem: Problem, point: Point) -> None:
        self.problem = problem
        self.value = point.reflection
        self.illumination = problem.tx_irs @ point.beamformers
        self.direct_amplitudes = problem.direct @ point.beamformers

    def reception(self, reflection: Tensor) -> Reception:
        """What the users receive by way of ``reflection``."""
        reflected = self.problem.irs_user @ (reflection[..., None] * self.illumination)
        return receive(self.problem, self.direct_amplitudes + reflected)

    def gradient(self, reception: Reception, tau: Tensor | float) -> Tensor:
        """The gradient in theta at the point that gave ``reception``."""
        in_amplitudes = amplitude_gradient(self.problem, reception, tau)
        return reflection_gradient(self.problem, self.illumination, in_amplitudes)

    def project(self, reflection: Tensor) -> Tensor:
        """The nearest unit-modulus reflection."""
        return project_reflection(reflection)


Block = BeamBlock | ReflectionBlock


def along_batch(values: Tensor, like: Tensor) -> Tensor:
    """View ``values`` [B] so that it broadcasts over ``like`` [B, ...]."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def projected_step(block: Block, gradient: Tensor, step: Tensor) -> Tensor:
    """project(x + step * gradient), with one step [B] for each instance."""
    return block.project(block.value + along_batch(step, gradient) * gradient)


def apg_iteration(
    problem: Problem, point: Point, step_beam: Tensor, step_irs: Tensor, tau: Tensor
) -> Point:
    """Step F, then step theta at the new F. The steps and tau are [B]."""

    def ascend(block: Block, step: Tensor) -> Tensor:
        return projected_step(block, block.gradient(block.reception(block.value), tau), step)

    beamformers = ascend(BeamBlock(problem, point), step_beam)
    reflection = ascend(ReflectionBlock(problem, Point(beamformers, point.reflection)), step_irs)
    return Point(beamformers, reflection)
