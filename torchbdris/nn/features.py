"""How a network sees a channel: through quantities that ignore units, M and the order of the elements."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchbdris.core.linalg import TINY, diagonal, energy, identity, inverted
from torchbdris.core.link import Link
from torchbdris.data.memory import require_memory

# Where the filters bend, as fractions of a link's total power.
_KNEES = (0.003, 0.02, 0.1, 0.4)
FILTERS = len(_KNEES) + 2
FEATURES = 2 * len(_KNEES) + 7


class Features(NamedTuple):
    """A network's outputs `(N, outputs)`, and the filter banks `(N, FILTERS, n, n)` of `F` and of `G`."""

    outputs: Tensor
    receive: Tensor
    transmit: Tensor


def _bank(gram: Tensor) -> tuple[Tensor, Tensor]:
    """The trace of `gram`, and for `K = gram / trace` the filters `I`, `K` and `a (K + aI)⁻¹` for each knee `a`.

    Mixing them reweights the singular values smoothly and needs no singular vectors, so it is safe to differentiate.
    """
    trace = diagonal(gram).sum(-1).real
    K = (gram / torch.where(trace > TINY, trace, 1)[:, None, None])[:, None]
    I = identity(K).expand_as(K)
    resolvents = inverted(K / trace.new_tensor(_KNEES)[:, None, None] + I)
    return trace, torch.cat([I, K, resolvents], 1)


def mix(bank: Tensor, weights: Tensor) -> Tensor:
    """The filter `(N, n, n)` with `weights` `(N, FILTERS)`."""
    return (bank * weights[:, :, None, None]).sum(1)


def summary(link: Link) -> Features:
    """The link's strengths, spectra and sizes, `(N, FEATURES)`, in place of a network's outputs."""
    (f, receive), (g, transmit) = map(_bank, link.grams())
    _, nr, nt = link.direct.shape
    _, groups, rank, _ = link.ports.shape
    spectra = [4 * diagonal(bank[:, 2:]).real.mean(-1) - 2 for bank in (receive, transmit)]
    sizes = f.new_tensor([groups**-0.5, min(rank / (nr + nt), 1), 1 / nr, 1 / nt]).expand(f.shape[0], -1)
    return Features(torch.cat([strengths(f * g, energy(link.direct)), *spectra, sizes], 1), receive, transmit)


def strengths(surface: Tensor, direct: Tensor) -> Tensor:
    """Return three features of the two paths' SNR.

    They are bounded, so that a channel far from the training set gets the settings of the nearest edge.
    """
    surface, direct = (surface + 1e-2).log(), (direct + 1e-2).log()
    return torch.stack([surface - 10, direct - 5, 2 * (surface - direct - 5)], 1).div(8).tanh() * 2


class Perceptron(nn.Module):
    """A network with two hidden layers, which runs in double precision. Untrained, its outputs are zero."""

    def __init__(self, inputs: int, width: int, outputs: int) -> None:
        super().__init__()
        require_memory(12 * width * (inputs + width + outputs), f"a network of width {width} with {outputs} outputs")
        self.hidden = nn.ModuleList([nn.Linear(inputs, width), nn.Linear(width, width)])
        self.output = nn.Linear(width, outputs)
        nn.init.zeros_(self.output.weight)
        nn.init.zeros_(self.output.bias)

    def forward(self, x: Any) -> Any:
        for layer in self.hidden:
            x = nn.functional.silu(_in_double(layer, x))
        return _in_double(self.output, x)


class FeatureNetwork(Perceptron):
    """A perceptron on the `summary` of a link."""

    def __init__(self, width: int, outputs: int) -> None:
        super().__init__(FEATURES, width, outputs)

    def forward(self, link: Link) -> Features:
        reading = summary(link)
        return reading._replace(outputs=super().forward(reading.outputs))


def _in_double(layer: nn.Module, x: Tensor) -> Tensor:
    weight, bias = layer.parameters()
    return nn.functional.linear(x, weight.double(), bias.double())
