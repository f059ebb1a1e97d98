"""Links and couplings from the S-parameters in a file."""

import os
import warnings
from numbers import Integral
from typing import Any

import numpy as np
import torch

from torchbdris.data.checks import as_hertz, as_matrices
from torchbdris.data.units import USUAL_IMPEDANCE, in_gigahertz
from torchbdris.io.touchstone import is_touchstone, read_touchstone

Path = str | os.PathLike[str]
# The arguments of `Channel`.
Links = dict[str, Any]

# With six digits, the angle of an entry in degrees or its size in decibels is off by up to this share.
_ROUNDING = 1e-5
# The least that is taken off a gain which rounding has raised to 1. Six digits resolve no smaller loss.
_LEAST_LOSS = 1e-6
# `Channel` accepts every gain below this.
_PASSIVE = 1 - 2e-10


def whole_link(path: Path, transmit: Any, receive: Any, frequency: Any) -> tuple[Links, list[str]]:
    """Return the link among the ports of a Touchstone file, and lines that say what was read."""
    sweep = read_touchstone(path).at(frequency, path)
    count = sweep.S.shape[-1]
    T, R = _check_ports(transmit, "transmit", count, path), _check_ports(receive, "receive", count, path)
    if len({*T, *R}) < len(T + R):
        raise ValueError(f"port {max(T + R, key=(T + R).count) + 1} is listed twice in transmit and receive")
    I = [port for port in range(count) if port not in T + R]
    if not I:
        raise ValueError(f"transmit and receive take all {count} ports of {path}, which leaves none for the surface")
    H, F, Gh, S = (sweep.S[..., rows, :][..., columns] for rows, columns in ((R, T), (R, I), (I, T), (I, I)))
    links = {"H": H, "F": F, "G": Gh.conj().swapaxes(-1, -2), "coupling": _passive_coupling(S, path)}
    ends = f"transmit {[port + 1 for port in T]}, receive {[port + 1 for port in R]}; the other ports are the surface"
    return links | {"frequencies": sweep.frequencies, "impedance": USUAL_IMPEDANCE}, [sweep.stored, ends]


def _check_ports(given: Any, name: str, count: int, path: Path) -> list[int]:
    """Return the ports, counted from 0."""
    if given is None:
        raise ValueError(
            f"{path} holds {count} ports, so say which transmit and which receive, as in input.transmit=[1,2] "
            "input.receive=[3,4]. If it is the bare surface, give it as the coupling of a channel's file"
        )
    ports = np.array(given, dtype=object).ravel().tolist()
    if not ports or not all(isinstance(x, Integral) and not isinstance(x, bool) and 0 < int(x) <= count for x in ports):
        raise ValueError(f"{name} must list ports from 1 to {count}; got {given!r}")
    return [int(port) - 1 for port in ports]


def batch_of(links: Links) -> tuple[int, ...]:
    return np.broadcast_shapes(*(links[name].shape[:-2] for name in "HFG" if links[name] is not None))


def add_coupling(links: Links, path: Path, source: Any, frequency: Any) -> list[str]:
    """Give the `links` from `path` their `frequency`, and their coupling if `source` is a Touchstone file.

    Returns:
        Lines that say what was added.
    """
    sweep, elements, batch = None, links["F"].shape[-1], batch_of(links)
    if is_touchstone(source):
        sweep = read_touchstone(source)
        only = sweep.frequencies[0] if len(sweep.S) == 1 else None
        sweep = sweep.at(only if frequency is None else frequency, source)
        frequency, links["coupling"], links["impedance"] = sweep.frequencies, sweep.S, USUAL_IMPEDANCE
        if sweep.S.shape[-1] != elements:
            raise ValueError(f"{source} has {sweep.S.shape[-1]} ports, but the channel has M={elements} elements")
    if frequency is not None:
        links["frequencies"] = hertz = as_hertz(frequency, "frequency", links["F"].device)
        if hertz.ndim and batch[-1:] not in ((), hertz.shape):
            raise ValueError(
                f"there are {hertz.numel()} frequencies, at {in_gigahertz(hertz)}, but {path} has the batch {batch}. "
                "Set frequency to one, or to one for each entry of its last axis"
            )
    if source is None:
        return []
    links["coupling"] = S = _passive_coupling(links["coupling"], source)
    lines = [f"coupling = {source} {S.shape}"]
    if sweep and not sweep.references.are_usual:
        if links["between"]:
            raise ValueError(
                f"{source} is for {sweep.references}, and links between surfaces cannot be renormalised with it, since "
                "they need not stay one-way. Export all of them for 50 ohms"
            )
        H, F, G = (np.zeros(()) if links[name] is None else links[name].numpy() for name in "HFG")
        links.update(zip("HFG", map(torch.from_numpy, sweep.references.links(S, H, F, G)), strict=True))
        lines.append(f"the links were taken to be for its {sweep.references} too, and renormalised with it to 50")
    return lines


def _passive_coupling(S: np.ndarray, source: object) -> np.ndarray:
    """Return `S`, less any gain that rounding to six digits explains. A larger gain stays, for `Channel` to refuse."""
    S = as_matrices(S, f"coupling={source}").numpy()
    if S.dtype != complex:
        return S
    gains, ports = np.linalg.norm(S, 2, axis=(-2, -1), keepdims=True), S.shape[-1]
    if not _PASSIVE < gains.max() < 1 + _ROUNDING * (ports**0.5 + ports / 10):
        return S
    # The excess shows how large the errors are. A mode that seems to lose less than that would turn them into gain.
    limits = 1 - np.maximum(2 * (gains - 1), _LEAST_LOSS)
    U, values, Vh = np.linalg.svd(S)
    warnings.warn(
        f"the coupling in {source} has a largest singular value of {gains.max():.8f}, which rounding explains. It was "
        f"lowered to {limits.min():.8f}. A design that relies on such nearly lossless modes needs more digits",
        stacklevel=2,
    )
    return np.where(gains > _PASSIVE, (U * np.minimum(values[..., None, :], limits)) @ Vh, S)
