"""The shipped models for a channel that is not known: one cleans a noisy estimate, and one goes from pilots.

In each, a classical estimator splits what is known into parts, a small network weighs them, and an unrolled solver
designs the surface. So the weights are trained on the true rate, and not on the error of the estimate.
"""

import math
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchbdris.core.autodiff import exporting, possibly, require
from torchbdris.core.boundary import eager
from torchbdris.core.capacity import amplitude, rate_and_gradient, with_derivative_of
from torchbdris.core.linalg import TINY, energy, identity, left_divide, normalised
from torchbdris.core.partition import Partition
from torchbdris.core.surface import block_diagonal, diagonal_blocks
from torchbdris.core.takagi import project
from torchbdris.data.channel import Channel, with_links
from torchbdris.data.checks import Array, Power, as_watts, broadcast_batch, check_group_size, check_integer
from torchbdris.data.memory import Footprint
from torchbdris.data.solution import Solution
from torchbdris.data.sounding import Sounding, as_surface, check_sounding
from torchbdris.data.surface import Surface
from torchbdris.nn.models import Perceptron, strengths
from torchbdris.nn.unrolled import UnrolledSolver
from torchbdris.objectives.base import Objective
from torchbdris.objectives.choice import allocation_of, is_capacity, objective_for
from torchbdris.pilots.estimate import ESTIMATE_FEATURES, Estimates, estimates, flat_patterns, likeliest_channel
from torchbdris.pilots.sound import random_blocks
from torchbdris.scenarios.estimation import check_error, strongest_path
from torchbdris.solvers.assess import assess_quietly, own_precoder, with_record

_LINK_FEATURES, _LINK_OUTPUTS = 6, 4
_GUESSES = 3
_CENTRING_STEPS = 2
# The patterns' parameters are kept this small, so that the network's learning rate suits them too.
_SOURCE_UNIT = 1 / 16
# Untrained: the nats of free energy that cost a guess a factor e, and the pull toward its own best surface.
_TEMPERATURE, _PULL = 2.0, 0.02
# Settles the part of the surface that nothing else does.
_TIE_WEIGHT = 1e-5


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

    @eager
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
        size = channel.elements * (channel.rx_antennas + channel.tx_antennas)
        Footprint(size, formed=size).require(f"cleaning a batch of shape {batch}", math.prod(batch))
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


