"""Channels from users' files."""

import math
import os
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from torchbdris.data.channel import Channel
from torchbdris.data.checks import Array, as_matrices, check_choice, check_flag, check_integer, check_list
from torchbdris.data.coupling import check_pair, check_surfaces
from torchbdris.data.memory import COMPLEX_BYTES, MemoryLimitError, require_memory
from torchbdris.io.arrays import Variable
from torchbdris.io.axes import Axes, Part, Plan, coupling_matrices, plan
from torchbdris.io.formula import Formula, parse
from torchbdris.io.layout import AXES, CONVENTIONS, Rules, layouts
from torchbdris.io.names import ROLES, find_variable
from torchbdris.io.ports import completed, whole_link
from torchbdris.io.shell import quoted
from torchbdris.io.touchstone import is_touchstone
from torchbdris.io.transmitters import by_transmitter
from torchbdris.io.variables import open_variables


class Recorded(NamedTuple):
    """A file's channels, and what is known of their axes.

    Attributes:
        users: each user's antennas, if there is a user axis.
        uplink: whether those users transmit.
        has_subcarriers: whether the last batch axis is known to hold them.
        lost_last_axis: whether the arrays ended in a batch axis of length 1, which was dropped.
        transmitters: each transmitter's antennas, if there is an axis for those.
    """

    channel: Channel
    users: list[int] | None = None
    uplink: bool = False
    has_subcarriers: bool = False
    lost_last_axis: bool = False
    transmitters: list[int] | None = None


def load_channel(
    path: str | os.PathLike[str],
    *,
    link: str | None = None,
    direct: str | None = None,
    to_receiver: str | None = None,
    from_transmitter: str | None = None,
    blocked: bool = False,
    convention: str | None = None,
    realisation_axis: str | None = None,
    complex_axis: str | int | None = None,
    matrix_axes: Sequence[int] | None = None,
    user_axis: int | None = None,
    transmitter_axis: int | None = None,
    subcarrier_axis: int | None = None,
    coupling: str | os.PathLike[str] | None = None,
    surfaces: Sequence[int] | None = None,
    between: Mapping[tuple[int, int], str] | Sequence[Any] | None = None,
    transmit: Sequence[int] | int | None = None,
    receive: Sequence[int] | int | None = None,
    frequency: Array | float | str | None = None,
    verbose: bool = True,
) -> Channel:
    """Read channels from a `.npz`, `.pt`, `.mat`, HDF5 or Touchstone file, or from a folder with a file for each link.

    Where the shapes allow several readings, it stops. Where a reading is probably wrong, it warns.

    Args:
        link: the variables and how each enters, such as `"hd^H + hr^H Theta G"`. It replaces the next five.
        direct: the variable that holds `H`, such as `"channel.direct"`. By default `H` or `Hd`, in either letter case.
        to_receiver: the variable that holds `F`. By default `F`.
        from_transmitter: the variable that holds `G`. By default `G`.
        blocked: there is no direct link.
        convention: `"paper"` for `H + F Θ Gᴴ` with `G` Nt x M, or `"forward"` for `H + F Θ G` with `G` M x Nt.
        realisation_axis: `"first"` or `"last"`.
        complex_axis: the axis of length 2 that holds the real and imaginary parts: `"first"`, `"last"` or its number.
        matrix_axes: the axes of the rows and of the columns. The others are the batch, less those of length 1.
        user_axis: the axis of the users. A link without it is shared. They are stacked into rows, or into columns if it
            is the link from the transmitter that differs between them.
        transmitter_axis: the axis of several transmitters, in the direct link and in the link from them to the surface.
            They are stacked into columns.
        subcarrier_axis: becomes the last batch axis, even at length 1.
        coupling: the variable that holds the elements' `S`, or a Touchstone file of the bare surface.
        surfaces: how many consecutive elements each of several surfaces has.
        between: the variables that link those, as `{(1, 0): "D"}` or `[[1, 0, "D"]]`. See `tb.Channel`.
        transmit: in a Touchstone file of the whole link, the transmitter's ports, counted from 1.
        receive: the receiver's. All other ports are the surface.
        frequency: one of a Touchstone file's, or a list. By default all, as the last batch axis. For other files it
            says what frequency the channels are at.
        verbose: print the sizes and the model that were read.

    Returns:
        The channels in the paper's convention, with the realisations on the leading axes.
    """
    return read_channel(**locals()).channel


