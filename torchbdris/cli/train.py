"""The command `torchbdris train`, which trains a model with Lightning, or goes on with a stored run.

A stored run's config is data, so nothing that it names is imported: it may name only what `_trusted_targets` lists,
what the key `classes` lists, and what the command's own config names.
"""

import inspect
import itertools
import random
import time
from pathlib import Path
from typing import Any

import lightning.pytorch.callbacks
import numpy as np
import torch
from lightning.pytorch.callbacks import Callback, EarlyStopping, LearningRateMonitor, Timer, TQDMProgressBar
from torch import nn

from torchbdris import architectures, training
from torchbdris.cli.display import print_table, short, warn
from torchbdris.cli.job import Build, Job, instantiated, located
from torchbdris.cli.outputs import identity_of
from torchbdris.data.channel import Channel
from torchbdris.data.checks import check_device, check_flag, check_integer
from torchbdris.data.memory import set_memory_limit
from torchbdris.hardware.architecture import ImpedanceNetwork
from torchbdris.io.outputs import Identity, Output, locked, quoted
from torchbdris.io.safety import atomic, check_writable, write_tensors
from torchbdris.io.upgrades import run_config
from torchbdris.nn import attributes
from torchbdris.nn.arguments import TARGET, missing
from torchbdris.nn.checkpoint import build_model, class_table, folder_advice, read_checkpoint, rebuild
from torchbdris.objectives import Custom, Objective
from torchbdris.objectives.choice import BUILT_IN
from torchbdris.studies import plotting
from torchbdris.studies.labels import axis_label, gap_label
from torchbdris.studies.origins import Origin, warnings_of_snr
from torchbdris.training import ChannelData, RateTraining, Task
from torchbdris.training.fit import fit
from torchbdris.training.module import Scores, mean_scores

_CHANGEABLE = ("trainer", "logger", "device", "memory_limit")
# The keys whose objects a run builds.
_BUILT = ("model", "objective", "architecture", "optimiser", "schedule", "loss", "metrics", "callbacks")
# Those that write no file, since a stored config must not choose a path.
_CALLBACKS = (EarlyStopping, LearningRateMonitor, TQDMProgressBar, Timer)
_RATES = ("step_rate", "network_rate")
_NOTHING = {TARGET: None}
_TITLES = {"rate": "rate (bit/s/Hz)", "gap": "gap to tb.solve"}


def run(job: Job) -> dict[str, float]:
    accepted = check_flag(job.config["accept_changes"], "accept_changes")
    resume, build = (None, instantiated) if job.config["resume"] is None else _adopt(job)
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
    asked = job.objective(build)
    objective, origin = job.problem(asked)
    data = _data(job, origin, asked, build)  # The users of a scenario can vary, so each batch fills in its own.
    loss = None if config.get("loss") in (None, _NOTHING) else _function(config["loss"], "loss", build)
    metrics = {name: _function(node, f"metrics.{name}", build) for name, node in _named(config, "metrics").items()}
    callbacks = [_callback(node, f"callbacks.{name}", build) for name, node in _named(config, "callbacks").items()]
    options = _optimiser(config["optimiser"], build) | _schedule(config["schedule"], build)
    module = RateTraining(model, config, loss=loss, metrics=metrics, **options)
    identity = identity_of(config, (*_CHANGEABLE, "resume", "accept_changes"), origin, objective, None)
    resume = _claim(job.folder, identity, resume, accepted)
    nodes = [config.get(group) for group in _BUILT if config.get(group) != _NOTHING]
    own = [x for x in missing(nodes, class_table() | _trusted_targets()) if not x.startswith("torchbdris.")]
    classes = [f"classes=[{','.join(own)}]"] if own else []
    hint = " ".join(map(quoted, ["torchbdris", "train", f"resume={short(job.folder)}", *classes]))
    print(f"{'Resuming' if resume else 'Training'} in {short(job.folder)}. If it stops, go on with: {hint}", flush=True)

    start = time.perf_counter()
    options = {"logger": config["logger"], "options": config["trainer"], "callbacks": callbacks}
    fit(module, data, job.folder, device=job.device, resume=resume, **options)
    seconds = time.perf_counter() - start

    best, last = (read_checkpoint(job.folder / f"{name}.ckpt") for name in ("best", "last"))
    module.cpu().eval().load_state_dict(best["state_dict"])
    attributes.restore(model, best.get("attributes", {}))
    _plot(last["curve"], job.folder / "curve", type(model).__name__, objective)
    if "refusal" not in best:  # It comes last, since it marks the run as finished.
        content = {key: best[key] for key in ("format_version", "model", "weights", "attributes") if key in best}
        with atomic(job.folder / "model.pt") as scratch:
            write_tensors(content | {"config": config}, scratch)
    keys = ["rate", "gap"] if data.objective.is_rate else ["value", "rate", "gap"]
    if loss is not None:
        keys.append("loss")
    means = _report(module, data, [*keys, *metrics])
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
    asked = batch.architecture
    plain = asked is None or (isinstance(asked, architectures.Groups) and asked.reciprocal)
    surface = {"group size": batch.group_size or "the model's"} if plain else {"architecture": asked}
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


