"""A network of real components as an architecture, which `tb.solve` and the models move like any other."""

import copy
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchbdris.architectures.base import Architecture
from torchbdris.architectures.choice import BUILT_IN
from torchbdris.architectures.feasible import Found
from torchbdris.architectures.groups import check_sizes, partition_of
from torchbdris.architectures.link import ParametrisedLink
from torchbdris.architectures.parametrised import ParametrisedSet
from torchbdris.architectures.phases import MOST_STATES
from torchbdris.core.partition import Partition
from torchbdris.data.channel import Channel
from torchbdris.data.checks import as_hertz, check_impedance, check_integer
from torchbdris.data.flat import FlatChannel, Start
from torchbdris.data.memory import Footprint
from torchbdris.data.solution import Solution, channel_fields, reference_impedance
from torchbdris.data.surface import Surface, violations
from torchbdris.data.units import USUAL_FREQUENCY, USUAL_IMPEDANCE, in_gigahertz
from torchbdris.hardware.graph import checked_edges
from torchbdris.hardware.tuning import fitted_angles, lossless_surface
from torchbdris.hardware.varactor import Kind, checked_part, varactor
from torchbdris.hardware.wiring import CircuitLink, Wiring
from torchbdris.solvers.starts import relaxed_start

_CPU = torch.device("cpu")
# Chosen on simulated channels: the spreads of a start's angles, and the shares of those that joining components get.
_SPREADS, _JOINING = (0.3, 0.6, 1.0), (0.03, 0.1, 0.3)


@dataclass(frozen=True, repr=False)
class ImpedanceNetwork(Architecture):
    """The surfaces that a network of tunable components can make, at one frequency.

    For levels on a wider network, and for varactors over several frequencies, use `tb.realise`. It begins at an ideal
    solution, and so also needs fewer starts. The voltages of a sparse network are computed on the CPU, whatever
    the device.

    Args:
        width: 0 gives each element one component to ground, and 1 joins them as a tree. See `tb.realise`.
        topology: `"band"` or `"stem"`.
        part: a `tb.Varactor`. By default the components are ideal susceptances.
        susceptances: the values in siemens that an ideal component can take. By default it can take any.
        group_size: the groups that are each wired on their own, as in `Groups`: one size, unequal ones such as
            `[8, 4]`, or each group's elements. By default each surface is one.
        frequency: that of the varactors. By default the channel's, and else 2.4 GHz.
        impedance: the reference, in ohms. By default the channel's, and else 50.
        edges: any other graph, in place of `width` and `topology`: the pairs of elements to join, counted from 0, as in
            `tb.realise`.

    Only a diagonal network can have levels. `values(solution)` gives the components, `(..., parts)`.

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
    group_size: Any = None
    frequency: Any = None
    impedance: Any = None
    edges: Any = None

    def __post_init__(self) -> None:
        part = varactor(self.part, "part") if isinstance(self.part, Mapping) else self.part
        siemens = checked_part(part, self.susceptances, 1.0, _CPU).levels
        vars(self).update(
            width=check_integer(self.width, "width", 0),
            part=part,
            susceptances=None if siemens is None or part else tuple(siemens.tolist()),
            group_size=check_sizes(self.group_size, "group_size"),
            edges=checked_edges(self.edges, self.topology, self.width),
            frequency=None if self.frequency is None else _one(as_hertz(self.frequency, "frequency", _CPU)),
            impedance=None if self.impedance is None else check_impedance(self.impedance),
        )
        if siemens is not None and (self.width or self.edges or len(siemens) > MOST_STATES):
            raise ValueError(
                f"here components can have levels only at width 0, and at most {MOST_STATES} of them. tb.realise tunes "
                "the levels of any network"
            )

    @property
    def continuous(self) -> bool:  # type: ignore[override]
        return self.susceptances is None and (self.part is None or self.part.levels is None)

    def describe(self) -> dict[str, Any]:
        return {"name": "network"} | json.loads(json.dumps(asdict(self)))  # With lists for tuples, as in a file.

    def in_words(self, surfaces: Sequence[int] | None = None) -> str:
        shape = f"a {self.topology} of width {self.width}" if self.width else "diagonal"
        shape = f"a graph of {len(self.edges)} edges" if self.edges else shape
        parts = "varactors" if self.part else "ideal components"
        return f"{shape}, of {parts}" if self.continuous else f"{shape}, of {parts} with levels"

    def values(self, solution: Solution) -> Tensor:
        """The components of this network's `solution`, in the order of `Circuit.parts`: in farads, or else siemens."""
        if not isinstance(solution, Solution) or solution.parameters is None:
            raise ValueError("values takes the solution that tb.solve found for this network")
        ohms = reference_impedance(self.impedance, solution.impedance, "solution")
        return replace(self, impedance=ohms).kind().values(solution.parameters)

    def kind(self) -> Kind:
        """The kind of its components."""
        return checked_part(self.part, self.susceptances, self.impedance or USUAL_IMPEDANCE, _CPU)

    def levels(self) -> Tensor | None:
        """Return the values that a parameter can take. It is a component's angle, as in `hardware/varactor.py`."""
        kind = self.kind()
        return None if kind.levels is None else kind.angles(kind.levels)

    def bind(self, channel: Channel) -> "Networks":
        """What the network leaves open of its frequency and its impedance is the channel's."""
        known, tuned = channel.frequencies, copy.copy(self)
        frequency = self.frequency if known is None or self.part is None else _one(known)
        if self.part and self.frequency and abs(self.frequency / frequency - 1) > 1e-6:
            raise ValueError(f"the channel is at {in_gigahertz(known)}, and frequency says otherwise. Leave it out")
        vars(tuned).update(
            impedance=reference_impedance(self.impedance, channel.impedance, "channel"), frequency=frequency
        )
        return Networks(tuned, channel)


