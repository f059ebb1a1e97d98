"""Which of a file's variables can form a link, and whether the file settles that.

Shapes alone seldom do. Two receivers have links of the same shapes, and any three arrays that form a link also form
the reverse one. So `fitting` lists every choice, and nothing here says which is likelier. A link counts as settled in
two cases alone: `only_link` finds that no other variables fit, or `confirmed_links` finds a result that the file's
script computed from it.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import combinations_with_replacement, permutations, product
from typing import NamedTuple

import numpy as np

from torchbdris.io.arrays import ROLES, Variables, default_variables, pairs, spelled
from torchbdris.io.formula import Factor, Formula, is_name
from torchbdris.io.layout import ChannelAxes, LinkAxes, Rules, Shape, layouts

# The search for a stored result takes the fourth power of the number of arrays.
_MOST_COMPARED, _MOST_ENTRIES = 100, 2**20
# How far the rounding of single precision can leave a result, as a share of its reflected term.
_ROUNDING = 1e-4


class Fit(NamedTuple):
    """The variables whose shapes fit each link, for a surface of so many `elements`.

    Either end may be the transmitter. `direct` is empty where no variable fits it.
    """

    elements: int
    direct: list[str]
    one_end: list[str]
    other_end: list[str]

    @property
    def names(self) -> set[str]:
        return {*self.direct, *self.one_end, *self.other_end}


def _arrays(variables: Variables) -> Variables:
    """Return the numeric variables, less single real numbers and the halves of complex arrays."""
    halves = {name for pair in pairs(variables).values() for name in pair}
    numeric = {name: each for name, each in variables.items() if each.is_numeric and name not in halves}
    return {name: each for name, each in numeric.items() if math.prod(each.shape) > (1 if each.is_real else 0)}


def fitting(variables: Variables) -> list[Fit]:
    """List the fits, those with a direct link first. Beside two complex arrays, a real one is not taken for a link.

    The order of the axes plays no part. The two links of the surface share the axis of its elements. The direct link
    has all their other axes, be they antennas, users or realisations, and has no further ones.
    """
    arrays = {name: each for name, each in _arrays(variables).items() if is_name(spelled(name))}
    if sum(not each.is_real and math.prod(each.shape) > 1 for each in arrays.values()) > 1:
        arrays = {name: each for name, each in arrays.items() if not each.is_real}
    alike: dict[Shape, list[str]] = defaultdict(list)
    for name, each in arrays.items():
        alike[tuple(sorted(size for size in each.shape if size > 1))].append(name)

    fits, blocked = [], []
    for one, other in combinations_with_replacement(sorted(alike, key=math.prod), 2):
        for elements in {*one} & {*other}:
            ours, theirs = (Counter(sizes) - Counter([elements]) for sizes in (one, other))
            if _is_too_small(elements, ours, theirs) or len({*alike[one], *alike[other]}) < 2:
                continue
            directs = [alike[sizes] for sizes in alike if ours | theirs <= Counter(sizes) <= ours + theirs]
            fit = Fit(elements, [name for names in directs for name in names], alike[one], alike[other])
            if fit.direct and len(fit.names) > 2:
                fits.append(fit)
            else:
                blocked.append(fit._replace(direct=[]))
    return [fit for group in (fits, blocked) for fit in sorted(group, key=lambda fit: -fit.elements)]


def _is_too_small(elements: int, ours: Counter[int], theirs: Counter[int]) -> bool:
    """Whether no end would be smaller than the surface, given the lengths of its two links' other axes.

    An axis that both links have may count realisations, so it can be longer.
    """
    ends = [*(ours - theirs), *(theirs - ours)]
    return (len(ends) > 1 and elements <= min(ends)) or elements == min(ours + theirs, default=0)


def only_link(variables: Variables, fits: list[Fit], matlab: bool) -> Formula | None:
    """Return the link of the only variables that fit, if their names or their shapes also say how each enters.

    The names do if they are those that `load_channel` looks for. The shapes do if the arrays multiply as they are
    stored, with Nr ≤ Nt < M. Either alone would also take an uplink's or a transposed array for another link.
    """
    names = {name for fit in fits for name in fit.names}
    # Without a direct link, any further array might be one that is stored in some other way.
    if not fits or not (len(names) == 3 if fits[0].direct else len(_arrays(variables)) == 2):
        return None

    def readings(order: tuple[str, ...], convention: str | None) -> list[ChannelAxes]:
        arrays = [(Factor(spelled(name)), variables[name]) for name in order]
        links = [LinkAxes(x.shape, "?" * len(x.shape), factor, x.cells) for factor, x in arrays]
        found = layouts(links, Rules(convention, matlab=matlab))
        # A vector that lacks an axis may enter with or without its conjugate.
        return [layout for layout in found if not any(part.is_squeezed for part in layout.parts)]

    def is_downlink(layout: ChannelAxes) -> bool:
        (nr, elements), (_, nt) = (part.matrix for part in layout.parts[:2])
        return nr <= nt < elements

    usual = tuple(name for role in ROLES for name in default_variables(variables, role))
    found = readings(usual, None) if sorted(usual) == sorted(names) else []
    found = found or [each for order in permutations(names) for each in readings(order, "forward") if is_downlink(each)]
    return Formula(*(part.factor for part in found[0].parts)) if len(found) == 1 else None


def last_matrices(array: np.ndarray) -> list[np.ndarray]:
    """Return what a script's last loop left of a complex array: its last matrix, with the batch first or last."""
    array = np.atleast_2d(array)
    last = (-1,) * (array.ndim - 2)
    matrices = [array[last], array.T[last].T] if last else [array]
    return [x.astype(complex) for x in matrices if x.size <= _MOST_ENTRIES and np.isfinite(x).all() and x.any()]


