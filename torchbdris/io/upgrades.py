"""What earlier releases stored, in today's terms. No other module knows an earlier format."""

import copy
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchbdris.data.solution import Solution
from torchbdris.data.sounding import Sounding
from torchbdris.io.arrays import Variable, Variables

_TARGET = "_target_"
# The keys that the config of a training run before format 4 may lack, by their group, with what that meant.
_RUN_DEFAULTS: dict[str, dict[str, Any]] = {
    "": {
        "objective": {_TARGET: "torchbdris.objectives.Capacity", "allocation": "waterfilling"},
        "schedule": {_TARGET: "torchbdris.training.cosine_decay"},
        "loss": {_TARGET: None},
        "architecture": None,
        "sharing": None,
        "classes": [],
    },
    "optimiser": {_TARGET: "torch.optim.Adam"},
    "input": {"uplink": False},
}
_DOWNLINK_DEFAULTS = {"utility": "sum", "per_antenna": False}


def result_variables(variables: Variables, version: int) -> Variables:
    """Return the variables of a result of this format `version`, with those that it lacks."""
    added: Variables = {}
    if version < 2:
        added |= {"shared_shape": _text([])}
    if version < 3 and "batch_shape" in variables:
        added |= {"surface_shape": variables["batch_shape"]}
    if version < 4:
        added |= {"impedance": _text(None)}
    if version < 5:
        added |= {"estimated": _text(False), "users": _text(None)}
    return added | variables


def fields_lacked(version: int) -> tuple[str, ...]:
    """Return the fields that a result of this format lacks. `Solution` fills them in for the capacity of one user."""
    return ("value", "user_rates") if version < 2 else ()


def _text(value: Any) -> Variable:
    return Variable((), lambda: np.array(json.dumps(value)), "text")


def run_config(checkpoint: Mapping[str, Any]) -> dict[str, Any]:
    """Return the config of the run that wrote `checkpoint`, such that it describes the same run today."""
    config = copy.deepcopy(checkpoint["config"])
    if checkpoint["format_version"] >= 4:
        return config
    for group, defaults in _RUN_DEFAULTS.items():
        keys = config.setdefault(group, {}) if group else config
        keys.update(copy.deepcopy(defaults) | keys)
    if config["objective"].get(_TARGET) == "torchbdris.objectives.Downlink":
        config["objective"] = _DOWNLINK_DEFAULTS | config["objective"]
    if config["objective"].get(_TARGET) in ("torchbdris.objectives.Wideband", "torchbdris.objectives.Average"):
        config["objective"].setdefault("objective", dict(_RUN_DEFAULTS[""]["objective"]))
    # Subcarriers had separate surfaces by default, and one user counted as given only beside this key.
    if config["sharing"] is None and (config["scenario"].get("subcarriers") or config["input"].get("path")):
        config["sharing"] = "none"
    if not config.pop("one_user", False) and config["scenario"].get("users", 1) == 1:
        config["scenario"]["users"] = None
    return config


def _restore_solution(solution: Solution, state: dict[str, Any]) -> None:
    state = {"core" if name == "twist" else name: x for name, x in state.items()}
    if (matrix := state.pop("_matrix", None)) is not None:
        state["_blocks"] = matrix.unsqueeze(-3)
    vars(solution).update(state)
    solution.__post_init__()


def _restore_sounding(sounding: Sounding, state: dict[str, Any]) -> None:
    vars(sounding).update({"_patterns" if name == "patterns" else name: x for name, x in state.items()})


def read_earlier_pickles() -> None:
    """A pickle is read by its class, so that must be given the readers."""
    Solution.__setstate__ = _restore_solution  # type: ignore[attr-defined]
    Sounding.__setstate__ = _restore_sounding  # type: ignore[attr-defined]