class Networks(ParametrisedSet):
    """The surfaces of an `ImpedanceNetwork`. A parameter is a component's angle."""

    architecture: ImpedanceNetwork

    def __init__(self, network: ImpedanceNetwork, channel: Channel) -> None:
        groups = partition_of(network.group_size if network.width or network.edges else 1, channel.surfaces)
        wired = Wiring.of(
            network.topology, network.width, network.edges, groups, Partition.consecutive(channel.surfaces)
        )
        super().__init__(network, channel, wired.groups)
        self._wiring, self._kind = wired, network.kind()

    def _frequencies(self, like: Tensor) -> Tensor:
        """The frequency for each of the rows of `like`, `(N, 1)`."""
        return like.new_full((like.shape[0], 1), self.architecture.frequency or USUAL_FREQUENCY, dtype=torch.float64)

    def fields(self, shape: Sequence[int]) -> dict[str, Any]:
        network, tuned = self.architecture, copy.copy(self.channel)
        if tuned.frequencies is None and network.frequency:
            tuned.frequencies = torch.tensor(network.frequency, dtype=torch.float64, device=tuned.device)
        tuned.impedance = network.impedance
        return channel_fields(tuned, shape)

    def random_parameters(self, count: int, rng: np.random.Generator, device: torch.device) -> Tensor:
        """Draw angles around the one that is most nearly an open circuit."""
        wired, zero = self._wiring, torch.zeros(1, 1, dtype=torch.float64, device=_CPU)
        idle = self._kind.nearest(zero, self._frequencies(zero)).item()

        def draw() -> np.ndarray:
            if self.levels is not None:
                return rng.choice(self.levels.numpy(), wired.elements)
            spreads = np.where(wired.grounded, 1, rng.choice(_JOINING)) * rng.choice(_SPREADS)
            return idle + spreads * rng.standard_normal(len(wired))

        return torch.from_numpy(np.stack([draw() for _ in range(count)])).to(device)

    def surface(self, parameters: Tensor) -> Surface:
        y = self._kind.admittances(self._kind.values(parameters), self._frequencies(parameters))
        return self._wiring.scattering(y[:, 0])

    def owners(self, size: int, device: torch.device) -> Tensor:
        return torch.from_numpy(self.groups.labels[self._wiring.pairs[0]]).to(device)

    def parameters_of(self, given: Surface) -> Tensor:
        """A surface that this network makes shows its components. Any other needs the search."""
        y = self._wiring.admittances(given)
        read = self._kind.angles(self._kind.values_for(y, self._frequencies(y))).nan_to_num(0, 0, 0)
        return read if self.continuous and self.confirmed(read, given) is not None else super().parameters_of(given)

    def violations(self, surface: Surface, slack: float = 0.0, parameters: Tensor | None = None) -> list[str]:
        return violations(surface, self.groups, slack=slack) or super().violations(surface, slack, parameters)

    def footprint(self, channels: FlatChannel, reduced: bool) -> Footprint:
        whole = super().footprint(channels, reduced)
        if not self._has_circuit_link:
            return whole
        return self._wiring.footprint(channels)._replace(fixed=2 * whole.kept, kept=whole.kept)

    @property
    def _has_circuit_link(self) -> bool:
        """A table of states, or a subclass that amplifies, needs the surface itself."""
        return self.continuous and not self.amplifiers

    def link(
        self, channels: FlatChannel, start: Start | None, reduced: bool, linear: bool
    ) -> tuple[Any, Callable[[Any], Found]]:
        link, found = super().link(channels, start, reduced, linear)
        if not self._has_circuit_link:
            return link, found
        circuit = CircuitLink.of(channels.unloaded(), self._wiring, self._kind, self._frequencies(link.Q))
        return _NetworkLink(link.unloaded, link.Q, self, circuit), found


class _NetworkLink(ParametrisedLink):
    """A link that gets `Heq` and its gradient from the nodal equations of its `kernel`, and so needs no `Θ`."""

    def first_start(self, seed: int) -> Self:
        """Fit the components to a good lossless surface. From random ones, an ascent seldom gets as far."""
        if self.shared or not self.linear or self.kernel.wiring.is_diagonal:
            return super().first_start(seed)
        surface = lossless_surface(self.unloaded, self.surfaces.groups, relaxed_start)
        return self.at(fitted_angles(self.kernel, self.unloaded, surface))

    def equivalent(self) -> Tensor:
        return self.kernel.at(self.Q).equivalent()

    def linearised(self) -> tuple[Tensor, Callable[[Tensor], tuple[Tensor, None]]]:
        return self.kernel.at(self.Q).linearised()


def _one(frequencies: Tensor) -> float:
    if len(frequencies.unique()) > 1:
        raise ValueError(
            f"an ImpedanceNetwork of varactors is for one frequency, not {in_gigahertz(frequencies)}. tb.realise tunes "
            "one set of them for several"
        )
    return frequencies.flatten()[0].item()


BUILT_IN["network"] = ImpedanceNetwork