def read_channel(path: str | os.PathLike[str], verbose: bool = True, uplink: bool = False, **options: Any) -> Recorded:
    """`load_channel`, with any of its `options`. Where the users could be at either end, `uplink` says which."""
    ports = {name: options.pop(name, None) for name in ("transmit", "receive")}
    frequency = options.pop("frequency", None)
    if is_touchstone(path):
        for name in (name for name, value in options.items() if value is not None and value is not False):
            raise ValueError(f"{path} is read as a whole link, by transmit and receive, so {name} cannot go with it")
        channel, summary = whole_link(path, **ports, frequency=frequency)
        found = Recorded(channel)
    else:
        for name in (name for name, value in ports.items() if value is not None):
            raise ValueError(f"{name} lists ports of a Touchstone file, such as link.s16p, and {path} is none")
        found, summary = _from_variables(
            path, frequency, defaultdict(lambda: None, {"blocked": False} | options), uplink
        )
    if verbose:
        _say(summary)
    swept = found.channel.frequencies is not None and found.channel.frequencies.ndim > 0
    return found._replace(has_subcarriers=found.has_subcarriers or swept)


def _from_variables(
    path: str | os.PathLike[str], frequency: Any, options: dict[str, Any], uplink: bool
) -> tuple[Recorded, str]:
    source, coupling = options["coupling"], {}
    if not isinstance(source, str | os.PathLike | None):
        raise ValueError(f"coupling names a variable or a Touchstone file; got {type(source).__name__}")
    formula = None if options["link"] is None else parse(options["link"])
    asked, rules = _request(formula, options, Path(path))
    axes, between = Axes(*(options[name] for name in Axes._fields)).check(), _between(options["between"])
    named = [*asked.values(), source, *between.values()]
    try:
        with open_variables(path, [str(name) for name in named if name]) as variables:
            names = [find_variable(variables, role, name, path, formula is not None) for role, name in asked.items()]
            links = {f"{role}={name}": variables[name] for role, name in zip(asked, names, strict=True)}
            if source is not None and not is_touchstone(source):
                name = find_variable(variables, "coupling", str(source), path, True)
                coupling[f"coupling={name}"] = variables[name]
            hops = {
                f"between{list(pair)}={name}": variables[find_variable(variables, "between", name, path, True)]
                for pair, name in between.items()
            }
            arrays = _read(links | hops | coupling, path)
        parts = [arrays]
        if (axis := options["transmitter_axis"]) is not None:
            links, parts, axes = by_transmitter(links, arrays, axes, check_integer(axis, "transmitter_axis", -32))
        chosen = plan(links, formula, axes, rules._replace(uplink=uplink and axis is None))
        found, *others = (_assembled(list(links), each, chosen, uplink and axis is None) for each in parts)
        found = found if axis is None else _joined([found, *others])
        sizes = check_surfaces(options["surfaces"], elements := found.channel.elements)
        shapes = [tuple(sizes[index] for index in check_pair(pair, len(sizes))) for pair in between]
        matrices = [
            coupling_matrices(*entry, array, axes, chosen, found.channel, shape)  # type: ignore[arg-type]
            for entry, array, shape in zip(
                (hops | coupling).items(), arrays[len(links) :], [*shapes, (elements,) * 2], strict=False
            )
        ]
    except MemoryLimitError:
        raise
    except ValueError as error:
        hint = f"`torchbdris inspect {quoted(str(path))}` lists the variables and the readings that fit"
        raise ValueError(("\n" if "\n" in str(error) else ". ").join([str(error), hint])) from None
    for doubt in _doubts(names, list(links.values()), chosen, formula, axes, rules):
        warnings.warn(f"{path}: {doubt}", stacklevel=4)
    summary = _summary(path, found, formula, chosen, dict(zip(links, names, strict=True)), links)
    several = {"surfaces": sizes, "between": dict(zip(between, matrices, strict=False))}
    channel, more = completed(found.channel, path, source, matrices[-1] if coupling else None, frequency, **several)
    more += f"\n  surfaces of {list(sizes)} elements" * (len(sizes) > 1) + "".join(f", {label}" for label in hops)
    return found._replace(channel=channel), summary + more


