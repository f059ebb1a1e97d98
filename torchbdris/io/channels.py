"""`load_channel`, which turns the variables of a user's file into a `Channel`.

It finds the variables that the arguments name, lets `axes.py` plan from their shapes how to read them, and only then
reads them. The users and the transmitters are stacked into the rows and the columns of one link. A Touchstone file has
ports in place of variables, which `touchstone.py` reads.
"""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchbdris.core.boundary import warn_caller
from torchbdris.data.channel import Channel, has_surface, without_surface
from torchbdris.data.checks import Array, as_matrices, check_choice, check_flag, check_list
from torchbdris.data.memory import COMPLEX_BYTES, MemoryLimitError, require_memory
from torchbdris.data.system import check_pair, check_surfaces
from torchbdris.data.units import in_gigahertz
from torchbdris.io.arrays import ROLES, Variable, Variables, find_link, find_variable, zeros
from torchbdris.io.axes import ONE, check_axes, coupling_matrices, plan
from torchbdris.io.formula import Factor, Formula, Link, names_in, parse
from torchbdris.io.layout import AXES, CONVENTIONS, ChannelAxes, Rules, UnknownAxes
from torchbdris.io.outputs import quoted
from torchbdris.io.touchstone import Links, add_coupling, batch_of, is_touchstone, whole_link
from torchbdris.io.variables import open_variables

# How far from rank one the rounding of single precision can leave a matrix.
_RANK_ONE = 1e-5
_QUICKLY_READ = 2**20  # In entries.
# What the rows and the columns of F, G and H count in `H + F Θ G`.
_ENDS = {
    "to_receiver": ("receive antennas", "elements"),
    "from_transmitter": ("elements", "transmit antennas"),
    "direct": ("receive antennas", "transmit antennas"),
}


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
    sides: Sequence[int] | None = None,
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
            hold constants, as in `"hd + sqrt(0.8) * hr Theta G"`, or be a cascaded channel, `"hd + V^T Theta"`. It may
            stack variables, as in `"[du; dx] + [ru; rx] Theta B"`. Without `Theta`, the channel has no surface.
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
        sides: for a surface with two faces, such as a STAR surface, 0 for each user in front and 1 for each behind.
            Each of the file's elements gets two ports, which the next three count. See `tb.Channel.two_sided`.
        coupling: the variable that holds the elements' `S`, or a Touchstone file of the unloaded surface.
        surfaces: how many consecutive elements each of several surfaces has.
        between: the variables that link those, as `{(1, 0): "D"}` or `[[1, 0, "D"]]`. See `tb.Channel`.
        transmit: in a Touchstone file of the whole link, the transmitter's ports, counted from 1.
        receive: the receiver's. All other ports are the surface.
        frequency: one of a Touchstone file's, or a list. By default all, as subcarriers. For other files it
            says what frequency the channels are at.
        verbose: print the sizes, the link, and what each axis was taken to count.

    Returns:
        The channels in the paper's convention, with the realisations on the leading axes. They hold the users, the
        transmitters, the direction and the subcarriers that the file or the arguments state.

    Axes count from 0, as `torchbdris inspect` shows them. Without `link`, an exact name wins over one in another letter
    case. A missing or empty direct link is never assumed to be blocked. A variable that is not needed is not read, so
    MATLAB's strings, tables and maps do no harm. The channels are held in memory whole, and their declared sizes are
    checked against the memory limit first. A `.pt` in torch's old format counts as a whole.

    Square brackets stack as in MATLAB. A semicolon starts a row, and a comma or a space a column, so a constant needs
    its `*` there: `[hu, 0.5*hx]'`. `zeros(1,4)` stands for a blocked link. Each variable is read as it would be alone,
    and the matrices of each realisation are stacked. A variable with one realisation serves them all. Stacked rows are
    one receiver, unless `users` or the objective parts them. The users' antennas cannot be stacked beside `user_axis`,
    nor the transmitters' beside `transmitter_axis`.

    A channel without a surface has one element, whose links are zero. Where its file holds vectors that lack their
    second axis, they run along the base station's antennas: they are rows, or with `uplink` columns.

    Pairs such as `H_real` and `H_imag`, `H_re` and `H_im`, or `real_H` and `imag_H` are joined into `H`. So are `H_r`
    and `H_i`, if both are real and of one shape. In a folder, a file's stem names its one array, and the arrays of a
    file with several are `stem.name`. A link writes a dash or a space in a name as `_`, and may have 500 characters.

    A CSV file holds one matrix, in UTF-8, with numbers written `1.5-2i` or `(1.5-2j)`. Commas, semicolons, tabs or
    spaces may part the columns, or whatever a first line `sep=;` names. A comma that parts none is a decimal point.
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
    options = dict(locals())
    for name, axis in (("users", "user_axis"), ("transmitters", "transmitter_axis")):
        if options[name] is not None and options[axis] is not None:
            raise ValueError(f"{axis} gives the {name}, so {name} cannot go with it")
    check_flag(uplink, "uplink")
    given = [name for name, value in options.items() if value is not None and value is not False]
    ports = [name for name in given if name in ("transmit", "receive")]
    if is_touchstone(path):
        for name in given:
            if name not in (*ports, "path", "frequency", "users", "transmitters", "uplink", "verbose"):
                raise ValueError(f"{path} is read as a whole link, by its ports, so {name} cannot go with it")
        links, lines = whole_link(path, transmit, receive, frequency)
    elif ports:
        raise ValueError(f"{ports[0]} lists ports of a Touchstone file, such as link.s16p, and {path} is none")
    else:
        try:
            links, lines = _read_variables(path, options)
        except ValueError as error:
            if not isinstance(error, MemoryLimitError):
                error.add_note(f"`torchbdris inspect {quoted(str(path))}` lists the variables, and checks a link")
            raise
        lines += add_coupling(links, path, coupling, frequency)
    is_reversed = uplink and links.get("users") and not links["uplink"]
    links |= {name: options[name] for name in ("users", "transmitters") if name in given}
    links["uplink"] = links.get("uplink") or (uplink and not is_reversed)
    if np.ndim(links.get("frequencies", 0)):
        links["subcarriers"] = True
    try:
        channel = Channel(**links)
    except ValueError as error:
        raise type(error)(f"in {coupling if is_touchstone(coupling) else path}, {error}") from None
    if is_reversed:
        channel = channel.reversed()
        lines.append("the file's users receive, so its link is reversed")
    if verbose:
        print("\n  ".join([f"Read {path}: {sizes_in_words(channel)}", *lines]))
    return channel


