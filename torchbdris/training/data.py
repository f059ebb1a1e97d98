"""Batches for training, each a pure function of the seed, the process and the step."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import lightning
import numpy as np
import torch
from torch import Tensor, nn

from torchbdris.architectures.base import Architecture
from torchbdris.architectures.choice import asked_for
from torchbdris.data.channel import Channel, check_channel
from torchbdris.data.checks import check_group_size, check_integer, check_keywords, checked_watts
from torchbdris.data.solution import Solution
from torchbdris.objectives.base import Objective
from torchbdris.objectives.choice import chosen, is_constrained
from torchbdris.scenarios.estimation import noisy_estimate
from torchbdris.scenarios.ranges import check_one_imperfection, error_range, pilot_range, power_range
from torchbdris.scenarios.scenario import Scenario, varied
from torchbdris.scenarios.splits import split
from torchbdris.solvers.scoring import judged
from torchbdris.solvers.solve import solve
from torchbdris.solvers.task import Task
from torchbdris.studies.models import call_model
from torchbdris.studies.users import matched

# Part of every seed, so that the three sets never share a channel with each other or with `Scenario.sample(seed=n)`.
_STREAMS = {"train": 1, "validation": 2, "test": 3}
_MODEL_STREAM = 4


@dataclasses.dataclass
class Batch:
    """The model gets `seen`, which is `truth` unless there is an estimation `error`; or with `pilots`, a sounding.

    `seed` is that of the model's draws, and of the sounding's noise.
    """

    truth: Channel
    seen: Channel
    power: Tensor
    noise: float
    error: Tensor | None
    objective: Objective
    group_size: int | None
    seed: Sequence[int] = (0,)
    _references: dict[int, float] = dataclasses.field(default_factory=dict)
    pilots: int | None = None

    @property
    def task(self) -> Task:
        return Task(*(getattr(self, name) for name in Task._fields))

    @property
    def architecture(self) -> Architecture | None:
        return asked_for(None, self.group_size)

    def solved_by(self, model: nn.Module) -> Solution:
        """What the model's surface and precoder achieve on the true channel."""
        return judged(call_model(model, self.task), self.task, model)

    def probe(self, model: nn.Module) -> Any:
        """What a model on the CPU returns."""
        return call_model(model, self.to(torch.device("cpu")).task)

    def reference(self, group_size: int) -> float:
        """The mean value of `tb.solve` on `seen`, with pilots too. `group_size` is for a batch that has none."""
        size = self.group_size or min(group_size, max(self.truth.surfaces))
        size = size if all(elements % size == 0 for elements in self.truth.surfaces) else 0
        if size not in self._references:
            solution = solve(self.seen, self.power, self.noise, objective=self.objective, group_size=size or None)
            self._references[size] = (
                (solution if self.error is None else judged(solution, self.task)).value.mean().item()
            )
        return self._references[size]

    def to(self, device: torch.device) -> "Batch":
        truth = self.truth.to(device)
        seen, error = (truth, None) if self.error is None else (self.seen.to(device), self.error.to(device))
        return dataclasses.replace(self, truth=truth, seen=seen, power=self.power.to(device), error=error)


