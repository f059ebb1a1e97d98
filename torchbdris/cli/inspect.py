"""`torchbdris inspect`."""

import argparse
import math
import re
import shlex
from pathlib import Path
from typing import Any

import numpy as np
import scipy.cluster.hierarchy

from torchbdris.cli.display import print_table
from torchbdris.data.memory import COMPLEX_BYTES, MemoryLimitError, set_memory_limit
from torchbdris.data.units import in_gigahertz
from torchbdris.io.arrays import Variable
from torchbdris.io.readings import readings
from torchbdris.io.touchstone import is_touchstone, read_touchstone
from torchbdris.io.variables import open_variables

_LARGEST_LOADED = 64 * 2**20
_MOST_READINGS = 6


def run(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        "torchbdris inspect",
        description="Lists the variables or the ports of a file or a folder, and the readings that fit.",
    )
    parser.add_argument("path")
    parser.add_argument("limit", nargs="?", default="4GB", metavar="memory_limit=<size>")
    options = parser.parse_args(arguments)
    set_memory_limit(options.limit.removeprefix("memory_limit="))
    path = options.path.removeprefix("input.path=")
    if is_touchstone(path):
        _ports(path)
    else:
        _variables(path)


def _variables(path: str) -> None:
    with open_variables(path) as variables:
        if not variables:
            raise ValueError(f"{path} holds no arrays")
        print_table([_row(name, variable) for name, variable in variables.items()])
        found = readings(variables, Path(path).suffix.lower() == ".mat")
    if not found:
        print("No reading fits these shapes as they stand. Try input.link with input.matrix_axes or input.user_axis.")
        return
    print("These readings fit. Shapes cannot tell ^H from ^T, so check each against your model, and set the powers.")
    for given, (count, nr, nt, elements), *_ in found[:_MOST_READINGS]:
        overrides = " ".join(_override(name, value) for name, value in {"path": path, **given}.items())
        print(f"\n  # {count} realisation{'s' * (count != 1)}, Nr={nr}, Nt={nt}, M={elements}")
        print(f"  torchbdris solve {overrides} power=20dBm noise=-101dBm")
    if len(found) > _MOST_READINGS:
        print(f"\n{len(found) - _MOST_READINGS} less likely ones are left out.")
    size = (found[0][1][-1],) * 2
    for name in (name for name, each in variables.items() if size[0] > 1 and size in (each.shape[:2], each.shape[-2:])):
        if name not in re.findall(r"[\w.]+", str(found[0][0])):
            print(f"\nIf {name!r} holds the S-parameters of the bare elements, add {_override('coupling', name)}")


def _ports(path: str) -> None:
    frequencies, sweep, stored, names = read_touchstone(path)
    middle = len(frequencies) // 2
    S, at = sweep[middle], in_gigahertz(frequencies[middle])
    points = f"{len(frequencies)} frequenc{'ies' if len(frequencies) > 1 else 'y'}"
    print(f"{stored}: {len(S)} ports, {points} at {in_gigahertz(frequencies)}. At {at}, for 50 ohms:")
    with np.errstate(divide="ignore"):
        decibels = 20 * np.log10(abs(S))
    others = np.where(np.eye(len(S), dtype=bool), -np.inf, decibels)
    print_table(
        [
            {"port": str(port + 1)}
            | ({"name": _printable(names[port])} if names else {})
            | {"reflection": f"{decibels[port, port]:.1f} dB"}
            | ({"strongest coupling": f"{row.max():.1f} dB, port {row.argmax() + 1}"} if len(S) > 1 else {})
            for port, row in enumerate(others)
        ]
    )
    print(f"The largest singular value is {np.linalg.norm(S, 2):.6g}, and S - S^T reaches {abs(S - S.T).max():.2g}.")
    frequency = _override("frequency", at.replace(" ", ""))
    if len(S) > 2:
        ends = " ".join(map(_override, ("transmit", "receive"), _guessed_ends(S)))
        print("\n  # If it is a whole link. The ports are a guess from which couple strongly, so check them.")
        print(f"  torchbdris solve {_override('path', path)} {ends} {frequency} power=20dBm noise=-101dBm")
    print(f"\nIf it is the bare surface, add this to a channel's file: {_override('coupling', path)} {frequency}")


def _guessed_ends(S: np.ndarray) -> list[list[int]]:
    """The ports, from 1, of the two smaller among three clusters that couple strongly within themselves."""
    strengths = np.maximum(abs(S), abs(S).T)[np.triu_indices(len(S), 1)]
    tree = scipy.cluster.hierarchy.linkage(1 / (strengths + 1e-30), "single")
    labels = scipy.cluster.hierarchy.cut_tree(tree, 3)[:, 0]
    return sorted(sorted(((np.flatnonzero(labels == label) + 1).tolist() for label in range(3)), key=len)[:2])


def _printable(name: str) -> str:
    return "".join(letter if letter.isprintable() else "?" for letter in name)


def _row(name: str, variable: Variable) -> dict[str, str]:
    kind = f"cells of {variable.kind}" if variable.cells else variable.kind
    shown = _printable(name) or "(unnamed)"
    return {"variable": shown, "shape": str(variable.shape), "type": kind, "mean power": _power(variable)}


def _power(variable: Variable) -> str:
    if not variable.is_numeric or 0 in variable.shape:
        return ""
    if math.prod(variable.shape) * COMPLEX_BYTES > _LARGEST_LOADED:
        return "(large, not loaded)"
    try:
        with np.errstate(all="ignore"):
            return f"{10 * np.log10(np.mean(np.abs(variable.read().astype(complex)) ** 2)):.1f} dB"
    except MemoryLimitError:
        return "(large, not loaded)"
    except ValueError as error:
        return f"({str(error).partition(': ')[2] or error})"


def _override(name: str, value: Any) -> str:
    """Quoted once for Hydra, and once for the shell."""
    text = str(value).replace(" ", "") if isinstance(value, list) else str(value)
    if not isinstance(value, list) and not re.fullmatch(r"[\w/.-]+", text, re.ASCII):
        text = "'" + text.replace("'", "\\'") + "'"
    word = f"input.{name}={text}"
    return f'"{word}"' if "'" in word and not re.search(r'["$`\\!]', word) else shlex.quote(word)
