"""A model for noisy estimates whose error is known."""

import math
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbdris.core.autodiff import possibly
from torchbdris.core.capacity import with_derivative_of
from torchbdris.core.linalg import TINY, energy, identity, left_divide, normalised
from torchbdris.data.channel import Channel, with_links
from torchbdris.data.checks import Array, Power, as_watts, broadcast_batch, check_integer
from torchbdris.data.memory import COMPLEX_BYTES, require_memory
from torchbdris.data.solution import Solution
from torchbdris.nn.models import Perceptron, strengths
from torchbdris.nn.unrolled import UnrolledSolver
from torchbdris.objectives.choice import allocation_of, objective_for
from torchbdris.scenarios.estimation import check_error, strongest_path
from torchbdris.solvers.assess import assess_quietly, own_precoder, with_record

_LINK_FEATURES, _LINK_OUTPUTS = 6, 4


class _Split(NamedTuple):
    """A link as its strongest plane wave and the rest.

    Attributes:
        gram: of the rest, in units of the link's mean entry power.
        wiener: the share of the rest that is not error.
    """

    path: Tensor
    rest: Tensor
    gram: Tensor
    wiener: Tensor
    features: Tensor


class DenoisingSolver(UnrolledSolver):
    """An `UnrolledSolver` behind a network that cleans the estimate in the angular domain.

    It splits `F` and `G` into their strongest plane wave and the rest. From how far that wave stands out, the rest's
    spectrum, the error and the SNR, the network weighs the parts. It learns the weights that give the best true rate,
    which are not those of the least squared error. With `error=0` the channel passes unchanged.

    Args:
        width: units in each hidden layer. The other arguments are those of `UnrolledSolver`.

    It expects uniform linear arrays, with the elements in order. Its `history`, up to the last entry, is on the cleaned
    channel.

    Example:
        >>> noisy = tb.noisy_estimate(tb.Scenario(elements=8).sample(2), 0.5)
        >>> tb.load_model("denoising")(noisy, "0dBm", "-101dBm", error=0.5).theta.shape
        torch.Size([2, 8, 8])
    """

    def __init__(self, layers: int = 8, group_size: int | None = None, *, width: int = 48) -> None:
        super().__init__(layers, group_size=group_size)
        self.width = check_integer(width, "width")
        self._weigher = Perceptron(2 * _LINK_FEATURES + 5, width, 2 * _LINK_OUTPUTS + 2)

    def _arguments(self) -> dict[str, Any]:
        return {"layers": self.layers, "group_size": self.group_size, "width": self.width}

    def forward(
        self, channel: Channel, power: Power, noise: Power, *, error: float | Array = 0.0, **options: Any
    ) -> Solution:
        """Clean the estimate, and solve it.

        `error` is the multiple that `tb.noisy_estimate` takes, and `options` are those of `UnrolledSolver`.

        The rate is the one on the channel that was given; `tb.assess` scores the design on another.
        """
        self._check_device(channel)
        multiple = check_error(error, channel)
        zero = isinstance(error, Real) and not error
        if zero or not (multiple.ndim or multiple.requires_grad or possibly(multiple)):
            return super().forward(channel, power, noise, **options)
        snr = as_watts(power, "power", channel.device) / as_watts(noise, "noise", channel.device, positive=True)
        cleaned = self._cleaned(channel.to(torch.complex128), snr, multiple).to(channel.dtype)
        solution = super().forward(cleaned, power, noise, **options)
        objective = objective_for(channel._system, options.get("objective"), options.get("allocation", "waterfilling"))
        precoder = own_precoder(solution, power, noise, objective, estimated=True)
        if waterfilled := allocation_of(objective) is not None and not solution.amplifies:
            precoder = with_derivative_of(solution.covariance, solution.precoder)
        active = {"architecture": options["architecture"], "scale_to_budget": True} if solution.amplifies else {}
        scored = assess_quietly(channel._with(estimated=True), power, noise, solution, objective, precoder, **active)
        if waterfilled:
            scored.precoder = solution.precoder
        return with_record(scored, solution)

    def _cleaned(self, channel: Channel, snr: Tensor, error: Tensor) -> Channel:
        batch = broadcast_batch(channel=channel.batch_shape, power=snr.shape, error=error.shape)
        entries = math.prod(batch) * channel.elements * (channel.rx_antennas + channel.tx_antennas)
        require_memory(8 * entries * COMPLEX_BYTES, f"cleaning a batch of shape {batch}")
        H, F, G = (x.expand(*batch, -1, -1).reshape(-1, *x.shape[-2:]) for x in (channel.H, channel.F, channel.G))
        snr, share = (x.expand(batch).reshape(-1) for x in (snr, error / (1 + error)))
        links = [_split(link, share) for link in (F, G)]
        level = torch.stack([4 * share - 1, (share + 0.01).log() / 2 + 1], 1)
        strength = strengths(energy(F) * snr * energy(G), energy(H) * snr)
        outputs = self._weigher(torch.cat([*(link.features for link in links), level, strength], 1))[..., None, None]
        *own, gains = outputs.split(_LINK_OUTPUTS, 1)
        share = share.view(-1, 1, 1)
        direct, surface = (8 * share[:, None] * (gains / 2).tanh()).exp().unbind(1)
        F, G = (_weighed(link, share, weights) for link, weights in zip(links, own, strict=True))
        H, F = H * ((1 - share) * direct), F * surface
        return with_links(channel, *(x.view(*batch, *x.shape[1:]) for x in (H, F, G)))


def _split(link: Tensor, share: Tensor) -> _Split:
    """Split a link into its strongest plane wave and the rest.

    `share` is the part of the link's power that is error.
    """
    rows, elements = link.shape[1:]
    unit = normalised(link)
    wave = strongest_path(unit)
    path = wave * (energy(link) + TINY).sqrt().view(-1, 1, 1)
    gram = (unit - wave) @ (unit - wave).mH * rows
    peak, left = energy(wave), energy(unit - wave) + 1e-9
    # A smooth maximum, since by chance the rest can be weaker than the error alone.
    wiener = 1 - share / (left**8 + share**8) ** (1 / 8)
    contrast = (peak / left * rows * elements / math.log(1 + rows * elements) + 0.1).log()
    spread = energy(gram) / (rows * left**2) - 1 - rows / elements
    sizes = (torch.full_like(peak, size**-0.5) for size in (rows, elements / 16))
    features = [4 * peak - 2, 2 * (contrast / 2).tanh(), 4 * wiener - 2, (4 * spread).tanh(), *sizes]
    return _Split(path, link - path, gram, wiener.view(-1, 1, 1), torch.stack(features, 1))


def _weighed(link: _Split, share: Tensor, weights: Tensor) -> Tensor:
    """Add up the parts of a link with their weights.

    The rest gets a blend of one Wiener factor and a filter on its own spectrum. All are 1 without error.
    """
    trust, size, blend, knee = weights.unbind(1)
    factor = link.wiener * (4 * share * size.tanh()).exp()
    floor = share * (3 * knee.tanh()).exp()
    errors = floor * left_divide(link.gram + (floor + 1e-12) * identity(link.gram), link.rest)
    rest = torch.lerp(factor * link.rest, link.rest - errors, (blend - 2).sigmoid().to(errors.dtype))
    return rest + link.path * (factor + (1 - factor) * (trust + 2).sigmoid())
