"""The check of a reading against results that the file stores.

A script often keeps what it computed from the link: its last equivalent channel, or a cascaded one.

If a reading gives those very numbers, the file confirms it, and the variable that holds them is no link itself.
"""

from itertools import product
from typing import Any

import numpy as np

from torchbdris.io.assembly import assembled
from torchbdris.io.axes import Axes
from torchbdris.io.contents import Contents, is_small
from torchbdris.io.evidence import Reading
from torchbdris.io.transmitters import by_transmitter

_CONFIRMED, _COMPUTED = 5, 10


def confirmed(found: list[Reading], contents: Contents) -> list[Reading]:
    """The readings with their points corrected. What turns out to be computed is noted in `contents`."""
    held: dict[tuple[Any, ...], list[np.ndarray]] = {}
    paths, proofs, computed = set(), {}, set()
    for index, reading in enumerate(found):
        key = (*reading.names, id(reading.arrangement))
        if key not in held:
            held[key] = _last_links(reading, contents)
        if not (links := held[key]):
            continue
        # The arrangement takes each transpose with a conjugate, which this reading may not.
        planned = [part.factor.conjugated for part in reading.arrangement.plan.parts]
        flips = [bool(x and x.conjugated != each) for x, each in zip(reading.formula, planned, strict=False)]
        F, G, H = (x.conj() if flip else x for x, flip in zip(links, [*flips, False], strict=False))
        if cascade := contents.holding(F[-1, :, None] * G, reading.names) or contents.holding(
            F[0, :, None] * G, reading.names
        ):
            contents.others[cascade] = "a cascaded channel", _COMPUTED
            computed.add(cascade)
        for (name, theta), adjoint in product(contents.surfaces(len(G)), (False, True)):
            theta = theta.conj().T if adjoint else theta
            if result := contents.holding(H + (F * theta if theta.ndim == 1 else F @ theta) @ G, reading.names):
                contents.others[result] = "an equivalent channel", _COMPUTED
                computed.add(result)
                paths.add(_path(reading))
                proofs[index] = f"{result} equals this link, with {name}{'^H' * adjoint} as Theta"
                break

    def corrected(index: int, reading: Reading) -> Reading:
        # A script may keep the reflected term by itself, so that alone does not speak against a direct link.
        points = _CONFIRMED * ((_path(reading) in paths) + (index in proofs and reading.formula.direct is not None))
        points -= _COMPUTED * len(computed.intersection(reading.names))
        return reading._replace(points=reading.points + points, proof=proofs.get(index, ""))

    return [corrected(*each) for each in enumerate(found)]


def _path(reading: Reading) -> tuple[Any, ...]:
    return reading.formula[:2], reading.arrangement.sizes


def _last_links(reading: Reading, contents: Contents) -> list[np.ndarray]:
    """Return `F`, `Gᴴ` and `H` of the last realisation, if they are at hand and the file has other complex arrays."""
    names, arrangement = reading.names, reading.arrangement
    links = {name: contents.variables[name] for name in names}
    at_hand = set(names) <= set(contents.arrays) and is_small([*links.values()])
    others = any(not contents.variables[name].is_real for name in contents.arrays if name not in names)
    if reading.formula.is_cascaded or not (at_hand and others):
        return []
    arrays = [contents.arrays[name] for name in names]
    try:
        if (axis := arrangement.choice.transmitter_axis) is not None:
            arrays = by_transmitter(links, arrays, Axes(*arrangement.choice[:3]), axis)[1][-1]
        channel = assembled(names, arrays, arrangement.plan, False)
    except ValueError:
        return []
    last = (-1,) * len(channel.batch_shape)
    return [channel.F[last].numpy().copy(), channel.G[last].numpy().conj().T, channel.H[last].numpy().copy()]
