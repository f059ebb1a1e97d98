"""The summary that a user gets of a reading."""

import math

from torchbdris.data.channel import Channel
from torchbdris.io.arrays import Variable
from torchbdris.io.axes import ChannelAxes
from torchbdris.io.formula import Formula
from torchbdris.io.layout import CONVENTIONS


def summary(
    path: object,
    channel: Channel,
    formula: Formula | None,
    chosen: ChannelAxes,
    names: dict[str, str],
    links: dict[str, Variable],
) -> str:
    count = channel.batch_shape.numel() // max(chosen.subcarriers, 1)
    model = str(formula or CONVENTIONS[chosen.convention])
    model = model.removeprefix("H + ") + ", direct link blocked" if len(links) == 2 else model
    lines = [
        f"Read {count} realisation{'s' * (count != 1)} from {path}: "
        f"Nr={channel.rx_antennas}, Nt={channel.tx_antennas}, M={channel.elements}"
        + f", {chosen.subcarriers} subcarrier{'s' * (chosen.subcarriers > 1)}" * (chosen.subcarriers > 0)
        + f", batch {tuple(channel.batch_shape)}" * (len(channel.batch_shape) > 1),
        f"  model: {model}" + f" ({chosen.convention})" * (formula is None) + ", a cascaded channel" * channel.cascaded,
    ]
    for letter, (label, link), part in zip("FGH", links.items(), chosen.parts, strict=False):
        if not names[label]:
            continue
        fit = part.fit
        where = "cells" if link.cells else "the last axis" if fit.batch_last else "the first axis"
        where = where if len(fit.batch) == 1 or link.cells else "several axes"
        note = "" if count == 1 else f", realisations on {where}" if math.prod(fit.batch) > 1 else ", fixed"
        lines.append(f"  {'' if formula else f'{letter} = '}{names[label]} {link.shape}{note}")
    return "\n".join(lines)


def ends_in_words(channel: Channel) -> str:
    """Return a further line of the summary, if the channel states its users or its transmitters."""
    words = [f"users={list(channel.users)}" + (", who transmit" if channel.uplink else "")] if channel.users else []
    words += [f"transmitters={list(channel.transmitters)}"] if channel.transmitters else []
    return f"\n  {', '.join(words)}" if words else ""


def say(text: str) -> None:
    try:
        print(text)
    except UnicodeEncodeError:
        print(text.replace("Θ", "Theta").replace("ᴴ", "^H").encode("ascii", "replace").decode())