def _data(job: Job, origin: Origin, objective: Objective | None, build: Build) -> ChannelData:
    options = {key: job.config[key] for key in ("power", "noise", "seed", "sharing")} | job.config["data"]
    data = ChannelData(origin, objective=objective, architecture=job.architecture(build), **options)
    if isinstance(origin, Channel):
        warn(*warnings_of_snr(origin, (data.power[0] * data.power[1]) ** 0.5, data.noise))
    return data


def _plot(curve: list[dict[str, float]], stem: Path, name: str, objective: Objective) -> None:
    figure, axes = plotting.panels(2)
    labels = axis_label("rate", [objective]), gap_label("tb.solve", [objective])
    for ax, column, label in zip(axes, ("rate", "gap"), labels, strict=True):
        plotting.curves(ax, [{"method": name, **point} for point in curve], "step", column)
        ax.set(xlabel="Training step", ylabel=label)
        ax.ticklabel_format(useOffset=False)
    plotting.save_figure(plotting.finished(figure, name, "mean over the validation set"), stem)


def _adopt(job: Job) -> tuple[Path, Build]:
    """Turn `job` into the run that it resumes, with that run's config and folder.

    Returns the checkpoint, and what builds the objects of that config.
    """
    if job.in_sweep:
        raise ValueError("resume goes on with one run in its own folder, so it cannot be part of a sweep")
    path = Path(str(job.config["resume"])).expanduser()
    if path.is_dir() and not (path / "last.ckpt").is_file():
        raise FileNotFoundError(f"{path} has no last.ckpt. {folder_advice(path)}")
    path = path / "last.ckpt" if path.is_dir() else path
    checkpoint = read_checkpoint(path)
    if "optimizer_states" not in checkpoint or not checkpoint.get("config"):
        raise ValueError(f"{path} holds no run of `torchbdris train`; resume from a run's last.ckpt")
    stored, typed = run_config(checkpoint), job.config
    for key in set(job.given()) - {"resume", "experiment", "classes", "accept_changes"}:
        _apply(key, stored, typed, path)
    if stored["trainer"]["max_epochs"] <= checkpoint["epoch"]:
        raise ValueError(f"trainer.max_epochs is below the {checkpoint['epoch'] + 1} epochs that {path} has done")
    own = job.classes()
    job.config, job.folder, job.device = stored, path.parent.resolve(), check_device(stored["device"])
    set_memory_limit(stored["memory_limit"])

    def build(node: Any, key: str) -> Any:
        """What the command's own config names may be called too."""
        group, _, name = key.partition(".")
        mine = ((typed.get(group) or {}).get(name) if name else typed.get(group)) or {}
        if _bare(node) == _bare(mine):
            return instantiated(node, key)
        named = [located(mine[TARGET])] if not (mine.get(TARGET) or "hydra.").startswith("hydra.") else []
        return rebuild(node, _trusted_targets(group) | class_table([*named, *own]), path)

    return path, build


def _bare(node: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in node.items() if key != "_partial_" and (key, value) != ("name", None)}


def _subclasses(module: Any, base: type) -> dict[str, Any]:
    kinds = [kind for kind in vars(module).values() if isinstance(kind, type) and issubclass(kind, base)]
    return {f"{home}.{kind.__name__}": kind for kind in kinds for home in (module.__name__, kind.__module__)}


def _trusted_targets(group: str | None = None) -> dict[str, Any]:
    """What a stored config may name for a `group`, or for any, without the key `classes`."""
    schedulers, networks = torch.optim.lr_scheduler, {"torchbdris.ImpedanceNetwork": ImpedanceNetwork}
    objectives: list[type] = [*BUILT_IN.values(), Custom]
    tables: dict[str, dict[str, Any]] = {
        "objective": {f"torchbdris.objectives.{kind.__name__}": kind for kind in objectives},
        "architecture": _subclasses(architectures, architectures.Architecture) | networks,
        "optimiser": _subclasses(torch.optim, torch.optim.Optimizer),
        "schedule": _subclasses(schedulers, schedulers.LRScheduler)
        | {"torchbdris.training.cosine_decay": training.cosine_decay},
        "loss": {"torchbdris.training.supervised_loss": training.supervised_loss},
        "callbacks": {
            name: x for name, x in _subclasses(lightning.pytorch.callbacks, Callback).items() if x in _CALLBACKS
        },
    }
    tables["metrics"] = tables["loss"]
    return {name: x for key, table in tables.items() if group in (None, key) for name, x in table.items()}


def _apply(key: str, stored: dict[str, Any], typed: dict[str, Any], path: Path) -> None:
    """Take an override into the stored config, or check that it changes nothing."""
    *parents, leaf = key.split(".")
    old, new = stored, typed
    for parent in parents:
        old, new = old.get(parent) or {}, new.get(parent) or {}
    if key.startswith(_CHANGEABLE):
        old[leaf] = new[leaf]
    elif isinstance(new.get(leaf), dict) and not key.startswith(("architecture", "loss", "metrics", "callbacks")):
        was = (old.get(leaf) or {}).get(TARGET)
        if was and was != new[leaf].get(TARGET):
            raise ValueError(f"the run in {path.parent} has the {key} {was}, which resuming cannot change")
    elif old.get(leaf) != new.get(leaf):
        raise ValueError(f"the run in {path.parent} has {key}={old.get(leaf)}, which resuming cannot change")
