"""The command `torchbdris train`, which trains a model with Lightning."""

import inspect
import itertools
import random
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch.callbacks import Callback
from torch import nn

from torchbdris.architectures.groups import is_symmetric_groups
from torchbdris.cli import settings, targets
from torchbdris.cli.display import print_table, short, warn
from torchbdris.cli.identity import identity_of
from torchbdris.cli.resume import BUILT, CHANGEABLE, Build, adopt, known
from torchbdris.cli.settings import Job
from torchbdris.data.channel import Channel
from torchbdris.data.checks import check_flag, check_integer
from torchbdris.io.outputs import Identity, Output, locked, quoted
from torchbdris.io.safety import atomic, check_writable, write_tensors
from torchbdris.nn import attributes
from torchbdris.nn.arguments import TARGET, missing
from torchbdris.nn.checkpoint import build_model, class_table, read_checkpoint
from torchbdris.objectives import Objective
from torchbdris.objectives.choice import is_rate
from torchbdris.solvers.task import Task
from torchbdris.studies import caveats, plotting
from torchbdris.studies.labels import axis_label, gap_label
from torchbdris.studies.origins import Origin
from torchbdris.training.data import ChannelData
from torchbdris.training.fit import fit
from torchbdris.training.module import RateTraining, Scores, mean_scores

_RATES = ("step_rate", "network_rate")
_NOTHING = {TARGET: None}
_TITLES = {"rate": "rate (bit/s/Hz)", "gap": "gap to tb.solve"}


def run(job: Job) -> dict[str, float]:
    accepted = check_flag(job.config["accept_changes"], "accept_changes")
    resume, build = (None, targets.instantiated) if job.config["resume"] is None else adopt(job)
    with locked(job.folder / "last.ckpt"):
        return _train(job, build, resume, accepted)


def _claim(folder: Path, identity: Identity, resume: Path | None, accepted: bool) -> Path | None:
    """The checkpoint to go on from. Repeating the command of a run that was killed goes on from its last."""
    output = Output(folder / ".identity.json")
    # A run that is resumed has its own stored settings, in whatever form they were written.
    same_settings = identity._replace(settings=(output.stored() or identity).settings)
    if resume is not None and (changes := output.changes(same_settings)) and not accepted:
        raise ValueError(
            f"the run in {short(folder)} was trained with {changes}. Undo that change, start a new run, or set "
            "accept_changes=true to go on from its weights all the same"
        )
    if resume is None:
        unfinished = output.stored() == identity
        for name in ("model.pt", "last.ckpt", "best.ckpt"):
            check_writable(folder / name, overwrite=unfinished and name != "model.pt")
        resume = folder / "last.ckpt" if (folder / "last.ckpt").exists() else None
    output.sign(identity)
    return resume


def _train(job: Job, build: Build, resume: Path | None, accepted: bool) -> dict[str, float]:
    config = job.config
    torch.manual_seed(check_integer(config["seed"], "seed", 0))
    for seed in (np.random.seed, random.seed):
        seed(config["seed"] % 2**32)
    model = _model(config["model"], build)
    asked = targets.objective(config, build)
    objective, origin = settings.problem(job, asked)
    data = _data(config, origin, asked, build)  # The users of a scenario can vary, so each batch fills in its own.
    loss = None if config.get("loss") in (None, _NOTHING) else _function(config["loss"], "loss", build)
    metrics = {name: _function(node, f"metrics.{name}", build) for name, node in _named(config, "metrics").items()}
    callbacks = [_callback(node, f"callbacks.{name}", build) for name, node in _named(config, "callbacks").items()]
    options = _optimiser(config["optimiser"], build) | _schedule(config["schedule"], build)
    module = RateTraining(model, config, loss=loss, metrics=metrics, **options)
    identity = identity_of(config, (*CHANGEABLE, "resume", "accept_changes"), origin, objective, None)
    resume = _claim(job.folder, identity, resume, accepted)
    nodes = [config.get(group) for group in BUILT if config.get(group) != _NOTHING]
    own = [name for name in missing(nodes, class_table()) if not name.startswith("torchbdris.") and name not in known()]
    classes = [f"classes=[{','.join(own)}]"] * bool(own)
    hint = " ".join(map(quoted, ["torchbdris", "train", f"resume={short(job.folder)}", *classes]))
    print(f"{'Resuming' if resume else 'Training'} in {short(job.folder)}. If it stops, go on with: {hint}", flush=True)

    start = time.perf_counter()
    options = {"logger": config["logger"], "options": config["trainer"], "callbacks": callbacks}
    fit(module, data, job.folder, device=job.device, resume=resume, **options)
    seconds = time.perf_counter() - start

    best, last = (read_checkpoint(job.folder / f"{name}.ckpt", trusted=True) for name in ("best", "last"))
    module.cpu().eval().load_state_dict(best["state_dict"])
    attributes.restore(model, best.get("attributes", {}))
    _plot(last["curve"], job.folder / "curve", type(model).__name__, objective)
    if "refusal" not in best:  # It comes last, since it marks the run as finished.
        content = {key: best[key] for key in ("format_version", "model", "weights", "attributes") if key in best} | {
            "config": config
        }
        with atomic(job.folder / "model.pt") as scratch:
            write_tensors(content, scratch)
    keys = [*["value"] * (not is_rate(data.objective)), "rate", "gap", *["loss"] * (loss is not None), *metrics]
    means = _report(module, data, keys)
    if "refusal" in best:
        raise ValueError(f"{short(job.folder)} has the weights in best.ckpt, but no model.pt, since {best['refusal']}")
    print(f"Saved model.pt, best.ckpt, last.ckpt, curve.png and logs in {short(job.folder)}, after {seconds:.0f} s")
    return means | {"seconds": seconds}