def is_surface(matrices: list[np.ndarray]) -> bool:
    """Whether an array's `last_matrices` are unitary or diagonal, which a link never is."""
    return any(1 not in x.shape and _surfaces(x) for x in matrices)


def confirmed_links(matrices: dict[str, list[np.ndarray]], fits: list[Fit]) -> dict[Formula, str]:
    """Return each link that gives a stored result with a stored surface, and that equation in words.

    Args:
        matrices: the `last_matrices` of the file's complex arrays.
    """
    if len(matrices) > _MOST_COMPARED:
        return {}
    stored = [(name, x) for name, each in matrices.items() for x in each]
    marked = [each for name, x in stored if is_name(spelled(name)) for each in _marked(spelled(name), x)]
    found = {}
    for surface, theta in ((name, theta) for name, x in stored for theta in _surfaces(x)):
        size = len(theta)
        before = [(F, x @ theta) for F, x in marked if x.shape[0] < x.shape[1] == size]
        after = [(G, x) for G, x in marked if x.shape[1] < x.shape[0] == size]
        for (F, left), (G, right) in product(before, after):
            for result, direct in _equal_results(left @ right, stored, marked):
                names = [spelled(surface), spelled(result), F.name, G.name, direct and direct.name]
                # A script may keep the reflected term by itself, although it has a direct link.
                if len(set(names)) == len(names) and (direct or _directs(fits, size, F, G) <= {result}):
                    found[Formula(F, G, direct)] = f"{result} equals it, with the surface in {surface}"
    return found


def _directs(fits: list[Fit], elements: int, F: Factor, G: Factor) -> set[str]:
    """Return the variables that fit as the direct link beside these two."""
    own = [fit for fit in fits if fit.elements == elements and {F.name, G.name} <= {*map(spelled, fit.names)}]
    return {name for fit in own for name in fit.direct}


def _marked(name: str, x: np.ndarray) -> list[tuple[Factor, np.ndarray]]:
    """Return the ways in which a matrix can enter a link."""
    ways = [(Factor(name), x), (Factor(name, conjugated=True), x.conj())]
    if x.size > 1:
        ways += [(factor._replace(transposed=True), each.T) for factor, each in ways]
    return ways


def _surfaces(x: np.ndarray) -> list[np.ndarray]:
    """Return `Θ` and `Θᴴ`, if `x` is a unitary or a diagonal matrix, or a vector of phases."""
    if 1 in x.shape and 1 < x.size <= _MOST_ENTRIES**0.5 and np.allclose(abs(x), 1, atol=1e-3):
        x = np.diag(x.ravel())
    if not x.shape[0] == x.shape[1] > 1:
        return []
    is_diagonal = np.count_nonzero(x) == np.count_nonzero(x.diagonal())
    return [x, x.conj().T] if is_diagonal or np.allclose(x @ x.conj().T, np.eye(len(x)), atol=1e-3) else []


def _equal_results(
    reflected: np.ndarray, stored: list[tuple[str, np.ndarray]], marked: list[tuple[Factor, np.ndarray]]
) -> Iterator[tuple[str, Factor | None]]:
    """Yield each stored result that is the `reflected` term plus a direct link, or plus none."""
    results = [(name, x) for name, x in stored if x.shape == reflected.shape]
    directs = [(None, 0 * reflected), *((factor, x) for factor, x in marked if x.shape == reflected.shape)]
    tolerance = _ROUNDING * abs(reflected).max()
    # One entry rules out nearly all pairs at once.
    gaps = np.subtract.outer([x[0, 0] for _, x in results], [x[0, 0] for _, x in directs]) - reflected[0, 0]
    for i, j in np.argwhere(abs(gaps) < tolerance):
        if abs(results[i][1] - directs[j][1] - reflected).max() < tolerance:
            yield results[i][0], directs[j][0]
