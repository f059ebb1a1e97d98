"""A network of real components, as an architecture."""

import copy
import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbdris.architectures.base import Architecture
from torchbdris.architectures.choice import BUILT_IN
from torchbdris.architectures.groups import partition_of
from torchbdris.architectures.phases import MOST_STATES
from torchbdris.core.linalg import identity, inverted
from torchbdris.core.partition import Partition
from torchbdris.data.channel import Channel
from torchbdris.data.checks import as_hertz, check_choice, check_impedance, check_integer
from torchbdris.data.feasibility import violations
from torchbdris.data.solution import Solution, channel_fields, reference_impedance
from torchbdris.data.surface import Surface
from torchbdris.data.units import USUAL_FREQUENCY, USUAL_IMPEDANCE, in_gigahertz
from torchbdris.hardware.nodal import nodal_matrix
from torchbdris.hardware.parts import Ideal, Lossy
from torchbdris.hardware.request import checked_part
from torchbdris.hardware.varactor import varactor
from torchbdris.hardware.wiring import TOPOLOGIES, Wiring, wiring

_CPU = torch.device("cpu")
# Chosen on simulated channels: the spreads of a start's angles, and the shares of those that joining components get.
_SPREADS, _JOINING = (0.3, 0.6, 1.0), (0.03, 0.1, 0.3)


