"""Channels from users' files."""

import math
import os
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchbdris.data.channel import Channel
from torchbdris.data.checks import Array, check_choice, check_flag, check_integer, check_list
from torchbdris.data.coupling import check_pair, check_surfaces
from torchbdris.data.memory import COMPLEX_BYTES, MemoryLimitError, require_memory
from torchbdris.data.system import System
from torchbdris.io.arrays import Variable, Variables
from torchbdris.io.assembly import assembled, with_all_transmitters
from torchbdris.io.axes import ONE, Axes, coupling_matrices, plan
from torchbdris.io.doubts import ambiguities, caveats
from torchbdris.io.formula import Formula, names_in, parse
from torchbdris.io.layout import AXES, CONVENTIONS, Rules
from torchbdris.io.names import ROLES, find_variable
from torchbdris.io.ports import completed, whole_link
from torchbdris.io.shell import quoted
from torchbdris.io.summary import ends_in_words, say, summary
from torchbdris.io.touchstone import is_touchstone
from torchbdris.io.transmitters import by_transmitter
from torchbdris.io.variables import open_variables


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
    users: Sequence[int] | None = None,
    transmitters: Sequence[int] | None = None,
    uplink: bool = False,
    coupling: str | os.PathLike[str] | None = None,
    surfaces: Sequence[int] | None = None,
    between: Mapping[tuple[int, int], str] | Sequence[Any] | None = None,
    transmit: Sequence[int] | int | None = None,
    receive: Sequence[int] | int | None = None,
    frequency: Array | float | str | None = None,
    verbose: bool = True,
) -> Channel:
    """Read channels from a `.npz`, `.pt`, `.mat`, HDF5 or Touchstone file, or from a folder of such or CSV files.

    Where the file allows several readings, it stops, and names the argument that settles it.

    Args:
        link: the variables and how each enters, such as `"hd^H + hr^H Theta G"`. It replaces the next five. It may
            hold constants, as in `"hd + sqrt(0.8) * hr Theta G"`, or be a cascaded channel, `"hd + V^T Theta"`.
        direct: the variable that holds `H`, such as `"channel.direct"`. By default `H` or `Hd`, in either letter case.
        to_receiver: the variable that holds `F`. By default `F`.
        from_transmitter: the variable that holds `G`. By default `G`.
        blocked: there is no direct link.
        convention: `"paper"` for `H + F Θ Gᴴ` with `G` Nt x M, or `"forward"` for `H + F Θ G` with `G` M x Nt.
        realisation_axis: `"first"` or `"last"`.
        complex_axis: the axis of length 2 that holds the real and imaginary parts: `"first"`, `"last"` or its number.
            `"none"` says that real arrays with such an axis are real channels.
        matrix_axes: the axes of the rows and of the columns. The others are the batch, less those of length 1.
        user_axis: the axis of the users. A link without it is shared. They are stacked into rows, or into columns if it
            is the link from the transmitter that differs between them.
        transmitter_axis: the axis of several transmitters, in the direct link and in the link from them to the surface.
            They are stacked into columns.
        subcarrier_axis: becomes the last batch axis, even at length 1. The subcarriers share one surface.
        users: each user's antennas, where they are consecutive rows, or in an uplink columns, such as `[1, 1, 2]`.
        transmitters: each base station's antennas, likewise.
        uplink: the users transmit. A file whose `user_axis` shows a downlink is then reversed.
        coupling: the variable that holds the elements' `S`, or a Touchstone file of the unloaded surface.
        surfaces: how many consecutive elements each of several surfaces has.
        between: the variables that link those, as `{(1, 0): "D"}` or `[[1, 0, "D"]]`. See `tb.Channel`.
        transmit: in a Touchstone file of the whole link, the transmitter's ports, counted from 1.
        receive: the receiver's. All other ports are the surface.
        frequency: one of a Touchstone file's, or a list. By default all, as subcarriers. For other files it
            says what frequency the channels are at.
        verbose: print the sizes and the model that were read.

    Returns:
        The channels in the paper's convention, with the realisations on the leading axes. They hold the users, the
        transmitters, the direction and the subcarriers that the file or the arguments state.

    Axes count from 0, as `torchbdris inspect` shows them. Without `link`, an exact name wins over one in another letter
    case. A missing or empty direct link is never assumed to be blocked. A variable that is not needed is not read, so
    MATLAB's strings, tables and maps do no harm. The channels are held in memory whole, and their declared sizes are
    checked against the memory limit first. A `.pt` in torch's old format counts as a whole.

    Pairs such as `H_real` and `H_imag`, `H_re` and `H_im`, or `real_H` and `imag_H` are joined into `H`. So are `H_r`
    and `H_i`, if both are real and of one shape. In a folder, a file's stem names its one array, and the arrays of a
    file with several are `stem.name`. A link writes a dash or a space in a name as `_`, and may have 500 characters.

    A CSV file holds one matrix, with numbers written `1.5-2i` or `(1.5-2j)`. Commas, semicolons, tabs or spaces may
    part the columns, or whatever a first line such as `sep=;` names. A comma that parts no columns is a decimal point.
    Empty rows and lines that start with `#` or `%` are skipped. So are titles, headings, a first row that numbers the
    columns, and the index that pandas writes. A file that can be read in two ways, such as one with rows like `1,25`
    or a first row `0`, has the dialect of the folder's other links. If they do not settle it, it is refused. If the
    folder has another file with the same stem, that one is read instead.

    Touchstone files of versions 1 and 2 are read, with S, Y or Z parameters and any reference impedances. All become
    S-parameters for 50 Ω, and the antennas at both ends are terminated in that. Hybrid and mixed-mode parameters are
    refused, and no frequency is interpolated. Comments change nothing, except the `! Port Impedance` block that HFSS
    writes after every frequency. A frequency at which it puts a port below cut-off is refused, and so is a file with
    such blocks at only some frequencies. If a `coupling` file has another reference, the links are taken to come from
    the same run, and are renormalised with it. That is refused together with `between`. A tiny gain from rounding to
    six digits is taken off with a warning, and a larger gain is refused.

    Example:
        >>> torch.save({"hd": torch.ones(2, 3), "hr": torch.ones(2, 8), "G": torch.ones(8, 3)}, "mine.pt")
        >>> tb.load_channel("mine.pt", link="hd + hr Theta G", verbose=False).G.shape
        torch.Size([3, 8])
    """
    return _read_channel(**locals())


