"""Touchstone files, as field solvers, network analysers and circuit simulators exchange them."""

import importlib
import io
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from torchbdris.data.checks import as_hertz
from torchbdris.data.memory import require_memory
from torchbdris.data.solution import Solution, reference_impedance
from torchbdris.data.units import USUAL_FREQUENCY, in_gigahertz
from torchbdris.io.references import References, from_immittances
from torchbdris.io.safety import UnreadableFile, atomic, check_readable, check_writable, read_text, reading
from torchbdris.io.touchstone_text import Text

_SUFFIX = re.compile(r".*\.([syz]\d+p|ts)", re.IGNORECASE | re.DOTALL)
_OPTION_LINE = re.compile(r"^#(.*)", re.MULTILINE)
_OPTIONS = {"unit": ("ghz", "mhz", "khz", "hz"), "parameter": ("s", "y", "z", "g", "h"), "format": ("ma", "db", "ri")}
_TRIANGLE = re.compile(r"^\[matrix format\] (lower|upper)", re.IGNORECASE | re.MULTILINE)
# The lines are held in several forms, and the parser holds each number as a Python object.
_BYTES_PER_LETTER = 16


class Sweep(NamedTuple):
    """S-parameters for 50 Ω, `(K, ports, ports)`, at K frequencies in hertz; or one matrix at one.

    Attributes:
        S: NaN at a frequency where some port has no usable reference. `at` refuses such a frequency.
        stored: what the file holds, in words.
        names: those of the ports, if it has any.
        references: those of the file, `(K, ports)`.
    """

    frequencies: np.ndarray
    S: np.ndarray
    stored: str
    names: list[str]
    references: References

    def at(self, frequency: Any, path: object) -> "Sweep":
        """Select the data at one of its frequencies, at a list of them, or at all. Nothing is interpolated."""
        if frequency is None:
            if not self.frequencies[0]:
                raise ValueError(f"{path} begins at 0 Hz, where nothing radiates. Give the frequency, or a list")
            self.check_references(path)
            return self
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
        self.check_references(path, nearest.ravel())
        references = self.references.at(nearest)
        return self._replace(frequencies=self.frequencies[nearest], S=self.S[nearest], references=references)

    @property
    def usable(self) -> np.ndarray:
        """The indices of the frequencies at which every port has a usable reference."""
        return np.flatnonzero(self.references.usable.all(-1))

    def check_references(self, path: object, points: np.ndarray | slice = slice(None)) -> None:
        """Refuse those of the frequencies at which a port has no usable reference."""
        references = self.references.at(points)
        if references.usable.all():
            return
        point, port = np.argwhere(~references.usable)[0]
        others = self.frequencies[self.usable]
        advice = f"Set frequency among the {len(others)} at {in_gigahertz(others)}" if len(others) else ""
        raise ValueError(
            f"in {path}, port {port + 1} has the reference impedance {references.impedances[point, port]:g} ohms at "
            f"{in_gigahertz(self.frequencies[points][point])}, so it carries no power there, as below cut-off. "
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
        whole = Text.of(read_text(file))
        text = whole.without_comments()
        options, resistances = _options(text, file)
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
        commented = whole.port_impedances(parsed.z0, file)
        references = References(*commented or [parsed.z0.astype(complex)])
        usable = np.flatnonzero(references.usable.all(-1))
        S, known = np.full(matrices.shape, np.nan, complex), references.at(usable)
        S[usable] = known.scattering(matrices[usable]) if kind == "S" else from_immittances(kind, matrices[usable])
    sweep = Sweep(parsed.f, S, "", whole.port_names(parsed.rank), references)
    if not usable.size:
        sweep.check_references(file)
    stored = f"Touchstone {parsed.version[0]}, {kind}-parameters for {known}"
    stored += ", as its `! Port Impedance` lines say" * bool(commented)
    return sweep._replace(stored=stored)


def _options(text: str, path: Path) -> tuple[dict[str, str], list[str]]:
    """Parse the option line, whose options may come in any order or be left out, and its reference resistances."""
    if (line := _OPTION_LINE.search(text)) is None:
        raise UnreadableFile(f"{path} is not a Touchstone file: it has no option line, such as '# GHz S MA R 50'")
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