@dataclass(frozen=True, repr=False)
class ImpedanceNetwork(Architecture):
    """The surfaces that a network of tunable components can make, at one frequency.

    A step of its search solves the whole network. For large surfaces, for levels on a wider network, and for varactors
    over several frequencies, `tb.realise` has a search of its own.

    Args:
        width: 0 gives each element one component to ground, and 1 joins them as a tree. See `tb.realise`.
        topology: `"band"` or `"stem"`.
        part: a `tb.Varactor`. By default the components are ideal susceptances.
        susceptances: the values in siemens that an ideal component can take. By default it can take any.
        group_size: each group of so many elements is wired on its own. By default each surface is.
        frequency: that of the varactors. By default the channel's, and else 2.4 GHz.
        impedance: the reference, in ohms. By default the channel's, and else 50.

    Only a width of 0 can have levels. `values(solution)` gives the components, `(..., parts)`.

    Example:
        >>> tree = tb.ImpedanceNetwork(width=1, part=tb.Varactor())
        >>> solution = tb.solve(tb.Scenario(elements=4).sample(2), "0dBm", "-101dBm", architecture=tree, starts=1)
        >>> tree.values(solution).shape  # The capacitances, in farads.
        torch.Size([2, 7])
    """

    width: int = 0
    topology: str = "band"
    part: Any = None
    susceptances: Any = None
    group_size: int | None = None
    frequency: Any = None
    impedance: Any = None

    def __post_init__(self) -> None:
        check_choice(self.topology, "topology", TOPOLOGIES)
        part = varactor(self.part, "part") if isinstance(self.part, Mapping) else self.part
        siemens = checked_part(part, self.susceptances, 1.0, _CPU)[1]
        vars(self).update(
            width=check_integer(self.width, "width", 0),
            part=part,
            susceptances=None if siemens is None or part else tuple(siemens.tolist()),
            group_size=None if self.group_size is None else check_integer(self.group_size, "group_size"),
            frequency=None if self.frequency is None else _one(as_hertz(self.frequency, "frequency", _CPU)),
            impedance=None if self.impedance is None else check_impedance(self.impedance),
        )
        if siemens is not None and (self.width or len(siemens) > MOST_STATES):
            raise ValueError(
                f"here components can have levels only at width 0, and at most {MOST_STATES} of them. tb.realise tunes "
                "the levels of any network"
            )

    @property
    def continuous(self) -> bool:  # type: ignore[override]
        return self.susceptances is None and (self.part is None or self.part.levels is None)

    def describe(self) -> dict[str, Any]:
        return {"name": "network"} | json.loads(json.dumps(asdict(self)))  # With lists for tuples, as in a file.

    def _in_words(self) -> str:
        shape = f"a {self.topology} of width {self.width}" if self.width else "diagonal"
        return f"{shape}, of {'varactors' if self.part else 'ideal components'}" + " with levels" * (
            not self.continuous
        )

    def values(self, solution: Solution) -> Tensor:
        """The components of this network's `solution`, in the order of `Circuit.parts`: in farads, or else siemens."""
        if not isinstance(solution, Solution) or solution.parameters is None:
            raise ValueError("values takes the solution that tb.solve found for this network")
        ohms = reference_impedance(self.impedance, solution.impedance, "solution")
        values = replace(self, impedance=ohms)._kind().values(solution.parameters)
        return values if self.part else values / ohms

    def _kind(self) -> Ideal:
        return Ideal() if self.part is None else Lossy(self.part, self.impedance or USUAL_IMPEDANCE)

    def _wiring(self) -> Wiring:
        size = self._partition.size
        return wiring(self.topology, min(self.width, size - 1), self._partition.elements, size)

    def _fitted(self, channel: Channel) -> Architecture:
        fitted, known = super()._fitted(channel), channel.frequencies
        frequency = self.frequency if known is None or self.part is None else _one(known)
        if self.part and self.frequency and abs(self.frequency / frequency - 1) > 1e-6:
            raise ValueError(f"the channel is at {in_gigahertz(known)}, and frequency says otherwise. Leave it out")
        vars(fitted).update(
            impedance=reference_impedance(self.impedance, channel.impedance, "channel"), frequency=frequency
        )
        return fitted

    def _fields(self, channel: Channel, shape: Sequence[int]) -> dict[str, Any]:
        own = self.frequency and torch.tensor(self.frequency, dtype=torch.float64, device=channel.device)
        tuned = copy.copy(channel)
        tuned.impedance, tuned.frequencies = self.impedance, own if channel.frequencies is None else channel.frequencies
        return channel_fields(tuned, shape)

    def _groups(self, surfaces: Sequence[int]) -> Partition:
        groups = partition_of(self.group_size if self.width else 1, surfaces)
        if not groups.regular:
            raise ValueError(
                f"a network needs equal groups, but the surfaces have {list(surfaces)} elements; give a group_size"
            )
        return groups

    def levels(self) -> Tensor | None:
        """Return the values that a parameter can take.

        A parameter is a component's angle, as in `hardware/parts.py`.
        """
        kind, values = checked_part(self.part, self.susceptances, self.impedance or USUAL_IMPEDANCE, _CPU)
        return None if values is None else kind.angles(values)

    def start(self, elements: int, rng: np.random.Generator) -> Any:
        """Draw parameters around the value that is most nearly an open circuit."""
        if (levels := self.levels()) is not None:
            return rng.choice(levels.numpy(), elements)
        kind, zero = self._kind(), torch.zeros(1, 1, dtype=torch.float64, device=_CPU)
        idle = kind.nearest(zero, zero + (self.frequency or USUAL_FREQUENCY)).item() if isinstance(kind, Lossy) else 0
        wired = self._wiring()
        spreads = np.where(wired.first == wired.second, 1, rng.choice(_JOINING)) * rng.choice(_SPREADS)
        return idle + spreads * rng.standard_normal(len(wired))

    def _surface(self, parameters: Tensor) -> Surface:
        kind, group = self._kind(), self._wiring().group
        y = kind.admittances(kind.values(parameters), parameters.new_full((1, 1), self.frequency or USUAL_FREQUENCY))
        N = inverted(nodal_matrix(group, y.reshape(-1, len(group)))) if self.width else 1 / (1 + y.reshape(-1, 1, 1))
        return Surface(None, (N + N.mT - identity(N)).unflatten(0, (len(parameters), -1)))

    def _violations(self, surface: Surface, slack: float = 0.0) -> list[str]:
        return violations(surface, self._partition, slack=slack) or super()._violations(surface, slack)


def _one(frequencies: Tensor) -> float:
    if len(frequencies.unique()) > 1:
        raise ValueError(
            f"an ImpedanceNetwork of varactors is for one frequency, not {in_gigahertz(frequencies)}. tb.realise tunes "
            "one set of them for several"
        )
    return frequencies.flatten()[0].item()


BUILT_IN["network"] = ImpedanceNetwork
