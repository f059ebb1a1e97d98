"""Batches for training, each a pure function of the seed, the process and the step."""

import dataclasses
import itertools
import math
from collections import Counter, UserList
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, cast

import lightning
import numpy as np
import torch

from torchbdris.architectures.base import Architecture
from torchbdris.architectures.choice import asked_for
from torchbdris.data.channel import Channel, check_channel
from torchbdris.data.checks import check_group_size, check_integer, checked_watts
from torchbdris.objectives.base import Objective
from torchbdris.scenarios.datasets import (
    check_one_imperfection,
    error_range,
    pilot_range,
    pilot_settings,
    power_range,
    split,
    varied,
)
from torchbdris.scenarios.estimation import aged_by_seed, noisy_estimate, optional_correlations
from torchbdris.scenarios.scenario import Scenario
from torchbdris.solvers.task import Task
from torchbdris.studies.origins import matched

# Part of every seed, so that the three sets never share a channel with each other or with `Scenario.sample(seed=n)`.
_STREAMS = {"train": 1, "validation": 2, "test": 3}
_MODEL_STREAM = 4
# Each combination of the varied parameters is a batch of its own, so a validation set takes no more than these.
_MOST_COMBINATIONS = 64


class ChannelData(lightning.LightningDataModule):
    """A Lightning data module of simulated or given channels, with fixed validation and test sets.

    Simulated batches are always fresh. Powers are in watts, or are text such as `"0dBm"`.

    Args:
        source: a scenario to draw from, or channels to split 80/10/10.
        power: one, or the lowest and highest; each channel gets its own, uniform in decibels. By default from 35 dB
            below the scenario's to 5 dB above.
        noise: by default the scenario's.
        objective: what the model is asked for and trained on. By default the sum rate of the channels' users.
        sharing: as in `tb.solve`. By default subcarriers share one surface.
        held_out: the number of simulated validation channels, and of test channels.
        estimation_error: one multiple, or the lowest and highest; each channel gets its own, uniformly.
        pilots: the model gets a sounding with this many patterns; or the fewest and most, and each training batch gets
            its own number, uniform in its logarithm. Validation uses both ends and the middle.
        group_sizes: each training batch uses one of these, and validation uses all. `None` leaves it to the model.
        architecture: one of `tb.architectures`, in place of `group_sizes`.
        vary: scenario parameters, each with values of which a training batch uses one. A value that is a mapping
            sets several parameters together, under a name of your choice. The held-out channels are shared out among
            the combinations, in the proportions that training draws them in.
        pilot_power: that of a pilot symbol. By default each channel's own power.
        precoder_pilots: how many of the `pilots` sound the surface that the model has designed, for its precoder.
        time_correlation: below 1, the channel ages between what the model sees and what it is scored on.

    Where `vary` has more than 64 combinations, the held-out sets take 64 that still cover every value. Each is a batch
    of its own, so a metric such as a minimum is the mean of the batches' minima.

    Example:
        >>> data = tb.training.ChannelData(tb.Scenario(elements=8), power="0dBm", batch_size=16)
        >>> next(iter(data.train_dataloader())).truth.F.shape
        torch.Size([16, 4, 8])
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
        architecture: Architecture | None = None,
        pilot_power: float | str | None = None,
        precoder_pilots: int | None = None,
        time_correlation: float | Sequence[float] | None = None,
        sharing: str | None = None,
    ) -> None:
        super().__init__()
        self.vary, self.seed = vary or {}, check_integer(seed, "seed", 0)
        self._asked = objective, sharing
        self.objective, origin = matched(
            source if isinstance(source, Scenario) else check_channel(source), *self._asked
        )
        if self.objective.constrained:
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
            self.source = split(cast(Channel, origin), self.objective.shared)
        self.noise = checked_watts(noise, "noise", positive=True)
        self.power, self.estimation_error = power_range(power, source), error_range(estimation_error)
        self.pilots = pilot_range(pilots)
        check_one_imperfection(max(self.estimation_error), pilots)
        sounding = {"pilot_power": pilot_power, "precoder_pilots": precoder_pilots}
        self._sounding = pilot_settings(sounding, self.pilots[0] if self.pilots else None, "data.")
        self.time_correlation = optional_correlations(time_correlation, "data.time_correlation")
        self.group_sizes = (list(group_sizes) if isinstance(group_sizes, Sequence) else [group_sizes]) or [None]
        self.batch_size = check_integer(batch_size, "data.batch_size")
        self.steps_per_epoch = check_integer(steps_per_epoch, "data.steps_per_epoch")
        self.held_out = check_integer(held_out, "data.held_out")
        if not isinstance(self.vary, Mapping):
            raise ValueError(f"data.vary must map scenario parameters to lists of values; got {vary!r}")
        for name, values in self.vary.items():
            if not isinstance(values, list | tuple) or not values:
                raise ValueError(f"data.vary.{name} must be a list of values; got {values!r}")
        sources = [varied(cast(Scenario, source), each) for each, _ in combinations(self.vary)] if self.vary else []
        for each, size in itertools.product([source, *sources], self.group_sizes):
            check_group_size(size, each.elements)
        self._architectures = [asked_for(architecture, size) for size in self.group_sizes]
        self._held_out_varies = True

    def training_batch(self, rank: int, step: int) -> Task:
        seed = (self.seed, _STREAMS["train"], rank, step)
        rng, objective = np.random.default_rng(seed), self.objective
        if isinstance(self.source, Scenario):
            changes = {name: values[int(rng.integers(len(values)))] for name, values in self.vary.items()}
            objective, scenario = matched(varied(self.source, changes), *self._asked)
            truth = scenario.sample(self.batch_size, seed=seed)
        else:
            channels = self.source["train"]
            truth = channels[torch.from_numpy(rng.integers(len(channels), size=self.batch_size))]
        batch, architecture = self._batch(truth, objective, rng, seed), step % len(self._architectures)
        return dataclasses.replace(
            batch, architecture=self._architectures[architecture], pilots=self._pilots_at(rng.uniform())
        )

    def held_out_batches(self, name: str) -> list[Task]:
        """The validation or the test set, for each group size and number of pilots. The run's seed leaves it alone."""
        batches, counts = list(self._held_out(name)), dict.fromkeys(map(self._pilots_at, (0, 0.5, 1)))
        return [
            dataclasses.replace(batch, architecture=architecture, pilots=count)
            for architecture, count, batch in itertools.product(self._architectures, counts, batches)
        ]

    def _held_out(self, name: str) -> Iterator[Task]:
        seed: tuple[int, ...] = (0, _STREAMS[name])
        if not isinstance(self.source, Scenario):
            yield self._batch(self.source[name], self.objective, np.random.default_rng(seed), seed)
            return
        found = combinations(self.vary if self._held_out_varies else {})
        for number, (changes, weight) in enumerate(found):
            own = (*seed, 0, number) if number else seed
            objective, scenario = matched(varied(self.source, changes), *self._asked)
            truth = scenario.sample(math.ceil(self.held_out * weight / sum(n for _, n in found)), seed=own)
            yield dataclasses.replace(self._batch(truth, objective, np.random.default_rng(own), own), weight=weight)

    def _pilots_at(self, share: float) -> int | None:
        return None if self.pilots is None else round(self.pilots[0] * (self.pilots[1] / self.pilots[0]) ** share)

    def _batch(self, channel: Channel, objective: Objective, rng: np.random.Generator, seed: Sequence[int]) -> Task:
        shape = (len(channel), *[1] * (len(channel.batch_shape) - 1))
        low, high = self.power
        power, seen, error = torch.from_numpy(low * (high / low) ** rng.uniform(size=shape)), channel, None
        if max(self.estimation_error):
            error = torch.from_numpy(rng.uniform(self.estimation_error[0], self.estimation_error[1], shape))
            seen = noisy_estimate(channel, error, seed=int(rng.integers(2**62)))
        truth = aged_by_seed(channel, self.time_correlation, seed)
        return Task(
            truth, seen, power, self.noise, objective, error=error, seed=(*seed, _MODEL_STREAM), **self._sounding
        )

    def state_dict(self) -> dict[str, Any]:
        return {"held_out_varies": self._held_out_varies}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """A resumed run keeps its validation set, since its best score must stay comparable."""
        self._held_out_varies = state_dict["held_out_varies"]
        vars(self).pop("validation", None)

    def train_dataloader(self) -> "_Epoch":
        return _Epoch(self)

    @cached_property
    def validation(self) -> list[Task]:
        return self.held_out_batches("validation")

    def val_dataloader(self) -> UserList[Task]:
        # Every process sees all. Lightning would deal a `DataLoader` out, and take a list for several loaders.
        return UserList(self.validation)

    def test_dataloader(self) -> UserList[Task]:
        return UserList(self.held_out_batches("test"))

    def transfer_batch_to_device(self, batch: Task, device: torch.device, dataloader_idx: int) -> Task:
        return batch.to(device)


def combinations(vary: Mapping[str, Sequence[Any]]) -> list[tuple[dict[str, Any], int]]:
    """Return each combination of the values, and how often it occurs.

    Where there are too many, it is a Latin hypercube of them, which has every value in its right proportion.
    """
    columns = [[values.index(x) for x in values] for values in vary.values()]
    rows: Any = itertools.product(*columns)
    if math.prod(len(set(column)) for column in columns) > _MOST_COMBINATIONS:
        count, rng = max(_MOST_COMBINATIONS, *map(len, columns)), np.random.default_rng(0)
        rows = zip(*([x[i * len(x) // count] for i in rng.permutation(count)] for x in columns), strict=True)
    return [
        ({name: values[i] for (name, values), i in zip(vary.items(), row, strict=True)}, weight)
        for row, weight in Counter(rows).items()
    ]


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

    def __iter__(self) -> Iterator[Task]:
        trainer = self._data.trainer
        epoch, rank = (trainer.current_epoch, trainer.global_rank) if trainer else (0, 0)
        done = trainer.fit_loop.epoch_loop.batch_progress.current.ready if trainer else 0  # Before a resume.
        for step in range(epoch * len(self) + done, (epoch + 1) * len(self)):
            yield self._data.training_batch(rank, step)
