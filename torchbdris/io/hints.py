"""What the names and the values in a file suggest, where its shapes leave a choice."""

import contextlib
import math
import re
from collections.abc import Sequence

import numpy as np

from torchbdris.data.memory import COMPLEX_BYTES
from torchbdris.io.arrays import Variable, Variables
from torchbdris.io.names import ROLES

LARGEST_LOADED = 64 * 2**20
_ENDS = {
    "transmitter": "bs|tx|ap|gnb|enb|transmitter|source",
    "receiver": "ues?|rx|users?|receiver|destination",
    "surface": "bdris|ris|irs|surface",
}
_END = "|".join(f"(?P<{name}>{words})" for name, words in _ENDS.items())
# A word that is made of ends alone, so that `first` holds no IRS and `value` no UE.
_OF_ENDS = re.compile(rf"[hgf]??((?:(?:{'|'.join(_ENDS.values())})(?:to)?)+)")
_WORDS = {
    "direct": ("direct", "hd"),
    "to_receiver": ("hr", "reflect", "reflected", "backward"),
    "from_transmitter": ("ht", "incident", "forward"),
}
_LINKS = {
    "direct": {"transmitter", "receiver"},
    "to_receiver": {"surface", "receiver"},
    "from_transmitter": {"transmitter", "surface"},
}
_SUBCARRIERS = re.compile(r"freq|sub_?carrier|\b(?:n|num)_?(?:sc|sub|fft)\b", re.IGNORECASE)
# How much more alike the neighbours along one axis must be, for that to count as a sign.
_CLEARLY = 0.2


def roles_by_name(name: str) -> set[str]:
    """The links that a variable such as `H_bs_ris` can be. A name that says nothing allows all three."""
    words = [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)]
    # Letter case need not mark a word, as in `HRISue`.
    words += re.findall("[a-z]+", name.lower())
    runs = [match[1] for word in words if (match := _OF_ENDS.fullmatch(word))]
    ends = {match.lastgroup for run in runs for match in re.finditer(_END, run)}
    words.append(name.rpartition(".")[2].lower().replace("_", ""))
    roles = {role for role, own in _LINKS.items() if ends <= own} or set(ROLES)
    return {role for role in roles if set(words) & set(_WORDS[role])} or roles


def is_small(variables: Sequence[Variable]) -> bool:
    return sum(math.prod(each.shape) for each in variables) * COMPLEX_BYTES <= LARGEST_LOADED


def subcarrier_axis(variables: Variables, link: Variable, axes: Sequence[int]) -> tuple[int, str] | None:
    """Which of the batch `axes` of `link` holds subcarriers, if any, and why."""
    wide = [axis for axis in axes if link.shape[axis] > 1]
    for name, each in variables.items():
        if each.is_real and _SUBCARRIERS.search(name):
            size = math.prod(each.shape)
            with contextlib.suppress(ValueError):
                size = size if size != 1 else each.read().item()
            if len(fitting := [axis for axis in wide if link.shape[axis] == size]) == 1:
                return fitting[0], f"its length fits {name!r}"
    if len(wide) < 2:
        last = len(link.shape) - 1
        return (last, "it is the last") if wide and last in axes and last not in wide else None
    if is_small([link]):
        (second, _), (first, axis) = sorted((_likeness(link.read(), axis), axis) for axis in wide)[-2:]
        if first > second + _CLEARLY:
            return axis, "the channels change smoothly along it"
    return wide[-1], "it is the last of the batch"


def _likeness(array: np.ndarray, axis: int) -> float:
    """The correlation of neighbours along `axis`, whatever turn a common delay gives them."""
    array = np.moveaxis(array / abs(array).max(), axis, 0).astype(complex)
    return float(abs(np.vdot(array[:-1], array[1:])) / (np.linalg.norm(array[:-1]) * np.linalg.norm(array[1:]) + 1e-30))
