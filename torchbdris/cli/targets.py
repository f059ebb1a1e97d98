"""Objects that a config names by `_target_`. The user's own configs may import; a stored one never does."""

import logging
from collections.abc import Callable
from typing import Any

import hydra
from hydra.errors import InstantiationException
from torch import nn

from torchbdris.architectures.base import Architecture
from torchbdris.data.checks import check_keywords
from torchbdris.nn.arguments import HYDRA_KEYS, TARGET, keep_record, missing
from torchbdris.objectives.base import Objective
from torchbdris.objectives.capacity import Capacity


def located(path: Any) -> Callable[..., Any]:
    log = logging.getLogger("hydra.utils")
    was, log.disabled = log.disabled, True  # It would print the error a second time.
    try:
        found = hydra.utils.get_object(str(path))
    except (ImportError, ValueError) as error:
        cause = error.__cause__ or error
        raise ValueError(f"cannot import {path}: {cause}. Give it as module.Name, from the working folder") from None
    finally:
        log.disabled = was
    if not callable(found):
        raise ValueError(f"{path} is not a class or a function")
    return found


def classes(config: dict[str, Any]) -> list[Callable[..., Any]]:
    """What the key `classes` lists."""
    names = config["classes"] or []
    return [located(name) for name in (names if isinstance(names, list) else [names])]


def instantiated(node: Any, group: str) -> Any:
    if not isinstance(node, dict) or not node.get(TARGET):
        raise ValueError(f"{group} needs a {TARGET}, the class to build; got {node!r}")
    check_keywords(located(node[TARGET]), node.keys() - HYDRA_KEYS, f"{group} {node[TARGET]}")
    try:
        built = hydra.utils.instantiate(node, _convert_=node.get("_convert_", "all"))
    except InstantiationException as error:
        cause = error.__cause__
        if isinstance(cause, TypeError):
            raise ValueError(f"cannot build {group} {node[TARGET]}: {cause}") from None
        raise cause or error from None
    if isinstance(built, nn.Module):
        keep_record(built, node, {name: located(name) for name in missing(node, {})})
    return built


def objective(config: dict[str, Any], build: Callable[[Any, str], Any] = instantiated) -> Objective | None:
    """Build the objective of the key `objective`. `None` leaves it to the channels."""
    if isinstance(node := config["objective"], dict) and node.get(TARGET, "") is None:
        check_keywords(Capacity, node.keys() - {TARGET}, "objective=sum_rate")
        capacity = Capacity(node.get("allocation", "waterfilling"))
        return capacity if capacity.uniform else None
    built = build(config["objective"], "objective")
    if not isinstance(built, Objective):
        raise ValueError(f"objective.{TARGET} must give a tb.objectives.Objective; it gave {type(built).__name__}")
    return built


def architecture(config: dict[str, Any], build: Callable[[Any, str], Any] = instantiated) -> Architecture | None:
    """Build the architecture of the key `architecture`, if it is set."""
    built = None if config.get("architecture") is None else build(config["architecture"], "architecture")
    if not isinstance(built, Architecture | None):
        raise ValueError(
            f"architecture.{TARGET} must give a tb.architectures.Architecture; it gave {type(built).__name__}"
        )
    return built
