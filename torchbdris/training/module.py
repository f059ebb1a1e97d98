"""Training a model on the objective itself, or on a loss of the user's."""

import inspect
import math
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from numbers import Real
from typing import Any

import lightning
import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler, ReduceLROnPlateau

from torchbdris.architectures.groups import Groups
from torchbdris.core.internals import ORIGINAL_MODULE
from torchbdris.core.seeding import seeded
from torchbdris.data.checks import check_choice, check_number
from torchbdris.data.solution import Solution
from torchbdris.nn import attributes
from torchbdris.nn.checkpoint import FORMAT_VERSION, describe, uncompiled
from torchbdris.nn.layers import GeodesicStep
from torchbdris.nn.unrolled import UnrolledSolver
from torchbdris.solvers.outputs import score_output
from torchbdris.solvers.solve import solve
from torchbdris.solvers.task import Task
from torchbdris.studies.methods import call_model, observed, scored

Scores = dict[str, float]
Metric = Callable[[Solution, Task], Any]
Schedule = Callable[..., LRScheduler]

# The frequency of a schedule that Lightning keeps in its checkpoints, but that we step.
_NEVER = sys.maxsize
_PRECISIONS = ("32-true", "64-true", "bf16-mixed", "16-mixed")
_OUR_SCORES = ("rate", "value", "gap", "loss", "step")


def cosine_decay(optimiser: Optimizer, total_steps: int) -> LRScheduler:
    """Return a scheduler that lowers the learning rates to zero over `total_steps`, along half a cosine.

    Example:
        >>> optimiser = torch.optim.Adam(tb.nn.UnrolledSolver(2).parameters(), lr=0.03)
        >>> tb.training.cosine_decay(optimiser, total_steps=100).get_last_lr()
        [0.03]
    """
    return LambdaLR(optimiser, lambda step: (1 + math.cos(math.pi * step / max(total_steps, 1))) / 2)


def _takes_total_steps(schedule: Schedule) -> bool:
    return "total_steps" in inspect.signature(schedule).parameters.keys() - getattr(schedule, "keywords", {}).keys()


def mean_scores(scores: Sequence[tuple[Scores, int]]) -> Scores:
    """Return the weighted means of the scores. Each comes with the weight of its batch."""
    total = sum(weight for _, weight in scores)
    return {name: sum(each[name] * weight for each, weight in scores) / total for name in scores[0][0]}


