"""A fixed number of classical iterations, with learnable steps."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchbdris.architectures.base import Architecture
from torchbdris.architectures.choice import asked_for
from torchbdris.architectures.groups import Groups, is_symmetric_groups
from torchbdris.core import trees
from torchbdris.core.capacity import rate_and_slope
from torchbdris.core.linalg import normalised
from torchbdris.core.link import Link
from torchbdris.core.takagi import project_quickly
from torchbdris.data.channel import Channel, check_channel
from torchbdris.data.checks import Array, Power, check_choice, check_integer, check_number
from torchbdris.data.memory import require_memory
from torchbdris.data.solution import Solution
from torchbdris.engine.design import Design, Outcome
from torchbdris.engine.problem import pose
from torchbdris.engine.run import checked_unitary, run
from torchbdris.nn.arguments import note_constructors
from torchbdris.nn.ascent import joint_ascent
from torchbdris.nn.iterations import ALGORITHMS, Iterates
from torchbdris.objectives.base import Objective
from torchbdris.objectives.choice import chosen, is_capacity
from torchbdris.objectives.forms import Form
from torchbdris.solvers.starts.surfaces import TIE_WEIGHT, direct_target, tie_break

# What the tensors of one layer weigh when they are empty.
_LAYER_BYTES = 2**13


class UnrolledSolver(nn.Module):
    """`layers` iterations from the low-complexity start, differentiable in the steps, the channel and the start.

    Args:
        layers: the number of iterations.
        algorithm: `"momentum"`, direct ascent on any objective, or `"mm"`, the paper's algorithm for the capacity.
        group_size: elements per block, unless a call gives its own. By default all of them.
        step: the untrained step, as a multiple of the classical one.
        momentum: the untrained momentum, for `"momentum"`.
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
        """Like `tb.solve`. `start` is a solution, or any complex `(..., M, M)`, which is projected to be feasible.

        The rates, the surface, the covariance and the precoder all carry gradients. A fixed depth makes no claim to
        have converged, so `converged` is false.
        """
        self._check_device(channel)
        architecture = asked_for(architecture, group_size) or Groups(self.group_size)
        problem = pose(channel, power, noise, architecture, chosen(objective, allocation), start)
        if not is_symmetric_groups(problem.architecture):
            raise ValueError(
                f"{type(self).__name__} moves symmetric, lossless groups only, and cannot serve {architecture}. Use "
                "tb.solve, or project the model's surface with method='fixed'"
            )
        config = {"model": type(self).__name__, **self._arguments()}
        config["allocation"] = problem.objective.describe().get("allocation", allocation)
        optimise = partial(self._optimise, objective=problem.objective, warm=start is not None)
        if not type(self).__module__.startswith(__package__):
            optimise = checked_unitary(optimise)  # type: ignore[assignment]
        return run(problem, optimise, config, "all", layers=self.layers)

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
        target, steps = self._configure(link)
        iterates = ALGORITHMS[self.algorithm](link if warm else _aimed(link, target), uniform, steps)
        if warm:
            # Fixed steps can overshoot, and a warm start never ends below where it began.
            reached, _ = rate_and_slope(iterates.links[-1].equivalent().detach(), uniform)
            iterates.links[-1] = trees.choose(reached < iterates.rates[0], link, iterates.links[-1])
        return iterates

    def _optimise(self, design: Design, objective: Form, warm: bool) -> Outcome:
        # Among resonances, fixed steps overshoot. Those for any objective are undone if they do.
        if not is_capacity(objective) or not design.link.linear:
            own = type(self)._iterate is not UnrolledSolver._iterate and type(self)._ascend is UnrolledSolver._ascend
            if own or self.algorithm == "mm":
                raise ValueError(
                    f"{type(self).__name__}(algorithm={self.algorithm!r}) maximises the capacity only, and cannot "
                    f"serve {objective if design.link.linear else 'a coupled channel with groups'}"
                )
            return self._ascend(design, objective, warm)
        links, rates = self._iterate(design.link, objective.uniform, warm)
        iterations = torch.full_like(rates[0], self.layers, dtype=torch.long)
        # The last entry of a history is a placeholder for the final rate.
        return Outcome(links[-1].Q, torch.stack([*rates, rates[-1]], 1), iterations, iterations < 0)

    def _ascend(self, design: Design, objective: Form, warm: bool) -> Outcome:
        # The networks and the start leave out the coupling between groups. The steps do not.
        link, outward = design.link.apart()
        target, steps = self._configure(link.separated() if link.shared else link)
        if link.shared and len(steps) > 1:
            steps = steps.unflatten(0, link.direct.shape[:2]).mean(1)
        link = design.link if warm else _aimed(link, target.reshape(link.direct.shape))
        link = link if warm or design.link.linear else design.link.turned(outward(link.Q))
        X = objective.start(link.equivalent(), design.tensors) if design.X is None else design.X
        return joint_ascent(Design(link, X, design.tensors), objective, steps)


def _aimed(link: Link, target: Tensor) -> Link:
    """The surface that maximises `Re tr(targetᴴ F Θ Gᴴ)`."""
    Z = normalised(link.sensitivity(target))
    if Z.shape[-1] > 2 * min(link.direct.shape[-2:]):
        Z = Z + TIE_WEIGHT * tie_break(link)
    return link.turned(link.groups.each(partial(project_quickly, tolerance=1e-7), Z.conj()))
