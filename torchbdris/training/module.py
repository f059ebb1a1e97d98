"""Training a model on the objective itself, without labels."""

import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import lightning
import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from torchbdris.core.seeding import seeded
from torchbdris.data.checks import check_choice, check_number
from torchbdris.nn.checkpoint import FORMAT_VERSION, describe, uncompiled
from torchbdris.nn.unrolled import UnrolledSolver
from torchbdris.training import attributes
from torchbdris.training.data import Batch
from torchbdris.training.schedules import Schedule, check_length, cosine_decay, scheduler_for

Scores = dict[str, float]

# The frequency of a schedule that Lightning keeps in its checkpoints, but that we step.
_NEVER = sys.maxsize


@torch.no_grad()
def score(model: nn.Module, batch: Batch) -> Scores:
    """The mean rate and value on a held-out batch, and how far that value is below `tb.solve`'s."""
    with seeded(batch.seed, batch.truth.device):
        solution = batch.solved_by(model)
    value = solution.value.mean().item()
    return {"rate": solution.rate.mean().item(), "value": value, "gap": batch.reference(solution.group_size) - value}


def mean_scores(scores: Sequence[Scores]) -> Scores:
    return {name: sum(each[name] for each in scores) / len(scores) for name in scores[0]}


class RateTraining(lightning.LightningModule):
    """Maximises the mean `value` of any module that maps `(channel, power, noise)` to a `Solution`, a `theta`, or
    `(theta, precoder)`. What it returns is scored on the true channel.

    The random draws of a step depend on the batch alone, so a resumed run repeats those of an unbroken one.

    It logs `rate` and `value` under `train/`, `val/` and `test/`, and the last two also have the `gap` to `tb.solve`,
    which gets the exact channel where the model gets pilots. `tb.load_model` opens its checkpoints.

    Args:
        config: plain data to store in checkpoints.
        step_rate: the learning rate of the unrolled blocks' steps. `None` leaves it to the optimiser.
        network_rate: that of all other parameters, likewise.
        optimiser: maps parameter groups to an optimiser.
        schedule: maps the optimiser, and `total_steps` if it takes that, to a scheduler. `None` keeps the rates.
        interval: whether the schedule advances each `"step"` or each `"epoch"`.
    """

    def __init__(
        self,
        model: nn.Module,
        config: dict[str, Any] | None = None,
        *,
        step_rate: float | None = 0.03,
        network_rate: float | None = 0.003,
        optimiser: Callable[..., Optimizer] = torch.optim.Adam,
        schedule: Schedule | None = cosine_decay,
        interval: str = "step",
    ) -> None:
        super().__init__()
        if not isinstance(model, nn.Module) or not any(each.requires_grad for each in model.parameters()):
            raise ValueError(f"a model to train must be a torch.nn.Module with parameters; got {type(model).__name__}")
        self.model, self.config = model, config or {}
        self._rates = [
            {} if rate is None else {"lr": check_number(rate, f"optimiser.{name}", 0)}
            for name, rate in (("step_rate", step_rate), ("network_rate", network_rate))
        ]
        self._optimiser, self._schedule = optimiser, schedule
        self._interval = check_choice(interval, "schedule.interval", ("step", "epoch"))
        self.curve: list[Scores] = []
        self._scores: list[Scores] = []
        self._untrained, self._seeding = attributes.snapshot(uncompiled(model)), ExitStack()
        self._example: Batch | None = None
        # How many times our schedule advances in the whole run, and did in the run that is resumed.
        self._length: Any = None
        self._resumed_length: int | None = None

    def forward(self, *arguments: Any, **keywords: Any) -> Any:
        return self.model(*arguments, **keywords)

    def on_train_start(self) -> None:
        if self._schedule is not None and self._length is not None:
            scheduler = self.trainer.lr_scheduler_configs[0].scheduler
            check_length(self._schedule, scheduler, self._new_optimiser, self._length, self._resumed_length)

    def on_train_batch_start(self, batch: Batch, index: int) -> None:
        self._seeding.enter_context(seeded(batch.seed, self.device))

    def on_train_batch_end(self, outputs: Any, batch: Batch, index: int) -> None:
        self._seeding.close()
        self._example = batch

    def training_step(self, batch: Batch, index: int) -> Tensor:
        solution = batch.solved_by(self.model)
        if not solution.value.requires_grad:
            raise ValueError(
                f"the surface that {type(uncompiled(self.model)).__name__}.forward returns has no gradient, so "
                "there is nothing to train. That of tb.solve has none; use tb.nn.UnrolledSolver or tb.nn.Projection"
            )
        means = {"train/rate": solution.rate.mean(), "train/value": solution.value.mean()}
        each_step = self.trainer.log_every_n_steps < self.trainer.num_training_batches  # type: ignore[attr-defined]
        self.log_dict(means, on_step=each_step, on_epoch=not each_step, batch_size=1, sync_dist=not each_step)
        return -means["train/value"]

    def _held_out_step(self, batch: Batch, prefix: str) -> Scores:
        scores = score(self.model, batch)
        for name, value in scores.items():
            tensor = torch.tensor(value, dtype=torch.float64, device=self.device)
            self.log(f"{prefix}/{name}", tensor, batch_size=1, sync_dist=True)
        return scores

    def validation_step(self, batch: Batch, index: int) -> None:
        self._scores.append(self._held_out_step(batch, "val"))

    def test_step(self, batch: Batch, index: int) -> None:
        self._held_out_step(batch, "test")

    def on_validation_epoch_end(self) -> None:
        if not self.trainer.sanity_checking:
            self.curve.append({"step": self.global_step, **mean_scores(self._scores)})
            # Lightning would step a plateau schedule after the checkpoint, so a resumed run would miss that step.
            for config in self.trainer.lr_scheduler_configs if self.trainer.state.fn == "fit" else ():
                if isinstance(config.scheduler, ReduceLROnPlateau) and config.frequency == _NEVER:
                    config.scheduler.step(self.curve[-1]["gap" if config.scheduler.mode == "min" else "value"])
        self._scores.clear()

    def _new_optimiser(self) -> Optimizer:
        steps = [block.steps for block in self.model.modules() if isinstance(block, UnrolledSolver)]
        networks = [each for each in self.model.parameters() if not any(each is own for own in steps)]
        return self._optimiser(
            [{"params": group, **rate} for group, rate in zip((steps, networks), self._rates, strict=True)]
        )

    def configure_optimizers(self) -> Any:
        optimiser = self._new_optimiser()
        if self._schedule is None:
            return optimiser
        self._length = self.trainer.estimated_stepping_batches if self._interval == "step" else self.trainer.max_epochs
        scheduler = scheduler_for(self._schedule, optimiser, self._length)
        options: dict[str, Any] = {"interval": self._interval}
        if isinstance(scheduler, ReduceLROnPlateau):
            options = {"interval": "epoch", "monitor": "val/gap", "frequency": _NEVER}
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": scheduler, **options}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        model = uncompiled(self.model)
        checkpoint.update(config=self.config, curve=self.curve, attributes=attributes.changed(model, self._untrained))
        checkpoint["schedule_length"], loop = self._length, checkpoint.get("loops", {}).get("fit_loop")
        if loop and 0 < loop["epoch_loop.batch_progress"]["current"]["ready"] < self.trainer.num_training_batches:
            # Lightning counts an epoch that `max_steps` or a time limit cut short as done, and would skip its rest.
            for counts in loop["epoch_progress"].values():
                counts["processed"] = counts["completed"] = counts["started"] - 1
        try:
            checkpoint.update(describe(model, probe=self._example.probe if self._example else None))
        except ValueError as error:
            checkpoint.update(format_version=FORMAT_VERSION, model={}, weights=model.state_dict(), refusal=str(error))
            warnings.warn(f"tb.load_model will not open this checkpoint: {error}", stacklevel=1)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.curve, self._resumed_length = checkpoint["curve"], checkpoint.get("schedule_length")
        attributes.restore(uncompiled(self.model), checkpoint.get("attributes", {}))
