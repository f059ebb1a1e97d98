"""One batch of training, of validation or of the test."""

import dataclasses
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from torchbdris.architectures.base import Architecture
from torchbdris.architectures.groups import Groups
from torchbdris.data.solution import Solution
from torchbdris.engine.provenance import recording
from torchbdris.solvers.scoring import judged
from torchbdris.solvers.solve import solve
from torchbdris.solvers.task import Task
from torchbdris.studies.models import call_model, scored
from torchbdris.training.labels import labels


@dataclasses.dataclass
class Batch(Task):
    """What a loss or a metric gets beside the solution.

    Attributes:
        truth: the channels on which the model is scored, `(N, ...)`.
        seen: those that it gets, or gets a sounding of. They differ by an estimation `error`, or by ageing.
        power: in watts, one for each channel.
        noise: in watts.
        seed: that of the model's draws, and of a sounding's noise.
        weight: how much this batch counts in the mean over a validation set.
    """

    seed: Sequence[int] = (0,)
    weight: int = 1
    # Copies share these, so that the solver runs once for a validation set.
    _references: dict[str, float] = dataclasses.field(default_factory=dict, repr=False)

    @property
    def group_size(self) -> Any:
        return self.architecture.sizes if isinstance(self.architecture, Groups) else None

    @cached_property
    def label(self) -> Solution:
        """`tb.training.labels` of the true channels. The solver runs when this is first read."""
        return labels(self.truth, self.power, self.noise, objective=self.objective, architecture=self.architecture)

    def solved_by(self, model: nn.Module) -> Solution:
        """What the model's surface and precoder achieve on the true channel."""
        with recording(self.is_exact):
            return scored(call_model(model, self), self, model)

    def probe(self, model: nn.Module) -> Any:
        """What a model on the CPU returns."""
        return call_model(model, self.to(torch.device("cpu")))

    def reference(self, group_size: int) -> float:
        """The mean value of `tb.solve`, on the exact channel if a model gets pilots.

        `group_size` is for a batch that leaves the architecture to the model.
        """
        size = min(group_size, max(self.truth.surfaces))
        fits = all(elements % size == 0 for elements in self.truth.surfaces)
        architecture: Architecture = self.architecture or Groups(size if fits else None)
        if (key := repr(architecture)) not in self._references:
            channel = self.seen if self.pilots is None else self.truth
            solution = solve(channel, self.power, self.noise, objective=self.objective, architecture=architecture)
            self._references[key] = (solution if channel is self.truth else judged(solution, self)).value.mean().item()
        return self._references[key]

    def to(self, device: torch.device) -> "Batch":
        if self.truth.device == device:
            return self
        truth = self.truth.to(device)
        seen = truth if self.seen is self.truth else self.seen.to(device)
        power, error = (x.to(device) if isinstance(x, Tensor) else x for x in (self.power, self.error))
        return dataclasses.replace(self, truth=truth, seen=seen, power=power, error=error)  # type: ignore[arg-type]
