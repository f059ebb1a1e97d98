"""What training computes for one batch: the model's solution, the solver's value, and the label."""

from torch import nn

from torchbdris.architectures.groups import Groups
from torchbdris.data.solution import Solution
from torchbdris.solvers.outputs import score_output
from torchbdris.solvers.solve import solve
from torchbdris.solvers.task import Task
from torchbdris.studies.methods import call_model, observed, scored
from torchbdris.training.labels import labels


def solve_task(task: Task, model: nn.Module) -> Solution:
    """Run `model`, and return what its surface and its precoder achieve on the true channel."""
    seen = observed(task, model)
    return scored(call_model(model, task, seen), task, seen, model)


def reference_value(task: Task, group_size: int) -> float:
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


def label_of(task: Task) -> Solution:
    """Return `tb.training.labels` of the true channels. The solver runs once for each task."""
    if "_label" not in vars(task):
        options = {"objective": task.objective, "architecture": task.architecture}
        vars(task)["_label"] = labels(task.truth, task.power, task.noise, **options)
    return vars(task)["_label"]
