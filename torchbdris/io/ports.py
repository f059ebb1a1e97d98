"""Links and couplings from the S-parameters in a file."""

import os
from numbers import Integral
from typing import Any

import numpy as np
import torch

from torchbdris.data.channel import Channel
from torchbdris.data.checks import as_hertz, as_matrices
from torchbdris.data.units import USUAL_IMPEDANCE, in_gigahertz
from torchbdris.io.references import made_passive
from torchbdris.io.touchstone import is_touchstone, read_touchstone

Path = str | os.PathLike[str]


def whole_link(path: Path, transmit: Any, receive: Any, frequency: Any) -> tuple[Channel, str]:
    """The link among the ports of a Touchstone file, and what was read, in words."""
    sweep = read_touchstone(path).at(frequency, path)
    count = sweep.S.shape[-1]
    T, R = _ports(transmit, "transmit", count, path), _ports(receive, "receive", count, path)
    if len({*T, *R}) < len(T + R):
        raise ValueError(f"port {max(T + R, key=(T + R).count) + 1} is listed twice in transmit and receive")
    I = [port for port in range(count) if port not in T + R]
    if not I:
        raise ValueError(f"transmit and receive take all {count} ports of {path}, which leaves none for the surface")
    H, F, Gh, S = (sweep.S[..., rows, :][..., columns] for rows, columns in ((R, T), (R, I), (I, T), (I, I)))
    G = Gh.conj().swapaxes(-1, -2)
    channel = _channel(path, H, F, G, _coupling(S, path), frequencies=sweep.frequencies, impedance=USUAL_IMPEDANCE)
    return channel, (
        f"Read {path}: Nr={len(R)}, Nt={len(T)}, M={len(I)}, {_band(channel)}\n  {sweep.stored}\n"
        f"  transmit {[port + 1 for port in T]}, receive {[port + 1 for port in R]}; the other ports are the surface"
    )


def _ports(given: Any, name: str, count: int, path: Path) -> list[int]:
    """Counted from 0."""
    if given is None:
        raise ValueError(
            f"{path} holds {count} ports, so say which transmit and which receive, as in input.transmit=[1,2] "
            "input.receive=[3,4]. If it is the bare surface, give it as the coupling of a channel's file"
        )
    ports = np.array(given, dtype=object).ravel().tolist()
    if not ports or not all(isinstance(x, Integral) and not isinstance(x, bool) and 0 < int(x) <= count for x in ports):
        raise ValueError(f"{name} must list ports from 1 to {count}; got {given!r}")
    return [int(port) - 1 for port in ports]


def completed(
    channel: Channel, path: Path, source: Any, S: Any, frequency: Any, **keywords: Any
) -> tuple[Channel, str]:
    """Return `channel` from `path`, at `frequency`, with the coupling `S` or that in the Touchstone file `source`."""
    sweep, links, lines = None, [channel.H, channel.F, channel.G], []
    if is_touchstone(source):
        sweep = read_touchstone(source)
        only = sweep.frequencies[0] if len(sweep.S) == 1 else None
        sweep = sweep.at(only if frequency is None else frequency, source)
        frequency, S = sweep.frequencies, sweep.S
        if S.shape[-1] != channel.elements:
            raise ValueError(f"{source} has {S.shape[-1]} ports, but the channel has M={channel.elements} elements")
    if frequency is not None:
        frequency = as_hertz(frequency, "frequency", channel.device)
        if frequency.ndim and channel.batch_shape[-1:] not in ((), frequency.shape):
            raise ValueError(
                f"there are {frequency.numel()} frequencies, at {in_gigahertz(frequency)}, but {path} has the batch "
                f"{tuple(channel.batch_shape)}. Set frequency to one, or to one for each entry of its last axis"
            )
    if S is not None:
        S = _coupling(S, source)
        lines.append(f"coupling = {source} {S.shape}")
    if sweep and not sweep.references.are_usual:
        if keywords["between"]:
            raise ValueError(
                f"{source} is for {sweep.references}, and links between surfaces cannot be renormalised with it, since "
                "they need not stay one-way. Export all of them for 50 ohms"
            )
        links = [*map(torch.from_numpy, sweep.references.links(S, *(link.numpy() for link in links)))]
        lines.append(f"the links were taken to be for its {sweep.references} too, and renormalised with it to 50")
    keywords |= {"impedance": USUAL_IMPEDANCE if sweep else None, "cascaded": channel.cascaded}
    channel = _channel(source or path, *links, S, frequencies=frequency, **keywords)._with(**channel._system._asdict())
    lines += [] if frequency is None else [_band(channel)]
    return channel, "".join(f"\n  {line}" for line in lines)


def _coupling(S: np.ndarray, source: object) -> np.ndarray:
    S = as_matrices(S, f"coupling={source}").numpy()
    return made_passive(S, source) if S.dtype == complex else S


def _channel(source: object, *matrices: Any, **keywords: Any) -> Channel:
    try:
        return Channel(*matrices, **keywords)
    except ValueError as error:
        raise type(error)(f"in {source}, {error}") from None


def _band(channel: Channel) -> str:
    assert channel.frequencies is not None
    swept = f", with {channel.frequencies.numel()} frequencies on the last batch axis" * bool(channel.frequencies.ndim)
    return f"at {in_gigahertz(channel.frequencies)}{swept}"
