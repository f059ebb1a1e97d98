"""What the numbers in a file's variables suggest. `evidence.py` says what the points mean."""

import contextlib
import math
import re
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import permutations
from typing import NamedTuple

import numpy as np

from torchbdris.data.memory import COMPLEX_BYTES
from torchbdris.io.arrays import Variable, Variables
from torchbdris.io.hints import COUNTS, other_by_name

_LARGEST, _MOST_HELD = 64 * 2**20, 256 * 2**20
_MOST_COMPARED = 150
# A real array of no more entries than this may list the values of a sweep.
_LONGEST_LIST = 16
_POWER = re.compile(r"power|^p(?:$|_|t|max|s$|bs|db)", re.IGNORECASE)
# How much more alike the neighbours along one axis must be, for that to count as a sign.
_CLEARLY = 0.2


def is_small(variables: Sequence[Variable]) -> bool:
    return sum(math.prod(each.shape) for each in variables) * COMPLEX_BYTES <= _LARGEST


class _Sample(NamedTuple):
    """A few entries of an array, as `measure` sees them."""

    values: np.ndarray
    measure: Callable[[np.ndarray], np.ndarray]
    dtype: np.dtype


def _sample(array: np.ndarray, measure: Callable[[np.ndarray], np.ndarray]) -> _Sample:
    entries = array.flat[np.linspace(0, array.size - 1, 12, dtype=int)]
    return _Sample(np.unique(measure(entries[(entries.real != 0) & (entries.imag != 0)])), measure, array.dtype)