def _report(module: RateTraining, data: ChannelData, keys: list[str]) -> Scores:
    """Print the scores for each architecture and number of pilots. Returns the means of the two sets."""
    rows: list[dict[str, Any]] = []
    means: Scores = {}
    for name, batches in {"validation": data.validation, "test": data.held_out_batches("test")}.items():
        scores = [(module.score(batch), batch.weight) for batch in batches]
        means |= {f"{name}_{key}": mean_scores(scores)[key] for key in keys}
        for setting, alike in itertools.groupby(zip(batches, scores, strict=True), lambda pair: _setting(pair[0])):
            mean = mean_scores([each for _, each in alike])
            rows.append({"set": name} | setting | {_TITLES.get(key, key): mean[key] for key in keys})
    print_table(rows)
    return means


def _setting(batch: Task) -> dict[str, Any]:
    plain = batch.architecture is None or is_symmetric_groups(batch.architecture)
    surface = {"group size": batch.group_size or "the model's"} if plain else {"architecture": batch.architecture}
    return surface | ({} if batch.pilots is None else {"pilots": batch.pilots})


def _named(config: dict[str, Any], group: str) -> dict[str, Any]:
    """The entries of `metrics` or of `callbacks`. One that is null has been switched off."""
    nodes = config.get(group) or {}
    if not isinstance(nodes, dict) or TARGET in nodes:
        raise ValueError(f"each of the {group} needs a name of your choice, as in +{group}.mine.{TARGET}=module.name")
    return {name: node for name, node in nodes.items() if node is not None}


def _function(node: Any, key: str, build: Build) -> Any:
    """Build a loss or a metric from its config.

    A class is built with the node's other keys, and a function gets them with each call.
    """
    if not isinstance(node, dict) or not node.get(TARGET):
        raise ValueError(f"{key} needs a {TARGET}, a function or a class, as module.name; got {node!r}")
    found = build({"_partial_": True} | node, key)
    return build(node, key) if isinstance(getattr(found, "func", found), type) else found


def _callback(node: Any, key: str, build: Build) -> Callback:
    if not isinstance(built := build(node, key), Callback):
        raise ValueError(f"{key}.{TARGET} must give a Lightning Callback; it gave {type(built).__name__}")
    return built


def _model(node: dict[str, Any], build: Build) -> nn.Module:
    """Build the model from its config.

    `name` picks one of our models in place of `_target_`.
    """
    if str(node.get(TARGET, "torchbdris.")).startswith("torchbdris."):
        options = {key: value for key, value in node.items() if key not in (TARGET, "name")}
        if node.get("name") is not None:
            return build_model(node["name"], **options)
        node = {key: value for key, value in node.items() if key != "name"}
    model = build(node, "model")
    if not isinstance(model, nn.Module):
        raise ValueError(f"model.{TARGET} must give a torch.nn.Module; it gave {type(model).__name__}")
    return model


def _optimiser(node: dict[str, Any], build: Build) -> dict[str, Any]:
    options = {key: value for key, value in node.items() if key not in _RATES}
    rates = {name: node.get(name) for name in _RATES}
    if "lr" in options:
        # A given `lr` beats our defaults.
        defaults = inspect.signature(RateTraining).parameters
        rates = {name: None if rate == defaults[name].default else rate for name, rate in rates.items()}
    return rates | {"optimiser": build({TARGET: "torch.optim.Adam"} | options | {"_partial_": True}, "optimiser")}


def _schedule(node: dict[str, Any] | None, build: Build) -> dict[str, Any]:
    options = dict(node or _NOTHING)
    interval = options.pop("interval", "step")
    constant = options == _NOTHING
    return {"schedule": None if constant else build(options | {"_partial_": True}, "schedule"), "interval": interval}


def _data(config: dict[str, Any], origin: Origin, objective: Objective | None, build: Build) -> ChannelData:
    options = {key: config[key] for key in ("power", "noise", "seed", "sharing")} | config["data"]
    data = ChannelData(origin, objective=objective, architecture=targets.architecture(config, build), **options)
    if isinstance(origin, Channel):
        warn(*caveats.about_snr(origin, (data.power[0] * data.power[1]) ** 0.5, data.noise))
    return data


def _plot(curve: list[dict[str, float]], stem: Path, name: str, objective: Objective) -> None:
    figure, axes = plotting.panels(2)
    labels = axis_label("rate", [objective]), gap_label("tb.solve", [objective])
    for ax, column, label in zip(axes, ("rate", "gap"), labels, strict=True):
        plotting.curves(ax, [{"method": name, **point} for point in curve], "step", column)
        ax.set(xlabel="Training step", ylabel=label)
        ax.ticklabel_format(useOffset=False)
    plotting.save_figure(plotting.finished(figure, name, "mean over the validation set"), stem)