def _between(given: Any) -> dict[Any, str]:
    if given is None or isinstance(given, Mapping):
        entries = [[*pair, name] if isinstance(pair, tuple) else None for pair, name in (given or {}).items()]
    else:
        entries = check_list(given, "between", "[[1, 0, D]]")
    if not all(isinstance(x, list | tuple) and len(x) == 3 and isinstance(x[2], str) for x in entries):
        raise ValueError(f"between must list [to, from, variable] for each link, as in [[1,0,D]]; got {given!r}")
    between = {check_pair(entry[:2], math.inf): entry[2] for entry in entries}  # type: ignore[arg-type, index]
    if len(between) < len(entries):
        raise ValueError(f"between names one link twice; got {given!r}")
    return between


def _request(formula: Formula | None, options: dict[str, Any], path: Path) -> tuple[dict[str, str | None], Rules]:
    """The name that is asked for in each role, and what is known of the layout."""
    convention, axis = options["convention"], options["realisation_axis"]
    for name, choices in (("convention", CONVENTIONS), ("realisation_axis", AXES)):
        if options[name] is not None:
            check_choice(options[name], name, choices)
    if axis is not None and options["matrix_axes"] is not None:
        raise ValueError("matrix_axes makes all other axes the batch, so realisation_axis cannot go with it")
    liberal = formula is not None or options["user_axis"] is not None
    rules = Rules("forward" if formula else convention, axis, path.suffix.lower() == ".mat", liberal)
    blocked = check_flag(options["blocked"], "blocked")
    if formula:
        for name in (*ROLES, "convention", *["blocked"] * (formula.direct is not None)):
            if options[name]:
                raise ValueError(f"link names the variables and how they enter, so {name} cannot go with it")
        return {role: factor.name for role, factor in formula._asdict().items() if factor}, rules
    asked = {role: options[role] for role in ROLES}
    if blocked and (name := asked.pop("direct")) is not None:
        raise ValueError(f"the direct link is declared blocked, and also named as {name!r}; give only one of the two")
    return asked, rules


def _read(links: dict[str, Variable], path: str | os.PathLike[str]) -> list[np.ndarray]:
    require_memory(sum(math.prod(link.shape) for link in links.values()) * COMPLEX_BYTES, f"the channels in {path}")
    arrays = [np.array("") if link.kind == "text" else link.read() for link in links.values()]
    for label, array in zip(links, arrays, strict=True):
        if array.dtype.kind not in "iufc" or array.size == 0:
            hint = ". If that link is blocked, set input.blocked=true" if label.startswith("direct") else ""
            raise ValueError(f"{label} in {path} is {'not numeric' if array.size else 'empty'}{hint}")
    return arrays