class Contents:
    """The arrays of a file that are small enough to look at.

    Attributes:
        powers: the mean of each one's squared magnitudes.
        problems: why the others could not be read.
        copies: the pairs of which one is a scaled copy of the other, or a part of it.
        others: for those that seem to be no link, what they are, and the points that this costs.
    """

    def __init__(self, variables: Variables) -> None:
        self.variables = variables
        self.arrays: dict[str, np.ndarray] = {}
        self.powers: dict[str, float] = {}
        self.problems: dict[str, ValueError] = {}
        self.copies: set[frozenset[str]] = set()
        room = _MOST_HELD
        for name, each in sorted(variables.items(), key=lambda item: math.prod(item[1].shape)):
            if each.is_numeric and 0 not in each.shape and is_small([each]):
                room -= math.prod(each.shape) * COMPLEX_BYTES
                self._read(name, keep=room >= 0)
        self.lists = {
            name: x.ravel().astype(float)
            for name, x in self.arrays.items()
            if variables[name].is_real and x.size <= _LONGEST_LIST
        }
        self._complex = {name: x for name, x in self.arrays.items() if x.imag.any()}
        self._sorted = cache(lambda name, measure: np.sort(measure(self._complex[name].ravel())))
        with np.errstate(all="ignore"):
            self.others = {name: found for name in self._complex if (found := self._other(name))}
            self.others = dict(self._copies()) | self.others

    def _read(self, name: str, keep: bool) -> None:
        try:
            array = self.variables[name].read()
        except ValueError as error:
            self.problems[name] = error
            return
        with np.errstate(all="ignore"):
            self.powers[name] = float(np.mean(abs(array.astype(complex)) ** 2))
        if keep and math.isfinite(self.powers[name]):
            self.arrays[name] = array

    def _other(self, name: str) -> tuple[str, float] | None:
        x = self._complex[name]
        sizes = abs(x[x != 0])
        if np.allclose(sizes, 1, atol=1e-3):
            return "a surface", 5
        for matrix in _squares(x):
            scale = 1e-5 * abs(matrix).max()
            probe = np.exp(1j * np.arange(len(matrix)) ** 2)
            if np.allclose(probe @ matrix @ matrix.conj().T, probe, atol=1e-3):
                return "a surface", 8
            if np.allclose(matrix, matrix.conj().T, 0, scale) and scale:
                return "a Hermitian matrix", 6
            if matrix.diagonal().all() and np.count_nonzero(matrix) <= matrix.size / 2:
                return "a surface", 6
            # A line of sight between two equal arrays is symmetric too.
            if np.allclose(matrix, matrix.T, 0, scale) and np.ptp(abs(matrix)) > scale:
                return "a symmetric matrix", 3
        return ("a precoder", 5) if np.ptp(sizes) > 1e-5 * sizes.max() and self._meets_a_budget(name) else None

    def _meets_a_budget(self, name: str) -> bool:
        """Whether each matrix or vector has the energy 1, or a power that the file names in watts or decibels."""
        shape = [size for size in self._complex[name].shape if size > 1]
        entries = {math.prod(part) for n in range(1, 4) for part in (shape[:n], shape[-n:])}
        budgets = [(1.0, 1e-6)]
        for each in filter(_POWER.search, self.lists):
            x = self.lists[each]
            budgets += [(y, 1e-3) for y in ((*10 ** (x / 10), *10 ** (x / 10 - 3)) if "db" in each.lower() else x)]
        return any(math.isclose(self.powers[name] * n, x, rel_tol=close) for n in entries for x, close in budgets)

    def _copies(self) -> Iterator[tuple[str, tuple[str, float]]]:
        """Path loss, a transpose and a conjugate all keep the sizes of the angles, so a copy is known by those."""
        order = {name: place for place, name in enumerate(self.variables)}
        compared = [*self._complex][-_MOST_COMPARED:]
        angles = {name: _sample(self._complex[name], _angles) for name in compared}
        for part, whole in permutations(compared, 2):
            small, large = self._complex[part], self._complex[whole]
            if small.size > large.size or not self._holds(whole, angles[part]):
                continue
            if not self._holds(whole, _sample(small, _logarithms)):
                plain, scaled = sorted((part, whole), key=lambda name: abs(math.log(self.powers[name] or 1e-300)))
                yield plain, (f"{scaled} without its path loss", 3)
            elif small.size < large.size:
                yield part, (f"a part of {whole}", 2)
            else:
                later = (len(part), order[part]) > (len(whole), order[whole])
                yield from [(part, (f"a copy of {whole}", 1))] * later
                continue
            self.copies.add(frozenset((part, whole)))

    def _holds(self, name: str, sample: _Sample) -> bool:
        """Whether that variable has the entries of the sample, and not by chance."""
        stored, values = self._sorted(name, sample.measure), sample.values
        close = 1e-9 if sample.dtype == self._complex[name].dtype == complex else 2e-5
        found = stored.searchsorted(values + close) > stored.searchsorted(values - close)
        return bool(found.all()) and min(1, 2 * close * stored.size) ** values.size < 1e-5

    def holding(self, matrix: np.ndarray, skip: Sequence[str]) -> str | None:
        """A variable that has the magnitudes of `matrix`, in any arrangement."""
        with np.errstate(all="ignore"):
            fitting = [name for name, x in self._complex.items() if name not in skip and x.size % matrix.size == 0]
            sample = _sample(matrix, _logarithms)
            return next((name for name in fitting[:_MOST_COMPARED] if self._holds(name, sample)), None)

    def is_real_and_nonzero(self, name: str) -> bool:
        """Return whether an array is real and not all zeros.

        A channel is seldom real, but a blocked one is often saved as real zeros.
        """
        return self.variables[name].is_real and self.powers.get(name) != 0

    def other(self, name: str) -> str:
        """What the variable is, if it seems to be no link."""
        return max(self.others.get(name, ("", 0)), other_by_name(name), key=lambda each: each[1])[0]

    def surfaces(self, elements: int) -> Iterator[tuple[str, np.ndarray]]:
        """The last `Θ` in each variable that holds surfaces of this size, as a matrix or as its diagonal."""
        for name, x in self.arrays.items():
            if elements in x.shape and self.other(name) == "a surface":
                if squares := [each for each in _squares(x) if len(each) == elements]:
                    yield name, squares[0]
                else:
                    vector = np.moveaxis(x, x.shape.index(elements), 0).reshape(elements, -1)[:, -1]
                    yield name, vector if name in self._complex else np.exp(1j * vector)

    def counts(self, what: str) -> set[float]:
        """The values of the variables whose names say that they count that. See `COUNTS`."""
        return {value for name, x in self.lists.items() if COUNTS[what].search(name.lower()) for value in x}

    def subcarrier_axis(self, name: str, axes: Sequence[int]) -> tuple[int, str] | None:
        """Which of the batch `axes` of that variable holds subcarriers, if any, and why."""
        shape = self.variables[name].shape
        wide = [axis for axis in axes if shape[axis] > 1]
        for other, each in self.variables.items():
            if each.is_real and COUNTS["subcarriers"].search(other.lower()):
                size = math.prod(each.shape)
                size = self.lists[other][0] if size == 1 and other in self.lists else size
                if len(fitting := [axis for axis in wide if shape[axis] == size]) == 1:
                    return fitting[0], f"its length fits {other!r}"
        if len(wide) < 2:
            # Sionna's responses have six axes or more, of which the last is the frequency.
            last = len(shape) - 1
            return (last, "it is the last") if wide and last in axes and (last not in wide or last >= 5) else None
        with contextlib.suppress(KeyError):
            (second, _), (first, axis) = sorted((_likeness(self.arrays[name], axis), axis) for axis in wide)[-2:]
            if first > second + _CLEARLY:
                return axis, "the channels change smoothly along it"
        return wide[-1], "it is the last of the batch"


def _angles(x: np.ndarray) -> np.ndarray:
    return abs(np.angle(x.astype(complex)))


def _logarithms(x: np.ndarray) -> np.ndarray:
    return np.log(abs(x.astype(complex)))


def _squares(x: np.ndarray) -> Iterator[np.ndarray]:
    """The last matrix, where the last two axes or the first two are equally long."""
    for axes in [(-2, -1), (0, 1)][: max(x.ndim - 1, 0)]:
        if x.shape[axes[0]] == x.shape[axes[1]] > 1:
            yield np.moveaxis(x, axes, (-2, -1))[(-1,) * (x.ndim - 2)]


def _likeness(array: np.ndarray, axis: int) -> float:
    """The correlation of neighbours along `axis`, whatever turn a common delay gives them."""
    array = np.moveaxis(array / abs(array).max(), axis, 0).astype(complex)
    return float(abs(np.vdot(array[:-1], array[1:])) / (np.linalg.norm(array[:-1]) * np.linalg.norm(array[1:]) + 1e-30))
