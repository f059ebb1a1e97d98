"""Models on disk: the shipped weights, saved models and training checkpoints, which share one format."""

import inspect
import io
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchbdris.core.internals import ORIGINAL_MODULE
from torchbdris.core.seeding import seeded
from torchbdris.data.checks import check_choice, check_keywords
from torchbdris.io.safety import atomic, check_version, check_writable, load_tensors, write_tensors
from torchbdris.nn import arguments as records
from torchbdris.nn import attributes, layers
from torchbdris.nn.arguments import TARGET
from torchbdris.nn.graph import GraphSolver
from torchbdris.nn.imperfect import DenoisingSolver, PilotSolver
from torchbdris.nn.models import Configurator, DownlinkSolver, RobustSolver
from torchbdris.nn.unrolled import UnrolledSolver

FORMAT_VERSION = 4
# Our classes, by the names that files store. The shipped `downlink` is a `graph`.
MODELS: dict[str, type[UnrolledSolver]] = {
    "unrolled": UnrolledSolver,
    "configurator": Configurator,
    "robust": RobustSolver,
    "downlink": DownlinkSolver,
    "denoising": DenoisingSolver,
    "pilots": PilotSolver,
    "graph": GraphSolver,
}
# The trained models, each of which is a file in `_WEIGHTS`.
SHIPPED = ("unrolled", "configurator", "robust", "downlink", "denoising", "pilots")
_REBUILDING_SEED = 2**31 - 1
_WEIGHTS = Path(__file__).with_name("weights")


def build_model(name: str, **arguments: Any) -> UnrolledSolver:
    kind = MODELS[check_choice(name, "model", MODELS)]
    check_keywords(kind, arguments, f"model {name!r}")
    return kind(**arguments)


def class_table(classes: Any = ()) -> dict[str, Any]:
    """Return all that a file may name: our modules, and the user's `classes`."""
    given: list[Any] = [classes] if callable(classes) or isinstance(classes, str) else list(classes or ())
    if not all(callable(kind) and hasattr(kind, "__qualname__") for kind in given):
        raise ValueError(f"classes must hold the classes themselves, as in classes=[Mine]; got {classes!r}")
    return {records.full_name(kind): kind for kind in (*MODELS.values(), *layers.LAYERS, records.array, *given)}


def rebuild(record: dict[str, Any], table: records.Table, origin: object) -> Any:
    """The model, or any other object, that `origin` describes by `record`."""
    if needed := records.missing(record, table):
        raise ValueError(
            f"{origin} needs {' and '.join(needed)}, and nothing is imported because a file names it. "
            f"Pass classes=[{','.join(needed)}]"
        )
    if TARGET not in record:
        return build_model(**record)
    built = records.build(record, table)
    return records.keep_record(built, record, table) if isinstance(built, nn.Module) else built


def _records(model: nn.Module, arguments: Mapping[str, Any] | None) -> Iterator[Callable[[dict[str, Any]], Any]]:
    """The ways in which `model` may have been built, likeliest first. Each adds what it names to a table."""
    for name, kind in MODELS.items():
        if type(model) is kind:
            yield lambda _, name=name: {"name": name, **model._arguments()}  # type: ignore[misc]
            return
    if arguments is None and (kept := records.kept_record(model)):
        yield lambda table: table.update(kept[1]) or kept[0]
    for current in (False, True):
        yield partial(records.record_of, model, arguments, current=current)


def describe(
    model: nn.Module, arguments: Mapping[str, Any] | None = None, example: attributes.Example | None = None
) -> dict[str, Any]:
    """The entries from which `load_model` rebuilds `model`. They are written, read back, and compared with it."""
    if not isinstance(model, nn.Module):
        raise ValueError(f"a model must be a torch.nn.Module; got {type(model).__name__}")
    model, reasons = uncompiled(model), []
    for way in _records(model, arguments):
        table = class_table()
        try:
            content = {"format_version": FORMAT_VERSION, "model": way(table), "weights": model.state_dict()}
            built = attributes.snapshot(_restored(read_back(content), table, "its file"))
            # A file cannot say that a list stands for an array, so an array needs one from the constructor to replace.
            arrays = {key for key, x in attributes.attributes_of(model).items() if isinstance(x, np.ndarray)}
            found = attributes.changed(model, built)
            content["attributes"] = {key: x for key, x in found.items() if key in built or key not in arrays}
            loaded = _restored(read_back(content), table, "its file")
        except Exception as error:  # The constructor is the user's, and may raise anything.
            reasons.append(f"cannot be built: {' '.join(str(error).split())[:300]}")
            continue
        defaults = [each.default for each in inspect.signature(type(model).__init__).parameters.values()]
        examples = [example] if example else attributes.simulated_examples([content["model"], defaults])
        if not (reason := attributes.difference(model, loaded, examples)):
            return content
        reasons.append(reason)
    raise ValueError(
        f"this {type(model).__name__} cannot be saved: read back from its file, it {reasons[0]}. A file holds "
        "numbers, text and tensors, and the constructor must make all else. Keep each of its arguments as an attribute "
        "of the same name, or pass arguments={...}. Put layers into a ModuleList, and give a tensor in a list to "
        "register_buffer. If what differs does not count, pass example=(the inputs of forward)"
    )