class RateTraining(lightning.LightningModule):
    """A Lightning module that trains any model to maximise the objective, or to minimise a loss of yours.

    The model maps `(channel, power, noise)` to a `Solution`, a `theta` `(N, M, M)`, or `(theta, precoder)`.

    What the module returns is scored on the true channel. The random draws of a step depend on the batch alone, so a
    resumed run repeats those of an unbroken one.

    It logs `loss`, `rate`, `value` and the metrics under `train/`, `val/` and `test/`. The last two also have the
    `gap` to `tb.solve`, which gets the exact channel where the model gets pilots. `tb.load_model` opens its
    checkpoints.

    Args:
        config: plain data to store in checkpoints.
        loss: maps the scored solution and the `Task` to a real tensor, whose mean is minimised. By default it is
            minus the solution's `value`.
        metrics: functions like `loss`, by the names to log their means under.
        step_rate: the learning rate of the steps of each `UnrolledSolver` and `GeodesicStep`.
            `None` leaves it to the optimiser.
        network_rate: that of all other parameters, likewise.
        optimiser: maps parameter groups to an optimiser.
        schedule: maps the optimiser, and `total_steps` if it takes that, to a scheduler. `None` keeps the rates.
        interval: whether the schedule advances each `"step"` or each `"epoch"`.

    Example:
        >>> module = tb.training.RateTraining(tb.nn.UnrolledSolver(2), optimiser=torch.optim.AdamW, schedule=None)
        >>> sorted(module.score(tb.training.ChannelData(tb.Scenario(elements=8), held_out=4).validation[0]))
        ['gap', 'loss', 'rate', 'value']
    """

    def __init__(
        self,
        model: nn.Module,
        config: dict[str, Any] | None = None,
        *,
        loss: Metric | None = None,
        metrics: Mapping[str, Metric] | None = None,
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
        self._own = _check_functions(loss, {} if metrics is None else metrics)
        # As submodules, they follow the device, and their parameters are trained and kept in checkpoints.
        self.criteria = nn.ModuleList(each for each in self._own.values() if isinstance(each, nn.Module))
        self._rates = [
            {} if rate is None else {"lr": check_number(rate, f"optimiser.{name}", 0)}
            for name, rate in (("step_rate", step_rate), ("network_rate", network_rate))
        ]
        self._optimiser, self._schedule = optimiser, schedule
        self._interval = check_choice(interval, "schedule.interval", ("step", "epoch"))
        self.curve: list[Scores] = []
        self._scores: list[tuple[Scores, int]] = []
        self._untrained, self._seeding = attributes.snapshot(uncompiled(model)), ExitStack()
        self._example: Task | None = None
        # How many times our schedule advances in the whole run, and did in the run that is resumed.
        self._length: Any = None
        self._resumed_length: int | None = None
        self._resumed_steps: int | None = None

    def forward(self, *arguments: Any, **keywords: Any) -> Any:
        return self.model(*arguments, **keywords)

    def setup(self, stage: str) -> None:
        if self.trainer.strategy.root_device.type == "mps":
            raise ValueError(
                "the rates are computed in double precision, which Apple's MPS lacks. "
                'Pass accelerator="cpu" to the Trainer'
            )
        if self.trainer.precision not in _PRECISIONS:
            raise ValueError(
                f"precision={self.trainer.precision} would round the weights and the powers to three digits or fewer, "
                f"and the rates need double precision. Use one of {', '.join(_PRECISIONS)}. A mixed one runs your own "
                "layers in half precision"
            )

    def on_train_start(self) -> None:
        """Raise if the schedule cannot last for this run, and warn if it is not what an unbroken run would have."""
        if self._schedule is None or self._length is None:
            return
        scheduler, total, earlier = self.trainer.lr_scheduler_configs[0].scheduler, self._length, self._resumed_length
        name = getattr(getattr(self._schedule, "func", self._schedule), "__name__", type(scheduler).__name__)
        if total > (end := getattr(scheduler, "total_steps", math.inf)):
            raise ValueError(
                f"the schedule {name} was laid out for {end} steps, and cannot be extended to the {total} of this run. "
                "Keep the run's length, or start a new run"
            )
        if earlier is None or earlier == total:
            return
        if _takes_total_steps(self._schedule) or earlier <= getattr(scheduler, "T_max", 0) < total:
            warnings.warn(
                f"the schedule {name} was laid out for {earlier} steps, and this run has {total}. It goes on, but will "
                "not end with the weights of an unbroken run of that length",
                stacklevel=1,
            )

    def on_train_batch_start(self, batch: Task, index: int) -> None:
        self._seeding.enter_context(seeded(batch.seed, self.device))

    def on_train_batch_end(self, outputs: Any, batch: Task, index: int) -> None:
        self._seeding.close()
        self._example = batch

    def _solution(self, batch: Task) -> Solution:
        """Run the model, and return what its surface and its precoder achieve on the true channel."""
        seen = observed(batch, self.model)
        return scored(call_model(self.model, batch, seen), batch, seen, self.model)

    def _means(self, solution: Solution, batch: Task) -> dict[str, Tensor]:
        means = {"rate": solution.rate.mean(), "value": solution.value.mean(), "loss": -solution.value.mean()}
        for name, function in self._own.items():
            with torch.set_grad_enabled(torch.is_grad_enabled() and name == "loss"):
                result = function(solution, batch)
            if isinstance(result, Real):
                result = solution.value.new_tensor(float(result))
            if not isinstance(result, Tensor) or result.is_complex():
                got = f"a {result.dtype} tensor" if isinstance(result, Tensor) else type(result).__name__
                raise ValueError(f"the function for {name!r} must return a real tensor or a number; it returned {got}")
            mean = result.to(torch.promote_types(result.dtype, solution.value.dtype)).mean()
            means[name] = mean if name == "loss" else mean.detach()
        return means

    @torch.no_grad()
    def score(self, batch: Task) -> Scores:
        """The means over a held-out batch, and how far its value is below that of `tb.solve`."""
        with seeded(batch.seed, batch.truth.device):
            solution = self._solution(batch)
            means = {name: mean.item() for name, mean in self._means(solution, batch).items()}
        return means | {"gap": _reference_value(batch, solution.group_size) - means["value"]}

    def training_step(self, batch: Task, index: int) -> Tensor:
        means = self._means(self._solution(batch), batch)
        if not means["value"].requires_grad:
            raise ValueError(
                f"the surface that {type(uncompiled(self.model)).__name__}.forward returns has no gradient, so "
                "there is nothing to train. That of tb.solve has none; use tb.nn.UnrolledSolver or tb.nn.Projection"
            )
        if "loss" in self._own and not means["loss"].requires_grad:
            raise ValueError("the loss has no gradient. Compute it from the solution with torch, and detach nothing")
        if "loss" in self._own and not means["loss"].isfinite():
            raise ValueError(f"the loss is {means['loss'].item()} at step {self.global_step}, so training cannot go on")
        each_step = self.trainer.log_every_n_steps < self.trainer.num_training_batches  # type: ignore[attr-defined]
        logged = {f"train/{name}": mean for name, mean in means.items()}
        self.log_dict(logged, on_step=each_step, on_epoch=not each_step, batch_size=1, sync_dist=not each_step)
        return means["loss"]

    def _held_out_step(self, batch: Task, prefix: str) -> Scores:
        scores = self.score(batch)
        for name, value in scores.items():
            tensor = torch.tensor(value, dtype=torch.float64, device=self.device)
            self.log(f"{prefix}/{name}", tensor, batch_size=batch.weight, sync_dist=True)
        return scores

    def validation_step(self, batch: Task, index: int) -> None:
        self._scores.append((self._held_out_step(batch, "val"), batch.weight))

    def test_step(self, batch: Task, index: int) -> None:
        self._held_out_step(batch, "test")

    def on_validation_epoch_end(self) -> None:
        if not self.trainer.sanity_checking:
            point = mean_scores(self._scores)
            self.curve.append({"step": self.global_step, **point})
            # Lightning would step a plateau schedule after the checkpoint, so a resumed run would miss that step.
            for config in self.trainer.lr_scheduler_configs if self.trainer.state.fn == "fit" else ():
                if isinstance(config.scheduler, ReduceLROnPlateau) and config.frequency == _NEVER:
                    falling = point["loss" if "loss" in self._own else "gap"]
                    config.scheduler.step(falling if config.scheduler.mode == "min" else -point["loss"])
        self._scores.clear()

    def configure_optimizers(self) -> Any:
        steps = [block.steps for block in self.model.modules() if isinstance(block, UnrolledSolver)]
        if self._resumed_steps != len(steps):  # A stored optimiser may have the geodesic steps in its other group.
            steps += [block.step for block in self.model.modules() if isinstance(block, GeodesicStep)]
        trained = nn.ModuleList([self.model, self.criteria]).parameters()
        networks = [each for each in trained if not any(each is own for own in steps)]
        optimiser = self._optimiser(
            [{"params": group, **rate} for group, rate in zip((steps, networks), self._rates, strict=True)]
        )
        if self._schedule is None:
            return optimiser
        self._length = self.trainer.estimated_stepping_batches if self._interval == "step" else self.trainer.max_epochs
        length = {"total_steps": self._length} if _takes_total_steps(self._schedule) else {}
        scheduler = self._schedule(optimiser, **length)
        options: dict[str, Any] = {"interval": self._interval}
        if isinstance(scheduler, ReduceLROnPlateau):
            options = {"interval": "epoch", "monitor": "val/gap", "frequency": _NEVER}
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": scheduler, **options}}

    def _call_on_last_batch(self, model: nn.Module) -> Any:
        assert self._example is not None
        task = self._example.to(torch.device("cpu"))
        return call_model(model, task, observed(task, model))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        model = uncompiled(self.model)
        checkpoint.update(config=self.config, curve=self.curve)
        checkpoint["schedule_length"], loop = self._length, checkpoint.get("loops", {}).get("fit_loop")
        if loop and 0 < loop["epoch_loop.batch_progress"]["current"]["ready"] < self.trainer.num_training_batches:
            # Lightning counts an epoch that `max_steps` or a time limit cut short as done, and would skip its rest.
            for counts in loop["epoch_progress"].values():
                counts["processed"] = counts["completed"] = counts["started"] - 1
        try:
            checkpoint.update(describe(model, example=self._call_on_last_batch if self._example else None))
        except ValueError as error:
            checkpoint.update(format_version=FORMAT_VERSION, model={}, weights=model.state_dict(), refusal=str(error))
            warnings.warn(f"tb.load_model will not open this checkpoint: {error}", stacklevel=1)
        trained = attributes.changed(model, self._untrained)
        checkpoint["attributes"] = checkpoint.get("attributes", {}) | trained
        # A callback that averages the weights has put the ones that it validated there.
        prefix = "model." if model is self.model else f"model.{ORIGINAL_MODULE}."
        stored = checkpoint.get("state_dict", {})
        checkpoint["weights"].update({name: stored.get(prefix + name, x) for name, x in checkpoint["weights"].items()})

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.curve, self._resumed_length = checkpoint["curve"], checkpoint.get("schedule_length")
        attributes.restore(uncompiled(self.model), checkpoint.get("attributes", {}))
        for state in checkpoint.get("optimizer_states", ()):
            self._resumed_steps = len(state["param_groups"][0]["params"])


def _reference_value(task: Task, group_size: int) -> float:
    """Return the mean value of `tb.solve`, which gets the exact channel where a model gets pilots.

    `group_size` is used if the task leaves the architecture to the model.
    """
    size = min(group_size, max(task.truth.surfaces))
    fits = all(elements % size == 0 for elements in task.truth.surfaces)
    architecture = task.architecture or Groups(size if fits else None)
    if (key := repr(architecture)) not in task.references:
        channel = task.seen if task.pilots is None else task.truth
        solution = solve(channel, task.power, task.noise, objective=task.objective, architecture=architecture)
        task.references[key] = (solution if channel is task.truth else score_output(solution, task)).value.mean().item()
    return task.references[key]


def _check_functions(loss: Metric | None, metrics: Mapping[str, Metric]) -> dict[str, Metric]:
    if not isinstance(metrics, Mapping):
        raise ValueError(f"metrics must map names to functions; got {metrics!r}")
    for name in metrics.keys() & set(_OUR_SCORES):
        raise ValueError(f"training logs its own {name!r}, so give that metric another name")
    own = ({} if loss is None else {"loss": loss}) | {str(name): function for name, function in metrics.items()}
    for name, function in own.items():
        if not callable(function) or isinstance(function, type):
            raise ValueError(f"{name} must be a function of (solution, batch), or an instance; got {function!r}")
    return own