def _read_channel(path: str | os.PathLike[str], verbose: bool, uplink: bool, **options: Any) -> Channel:
    ends = {name: options.pop(name) for name in ("users", "transmitters")}
    for name, axis in zip(ends, ("user_axis", "transmitter_axis"), strict=True):
        if ends[name] is not None and options[axis] is not None:
            raise ValueError(f"{axis} gives the {name}, so {name} cannot go with it")
    ports = {name: options.pop(name) for name in ("transmit", "receive")}
    frequency = options.pop("frequency")
    if is_touchstone(path):
        for name in (name for name, value in options.items() if value is not None and value is not False):
            raise ValueError(f"{path} is read as a whole link, by transmit and receive, so {name} cannot go with it")
        channel, text = whole_link(path, **ports, frequency=frequency)
    else:
        for name in (name for name, value in ports.items() if value is not None):
            raise ValueError(f"{name} lists ports of a Touchstone file, such as link.s16p, and {path} is none")
        channel, text = _from_variables(path, frequency, options, check_flag(uplink, "uplink"))
    if uplink and channel.users and not channel.uplink:
        channel, text = channel.reversed(), f"{text}\n  the file's users receive, so its link is reversed"
    users, stations = (getattr(channel, name) if given is None else given for name, given in ends.items())
    swept = channel.frequencies is not None and channel.frequencies.ndim > 0
    channel._system = System.of(
        channel.H.shape, users, stations, uplink or channel.uplink, bool(swept or channel.subcarriers)
    )
    if verbose:
        say(text + ends_in_words(channel))
    return channel


