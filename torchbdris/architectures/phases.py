"""A diagonal surface whose elements have a few states, or an amplitude that depends on the phase."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbdris.architectures.base import Architecture
from torchbdris.architectures.feasible import FeasibleSet
from torchbdris.architectures.groups import Groups, UnitaryBlocks
from torchbdris.architectures.parametrised import ParametrisedSet
from torchbdris.data.channel import Channel
from torchbdris.data.checks import as_tensor, check_integer, check_keywords, check_list, check_number
from torchbdris.data.diagonal import Diagonal
from torchbdris.data.memory import Footprint
from torchbdris.data.surface import Surface, rounding

_MOST_BITS = 10
MOST_STATES = 2**_MOST_BITS
# The phases among which the search for continuous ones begins, and those that a projection tries.
_GRID, _FINE_GRID = 16, 128


@dataclass(frozen=True)
class Amplitude:
    """The amplitude that an element has at each phase `φ`, in the model of Abeywickrama, Zhang, Wu and Yuen (2020).

        β(φ) = (1 − low) ((1 + sin(φ − offset)) / 2)^steepness + low

    Args:
        low: the least amplitude, from 0 to 1.
        offset: in radians. The amplitude is least at `offset − π/2`.
        steepness: how fast it falls from its peak.

    Example:
        >>> tb.architectures.Amplitude(low=0.2, offset=0)(torch.tensor([-torch.pi / 2, torch.pi / 2]))
        tensor([0.2000, 1.0000])
    """

    low: float = 0.2
    offset: float = 0.43 * math.pi
    steepness: float = 1.6

    def __post_init__(self) -> None:
        limits = {"low": 0, "offset": -math.inf, "steepness": 0}
        vars(self).update({name: check_number(getattr(self, name), name, least) for name, least in limits.items()})
        if self.low > 1:
            raise ValueError(f"low is the least amplitude of a passive element, so it is at most 1; got {self.low:g}")

    def __call__(self, phases: Tensor) -> Tensor:
        height = ((1 + (phases - self.offset).sin()) / 2).clamp_min(1e-100)
        return (1 - self.low) * height**self.steepness + self.low


@dataclass(frozen=True, repr=False)
class Phases(Architecture):
    """A diagonal surface whose elements have a limited set of reflections.

    Without arguments, each element has any phase and no loss. There may be up to 10 bits, or 1,024 states of a
    magnitude up to 1. `amplitude` goes with `bits`, or with continuous phases.

    Args:
        bits: the phases are multiples of `2π / 2^bits`.
        amplitude: an `Amplitude`, which makes each element's amplitude depend on its phase.
        states: in place of those two, a table `(L,)` of the complex reflections that an element can take.

    Example:
        >>> tb.architectures.Phases(bits=1).project(torch.diag(torch.tensor([0.8 + 0.1j, -0.3j - 0.5]))).real
        tensor([[ 1.,  0.],
                [ 0., -1.]])
    """

    bits: int | None = None
    amplitude: Any = None
    states: Any = None

    def __post_init__(self) -> None:
        if self.states is not None and not (self.bits is None and self.amplitude is None):
            raise ValueError("states lists every reflection, so neither bits nor amplitude can go with it")
        bits = None if self.bits is None else check_integer(self.bits, "bits")
        if bits and bits > _MOST_BITS:
            raise ValueError(f"bits must be at most {_MOST_BITS}; got {bits}. For continuous phases, leave it out")
        states = None if self.states is None else _checked_states(self.states)
        vars(self).update(bits=bits, amplitude=_checked_amplitude(self.amplitude), states=states)

    @property
    def continuous(self) -> bool:  # type: ignore[override]
        return self.bits is None and self.states is None

    def describe(self) -> dict[str, Any]:
        states = self.states and [str(state).strip("()") for state in self.states]
        return {
            "name": "phases",
            "bits": self.bits,
            "amplitude": self.amplitude and asdict(self.amplitude),
            "states": states,
        }

    def in_words(self, surfaces: Sequence[int] | None = None) -> str:
        words = ["diagonal"]
        if not self.continuous:
            words.append(f"{len(self.states)} states" if self.states else f"{self.bits}-bit phases")
        if self.amplitude:
            words.append("phase-dependent amplitude")
        return ", ".join(words)

    def levels(self) -> np.ndarray:
        """Return the values that a parameter can take: phases, or the numbers of the states."""
        count = 2**self.bits if self.bits else _GRID
        return np.arange(float(len(self.states))) if self.states else np.arange(count) * (2 * math.pi / count)

    def start(self, elements: int, rng: np.random.Generator) -> np.ndarray:
        return rng.uniform(0, 2 * math.pi, elements) if self.continuous else rng.choice(self.levels(), elements)

    def surface(self, parameters: Tensor) -> Diagonal:
        if self.states:
            return Diagonal(parameters.new_tensor(self.states, dtype=torch.complex128)[parameters.long()])
        parts = parameters.cos(), parameters.sin()
        # So that 1, j, −1 and −j are exact.
        unit = torch.complex(*(parts if self.continuous else (x * (x.abs() > 1e-12) for x in parts)))
        return Diagonal(unit * self.amplitude(parameters) if self.amplitude else unit)

    def bind(self, channel: Channel) -> FeasibleSet:
        if self.continuous and self.amplitude is None:
            return UnitaryBlocks(self, channel, Groups(1))
        return Reflections(self, channel)


class Reflections(ParametrisedSet):
    """The surfaces of `Phases`, in which each element's parameter can be read from its own reflection."""

    identifiable = True

    def parameters_of(self, given: Surface) -> Tensor:
        if not self.continuous:
            return super().parameters_of(given)
        entries = given.blocks_of(self.groups).flatten(-3).to(torch.complex128)
        # A point on the curve has its own phase. For others, each grid spans two steps of the one before.
        width = 2 * math.pi / _FINE_GRID
        phases = self._closest(entries, entries.real.new_tensor(np.arange(_FINE_GRID) * width))
        for level in range(12):
            phases = self._closest(
                entries, phases[..., None] + entries.real.new_tensor(np.arange(-4, 5) * width / 4 ** (level + 1))
            )
        return self._closest(entries, torch.stack([entries.angle(), phases], -1))

    def _closest(self, entries: Tensor, options: Tensor) -> Tensor:
        """Pick from the parameters `options` `(..., n)` the one whose reflection is nearest to each entry."""
        Footprint(entries.numel() * options.shape[-1] // 2).require("finding the nearest states")  # Real distances.
        distances = self.architecture.surface(options).entries - entries[..., None]
        best = distances.abs().argmin(-1, keepdim=True)
        return options.expand(*entries.shape, -1).gather(-1, best)[..., 0]


def _checked_amplitude(amplitude: Any) -> Amplitude | None:
    """Return an `Amplitude`, or `None`.

    A config gives its arguments, or `true` for their defaults.
    """
    if amplitude is None or isinstance(amplitude, Amplitude | bool):
        return Amplitude() if amplitude is True else amplitude or None
    if not isinstance(amplitude, dict):
        raise ValueError(f"amplitude must be a tb.architectures.Amplitude(), or its arguments; got {amplitude!r}")
    check_keywords(Amplitude, amplitude, "amplitude")
    return Amplitude(**amplitude)


def _checked_states(states: Any) -> tuple[complex, ...]:
    if getattr(states, "requires_grad", False):
        raise ValueError("states are fixed numbers and carry no gradient; detach them")
    listed = [_complex(state) for state in check_list(states, "states", "[0.9, -0.8+0.1j]")]
    table = as_tensor(listed, "states")
    if table.ndim != 1 or not table.isfinite().all() or len(table) > MOST_STATES:
        raise ValueError(f"states must list at most {MOST_STATES} finite reflections; got shape {tuple(table.shape)}")
    table = table.to(torch.complex128)
    if (gain := table.abs().max().item()) > 1 + rounding(table[None]):
        raise ValueError(
            f"a state amplifies: its magnitude is {gain:.9g}, and that of a passive element is at most 1. For "
            "amplifiers, use tb.architectures.Active"
        )
    return tuple(dict.fromkeys((table / table.abs().clamp_min(1)).tolist()))


def _complex(state: Any) -> Any:
    """Text such as `-0.8+0.1j`, since neither YAML nor JSON has complex numbers."""
    if not isinstance(state, str):
        return state
    try:
        return complex("".join(state.split()).replace("\N{MINUS SIGN}", "-").replace("i", "j"))
    except ValueError:
        raise ValueError(f"a state must be a complex number, such as -0.8+0.1j; got {state!r}") from None
