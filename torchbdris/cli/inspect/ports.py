"""What a Touchstone file holds, and how it may be read."""

import numpy as np
import scipy.cluster.hierarchy

from torchbdris.cli.display import print_table
from torchbdris.cli.inspect.commands import BUDGET, cause, command, override, printable, try_loading
from torchbdris.data.units import in_gigahertz
from torchbdris.io.touchstone import read_touchstone


def show_ports(path: str) -> None:
    whole = read_touchstone(path)
    frequencies, sweep, stored, names, _ = whole
    middle = whole.usable[len(whole.usable) // 2]
    S, at = sweep[middle], in_gigahertz(frequencies[middle])
    points = f"{len(frequencies)} frequenc{'ies' if len(frequencies) > 1 else 'y'}"
    print(f"{stored}: {len(S)} ports, {points} at {in_gigahertz(frequencies)}. At {at}, for 50 ohms:")
    with np.errstate(divide="ignore"):
        decibels = 20 * np.log10(abs(S))
    others = np.where(np.eye(len(S), dtype=bool), -np.inf, decibels)
    print_table(
        [
            {"port": str(port + 1)}
            | ({"name": printable(names[port])} if names else {})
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
            try_loading(path, arguments)
        except ValueError as error:
            print(f"\nWith the ports that we guess, {override('transmit', arguments['transmit'])} and", end=" ")
            print(f"{override('receive', arguments['receive'])}, it is no whole link: {cause(error)}.")
        else:
            print("\n  # If it is a whole link. The ports are a guess from which couple strongly, so check them.")
            print(f"  {command(path, arguments, BUDGET)}")
    keys = f"{override('coupling', path)} {override('frequency', frequency)}"
    print(f"\nIf it is the bare surface, add this to a channel's file: {keys}")


def _guessed_ends(S: np.ndarray) -> list[list[int]]:
    """The ports, from 1, of the two smaller among three clusters that couple strongly within themselves."""
    strengths = np.maximum(abs(S), abs(S).T)[np.triu_indices(len(S), 1)]
    tree = scipy.cluster.hierarchy.linkage(1 / (strengths + 1e-30), "single")
    labels = scipy.cluster.hierarchy.cut_tree(tree, 3)[:, 0]
    return sorted(sorted(((np.flatnonzero(labels == label) + 1).tolist() for label in range(3)), key=len)[:2])