def _from_variables(
    path: str | os.PathLike[str], frequency: Any, options: dict[str, Any], uplink: bool
) -> tuple[Channel, str]:
    source, coupling = options["coupling"], {}
    if not isinstance(source, str | os.PathLike | None):
        raise ValueError(f"coupling names a variable or a Touchstone file; got {type(source).__name__}")
    link, between = options["link"], _between(options["between"])
    real = options["complex_axis"] == "none"
    axes = Axes(*(options[name] for name in Axes._fields))
    axes = (axes._replace(complex_axis=None) if real else axes).check()
    named = [*(() if link is None else names_in(link)), *map(options.get, ROLES), source, *between.values()]
    try:
        with open_variables(path, [str(name) for name in named if name]) as variables:
            formula = None if link is None else parse(link, partial(_number, variables, path))
            asked, rules = _request(formula, options, Path(path))
            names = [
                "" if formula and not name else find_variable(variables, role, name, path, formula is not None)
                for role, name in asked.items()
            ]
            links = {
                f"{role}={name}": ONE if formula and not name else variables[name]
                for role, name in zip(asked, names, strict=True)
            }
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
            if formula and formula.is_cascaded:
                raise ValueError("a cascaded channel has one transmitter, so transmitter_axis cannot go with it")
            links, parts, axes = by_transmitter(links, arrays, axes, check_integer(axis, "transmitter_axis", -32))
        chosen = plan(links, formula, axes, rules._replace(uplink=uplink and axis is None))
        for doubt in ambiguities(names, list(links.values()), chosen, formula, axes, rules, real):
            raise ValueError(f"in {path}, {doubt}")
        found, *others = (assembled(list(links), each, chosen, uplink and axis is None) for each in parts)
        found = found if axis is None else with_all_transmitters([found, *others])
        sizes = check_surfaces(options["surfaces"], elements := found.elements)
        shapes = [tuple(sizes[index] for index in check_pair(pair, len(sizes))) for pair in between]
        matrices = [
            coupling_matrices(*entry, array, axes, chosen, found, shape)  # type: ignore[arg-type]
            for entry, array, shape in zip(
                (hops | coupling).items(), arrays[len(links) :], [*shapes, (elements,) * 2], strict=False
            )
        ]
    except MemoryLimitError:
        raise
    except ValueError as error:
        hint = f"`torchbdris inspect {quoted(str(path))}` lists the variables and the readings that fit"
        raise ValueError(("\n" if "\n" in str(error) else ". ").join([str(error), hint])) from None
    for doubt in caveats(names, chosen, formula):
        warnings.warn(f"{path}: {doubt}", stacklevel=4)
    text = summary(path, found, formula, chosen, dict(zip(links, names, strict=True)), links)
    several = {"surfaces": sizes, "between": dict(zip(between, matrices, strict=False))}
    channel, more = completed(found, path, source, matrices[-1] if coupling else None, frequency, **several)
    more += f"\n  surfaces of {list(sizes)} elements" * (len(sizes) > 1) + "".join(f", {label}" for label in hops)
    return channel, text + more


def _number(variables: Variables, path: object, name: str) -> complex | None:
    variable = variables[find_variable(variables, "constant", name, path, True)]
    return complex(variable.read().item()) if variable.is_numeric and math.prod(variable.shape) == 1 else None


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
    lenient = formula is not None or options["user_axis"] is not None
    rules = Rules("forward" if formula else convention, axis, path.suffix.lower() == ".mat", lenient)
    blocked = check_flag(options["blocked"], "blocked")
    if formula:
        for name in (*ROLES, "convention", *["blocked"] * (formula.direct is not None)):
            if options[name]:
                raise ValueError(f"link names the variables and how they enter, so {name} cannot go with it")
        # The side of a cascaded channel that has no variable keeps its place, without a name.
        sides: dict[str, str | None] = {"to_receiver": "", "from_transmitter": ""}
        return sides | {role: factor.name for role, factor in formula.links.items()}, rules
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