class PilotSolver(UnrolledSolver):
    """A model that maps a `Sounding` to a `Solution`, and learns its own training patterns.

    It is not given the Rice factor. It also works with any other patterns.

    The unrolled block solves the three most probable channels. One surface then serves them all, and what the pilots
    say beyond any one channel, with weights from a network. That needs the capacity and no coupling; otherwise the
    block solves the most probable channel alone.

    Args:
        width: units in each hidden layer.
        pilots: how many patterns are learned.
        elements: and for how many elements. Any further entries of a pattern are fixed random ones.

    Example:
        >>> model, channel = tb.load_model("pilots"), tb.Scenario(elements=8).sample(2)
        >>> sounding = tb.sound(channel, model.patterns(8, 8), "0dBm", "-101dBm")
        >>> model(sounding, "0dBm", "-101dBm").theta.shape
        torch.Size([2, 8, 8])
    """

    def __init__(
        self, layers: int = 8, group_size: int | None = None, *, width: int = 48, pilots: int = 48, elements: int = 32
    ) -> None:
        super().__init__(layers, group_size=group_size)
        self.width, self.pilots = check_integer(width, "width"), check_integer(pilots, "pilots")
        self.elements = check_integer(elements, "elements")
        self._weigher = Perceptron(ESTIMATE_FEATURES + 5, width, 8)
        draws = torch.view_as_real(random_blocks(pilots, elements, elements)[:, 0])
        self._sources = nn.Parameter(draws.to(self.steps) * _SOURCE_UNIT)

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("layers", "group_size", "width", "pilots", "elements")}

    def patterns(self, count: int, elements: int, group_size: int | None = None) -> Tensor:
        """The surfaces to sound, `(count, M, M)`. They are symmetric and unitary, and nearly sum to zero."""
        count, elements = check_integer(count, "the number of patterns"), check_integer(elements, "elements")
        size = check_group_size(self.group_size if group_size is None else group_size, elements)
        X = random_blocks(count, elements, elements)[:, 0].to(self.steps.device)
        own = torch.view_as_complex(self._sources.double() / _SOURCE_UNIT)[:count, :elements, :elements]
        X[: len(own), : self.elements, : self.elements] = own
        X = diagonal_blocks(X, size)
        # What the patterns have in common cannot be told from the direct link, so it would be power lost.
        for _ in range(_CENTRING_STEPS + 1):
            Q = project(X - X.mean(0) * (count > 1))
            X = Q @ Q.mT
        return block_diagonal(X)

    @eager
    def forward(  # type: ignore[override]
        self,
        sounding: Sounding,
        power: Power,
        noise: Power,
        *,
        objective: Objective | None = None,
        group_size: int | None = None,
        allocation: str = "waterfilling",
    ) -> Solution:
        """Return a `Solution` for a sounding.

        `power` and `noise` are those of the data. By default the groups are the model's, or else the patterns'.

        The rate is the one on the most probable channel; `tb.assess` scores the design on the true one.
        """
        sounded = as_surface(check_sounding(sounding)._patterns)
        objective = objective_for(sounding._system, objective, allocation)
        if self.steps.device != sounding.device:
            raise ValueError(f"the model is on {self.steps.device}, but the sounding is on {sounding.device}")
        # An exported program has one size for all inputs: the largest that the patterns' shape allows.
        usual = self.group_size or (sounded.leading.shape[-1] if exporting() else sounded.group_size)
        size = check_group_size(usual if group_size is None else group_size, sounding.elements)
        require(
            sounded.smallest_groups() % size == 0,
            f"the patterns cannot serve groups of {size}",
            lambda: f"the patterns have groups of {sounded.group_size}, so they cannot serve groups of {size}",
        )
        hedging = is_capacity(objective) and sounding.coupling is None
        found = estimates(sounding, None, _GUESSES if hedging else 1)
        likeliest = likeliest_channel(sounding, found)
        if not hedging:
            return super().forward(likeliest, power, noise, objective=objective, group_size=size)
        snr = as_watts(power, "power", sounding.device) / as_watts(noise, "noise", sounding.device, positive=True)
        surface, record = self._expected_best_surface(sounding, found, snr, objective, size)
        solution = with_record(assess_quietly(likeliest, power, noise, surface, objective), record)
        solution.history = solution.history[..., -1:]
        return solution

    def _expected_best_surface(
        self, sounding: Sounding, found: Estimates, snr: Tensor, objective: Any, size: int
    ) -> tuple[Surface, Solution]:
        """The surface that is best to first order, under the weighted guesses; and the block's first solution."""
        batch = broadcast_batch(sounding=sounding.batch_shape, power=snr.shape)
        elements, patterns, shape = sounding.elements, flat_patterns(sounding), sounding.batch_shape
        Footprint(moved=elements**2, starts=_GUESSES).require(f"a batch of shape {batch}", math.prod(batch))
        H, F, G, F_wave, G_wave, correlations, free_energy, features = (x.reshape(shape + x.shape[1:]) for x in found)
        behind = (free_energy - free_energy[..., :1]) / _TEMPERATURE
        snr, fixed = snr.expand(batch)[..., None], torch.full_like(behind, math.log(sounding.pilots / elements))
        known = torch.cat([(features + 1e-3).log() / 2, fixed[..., None], (behind[..., None] / 3).tanh()], -1)
        strength = strengths((energy(F) * snr * energy(G)).flatten(), (energy(H) * snr).flatten())
        outputs = self._weigher(torch.cat([known.expand(*batch, -1, -1), strength.view(*batch, _GUESSES, -1)], -1))
        direct, gain, left, right, beyond, pull, odds, sharpness = (
            (2 * (outputs / 2).tanh()).exp()[..., None, None].unbind(-3)
        )
        scale = amplitude(snr) * gain
        F, G = F_wave + left * (F - F_wave), G_wave + right * (G - G_wave)
        guesses = Channel(H * scale * direct, F * scale, G)
        solved = super().forward(guesses, 1.0, 1.0, objective=objective, group_size=size)

        Heq = solved.equivalent(guesses)
        D = rate_and_gradient(Heq.flatten(0, -3), allocation_of(objective) == "uniform")[1].view(Heq.shape)
        pattern_weights = (correlations.conj() * (D * scale * beyond)[..., None, :, :]).sum((-2, -1))
        patterns = patterns.view(*(shape if len(patterns) > 1 else ()), sounding.pilots, -1)
        gradient = diagonal_blocks(guesses.F.mH @ D @ G, size)
        V = solved._surface.leading
        own = V @ V.mT + _TIE_WEIGHT * identity(gradient)
        own = own * (_PULL * pull * (energy(gradient).sum(-1)[..., None, None] + TINY).sqrt())[..., None]
        weighted = (pattern_weights @ patterns).unflatten(-1, (elements, -1))
        further = as_surface(weighted).blocks_of(Partition(elements, size))
        target = gradient + further + own
        weights = (odds.log() - sharpness * behind[..., None, None]).softmax(-3)[..., None]
        return Surface(project((weights * target).sum(-4))), solved[..., 0]
