"""Touchstone files, as field solvers, network analysers and circuit simulators exchange them.

A file may hold S, Y or Z parameters, for any reference impedances. All become a `Sweep` of S-parameters for 50 Ω, which
is what everything else works with. scikit-rf parses the numbers. The options and the comments are read here. A file is
either a whole link, whose ports the user names, or the coupling of links that another file holds.
"""

import importlib
import io
import os
import re
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from torchbdris.core.boundary import warn_caller
from torchbdris.data.checks import as_hertz, as_matrices
from torchbdris.data.memory import require_memory
from torchbdris.data.solution import Solution, reference_impedance
from torchbdris.data.units import USUAL_FREQUENCY, USUAL_IMPEDANCE, in_gigahertz
from torchbdris.io.safety import UnreadableFile, atomic, check_readable, check_writable, reading

# The arguments of `Channel`.
Links = dict[str, Any]

_SUFFIX = re.compile(r".*\.([syz]\d+p|ts)", re.IGNORECASE | re.DOTALL)
_OPTION_LINE = re.compile(r"^#(.*)", re.MULTILINE)
_OPTIONS = {"unit": ("ghz", "mhz", "khz", "hz"), "parameter": ("s", "y", "z", "g", "h"), "format": ("ma", "db", "ri")}
_TRIANGLE = re.compile(r"^\[matrix format\] (lower|upper)", re.IGNORECASE | re.MULTILINE)
_INFORMATION = re.compile(r"^\[begin information\].*?^\[end information\]", re.IGNORECASE | re.MULTILINE | re.DOTALL)
_END = re.compile(r"^\[end\].*", re.IGNORECASE | re.MULTILINE | re.DOTALL)
_NUMBER = r"[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?|nan|inf)"
_NUMBERS = re.compile(rf"\s*{_NUMBER}(?:\s+{_NUMBER})*\s*", re.IGNORECASE | re.ASCII)
_IMPEDANCES = "port impedance"
_NOT_RENORMALISED = "data is not renormalized"
_WAVES = re.compile(r"S-parameter uses the (power|pseudo|traveling) definition")
# The lines are held in several forms, and the parser holds each number as a Python object.
_BYTES_PER_LETTER = 16
# With six digits, the angle of an entry in degrees or its size in decibels is off by up to this share.
_ROUNDING = 1e-5
# The least that is taken off a gain which rounding has raised to 1. Six digits resolve no smaller loss.
_LEAST_LOSS = 1e-6
# `Channel` accepts every gain below this.
_PASSIVE = 1 - 2e-10


