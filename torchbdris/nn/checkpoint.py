"""Models on disk: the shipped weights, saved models and training checkpoints, which share one format."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchbdris.data.checks import check_choice, check_keywords
from torchbdris.io.safety import atomic, check_version, check_writable, load_tensors
from torchbdris.nn import arguments as records
from torchbdris.nn.arguments import TARGET
from torchbdris.nn.configurator import Configurator
from torchbdris.nn.denoising import DenoisingSolver
from torchbdris.nn.downlink import DownlinkSolver
from torchbdris.nn.layers import Capacity, GeodesicStep, Waterfilling
from torchbdris.nn.parametrisation import SymmetricUnitary
from torchbdris.nn.projection import Projection
from torchbdris.nn.robust import RobustSolver
from torchbdris.nn.unrolled import UnrolledSolver

FORMAT_VERSION = 2
MODELS: dict[str, type[UnrolledSolver]] = {
    "unrolled": UnrolledSolver,
    "configurator": Configurator,
    "robust": RobustSolver,
    "downlink": DownlinkSolver,
    "denoising": DenoisingSolver,
}
_SHIPPED = Path(__file__).with_name("weights")


def build_model(name: str, **arguments: Any) -> UnrolledSolver:
    kind = MODELS[check_choice(name, "model", MODELS)]
    check_keywords(kind, arguments, f"model {name!r}")
    return kind(**arguments)


def class_table(classes: Any = ()) -> dict[str, Any]:
    """All that a file may name: our modules, and the user's `classes`."""
    layers = (Capacity, GeodesicStep, Projection, SymmetricUnitary, Waterfilling)
    return records.table_of([*MODELS.values(), *layers]) | records.table_of(classes)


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
    return records.keep_record(built, record) if isinstance(built, nn.Module) else built


def record_for(model: nn.Module, arguments: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """How to build `model` again. A record that had to be inferred is tried out."""
    if not isinstance(model, nn.Module):
        raise ValueError(f"a model must be a torch.nn.Module; got {type(model).__name__}")
    for name, kind in MODELS.items():
        if type(model) is kind:
            return {"name": name, **model._arguments()}
    if arguments is None and (kept := records.kept_record(model)):
        return kept
    used: dict[str, Any] = {}
    try:
        record = records.record_of(model, arguments, used)
        with torch.random.fork_rng([]):
            unlike = records.difference(model, records.build(record, used))
        if unlike is not None and arguments is None:
            raise ValueError(f"built again, it differs in {unlike}")
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"cannot tell how to build this {type(model).__name__}: {error}. Keep each argument of its constructor as "
            "an attribute of the same name, or pass arguments={...} as plain data"
        ) from None
    return record


def describe(model: nn.Module, arguments: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """The entries from which `load_model` rebuilds `model`."""
    model = getattr(model, "_orig_mod", model)  # Under torch.compile.
    return {"format_version": FORMAT_VERSION, "model": record_for(model, arguments), "weights": model.state_dict()}


def save_model(
    model: nn.Module,
    path: str | os.PathLike[str],
    *,
    arguments: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> None:
    """Write any module's weights, the name of its class and the arguments of its constructor, atomically.

    Args:
        arguments: those of the constructor, where they cannot be told from the model.
    """
    content = describe(model, arguments)
    with atomic(check_writable(path, overwrite), overwrite) as scratch:
        torch.save(content, scratch)


def read_checkpoint(path: Path) -> dict[str, Any]:
    content = load_tensors(path)
    if not isinstance(content, dict) or not all(isinstance(content.get(key), dict) for key in ("model", "weights")):
        raise ValueError(f"{path} is not a torchbdris model or checkpoint")
    check_version(content.get("format_version"), FORMAT_VERSION, path)
    return content


def model_file(source: str | os.PathLike[str]) -> Path:
    path = _SHIPPED / f"{source}.pt" if source in MODELS else Path(source).expanduser()
    return path / "model.pt" if path.is_dir() else path


def load_model(source: str | os.PathLike[str], *, classes: Iterable[Any] = ()) -> Any:
    """A trained model on the CPU, ready to call.

    Args:
        source: the name of a shipped model, a model file, a checkpoint, or a run's folder.
        classes: your own classes that the model is made of. The file can have nothing else called.
    """
    path, table = model_file(source), class_table(classes)
    if not path.is_file():
        if Path(source).is_dir():
            raise FileNotFoundError(f"{source} has no model.pt. If that run was stopped, name its best.ckpt")
        raise FileNotFoundError(f"{source} is neither a file nor one of the shipped models: {', '.join(MODELS)}")
    content = read_checkpoint(path)
    try:
        model, weights = rebuild(content["model"], table, path), content["weights"]
        for name, tensor in model.state_dict(keep_vars=True).items():
            if isinstance(tensor, Tensor) and name in weights:
                tensor.data = tensor.data.to(weights[name].dtype)
        model.load_state_dict(weights)
    except (AttributeError, KeyError, TypeError, RuntimeError) as error:
        raise ValueError(f"the weights in {path} do not fit its model: {error}") from None
    if not all(parameter.isfinite().all() for parameter in model.parameters()):
        raise ValueError(f"the weights in {path} hold NaN or infinity")
    return model.eval()