class ChannelData(lightning.LightningDataModule):
    """Fresh simulated channels, or given ones, with fixed validation and test sets.

    Args:
        source: a scenario to draw from, or channels to split 80/10/10.
        power: one, or the lowest and highest; each channel gets its own, uniform in decibels. By default from 35 dB
            below the scenario's to 5 dB above.
        noise: by default the scenario's.
        objective: what the model is asked for and trained on. By default the capacity.
        held_out: the number of simulated validation channels, and of test channels.
        estimation_error: one multiple, or the lowest and highest; each channel gets its own, uniformly.
        pilots: the model gets a sounding with this many patterns; or the fewest and most, and each training batch gets
            its own number, uniform in its logarithm. Validation uses both ends and the middle.
        group_sizes: each training batch uses one of these, and validation uses all. `None` leaves it to the model.
        vary: scenario parameters, each with values of which a training batch uses one.
    """

    def __init__(
        self,
        source: Scenario | Channel,
        *,
        power: float | str | Sequence[float | str] | None = None,
        noise: float | str | None = None,
        objective: Objective | None = None,
        seed: int = 0,
        batch_size: int = 64,
        steps_per_epoch: int = 100,
        held_out: int = 1024,
        estimation_error: float | str | Sequence[float | str] = 0,
        group_sizes: Sequence[int | None] | int | None = None,
        vary: Mapping[str, Sequence[Any]] | None = None,
        pilots: int | Sequence[int] | None = None,
    ) -> None:
        super().__init__()
        self.objective, self.vary, self.seed = chosen(objective), vary or {}, check_integer(seed, "seed", 0)
        if is_constrained(self.objective):
            raise ValueError(
                f"training maximises the value alone, so it cannot serve {objective}: a model would learn to break "
                "the constraints. Put a penalty into the value of an objective of your own"
            )
        if isinstance(source, Scenario):
            self.source: Scenario | dict[str, Channel] = source
            noise = source.noise if noise is None else noise
        elif power is None or noise is None:
            raise ValueError("with channels of your own, power and noise must be given")
        elif self.vary:
            raise ValueError("data.vary changes the scenario, so it does not apply to a file; set data.vary=null")
        else:
            self.source = split(check_channel(source), self.objective.shared)
        self.noise = checked_watts(noise, "noise", positive=True)
        self.power, self.estimation_error = power_range(power, source), error_range(estimation_error)
        self.pilots = pilot_range(pilots)
        check_one_imperfection(max(self.estimation_error), pilots)
        self.group_sizes = (list(group_sizes) if isinstance(group_sizes, Sequence) else [group_sizes]) or [None]
        self.batch_size = check_integer(batch_size, "data.batch_size")
        self.steps_per_epoch = check_integer(steps_per_epoch, "data.steps_per_epoch")
        self.held_out = check_integer(held_out, "data.held_out")
        if not isinstance(self.vary, Mapping):
            raise ValueError(f"data.vary must map scenario parameters to lists of values; got {vary!r}")
        check_keywords(Scenario, self.vary, "data.vary")
        for name, values in self.vary.items():
            if not isinstance(values, list | tuple) or not values:
                raise ValueError(f"data.vary.{name} must be a list of values; got {values!r}")
            for value in values:
                dataclasses.replace(source, **{name: value})  # type: ignore[type-var]
        for elements in [source.elements, *self.vary.get("elements", [])]:
            for size in self.group_sizes:
                check_group_size(size, elements)

    def training_batch(self, rank: int, step: int) -> Batch:
        seed = (self.seed, _STREAMS["train"], rank, step)
        rng, objective = np.random.default_rng(seed), self.objective
        if isinstance(self.source, Scenario):
            changes = {name: values[int(rng.integers(len(values)))] for name, values in self.vary.items()}
            objective, scenario = matched(objective, varied(self.source, changes))
            truth = scenario.sample(self.batch_size, seed=seed)
        else:
            channels = self.source["train"]
            truth = channels[torch.from_numpy(rng.integers(len(channels), size=self.batch_size))]
        batch = self._batch(truth, objective, self.group_sizes[step % len(self.group_sizes)], rng, seed)
        return dataclasses.replace(batch, pilots=self._pilots_at(rng.uniform()))

    def held_out_batches(self, name: str) -> list[Batch]:
        """The validation or the test set, for each group size and number of pilots. The run's seed leaves it alone."""
        seed, objective = (0, _STREAMS[name]), self.objective
        if isinstance(self.source, Scenario):
            objective, scenario = matched(objective, self.source)
            truth = scenario.sample(self.held_out, seed=seed)
        else:
            truth = self.source[name]
        batches = [self._batch(truth, objective, size, np.random.default_rng(seed), seed) for size in self.group_sizes]
        counts = dict.fromkeys(map(self._pilots_at, (0, 0.5, 1)))
        return [dataclasses.replace(batch, pilots=count) for batch in batches for count in counts]

    def _pilots_at(self, share: float) -> int | None:
        return None if self.pilots is None else round(self.pilots[0] * (self.pilots[1] / self.pilots[0]) ** share)

    def _batch(
        self,
        truth: Channel,
        objective: Objective,
        group_size: int | None,
        rng: np.random.Generator,
        seed: Sequence[int],
    ) -> Batch:
        shape = (len(truth), *[1] * (len(truth.batch_shape) - 1))
        low, high = self.power
        power = torch.from_numpy(low * (high / low) ** rng.uniform(size=shape))
        if not max(self.estimation_error):
            return Batch(truth, truth, power, self.noise, None, objective, group_size, (*seed, _MODEL_STREAM))
        error = torch.from_numpy(rng.uniform(self.estimation_error[0], self.estimation_error[1], shape))
        seen = noisy_estimate(truth, error, seed=int(rng.integers(2**62)))
        return Batch(truth, seen, power, self.noise, error, objective, group_size, (*seed, _MODEL_STREAM))

    def train_dataloader(self) -> "_Epoch":
        return _Epoch(self)

    @cached_property
    def validation(self) -> list[Batch]:
        return self.held_out_batches("validation")

    def val_dataloader(self) -> "_Whole":
        return _Whole(self.validation)

    def test_dataloader(self) -> "_Whole":
        return _Whole(self.held_out_batches("test"))

    def transfer_batch_to_device(self, batch: Batch, device: torch.device, dataloader_idx: int) -> Batch:
        return batch.to(device)


class _Epoch:
    """The batches of the trainer's current epoch and process, so that none repeats, whatever the trainer's options."""

    def __init__(self, data: ChannelData) -> None:
        self._data = data

    def __len__(self) -> int:
        return self._data.steps_per_epoch

    def state_dict(self) -> dict[str, Any]:
        """Tells Lightning that an epoch can be resumed midway. The trainer's own progress is all the state."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        pass

    def __iter__(self) -> Iterator[Batch]:
        trainer = self._data.trainer
        epoch, rank = (trainer.current_epoch, trainer.global_rank) if trainer else (0, 0)
        done = trainer.fit_loop.epoch_loop.batch_progress.current.ready if trainer else 0  # Before a resume.
        for step in range(epoch * len(self) + done, (epoch + 1) * len(self)):
            yield self._data.training_batch(rank, step)


@dataclasses.dataclass
class _Whole:
    """Batches that every process sees. Lightning would deal a `DataLoader` out among them."""

    batches: list[Batch]

    def __len__(self) -> int:
        return len(self.batches)

    def __iter__(self) -> Iterator[Batch]:
        return iter(self.batches)