class References(NamedTuple):
    """The reference impedances `(..., ports)` of a file, and whether its waves are `power`, `pseudo` or `traveling`."""

    impedances: np.ndarray
    waves: str = "power"

    @property
    def are_usual(self) -> bool:
        return bool((self.impedances == USUAL_IMPEDANCE).all())

    @property
    def usable(self) -> np.ndarray:
        """Which of them define waves that carry power. That of a waveguide below its cut-off is imaginary."""
        return np.isfinite(self.impedances) & (self.impedances.real > 0)

    def at(self, index: np.ndarray) -> "References":
        """Return those at some of the frequencies."""
        return self._replace(impedances=self.impedances[index])

    def __str__(self) -> str:
        ends = self.impedances.real.min(), self.impedances.real.max()
        return " to ".join(dict.fromkeys(f"{x:.4g}" for x in ends)) + " ohms"

    def _mixing(self) -> list[np.ndarray]:
        """Return rows `p, q, r, s`: for waves `a` in and `b` out at 50 Ω, the file has `pa + qb` and `ra + sb`."""
        z, root = self.impedances[..., None, :], USUAL_IMPEDANCE**0.5
        # The incoming wave is k (v + z i), and the outgoing one k (v − z i), with z* for power waves.
        k = {"traveling": z**-0.5, "pseudo": z.real**0.5 / abs(z), "power": z.real**-0.5}[self.waves] / 2
        back = z.conj() if self.waves == "power" else z
        return [k * (root + each / root) for each in (z, -z, -back, back)]

    def scattering(self, S: np.ndarray) -> np.ndarray:
        """Return `S` for 50 Ω."""
        (p, q, r, s), I = self._mixing(), np.eye(S.shape[-1])
        return S if self.are_usual else np.linalg.solve(I * s - S * q, S * p - I * r)

    def links(self, S: np.ndarray, H: np.ndarray, F: np.ndarray, G: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return `H`, `F` and `G` for 50 Ω at the surface, from those for these references. `S` is for 50 Ω already."""
        (p, q, r, s), I = self._mixing(), np.eye(S.shape[-1])
        # With nothing sent in at 50 Ω, the file's waves are qb and sb. This inverts the equation that ties them.
        Gh = ((I * p + S * q) / (p * s - q * r)) @ G.conj().swapaxes(-1, -2)
        return H + (F * q) @ Gh, F * p + (F * q) @ S, Gh.conj().swapaxes(-1, -2)


def _from_immittances(kind: str, X: np.ndarray) -> np.ndarray:
    """The S-parameters for 50 Ω of impedances `Z`, in ohms, or admittances `Y`, in siemens."""
    I = np.eye(X.shape[-1])
    A, B = (I, X) if kind == "Z" else (X, I)
    return np.linalg.solve(B + USUAL_IMPEDANCE * A, B - USUAL_IMPEDANCE * A)


class Sweep(NamedTuple):
    """S-parameters for 50 Ω, `(K, ports, ports)`, at K frequencies in hertz; or one matrix at one.

    Attributes:
        S: NaN at a frequency where some port has no usable reference. `at` refuses such a frequency.
        references: those of the file, `(K, ports)`.
        stored: what the file holds, in words.
    """

    frequencies: np.ndarray
    S: np.ndarray
    references: References
    stored: str

    def at(self, frequency: Any, path: object) -> "Sweep":
        """Select the data at one of its frequencies, at a list of them, or at all. Nothing is interpolated."""
        if frequency is None and not self.frequencies[0]:
            raise ValueError(f"{path} begins at 0 Hz, where nothing radiates. Give the frequency, or a list")
        points = np.arange(len(self.S)) if frequency is None else self._points(frequency, path)
        _check_references(self.references, self.frequencies, points.ravel(), path)
        return Sweep(self.frequencies[points], self.S[points], self.references.at(points), self.stored)

    def _points(self, frequency: Any, path: object) -> np.ndarray:
        asked = as_hertz(frequency, "frequency", torch.device("cpu")).numpy()
        if asked.ndim > 1:
            raise ValueError(f"frequency must be one or a list; got shape {asked.shape}")
        nearest = np.abs(asked[..., None] - self.frequencies).argmin(-1)
        for wanted, found in zip(asked.ravel(), self.frequencies[nearest].ravel(), strict=True):
            if abs(wanted - found) > 1e-7 * found:
                raise ValueError(
                    f"{path} has no point at {in_gigahertz(wanted)}; the nearest is {in_gigahertz(found)}, of its "
                    f"{len(self.frequencies)} at {in_gigahertz(self.frequencies)}"
                )
        return nearest


def _check_references(references: References, frequencies: np.ndarray, points: np.ndarray, path: object) -> None:
    """Refuse those `points` at which a port has no usable reference."""
    for index, port in np.argwhere(~references.usable[points]):
        point, others = points[index], frequencies[references.usable.all(-1)]
        advice = f"Set frequency among the {len(others)} at {in_gigahertz(others)}" if len(others) else ""
        raise ValueError(
            f"in {path}, port {port + 1} has the reference impedance {references.impedances[point, port]:g} ohms at "
            f"{in_gigahertz(frequencies[point])}, so it carries no power there, as below cut-off. "
            f"{advice or 'No frequency is usable, so export the file without such ports'}"
        )


def is_touchstone(path: object) -> bool:
    return _SUFFIX.fullmatch(str(path)) is not None


def _scikit_rf(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ImportError("Touchstone files need scikit-rf: install the `touchstone` extra of torchbdris") from None


def read_touchstone(path: str | os.PathLike[str]) -> Sweep:
    """Read a Touchstone file with scikit-rf's parser alone, since its `Network` unpickles.

    That parser reads some comments as data, wants the options in one order, and denormalises the Y-parameters of
    version 1 as if they were impedances. So it gets no comments, and an option line that calls all parameters S.
    """
    parser, file = _scikit_rf("skrf.io.touchstone").Touchstone, check_readable(path)
    require_memory(_BYTES_PER_LETTER * file.stat().st_size, f"reading {file}")
    with reading(file, "a Touchstone file"):
        lines = [line.partition("!") for line in file.read_text("utf-8-sig", "replace").split("\n")]
        data, comments = [line[0].strip() for line in lines], [line[2].strip() for line in lines]
        text = _END.sub("", _INFORMATION.sub("", "\n".join(data)))
        text = "".join(" ".join(line.replace("]", "] ").split()) + "\n" for line in text.split("\n") if line.strip())
        options, resistances = _parse_options(text, file)
        text = _OPTION_LINE.sub(f"# {options['unit']} s {options['format']} r {' '.join(resistances)} ", text, 1)
        # A triangle has no order, and the parser would transpose it before it has filled the other half.
        stream = io.StringIO(text.replace("21_12", "12_21") if _TRIANGLE.search(text) else text)
        stream.name = file.name
        parsed = parser(stream)
        _check_whole(parsed, file)
        kind, matrices = options["parameter"].upper(), parsed.s
        if kind != "S" and parsed.version == "1.0":
            roots = np.broadcast_to([*map(complex, resistances)], parsed.rank) ** (0.5 if kind == "Z" else -0.5)
            matrices = matrices * np.outer(roots, roots)
        commented = _commented_references(data, comments, parsed.z0, file)
        references = commented or References(parsed.z0.astype(complex))
        usable = np.flatnonzero(references.usable.all(-1))
        S, known = np.full(matrices.shape, np.nan, complex), references.at(usable)
        S[usable] = known.scattering(matrices[usable]) if kind == "S" else _from_immittances(kind, matrices[usable])
    if not usable.size:
        _check_references(references, parsed.f, np.arange(len(S)), file)
    source = ", as its `! Port Impedance` lines say" if commented else ""
    return Sweep(parsed.f, S, references, f"Touchstone {parsed.version[0]}, {kind}-parameters for {known}{source}")


def _commented_references(data: list[str], comments: list[str], stated: np.ndarray, path: Path) -> References | None:
    """Return the references where HFSS has left its data as they came, from each line's `data` and comment.

    It then writes `! Port Impedance` and a complex number for each port, or a matrix of them, after the data of every
    frequency. A comment with fewer numbers, or in another place, is no data. Blocks at only some frequencies are
    refused, unless they repeat the references that the file has `stated` anyway.
    """
    found: list[list[float]] = []
    after_data = within = False
    for line, comment in zip(data, comments, strict=True):
        if line:
            after_data, within = line[0] not in "#[", False
        elif comment.lower().startswith(_IMPEDANCES):
            within = after_data and _NUMBERS.fullmatch(numbers := comment[len(_IMPEDANCES) :]) is not None
            if within:
                found.append([*map(float, numbers.split())])
        elif within := within and _NUMBERS.fullmatch(comment) is not None:
            found[-1] += map(float, comment.split())
    frequencies, ports = stated.shape
    blocks = [block for block in found if len(block) >= 2 * ports]
    whole = [np.array(block).view(complex) for block in blocks if len(block) in (2 * ports, 2 * ports**2)]
    values = np.array([row if len(row) == ports else row[:: ports + 1] for row in whole])
    if len(whole) == len(blocks) == frequencies:
        return References(values, next((match[1] for each in comments if (match := _WAVES.search(each))), "traveling"))
    contradicted = len(whole) < len(blocks) or any((row != stated[0]).any() for row in values)
    if contradicted or (found and _NOT_RENORMALISED in map(str.lower, comments)):
        raise UnreadableFile(
            f"{path} has {len(whole)} whole `! Port Impedance` blocks for {frequencies} frequencies and {ports} ports, "
            "so its references are not known. Export it again, or delete those lines if the option line gives the "
            "reference"
        )
    return None


def _parse_options(text: str, path: Path) -> tuple[dict[str, str], list[str]]:
    """Parse the option line, whose options may come in any order or be left out, and its reference resistances."""
    if (line := _OPTION_LINE.search(text)) is None:
        raise UnreadableFile(f"{path} is not a Touchstone file in UTF-8: it has no option line, such as '# GHz S MA'")
    words = line[1].lower().split()
    options = {name: next((word for word in words if word in known), known[0]) for name, known in _OPTIONS.items()}
    rest = [word for word in words if word not in options.values()] or ["r"]
    if rest[0] != "r" or not all(re.fullmatch(r"[\d.e+j()-]+", word) for word in rest[1:]):
        raise UnreadableFile(f"{path} has an option line that cannot be read: {'#' + line[1].rstrip()[:80]!r}")
    if options["parameter"] in "gh":
        raise UnreadableFile(f"{path} holds hybrid parameters; export S, Y or Z")
    return options, rest[1:] or ["50"]


def _check_whole(parsed: Any, path: Path) -> None:
    count, ports = len(parsed.f), parsed.rank
    if not count or parsed.s_flat.shape[1] not in (ports**2, ports * (ports + 1) // 2):
        raise UnreadableFile(f"{path} is cut short, or does not hold {ports} ports")
    if parsed.frequency_nb not in (None, count):
        raise UnreadableFile(f"{path} announces {parsed.frequency_nb} frequencies, and holds {count}")
    if not (parsed.f[0] >= 0 and (np.diff(parsed.f) > 0).all()):
        raise UnreadableFile(f"the frequencies in {path} do not rise. Does it hold {ports} ports?")
    if (parsed.port_modes != "S").any():
        raise UnreadableFile(f"{path} holds mixed-mode parameters; export them single-ended")
    if not (parsed.z0.real > 0).all() or not np.isfinite(parsed.s).all():
        raise UnreadableFile(f"{path} holds a number that is not finite, or a reference impedance that is not positive")


def whole_link(path: str | os.PathLike[str], transmit: Any, receive: Any, frequency: Any) -> tuple[Links, list[str]]:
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


def _check_ports(given: Any, name: str, count: int, path: object) -> list[int]:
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


def add_coupling(links: Links, path: object, source: Any, frequency: Any) -> list[str]:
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
    warn_caller(
        f"the coupling in {source} has a largest singular value of {gains.max():.8f}, which rounding explains. It was "
        f"lowered to {limits.min():.8f}. A design that relies on such nearly lossless modes needs more digits"
    )
    return np.where(gains > _PASSIVE, (U * np.minimum(values[..., None, :], limits)) @ Vh, S)


def save_touchstone(
    solution: Any,
    path: str | os.PathLike[str],
    *,
    frequency: Any = None,
    impedance: float | str | None = None,
    overwrite: bool = False,
) -> None:
    """Write the `theta` of one channel's solution or circuit as S-parameters, to a path that ends in `.s<M>p`.

    Args:
        frequency: in hertz; one for each subcarrier, where each has its own `theta`. By default the channel's or the
            circuit's, and else 2.4 GHz.
        impedance: the reference impedance, in ohms. It is the channel's or the circuit's, and else 50 by default.

    It needs the `touchstone` extra.

    Example:
        >>> tb.save_touchstone(tb.solve(tb.Scenario(elements=4).sample(1)[0], "0dBm", "-101dBm"), "surface.s4p")
    """
    skrf = _scikit_rf("skrf")
    if solution.rate.numel() != 1:
        raise ValueError(f"a Touchstone file holds one surface, not {solution.rate.numel()}; pass solution[index]")
    theta = solution.theta.to(torch.complex128).numpy(force=True).reshape(-1, *solution.theta.shape[-2:])
    if not isinstance(solution, Solution):
        hertz = solution._at(frequency)
    elif frequency is None and solution.frequencies is not None:
        hertz = solution.frequencies
        theta = np.broadcast_to(theta, (hertz.numel(), *theta.shape[1:]))  # One surface is the same at all of them.
    else:
        hertz = as_hertz(USUAL_FREQUENCY if frequency is None else frequency, "frequency", solution.rate.device)
    if len(theta) != hertz.numel():
        kind = "a surface for each subcarrier" if len(theta) > 1 else "one surface"
        raise ValueError(f"this solution has {kind}, so frequency must list {len(theta)}; got {hertz.numel()}")
    impedance = reference_impedance(impedance, solution.impedance, type(solution).__name__.lower())
    points, first, places = np.unique(hertz.numpy(force=True).ravel(), return_index=True, return_inverse=True)
    if not np.allclose(theta[first][places], theta):
        raise ValueError("a Touchstone file holds one surface at each frequency, so the frequencies must differ")
    network = skrf.Network(frequency=skrf.Frequency.from_f(points, unit="Hz"), s=theta[first], z0=impedance)
    with atomic(check_writable(path, overwrite, [f".s{theta.shape[-1]}p"]), overwrite) as scratch:
        network.write_touchstone(scratch, form="ri", skrf_comment=False)
