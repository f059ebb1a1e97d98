"""One reading as a command, with what a user should know about it."""

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

from torchbdris.cli.inspect.commands import BUDGET, command, printable, try_loading
from torchbdris.data.memory import COMPLEX_BYTES, DEFAULT_LIMIT
from torchbdris.io.contents import is_small
from torchbdris.io.evidence import Evidence, Reading

# A solve holds about this many times its channels.
_COPIES = 3


class Offer(NamedTuple):
    reading: Reading
    lines: list[str]


def offer(path: str, reading: Reading, evidence: Evidence) -> Offer:
    """Raises `ValueError` if the command would not run."""
    arrangement, contents, arguments = reading.arrangement, evidence.contents, reading.arguments
    (count, nr, nt, elements), keys, notes = arrangement.sizes, [BUDGET], [*_notes(reading, evidence)]
    links = [contents.variables[name] for name in reading.names]
    if is_small(links):
        try_loading(path, arguments)
    else:
        notes.append("These arrays are large, so only their shapes were checked.")
        if (size := _COPIES * COMPLEX_BYTES * sum(math.prod(each.shape) for each in links)) > DEFAULT_LIMIT:
            keys.append(f"memory_limit={math.ceil(size / 1e9)}GB")
    keys += ["group_size=1"] * reading.formula.is_cascaded
    keys += ["input.uplink=true"] * ("user_axis" in arguments and arrangement.uplink)
    first = next(part for part in arrangement.plan.parts if not part.stored.missing)
    axes = [axis for axis in arrangement.batch_axes(first) if axis < len(links[0].shape)]
    subcarriers = 1
    if arrangement.transmitters == 1 and (guess := contents.subcarrier_axis(reading.names[0], axes)):
        swept = {name: x for name, x in arguments.items() if name != "realisation_axis" or len(axes) > 1}
        with contextlib.suppress(ValueError):
            if is_small(links):
                try_loading(path, swept | {"subcarrier_axis": guess[0]})
            arguments, subcarriers = swept | {"subcarrier_axis": guess[0]}, links[0].shape[guess[0]]
            notes.append(f"That axis {guess[0]} holds subcarriers is a guess: {guess[1]}.")
    count, each = count // subcarriers, f" of {subcarriers} subcarriers" * (subcarriers > 1)
    sizes = f"# {count} realisation{'s' * (count != 1)}{each}, Nr={nr}, Nt={nt}, M={elements}"
    return Offer(reading, [sizes, command(path, arguments, *keys), *(f"# {printable(note)}" for note in notes)])


def _notes(reading: Reading, evidence: Evidence) -> Iterator[str]:
    choice, contents = reading.arrangement.choice, evidence.contents
    if reading.proof:
        yield f"The file confirms this formula: {reading.proof}."
    for name in filter(contents.other, reading.names):
        yield f"Take care: {name} looks like {contents.other(name)}."
    for name in reading.names if choice.complex_axis is None else ():
        if contents.is_real_and_nonzero(name):
            yield f"Take care: {name} is real, which a channel seldom is."
    if evidence.is_direct_too_strong(reading):
        excess = evidence.excess(reading.formula, reading.arrangement.elements)
        yield f"Take care: the direct term is {excess:.0f} dB above the most that the surface can add."
    if reading.formula.is_cascaded:
        yield "This takes one array for a cascaded channel, which serves only a diagonal surface."
    if reading.formula.direct is None:
        yield "This takes the direct link to be blocked."
    if choice.transmitter_axis is not None:
        yield f"That axis {choice.user_axis} holds users, and axis {choice.transmitter_axis} transmitters, is a guess."
    elif choice.user_axis is not None:
        yield f"That axis {choice.user_axis} holds users is a guess."