def _read_variables(path: str | os.PathLike[str], options: dict[str, Any]) -> tuple[Links, list[str]]:
    """Return the links that the `options` of `load_channel` name, and lines that say how they were read."""
    text, coupling = options["link"], options["coupling"]
    if not isinstance(coupling, str | os.PathLike | None):
        raise ValueError(f"coupling names a variable or a Touchstone file; got {type(coupling).__name__}")
    between, axes = _check_between(options["between"]), check_axes(options)
    # The matrices that carry waves from element to element, by their labels.
    inner = {f"between{list(pair)}": name for pair, name in between.items()}
    if coupling is not None and not is_touchstone(coupling):
        inner["coupling"] = str(coupling)
    wanted = [*(() if text is None else names_in(text)), *map(options.get, ROLES), *inner.values()]

    with open_variables(path, [str(name) for name in wanted if name]) as variables:
        variables |= zeros(names_in(text or ""))
        formula = None if text is None else parse(text, partial(_constant, variables, path))
        names, rules = _link_names(variables, formula, options, path), _rules(formula, options, Path(path))
        _check_stacked_antennas(formula, options, rules.uplink)
        links = {f"{role}={name}": ONE if name is None else variables[name] for role, name in names.items()}
        others = {f"{role}={name}": variables[find_variable(variables, name, path)] for role, name in inner.items()}
        _check_numeric(links | others, path)
        try:
            chosen = plan(links, axes, rules, options["transmitter_axis"])
        except UnknownAxes:
            # A broken row or cell gives a wrong shape too, and is the plainer fault.
            for link in links.values():
                if math.prod(link.shape) <= _QUICKLY_READ:
                    link.read()
            raise
        arrays = {label: variable.read() for label, variable in (links | others).items()}

    found = _links({label: arrays[label] for label in links}, chosen, rules)
    _check_stacked_antennas(formula, options, found["uplink"])
    _warn_if_unusual(path, [name for name in names.values() if name is not None], found, chosen, rules)
    if options["sides"] is not None:
        found |= _two_sided(found, options)
    batch, elements = batch_of(found), found["F"].shape[-1]
    surfaces = check_surfaces(options["surfaces"], elements)
    sizes = [(surfaces[i], surfaces[j]) for i, j in (check_pair(pair, len(surfaces)) for pair in between)]
    matrices = [
        coupling_matrices(label, variable, arrays[label], axes, chosen, batch, elements, size)
        for (label, variable), size in zip(others.items(), [*sizes, (elements, elements)], strict=False)
    ]
    found |= {"surfaces": surfaces, "between": dict(zip(between, matrices, strict=False))}
    if "coupling" in inner:
        found["coupling"] = matrices[-1]

    model = str(formula) if formula else f"{CONVENTIONS[chosen.convention]} ({chosen.convention})"
    if found["H"] is None:
        model = model.removeprefix("H + ") + ", direct link blocked"
    lines = [f"model: {model}, a cascaded channel" if found["cascaded"] else f"model: {model}"]
    for (role, name), part in zip(names.items(), chosen.parts, strict=True):
        if name is not None:
            shape, ends = variables[name].shape, _ENDS[role.partition("[")[0]]
            lines.append(f"{role} = {name} {shape}: {' x '.join(part.meanings(shape, *ends)) or 'one number'}")
    if options["sides"] is not None:
        lines.append(f"two faces: {elements // 2} cells of two ports each, and sides={list(options['sides'])}")
    if len(surfaces) > 1:
        lines.append(", ".join([f"surfaces of {list(surfaces)} elements", *[*others][: len(between)]]))
    return found, lines


