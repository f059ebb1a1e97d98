"""Single entries of cell arrays and lists, named as in MATLAB: `A{2}`, `A{1,2}.H`. They count from 1."""

import math
import re
from collections.abc import Iterable

import numpy as np

from torchbdris.io.arrays import ENTRIES, Variables, nested

SUBSCRIPTS = r"\{\s*[0-9]+(?:\s*,\s*[0-9]+)*\s*\}"
_ENTRY = re.compile(rf"(.*?)({SUBSCRIPTS})\.?(.*)", re.DOTALL)
# A container with more entries than this holds realisations, and not links.
_MOST_SHOWN = 10


def with_entries(variables: Variables, wanted: Iterable[str]) -> Variables:
    """The arrays, with those entries that are `wanted`, and those of any short container that does not stack."""
    arrays = {name: each for name, each in variables.items() if not each.entries}
    for name, container in variables.items():
        count, stem = math.prod(container.shape), name.removesuffix(ENTRIES).rstrip(".")
        if container.entries and stem and count <= _MOST_SHOWN:
            entries = {f"{stem}{{{n}}}": _entry(variables, stem, [n]) for n in range(1, count + 1)}
            if len({tuple((key, x.shape) for key, x in entry.items()) for entry in entries.values()}) > 1:
                single = {key: each for key, each in nested(entries).items() if not each.entries}
                arrays |= single
                if stem in arrays and all(0 not in each.shape for each in single.values()):
                    arrays[stem] = arrays[stem]._replace(shape=container.shape, kind="unlike arrays")
    for name in wanted:
        within, rest = variables, name
        while name not in arrays and (match := _ENTRY.fullmatch(rest)):
            within, rest = _entry(within, match[1], list(map(int, match[2][1:-1].split(",")))), match[3]
        if rest != name and rest in within:
            arrays[name] = within[rest]
    return arrays


def _entry(variables: Variables, stem: str, subscripts: list[int]) -> Variables:
    container = variables.get(f"{stem}.{ENTRIES}".lstrip("."))
    if container is None or container.entries is None:
        if stem in variables:
            raise ValueError(f"{stem or 'that entry'} is no cell array, so it takes no braces")
        return {}
    shape, name = container.shape, f"{stem}{{{','.join(map(str, subscripts))}}}"
    # One subscript runs down the columns.
    sizes = (math.prod(shape),) if len(subscripts) == 1 else shape
    if len(subscripts) != len(sizes) or not all(0 < n <= size for n, size in zip(subscripts, sizes, strict=True)):
        raise ValueError(f"there is no entry {name} in cells of shape {shape}; they count from 1")
    place = np.unravel_index(subscripts[0] - 1, shape, "F") if len(subscripts) == 1 else np.subtract(subscripts, 1)
    return container.entries(int(np.ravel_multi_index(tuple(place), shape)))
