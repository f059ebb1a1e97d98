"""A fixed number of classical iterations, with learnable steps."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchbdris.architectures.base import Architecture
from torchbdris.architectures.choice import asked_for, or_default
from torchbdris.core import trees
from torchbdris.core.link import Link
from torchbdris.core.waterfilling import ALLOCATIONS
from torchbdris.data.channel import Channel, check_channel
from torchbdris.data.checks import Array, Power, check_choice, check_integer, check_number
from torchbdris.data.memory import require_memory
from torchbdris.data.solution import Solution
from torchbdris.engine.design import Design, Outcome
from torchbdris.engine.run import checked_unitary, run
from torchbdris.nn.arguments import note_constructors
from torchbdris.nn.iterations import ALGORITHMS, Iterates, joint_ascent
from torchbdris.nn.starting import aligned_to, pose_unrolled, started, unrestricted
from torchbdris.nn.state import state_at
from torchbdris.objectives.base import Objective, no_variables
from torchbdris.objectives.capacity import Capacity
from torchbdris.objectives.choice import is_capacity
from torchbdris.objectives.formulations import Formulation, formulate
from torchbdris.objectives.systems import objective_for
from torchbdris.solvers.starts.surfaces import direct_target

_CAPACITIES = {each.uniform: formulate(each) for each in map(Capacity, ALLOCATIONS)}
# What the tensors of one layer weigh when they are empty.
_LAYER_BYTES = 2**13


class UnrolledSolver(nn.Module):
    """A solver with a fixed number of iterations, whose step sizes are learned.

    It begins at the low-complexity surface. Its result is differentiable in the steps, the channel, the power and the
    start. One set of weights serves any M and any units.

    Args:
        layers: the number of iterations.
        algorithm: `"momentum"`, direct ascent on any objective, or `"mm"`, the paper's algorithm for the capacity.
        group_size: elements per block, unless a call gives its own. By default all of them.
        step: the untrained step, as a multiple of the classical one.
        momentum: the untrained momentum, for `"momentum"`.

    A `"momentum"` layer takes a heavy-ball step that is scaled by the start's curvature, clipped smoothly, and made by
    the Cayley transform. It learns the step, the momentum, a further step along the directions of low curvature, and
    the clipping radius. For another objective or architecture, it moves the surface and the precoder together, and a
    step that lowers the value is undone.

    An `"mm"` layer is one waterfilling, one minoriser and one geodesic step, times a learned factor. It serves only the
    capacity of symmetric, lossless groups. Untrained, and with Nr = Nt, it has the iterates of `tb.solve(method="mm",
    max_minorisers=1, max_steps=1)`.

    With a blocked direct link, the start pairs singular vectors, and the gradient holds that pairing fixed. On
    real-valued channels the start is real, and can be a saddle.

    Example:
        >>> solution = tb.nn.UnrolledSolver(layers=3)(tb.Scenario(elements=8).sample(2), "0dBm", "-101dBm")
        >>> solution.theta.shape, solution.theta.requires_grad
        (torch.Size([2, 8, 8]), True)
    """

    def __init__(
        self,
        layers: int = 5,
        algorithm: str = "momentum",
        group_size: int | None = None,
        *,
        step: float = 1.0,
        momentum: float = 0.3,
    ) -> None:
        super().__init__()
        self.layers = check_integer(layers, "layers")
        self.algorithm = check_choice(algorithm, "algorithm", ALGORITHMS)
        self.group_size = None if group_size is None else check_integer(group_size, "group_size")
        row = [math.log(check_number(step, "step", 0, strict=True)), check_number(momentum, "momentum"), 0, 0]
        require_memory(self.layers * _LAYER_BYTES, f"running {self.layers} layers")
        steps = torch.tensor(row).repeat(self.layers, 1)
        steps[0, 1] = 0
        self.steps = nn.Parameter(steps if algorithm == "momentum" else steps[:, :1].clone())
        note_constructors()

    def forward(
        self,
        channel: Channel,
        power: Power,
        noise: Power,
        *,
        objective: Objective | None = None,
        architecture: Architecture | None = None,
        group_size: int | None = None,
        start: Solution | Array | None = None,
        allocation: str = "waterfilling",
    ) -> Solution:
        """Run the layers, and return a `Solution`. The arguments are those of `tb.solve`.

        `start` is a solution, or any complex `(..., M, M)`, which is projected to be feasible. Where the layers end
        below it, it is kept.

        The rates, the surface, the covariance and the precoder all carry gradients. A fixed depth makes no claim to
        have converged, so `converged` is false.
        """
        self._check_device(channel)
        architecture = or_default(asked_for(architecture, group_size) or asked_for(None, self.group_size), channel)
        objective = objective_for(channel._system, objective, allocation)
        problem = pose_unrolled(channel, power, noise, architecture, objective, start)
        config = {"model": type(self).__name__, **self._arguments()}
        config["allocation"] = problem.objective.describe().get("allocation", allocation)

        def optimise(design: Design) -> Outcome:
            return self._optimise(unrestricted(design, architecture), problem.objective, start is not None)

        ours = type(self).__module__.startswith(__package__)
        return run(problem, optimise if ours else checked_unitary(optimise), config, "all", layers=self.layers)

    def _check_device(self, channel: Channel) -> None:
        if self.steps.device != check_channel(channel).device:
            raise ValueError(f"the model is on {self.steps.device}, but the channel is on {channel.device}")

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self._arguments().items())

    def _arguments(self) -> dict[str, Any]:
        """What the constructor needs to rebuild this model for its weights."""
        return {"layers": self.layers, "algorithm": self.algorithm, "group_size": self.group_size}

    def _configure(self, link: Link) -> tuple[Tensor, Tensor]:
        """The target of the start, and the steps."""
        return direct_target(link), self.steps.double()[None]

    def _iterate(self, link: Link, uniform: bool, warm: bool) -> Iterates:
        """The layers for the capacity of symmetric, lossless groups."""
        target, steps = self._configure(link)
        first = state_at(
            Design(link if warm else aligned_to(link, target), no_variables(link.direct)), _CAPACITIES[uniform]
        )
        states = [first, *ALGORITHMS[self.algorithm](first, steps)]
        links = [state._design.link for state in states]
        if warm:
            # Fixed steps can overshoot, and a warm start never ends below where it began.
            links[-1] = trees.choose(states[-1]._nats() < first._nats(), link, links[-1])
        return Iterates(links, list(states[-1]._history))

    def _optimise(self, design: Design, objective: Formulation, warm: bool) -> Outcome:
        # Among resonances, fixed steps overshoot. Those for any objective are undone if they do.
        if (obstacle := beyond_groups(design.link)) or not is_capacity(objective):
            own = type(self)._iterate is not UnrolledSolver._iterate and type(self)._ascend is UnrolledSolver._ascend
            if own or self.algorithm == "mm":
                raise ValueError(
                    f"{type(self).__name__}(algorithm={self.algorithm!r}) maximises the capacity of symmetric, "
                    f"lossless groups only, and cannot serve {obstacle or objective}"
                )
            return self._ascend(design, objective, warm)
        links, rates = self._iterate(design.link, objective.uniform, warm)
        iterations = torch.full_like(rates[0], self.layers, dtype=torch.long)
        # The last entry of a history is a placeholder for the final rate.
        return Outcome(links[-1].Q, torch.stack([*rates, rates[-1]], 1), iterations, iterations < 0)

    def _ascend(self, design: Design, objective: Formulation, warm: bool) -> Outcome:
        """The layers for any objective and any architecture."""
        link, steps = started(design.link, self._configure, warm)
        if link.shared and len(steps) > 1:
            steps = steps.unflatten(0, link.direct.shape[:2]).mean(1)
        return joint_ascent(state_at(design._replace(link=link), objective), steps)._outcome()


def beyond_groups(link: Any) -> str | None:
    """Describe what `link` has beyond symmetric, lossless groups in which `Heq` is linear."""
    if not isinstance(link, Link):
        return str(link.architecture)
    if link.core is not None:
        return "a non-reciprocal surface"
    return None if link.linear else "a coupled channel with groups"