def _constant(variables: Variables, path: object, name: str) -> complex | None:
    variable = variables[find_variable(variables, name, path)]
    return complex(variable.read().item()) if variable.is_numeric and math.prod(variable.shape) == 1 else None


def _check_between(given: Any) -> dict[Any, str]:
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


def _link_names(
    variables: Variables, formula: Formula | None, options: dict[str, Any], path: object
) -> dict[str, str | None]:
    """Return the variable in each role, which is numbered in a stack. `NO_LINK` has `None`."""
    blocked = check_flag(options["blocked"], "blocked")
    if formula is None:
        if blocked and options["direct"] is not None:
            raise ValueError(f"the direct link is declared blocked, and also named as {options['direct']!r}; give one")
        roles = [role for role in ROLES if not (blocked and role == "direct")]
        return {role: find_link(variables, role, options[role], path) for role in roles}
    for name in (*ROLES, "convention", "blocked") if formula.direct else (*ROLES, "convention"):
        if options[name]:
            raise ValueError(f"link names the variables and how they enter, so {name} cannot go with it")
    for name in ("sides", "coupling", "surfaces", "between"):
        if options[name] is not None and not formula.has_surface:
            raise ValueError(f"the link has no Theta, and so no surface, so {name} cannot go with it")
    surface = formula.surface
    if surface.conjugated or (surface.transposed and not formula.is_cascaded):
        raise ValueError(
            f"the link has {surface}, but every theta that you give or get is the matrix that stands in that place. So "
            f"write Theta there, and take each theta for your {surface}. No rate changes"
        )
    names = {}
    for role, link in zip(ROLES, formula.links, strict=False):
        for count, factor in enumerate(link.factors, 1):
            label = role if isinstance(link, Factor) else f"{role}[{count}]"
            names[label] = find_variable(variables, factor.name, path) if factor.name else None
    return names


def _check_stacked_antennas(formula: Formula | None, options: dict[str, Any], uplink: bool) -> None:
    """A further variable might hold further users, or further antennas of each. So it is with transmitters."""
    if formula is None:
        return
    for name, axis in (("user", int(uplink)), ("transmitter", 1)):
        links = [formula.links[axis], *formula.links[2:]]
        if options[f"{name}_axis"] is not None and any(link.is_stacked(axis) for link in links):
            raise ValueError(
                f"{name}_axis and the link both stack the {name}s' {('rows', 'columns')[axis]}. Leave out {name}_axis, "
                f"stack all the {name}s in the link, and list their antennas, as in {name}s=[1,1,2]"
            )


def _rules(formula: Formula | None, options: dict[str, Any], path: Path) -> Rules:
    for name, choices in (("convention", CONVENTIONS), ("realisation_axis", AXES)):
        if options[name] is not None:
            check_choice(options[name], name, choices)
    if options["realisation_axis"] is not None and options["matrix_axes"] is not None:
        raise ValueError("matrix_axes makes all other axes the batch, so realisation_axis cannot go with it")
    matlab = path.suffix.lower() == ".mat"
    # A lone array in NumPy's order, such as (1, 2, 4), may well hold just one realisation.
    is_lone = formula is not None and not (formula.has_surface or matlab or options["realisation_axis"])
    return Rules(
        convention="forward" if formula else options["convention"],
        axis=options["realisation_axis"],
        matlab=matlab,
        lenient=(formula is not None or options["user_axis"] is not None) and not is_lone,
        uplink=options["uplink"] and options["transmitter_axis"] is None,
        real=options["complex_axis"] == "none",
        formula=formula,
    )