def read_back(content: Any) -> Any:
    """Return what a file of `content` would give. It raises if that holds more than tensors and plain data."""
    torch.save(content, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), map_location="cpu", weights_only=True)


def uncompiled(model: nn.Module) -> nn.Module:
    return getattr(model, ORIGINAL_MODULE, model)


def save_model(
    model: nn.Module,
    path: str | os.PathLike[str],
    *,
    arguments: Mapping[str, Any] | None = None,
    example: Sequence[Any] | None = None,
    overwrite: bool = False,
) -> None:
    """Write any module to a file from which `load_model` can build it again, without a pickle of its class.

    The file holds the name of the class, the arguments of the constructor and the `state_dict`. It also holds every
    attribute that is plain data, a tensor or a random generator, if the constructor gives it another value. The
    constructor must make everything else, such as functions and other objects. Global variables and attributes of the
    class are code, and are not stored.

    Args:
        model: the module.
        path: the file. It is written whole or not at all.
        arguments: those of the constructor. By default each is the attribute of the same name, or the value that it had
            when a module of `tb.nn` was built inside that constructor.
        example: inputs of `forward` on the CPU, for comparing the outputs. By default simulated channels are tried.
        overwrite: whether an existing file may be replaced.

    Raises:
        ValueError: if the file would give another model. The message names what differs.

    Example:
        >>> tb.save_model(tb.nn.UnrolledSolver(layers=3), "mine.pt")
        >>> tb.load_model("mine.pt").layers
        3
    """
    if not isinstance(example, list | tuple | None):
        raise ValueError(f"example must be a tuple of the inputs of forward; got {type(example).__name__}")
    content = describe(model, arguments, None if example is None else lambda each: each(*example))
    with atomic(check_writable(path, overwrite), overwrite) as scratch:
        write_tensors(content, scratch)


def _restored(content: dict[str, Any], table: records.Table, origin: object) -> nn.Module:
    try:
        # With a fixed seed, the constructor draws at each loading what it drew when the file was checked.
        with seeded([_REBUILDING_SEED]):
            model, weights = rebuild(content["model"], table, origin), content["weights"]
        for name, tensor in model.state_dict(keep_vars=True).items():
            if isinstance(tensor, Tensor) and name in weights:
                tensor.data = tensor.data.to(weights[name].dtype)
        model.load_state_dict(weights)
        attributes.restore(model, content.get("attributes", {}))
    except (AttributeError, KeyError, TypeError, RuntimeError) as error:
        raise ValueError(f"the weights in {origin} do not fit its model: {error}") from None
    return model.eval()


def read_checkpoint(path: Path) -> dict[str, Any]:
    content = load_tensors(path)
    if not isinstance(content, dict) or not all(isinstance(content.get(key), dict) for key in ("model", "weights")):
        raise ValueError(f"{path} is not a torchbdris model or checkpoint")
    check_version(content.get("format_version"), FORMAT_VERSION, path)
    return content


def model_file(source: str | os.PathLike[str]) -> Path:
    if source in SHIPPED and Path(source, "model.pt").is_file():
        raise ValueError(
            f"{source} names both a shipped model and a run's folder here. Write ./{source} for the run, or rename "
            "that folder to use the shipped model"
        )
    path = _WEIGHTS / f"{source}.pt" if source in SHIPPED else Path(source).expanduser()
    return path / "model.pt" if path.is_dir() else path


def folder_advice(folder: Path) -> str:
    """What to name in place of a folder that holds no finished run."""
    if found := [*folder.glob("best.ckpt"), *sorted(path.parent for path in folder.glob("*/best.ckpt"))]:
        return (
            f"It holds the checkpoints of a stopped run, or the runs of a sweep. Name one of them, such as {found[0]}"
        )
    return "It holds no checkpoint of `torchbdris train`"


def load_model(source: str | os.PathLike[str], *, classes: Iterable[Any] = ()) -> Any:
    """Load a trained model onto the CPU, in evaluation mode.

    Args:
        source: the name of a shipped model, a model file, a checkpoint, or a run's folder.
        classes: your own classes that the model is made of. The file can have nothing else called.

    Example:
        >>> tb.load_model("unrolled")(tb.Scenario(elements=8).sample(2), "0dBm", "-101dBm").theta.shape
        torch.Size([2, 8, 8])
    """
    path, table = model_file(source), class_table(classes)
    if not path.is_file():
        if (folder := Path(source).expanduser()).is_dir():
            raise FileNotFoundError(f"{source} has no model.pt. {folder_advice(folder)}")
        raise FileNotFoundError(f"{source} is neither a file nor one of the shipped models: {', '.join(SHIPPED)}")
    content = read_checkpoint(path)
    if "refusal" in content:
        raise ValueError(f"{path} holds weights and can be resumed, but is no whole model, since {content['refusal']}")
    model = _restored(content, table, path)
    if not all(parameter.isfinite().all() for parameter in model.parameters()):
        raise ValueError(f"the weights in {path} hold NaN or infinity")
    return model
