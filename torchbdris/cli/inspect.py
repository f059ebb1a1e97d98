"""`torchbdris inspect`."""

import argparse
import contextlib
import math
import re
import warnings
from itertools import starmap
from pathlib import Path
from typing import Any

import numpy as np
import scipy.cluster.hierarchy
from hydra.core.override_parser.types import Quote, QuotedString

from torchbdris.cli.display import print_table
from torchbdris.data.memory import COMPLEX_BYTES, MemoryLimitError, set_memory_limit
from torchbdris.data.units import in_gigahertz
from torchbdris.io.arrays import Variable, Variables
from torchbdris.io.channels import read_channel
from torchbdris.io.hints import is_small, subcarrier_axis
from torchbdris.io.readings import Reading, readings
from torchbdris.io.shell import quoted
from torchbdris.io.touchstone import is_touchstone, read_touchstone
from torchbdris.io.variables import open_variables

_MOST_SHOWN, _MOST_TRIED = 6, 24
_BUDGET = "power=20dBm noise=-101dBm"
# A solve holds about this many times its channels, and its limit is this unless it is told another.
_COPIES, _USUAL_LIMIT = 3, 4e9
# Text that Hydra leaves as it is. A folder may be named `1e5` or `null`.
_PLAIN = re.compile(
    r"(?!(?:[-+]?(?:[\d_.]+(?:e[-+]?[\d_]+)?|inf)|nan|null|true|false)$)[\w/.-]+", re.ASCII | re.IGNORECASE
)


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
        offers: list[tuple[Reading, list[str]]] = []
        problems: list[str] = []
        for reading in found[:_MOST_TRIED]:
            try:
                offers += [(reading, _offer(path, variables, reading))] if len(offers) <= _MOST_SHOWN else []
            except ValueError as error:
                problems.append(f"The shapes fit {reading.arguments['link']!r}, but {_cause(error)}.")
    if problems and (not offers or offers[0][0] is not found[0]):
        print(problems[0])
    if not offers:
        print(
            "No reading fits the file as it stands. Try input.link, in which A{1} is a cell's entry, with "
            "input.matrix_axes, input.user_axis or input.subcarrier_axis."
        )
        return
    best = offers[0][0]
    print("These readings fit. Shapes cannot tell ^H from ^T, so check each against your model, and set the powers.")
    if not best.is_named:
        print("The names do not say which end transmits, so their order is a guess, and the first may be backwards.")
    elif any(other.links == best.links for other, _ in offers[1:]):
        print("The same links fit in several ways, so their order is a guess.")
    for _, lines in offers[:_MOST_SHOWN]:
        print("", *lines, sep="\n  ")
    if len(offers) > _MOST_SHOWN:
        print("\nLess likely ones are left out.")
    size = (best.sizes[-1],) * 2
    for name, each in variables.items():
        fits = size[0] > 1 and size in (each.shape[:2], each.shape[-2:]) and name not in best.links.values()
        if fits and is_small([each, *map(variables.__getitem__, best.links.values())]):
            with contextlib.suppress(ValueError):
                _tried(path, best.arguments | {"coupling": name})
                print(f"\nIf {name!r} holds the S-parameters of the bare elements, add {_override('coupling', name)}")


def _offer(path: str, variables: Variables, reading: Reading) -> list[str]:
    """A command, with comments around it. Raises `ValueError` if it would not run."""
    arguments, links = dict(reading.arguments), [variables[name] for name in reading.links.values()]
    (count, nr, nt, elements), keys, notes = reading.sizes, [_BUDGET], []
    if is_small(links):
        _tried(path, arguments)
    else:
        notes.append("# These arrays are large, so only their shapes were checked.")
        if (size := _COPIES * COMPLEX_BYTES * sum(math.prod(each.shape) for each in links)) > _USUAL_LIMIT:
            keys.append(f"memory_limit={math.ceil(size / 1e9)}GB")
    if "user_axis" in arguments:
        keys.append(f"objective={'uplink' if reading.uplink else 'downlink'}")
        notes.append(f"# That axis {arguments['user_axis']} holds users is a guess.")
    subcarriers = 1
    if guess := subcarrier_axis(
        variables, links[0], [axis for axis in reading.batch_axes if axis < len(links[0].shape)]
    ):
        with contextlib.suppress(ValueError):
            if is_small(links):
                _tried(path, arguments | {"subcarrier_axis": guess[0]})
            arguments["subcarrier_axis"], subcarriers = guess[0], links[0].shape[guess[0]]
            keys += ["sharing=wideband"] * (subcarriers > 1)
            notes.append(f"# That axis {guess[0]} holds subcarriers is a guess: {guess[1]}.")
    count, each = count // subcarriers, f" of {subcarriers} subcarriers" * (subcarriers > 1)
    sizes = f"# {count} realisation{'s' * (count != 1)}{each}, Nr={nr}, Nt={nt}, M={elements}"
    return [sizes, _command(path, arguments, *keys), *notes]


def _tried(path: str, arguments: dict[str, Any]) -> None:
    with warnings.catch_warnings(action="ignore"):
        channel = read_channel(path, verbose=False, **arguments).channel
    if not (channel.F.any() and channel.G.any()):
        raise ValueError("a link to the surface is all zeros")


def _cause(error: ValueError) -> str:
    return _printable(str(error).partition("`torchbdris inspect")[0].strip(". \n"))


def _command(path: str, arguments: dict[str, Any], *keys: str) -> str:
    return " ".join(["torchbdris solve", *starmap(_override, ({"path": path} | arguments).items()), *keys])


def _ports(path: str) -> None:
    frequencies, sweep, stored, names, _ = read_touchstone(path)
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
    frequency = at.replace(" ", "")
    if len(S) > 2:
        arguments = dict(zip(("transmit", "receive", "frequency"), (*_guessed_ends(S), frequency), strict=True))
        try:
            _tried(path, arguments)
        except ValueError as error:
            print(f"\nWith the ports that we guess, {_override('transmit', arguments['transmit'])} and", end=" ")
            print(f"{_override('receive', arguments['receive'])}, it is no whole link: {_cause(error)}.")
        else:
            print("\n  # If it is a whole link. The ports are a guess from which couple strongly, so check them.")
            print(f"  {_command(path, arguments, _BUDGET)}")
    keys = f"{_override('coupling', path)} {_override('frequency', frequency)}"
    print(f"\nIf it is the bare surface, add this to a channel's file: {keys}")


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
    if not is_small([variable]):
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
    if isinstance(value, str) and not _PLAIN.fullmatch(text):
        # OmegaConf reads `${` as the start of an interpolation, and halves the backslashes before it.
        text = QuotedString(re.sub(r"(\\*)\$\{", r"\1\1\\${", text), Quote.single).with_quotes()
    return quoted(f"input.{name}={text}")