def _check_numeric(links: dict[str, Variable], path: object) -> None:
    """Check that the variables hold numbers, and that they fit in memory together."""
    require_memory(sum(math.prod(link.shape) for link in links.values()) * COMPLEX_BYTES, f"the channels in {path}")
    for label, link in links.items():
        if link.is_numeric and 0 not in link.shape:
            continue
        if link.kind != "text":
            link.read()  # One that could not be listed says why.
        hint = ". If that link is blocked, set input.blocked=true" if label.startswith("direct=") else ""
        raise ValueError(f"{label} in {path} is {'empty' if 0 in link.shape else 'not numeric'}{hint}")


def _warn_if_unusual(path: object, names: list[str], links: Links, chosen: ChannelAxes, rules: Rules) -> None:
    names, formula, last = [name for name in names if not zeros([name])], rules.formula, chosen.parts[-1]
    if len(set(names)) < len(names):
        warn_caller(f"{path}: one variable, {max(names, key=names.count)}, is given for two links")
    (nr, elements), nt = links["F"].shape[-2:], links["G"].shape[-2]
    if not (rules.has_surface or last.factor.transposed) and last.is_squeezed and nr == 1 < nt and not rules.uplink:
        warn_caller(
            f"{path}: the vectors in {names[-1]} are taken for rows, from {nt} transmit antennas. To silence this, "
            f"write {names[-1]}^T. If they are receive antennas, set uplink"
        )
    if formula and not (formula.direct or formula.is_cascaded) and elements == 1 < nr == nt:
        warn_caller(
            f"{path}: the surface has one element, between {nr} antennas at each end. If it has {nr}, transpose both "
            "links"
        )


def _assembled(label: str, link: Link, arrays: Iterator[list[np.ndarray]]) -> list[np.ndarray]:
    """Return each user's matrices of a link, which takes the next of the `arrays`."""
    if isinstance(link, Factor):
        return next(arrays)
    entries, stacks = [_assembled(label, each, arrays) for each in link.entries], []
    users, batch = max(map(len, entries)), np.broadcast_shapes(*(entry[0].shape[:-2] for entry in entries))
    size = users * math.prod(batch) * sum(math.prod(entry[0].shape[-2:]) for entry in entries)
    require_memory(size * COMPLEX_BYTES, label)
    for user in range(users):
        own = [entry[user % len(entry)] for entry in entries]
        stacks.append(np.concatenate([np.broadcast_to(x, batch + x.shape[-2:]) for x in own], link.axis - 2))
    return stacks