def _assembled(labels: list[str], arrays: list[np.ndarray], chosen: Plan, uplink: bool) -> Recorded:
    """The users share one link to the surface. Each has its own rows of the others, or in an uplink its own columns."""
    links = [part.by_user(array) for part, array in zip(chosen.parts, arrays, strict=False)]
    if chosen.convention != "paper":
        links[1] = [each.conj().swapaxes(-1, -2) for each in links[1]]
    differ = [not all(np.array_equal(link[0], other, equal_nan=True) for other in link[1:]) for link in links[:2]]
    if all(differ):
        raise ValueError(f"{labels[0]} and {labels[1]} both differ between the users, who must share one of the two")
    has_users = [part.users > 0 for part in chosen.parts[:2]]
    uplink = differ[1] if any(differ) else has_users[1] and (uplink or not has_users[0])

    def stacked(label: str, part: Part, link: list[np.ndarray], axis: int | None) -> Any:
        whole = link[0]
        if chosen.users > 1 and axis:
            require_memory(chosen.users * whole.size * COMPLEX_BYTES, f"{label} for {chosen.users} users")
            whole = np.concatenate(link * (chosen.users // len(link)), axis)
        flat = chosen.subcarriers and not part.subcarriers
        return as_matrices(np.ascontiguousarray(whole[..., None, :, :] if flat else whole), label)

    F, G, *H = map(stacked, labels, chosen.parts, links, (None, -2, -1) if uplink else (-2, None, -2))
    channel = Channel(H[0] if H else None, F, G)
    antennas = channel.tx_antennas if uplink else channel.rx_antennas
    users = [antennas // chosen.users] * chosen.users if chosen.users else None
    lost = all(part.stored.shape[-3:-2] == (1,) for part in chosen.parts) and channel.batch_shape[-1:] != (1,)
    return Recorded(channel, users, uplink, chosen.subcarriers > 0, lost)


def _joined(transmitters: list[Recorded]) -> Recorded:
    first, channels = transmitters[0], [each.channel for each in transmitters]
    if first.uplink:
        raise ValueError(
            "with transmitter_axis the users receive, but they differ in their links from the transmitters"
        )
    H, G = torch.cat([each.H for each in channels], -1), torch.cat([each.G for each in channels], -2)
    return first._replace(channel=Channel(H, first.channel.F, G), transmitters=[each.tx_antennas for each in channels])


def _doubts(
    names: list[str], links: list[Variable], chosen: Plan, formula: Formula | None, axes: Axes, rules: Rules
) -> Iterator[str]:
    named = list(zip(names, links, chosen.parts, strict=True))
    if len(set(names)) < len(names):
        yield f"one variable, {max(names, key=names.count)}, is given for two links"
    if pairs := [name for name, link, part in named if link.is_real and not part.split and 2 in part.fit.batch]:
        yield (
            f"{', '.join(pairs)}: an axis of length 2 was read as two real realisations. If it holds the real and "
            "imaginary parts, set complex_axis"
        )
    if formula:
        return
    if turned := [name for name, _, part in named if _became_a_row(part)]:
        yield (
            f"{', '.join(turned)} had to be turned into a row to fit, which takes no conjugate. If the model has one, "
            "say so with link, as in link='hd^H + hr^H Theta G'"
        )
    elif axes.matrix_axes is None and any(part.fit.batch for part in chosen.parts):
        fixed = [name for name, _, part in named if not part.fit.batch]
        others = layouts([part.stored for part in chosen.parts], rules._replace(liberal=True))
        if fixed and any(all(fit.batch for fit in layout.fits) for layout in others):
            yield f"{', '.join(fixed)} was read as fixed. If it holds a vector for each realisation, give link"


def _became_a_row(part: Part) -> bool:
    """Whether a vector without a row axis was read as a row. Users that come before the vector's axis are its rows."""
    (rows, columns), squeezed = part.fit.matrix, len(part.stored.shape) < len(part.fit.batch) + 2
    stacked = part.users and part.order[part.split] < max(part.order[part.split :]) and not part.fit.batch_last
    return rows == 1 < columns and squeezed and not stacked


def _summary(
    path: object,
    found: Recorded,
    formula: Formula | None,
    chosen: Plan,
    names: dict[str, str],
    links: dict[str, Variable],
) -> str:
    channel, users = found.channel, found.users
    count = channel.batch_shape.numel() // max(chosen.subcarriers, 1)
    model = str(formula or CONVENTIONS[chosen.convention])
    model = model.removeprefix("H + ") + ", direct link blocked" if len(links) == 2 else model
    lines = [
        f"Read {count} realisation{'s' * (count != 1)} from {path}: "
        f"Nr={channel.rx_antennas}, Nt={channel.tx_antennas}, M={channel.elements}"
        + f", {chosen.subcarriers} subcarrier{'s' * (chosen.subcarriers > 1)}" * found.has_subcarriers
        + f", batch {tuple(channel.batch_shape)}" * (len(channel.batch_shape) > 1)
        + f", users={users}{', who transmit' * found.uplink}" * (users is not None)
        + f", transmitters={found.transmitters}" * (found.transmitters is not None),
        f"  model: {model}" + f" ({chosen.convention})" * (formula is None),
    ]
    for letter, (label, link), (*_, fit) in zip("FGH", links.items(), chosen.parts, strict=False):
        where = "cells" if link.cells else "the last axis" if fit.batch_last else "the first axis"
        where = where if len(fit.batch) == 1 or link.cells else "several axes"
        note = "" if count == 1 else f", realisations on {where}" if math.prod(fit.batch) > 1 else ", fixed"
        lines.append(f"  {'' if formula else f'{letter} = '}{names[label]} {link.shape}{note}")
    return "\n".join(lines)


def _say(text: str) -> None:
    try:
        print(text)
    except UnicodeEncodeError:
        print(text.replace("Θ", "Theta").replace("ᴴ", "^H").encode("ascii", "replace").decode())