def _links(arrays: dict[str, np.ndarray], chosen: ChannelAxes, rules: Rules) -> Links:
    """The users share one link to the surface. Each has its own rows of the others, or in an uplink its own columns."""
    users, subcarriers, transmitters = map(chosen.size, "usx")
    labels, links, uplink = list(arrays), [], rules.uplink
    for part, array in zip(chosen.parts, arrays.values(), strict=True):
        flat = subcarriers and not part.size("s")
        links.append([each[..., None, :, :] if flat else each for each in part.by_user(array)])
    if formula := rules.formula:
        labels, blocks = [f"{role}={link}" for role, link in zip(ROLES, formula.links, strict=False)], iter(links)
        links = [_assembled(label, link, blocks) for label, link in zip(labels, formula.links, strict=True)]
    if formula and formula.is_cascaded:
        side = int(formula.to_receiver is None)
        cascades = [each.swapaxes(-1, -2) for each in links[1]] if side else links[0]
        # A cascade has the antennas of one end. Any users are at the other.
        uplink = uplink if users and cascades[0].shape[-2] == 1 else not side
        links[:2] = _split_cascades(labels[side], cascades, uplink)
        uplink &= users > 0
    elif rules.has_surface:
        uplink = _is_uplink(labels, links, chosen, rules)
    if uplink and transmitters:
        raise ValueError("with transmitter_axis the users receive, but their links from the transmitters differ")
    links[1] = [each.conj().swapaxes(-1, -2) for each in links[1]]

    def stack(label: str, link: list[np.ndarray], axis: int | None) -> Any:
        whole = link[0]
        if users > 1 and axis:
            require_memory(users * whole.size * COMPLEX_BYTES, f"{label} for {users} users")
            whole = np.concatenate(link * (users // len(link)), axis)
        return as_matrices(np.ascontiguousarray(whole), label)

    def shares(antennas: int, count: int) -> list[int] | None:
        return [antennas // count] * count if count else None

    F, G, *H = map(stack, labels, links, (None, -2, -1) if uplink else (-2, None, -2))
    if not rules.has_surface:
        empty = without_surface(H[0])
        F, G = empty.F, empty.G
    return {
        "H": H[0] if H else None,
        "F": F,
        "G": G,
        "cascaded": formula is not None and formula.is_cascaded,
        "users": shares((G if uplink else F).shape[-2], users),
        "transmitters": shares(G.shape[-2], transmitters),
        "uplink": uplink,
        "subcarriers": subcarriers > 0,
    }


def _is_uplink(labels: list[str], links: list[list[np.ndarray]], chosen: ChannelAxes, rules: Rules) -> bool:
    differ = [not all(np.array_equal(link[0], other, equal_nan=True) for other in link[1:]) for link in links[:2]]
    if all(differ):
        raise ValueError(f"{labels[0]} and {labels[1]} both differ between the users, who must share one of the two")
    first_of_G = len(rules.formula.links[0].factors) if rules.formula else 1
    has_users = [chosen.parts[index].size("u") > 0 for index in (0, first_of_G)]
    return differ[1] if any(differ) else has_users[1] and (rules.uplink or not has_users[0])


def _two_sided(links: Links, options: dict[str, Any]) -> Links:
    """Return the links of the ports, given those of the cells."""
    if links["cascaded"]:
        raise ValueError("a cascaded channel serves only a diagonal surface, so sides cannot go with it")
    system = {name: (links if links["users"] else options)[name] for name in ("users", "uplink")}
    channel = Channel.two_sided(links["H"], links["F"], links["G"], options["sides"], **system)
    return system | {"F": channel.F, "G": channel.G, "users": channel.users}


def _split_cascades(label: str, cascades: list[np.ndarray], uplink: bool) -> list[list[np.ndarray]]:
    """Split the users' cascades `(..., antennas, M)` into each one's `F` and `G`, as they enter `F Θ G`."""
    stacked = np.stack(cascades, -1).swapaxes(-2, -3)
    if len(cascades) == 1:
        shared, own = cascades[0], [np.ones((1, cascades[0].shape[-1]), np.float32)]
    elif stacked.shape[-2] == 1:
        shared, own = np.ones((1, cascades[0].shape[-1]), np.float32), cascades
    else:
        U, values, Vh = np.linalg.svd(as_matrices(stacked, label).numpy(), full_matrices=False)
        if (values[..., 1] > _RANK_ONE * values[..., 0]).any():
            raise ValueError(
                f"the users of {label} do not share one link between the station and the surface: for an element, "
                "their vectors must be multiples of each other. Estimates with noise are not, so read each user alone"
            )
        shared = U[..., 0].swapaxes(-1, -2)
        own = [*np.moveaxis(values[..., :1] * Vh[..., 0, :], -1, 0)[..., None, :]]
    F, G = ([shared], own) if uplink else (own, [shared])
    return [F, [each.swapaxes(-1, -2) for each in G]]


def sizes_in_words(channel: Channel) -> str:
    count = channel.batch_shape.numel() // (channel.subcarriers or 1)
    words = [f"{count} realisation{'' if count == 1 else 's'}"]
    words += [f"Nr={channel.rx_antennas}", f"Nt={channel.tx_antennas}"]
    words.append(f"M={channel.elements}" if has_surface(channel) else "no surface")
    if channel.subcarriers:
        words.append(f"{channel.subcarriers} subcarrier{'' if channel.subcarriers == 1 else 's'}")
    if len(channel.batch_shape) > 1:
        words.append(f"batch {tuple(channel.batch_shape)}")
    if channel.frequencies is not None:
        words.append(f"at {in_gigahertz(channel.frequencies)}")
    if channel.users:
        words.append(f"users={list(channel.users)}{', who transmit' if channel.uplink else ''}")
    if channel.transmitters:
        words.append(f"transmitters={list(channel.transmitters)}")
    return ", ".join(words)
